"""The corporate actions that have been applied, and what they do to a position or a price from an earlier time."""

from bisect import insort
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from streamrisk.engine.ledger.entries import ActionEntry, EntryKey


class Actions:
    def __init__(self, entries: Iterable[ActionEntry] = ()) -> None:
        self._by_symbol: dict[str, list[ActionEntry]] = {}
        for entry in entries:
            self.add(entry)

    def __iter__(self) -> Iterator[ActionEntry]:
        return chain.from_iterable(self._by_symbol.values())

    def add(self, entry: ActionEntry) -> None:
        insort(self._by_symbol.setdefault(entry.symbol, []), entry, key=lambda each: each.stamp.key)

    def after(self, symbol: str, key: EntryKey) -> Iterator[ActionEntry]:
        """The actions after `key`, in order. It follows the symbol through each new name."""
        for action in self._by_symbol.get(symbol, ()):
            if action.stamp.key > key:
                yield action
                if action.to:
                    yield from self.after(action.to, action.stamp.key)
                    return

    def carried(
        self, symbol: str, quantity: float, key: EntryKey, counts: Callable[[ActionEntry], bool]
    ) -> tuple[str, float]:
        """What a position at `key` has become, after the later actions for which `counts` is true."""
        for action in filter(counts, self.after(symbol, key)):
            symbol, quantity = action.to or symbol, 0.0 if action.ends else quantity * action.ratio
        return symbol, quantity

    def on_prices(self, symbol: str) -> list[ActionEntry]:
        """The splits and dividends of a symbol, also under its earlier names, in order."""
        found = list(self._by_symbol.get(symbol, ()))
        for rename in (action for action in self if action.to == symbol):
            found += [each for each in self._by_symbol[rename.symbol] if each.stamp.key < rename.stamp.key]
        return sorted((each for each in found if each.ratio != 1 or each.dividend), key=lambda each: each.stamp.key)

    def symbols(self) -> set[str]:
        return {*self._by_symbol, *(action.to for action in self if action.to)}


def adjusted(price: float, actions: Iterable[ActionEntry]) -> float:
    """What a price from before these splits and dividends is equivalent to after them."""
    for action in actions:
        price = price / action.ratio - action.dividend
    return price
