"""Each book's positions now and at the last close, and the P&L adjustment for the trades in between."""

import math
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal

from msgspec import Struct, field, json
from msgspec.structs import replace

from streamrisk.engine.changeset import ChangeSet, alert_id
from streamrisk.model.books import lineage
from streamrisk.model.instruments import Position
from streamrisk.model.records import Stored
from streamrisk.risk.portfolio.tree import Holdings


class LastChange(Struct, frozen=True, array_like=True):
    at: int
    restated: bool = False  # whether the change came from a snapshot and not from a trade


class Book(Struct, frozen=True, omit_defaults=True):
    held: dict[str, float]
    opening: dict[str, float] | None = None  # the positions at the last close; None if nothing has changed since
    # A position's gain is measured from the last close. This corrects the book's gain for what has been traded since
    # then at other prices.
    trade_adjustment: float = field(default=0.0, name="carry")
    # Each symbol's last change in this bar.
    last_changes: dict[str, LastChange] = field(default_factory=dict, name="dealt")
    filed: str = ""  # a digest of its rows in the positions file, when they were last applied
    dropped: bool = False  # whether the book has been removed from the positions file


def digest(rows: Iterable[Position]) -> str:
    return alert_id(sorted(repr((row.symbol, row.quantity, row.value, row.weight)) for row in rows))


class Positions:
    """A closed position stays, with quantity zero, until no forecast needs it."""

    def __init__(self, stored: Stored) -> None:
        self.books = {name: json.decode(book, type=Book) for name, book in sorted(stored.get("positions", {}).items())}
        self._unsaved: set[str] = set()

    def holdings(self) -> Holdings:
        return {name: book.held for name, book in self.books.items()}

    def held(self, name: str) -> dict[str, float]:
        return self.books[name].held if name in self.books else {}

    def opening(self) -> Holdings:
        return {name: book.held if book.opening is None else book.opening for name, book in self.books.items()}

    def trade_adjustments(self) -> dict[str, float]:
        return {name: book.trade_adjustment for name, book in self.books.items() if book.trade_adjustment}

    def put(self, name: str, book: Book) -> None:
        self.books[name] = book
        self._unsaved.add(name)

    def change(self, name: str, quantities: Mapping[str, float], trade_adjustment: float, stamp: LastChange) -> None:
        old = self.books.get(name, Book({}))
        opening = old.held if old.opening is None else old.opening
        held, stamps = old.held | dict(quantities), old.last_changes | dict.fromkeys(quantities, stamp)
        self.put(
            name,
            replace(
                old,
                held=held,
                opening=opening,
                trade_adjustment=old.trade_adjustment + trade_adjustment,
                last_changes=stamps,
            ),
        )

    def totals(self, name: str, symbol: str) -> dict[str, float]:
        """The net quantity of `symbol` in the book and in each of its ancestors."""
        holders = [(f"{other}/", book.held[symbol]) for other, book in self.books.items() if symbol in book.held]
        return {node: math.fsum(q for other, q in holders if other.startswith(f"{node}/")) for node in lineage(name)}

    def split(self, symbols: Collection[str], ratio: float) -> None:
        def scaled(held: dict[str, float]) -> dict[str, float]:
            return {symbol: quantity * ratio if symbol in symbols else quantity for symbol, quantity in held.items()}

        for name, book in list(self.books.items()):
            if any(symbol in book.held for symbol in symbols):
                self.put(name, replace(book, held=scaled(book.held), opening=book.opening and scaled(book.opening)))

    def split_late(self, symbol: str, ratio: float, at: int, old_gain: float, new_gain: float) -> None:
        """Like `split`, but allows for a split that arrives after trades in the new shares.

        If a book's position changed after `at`, this bar's changes are taken to be in new shares already. `old_gain`
        and `new_gain` are one unit's gain since the close, before and after that close was adjusted.
        """
        late = {
            name: book for name, book in self.books.items() if book.last_changes.get(symbol, LastChange(at)).at > at
        }
        self.split([symbol], ratio)
        for name, book in late.items():
            held, opened = book.held[symbol], (book.opening or {}).get(symbol, 0.0)
            now = held if book.last_changes[symbol].restated else held + opened * (ratio - 1)
            trade_adjustment = book.trade_adjustment + (held - opened) * old_gain - (now - opened * ratio) * new_gain
            self.put(name, replace(self.books[name], held=book.held | {symbol: now}, trade_adjustment=trade_adjustment))

    def roll(self, needed: Collection[str], expired: set[str]) -> bool:
        """Starts a new bar, and returns whether any position changed.

        Positions in `expired` symbols are closed. Closed positions are removed, unless their symbol is `needed`.
        """
        changed = False
        for name, book in list(self.books.items()):
            ended = expired.intersection(book.held) if expired else expired
            if book.opening is None and not book.dropped and not ended and all(book.held.values()):
                continue
            held = book.held | dict.fromkeys(ended, 0.0)
            held = {symbol: quantity for symbol, quantity in held.items() if quantity or symbol in needed}
            self.put(name, replace(book, held=held, opening=None, trade_adjustment=0.0, last_changes={}))
            if book.dropped and not held:
                del self.books[name]
            changed |= held != book.held or name not in self.books
        return changed

    def save(self, changes: ChangeSet) -> None:
        for name in sorted(self._unsaved):
            changes.write("positions", name, json.encode(self.books[name]) if name in self.books else None)
        self._unsaved.clear()


def added(held: float, traded: float) -> float:
    """Adds in decimal arithmetic, as the quantities were written, so that 0.1 + 0.2 − 0.3 is exactly zero."""
    return float(Decimal(str(held)) + Decimal(str(traded)))
