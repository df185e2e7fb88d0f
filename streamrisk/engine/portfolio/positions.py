"""What each book holds now and held at the last close. It is derived from the ledger, and stored for a quick start."""

import math
from collections.abc import Callable, Collection, Mapping

from msgspec import Struct, field, json

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.ledger.trade_gains import TradeAdjustment
from streamrisk.engine.limits.figures import GainAdjustments
from streamrisk.model.books import counts_in, lineage
from streamrisk.model.records import Stored
from streamrisk.risk.portfolio.tree import Holdings


class Book(Struct, frozen=True, omit_defaults=True):
    held: dict[str, float]
    opening: dict[str, float] | None = None  # at the last close; None while nothing has changed since
    # A position's gain counts from the last close. This corrects the book's for what was traded since at other prices.
    trade_adjustment: float = field(default=0.0, name="carry")
    filed: str = ""  # a digest of its rows in the positions file, or empty if it is not in that file
    symbol_adjustments: dict[str, float] = {}  # `trade_adjustment` by symbol, for the limits on a slice


class Positions:
    """A closed position stays, with quantity zero, until a close finds that no forecast needs it."""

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

    def adjustments(self) -> GainAdjustments:
        by_symbol = {name: book.symbol_adjustments for name, book in self.books.items() if book.symbol_adjustments}
        return GainAdjustments(self.trade_adjustments(), by_symbol)

    def put(self, name: str, book: Book) -> None:
        self.books[name] = book
        self._unsaved.add(name)

    def totals(self, name: str, symbol: str) -> dict[str, float]:
        """The net quantity of `symbol` in the book and in each of its ancestors."""
        holders = [(other, book.held[symbol]) for other, book in self.books.items() if symbol in book.held]
        totals = {}
        for node in lineage(name):
            holders = [each for each in holders if each[0].startswith(node) and counts_in(each[0], node)]
            totals[node] = math.fsum([quantity for _, quantity in holders])
        return totals

    def update(
        self, name: str, held: Mapping[str, float], opening: Mapping[str, float], adjustment: TradeAdjustment
    ) -> None:
        """A symbol that the book had, and that `held` lacks, is set to zero."""
        old = self.books.get(name, Book({}))
        every = dict.fromkeys([*old.held, *opening], 0.0)
        self.put(name, Book(every | dict(held), dict(opening), adjustment.total, old.filed, adjustment.by_symbol))

    def roll(self, needed: Collection[str], is_kept: Callable[[str], bool]) -> bool:
        """Starts a new bar, and returns whether a position or a book went.

        Closed positions go unless their symbol is `needed`. An empty book goes unless it is in the positions file or
        `is_kept`.
        """
        went = False
        for name, book in list(self.books.items()):
            if book.opening is None and book.held and all(book.held.values()):
                continue
            held = {symbol: quantity for symbol, quantity in book.held.items() if quantity or symbol in needed}
            if not (held or book.filed or is_kept(name)):
                del self.books[name]
                self._unsaved.add(name)
            elif book != (rolled := Book(held, filed=book.filed)):
                self.put(name, rolled)
            went |= held != book.held or name not in self.books
        return went

    def save(self, changes: ChangeSet) -> None:
        for name in sorted(self._unsaved):
            changes.write("positions", name, json.encode(self.books[name]) if name in self.books else None)
        self._unsaved.clear()
