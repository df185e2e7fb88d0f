"""The corporate actions that have been applied, and what they do to a position or a price from an earlier time."""

from bisect import insort
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from streamrisk.engine.ledger.entries import TRADE_RANK, ActionEntry, EntryKey, EntryStamp, Leg, Lot, Mark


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

    def since_mark(self, symbol: str, mark: Mark, stamp: EntryStamp) -> list[ActionEntry]:
        """The actions that an entry's mark lacks. A market price reflects those applied before it was taken."""
        if mark.quoted_at is None:
            return list(self.after(symbol, stamp.key))
        return [each for each in self.after(symbol, (mark.quoted_at, TRADE_RANK)) if each.stamp.number > stamp.number]

    def lot_of(self, leg: Leg) -> Lot:
        """Its price is in the shares of the trade's time, and includes what the trade has been paid since."""
        trade, mark = leg.trade, leg.trade.mark
        if mark is None:
            return Lot(trade.symbol, leg.quantity, trade.stamp.key, leg.stamp)
        price, later = mark.price, list(self.after(trade.symbol, trade.stamp.key))
        if later != (unreflected := self.since_mark(trade.symbol, mark, trade.stamp)):
            price = adjusted(price, unreflected)
            for action in reversed(later):
                price = (price + action.dividend + action.coupon) * action.ratio
        return Lot(trade.symbol, leg.quantity, trade.stamp.key, leg.stamp, price, mark.rate)

    def on_prices(self, symbol: str) -> list[ActionEntry]:
        """The splits and dividends of a symbol, also under its earlier names, in order."""
        found = list(self._by_symbol.get(symbol, ()))
        for rename in (action for action in self if action.to == symbol):
            found += [each for each in self._by_symbol[rename.symbol] if each.stamp.key < rename.stamp.key]
        return sorted((each for each in found if each.ratio != 1 or each.dividend), key=lambda each: each.stamp.key)

    def symbols(self) -> set[str]:
        return {*self._by_symbol, *(action.to for action in self if action.to)}


def adjusted(price: float, actions: Iterable[ActionEntry]) -> float:
    """What a price from before these splits, dividends and coupons is equivalent to after them."""
    for action in actions:
        price = price / action.ratio - action.dividend - action.coupon
    return price
