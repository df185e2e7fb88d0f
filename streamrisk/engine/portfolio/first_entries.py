"""The first entries of a ledger: from the positions file of a new store, or from the books of a store of format 1."""

from collections.abc import Callable, Iterable

from msgspec import Struct, json

from streamrisk.engine.changeset import alert_id
from streamrisk.engine.ledger.entries import (
    ACTION_RANK,
    FIRST_KEY,
    SNAPSHOT_RANK,
    TRADE_RANK,
    SnapshotEntry,
    TradeEntry,
    added,
)
from streamrisk.engine.portfolio.positions import Book
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.instruments import Position
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup, positions_time
from streamrisk.model.times import MIN_TIME


class _FormatOneBook(Struct):
    dealt: dict[str, tuple[int, bool]] = {}  # the time of each symbol's last change in the open bar


def book_digest(rows: Iterable[Position]) -> str:
    """It is stored, so it must not change."""
    return alert_id(sorted(repr((row.symbol, row.quantity, row.value, row.weight)) for row in rows))


def rows_by_book(rows: Iterable[Position], owns: Callable[[str], bool]) -> dict[str, list[Position]]:
    books: dict[str, list[Position]] = {}
    for row in rows:
        if owns(row.book):
            books.setdefault(row.book, []).append(row)
    return books


def open_ledger(portfolio: PortfolioState, setup: Setup, owns: Callable[[str], bool]) -> None:
    """Without `positions_as_of` the file has no time, so every trade is after it."""
    ledger, as_of, books = portfolio.ledger, positions_time(setup), rows_by_book(setup.positions, owns)
    portfolio.mark_to_closes()
    quantities = portfolio.context.quantities(
        [row for rows in books.values() for row in rows], portfolio.prices.market()
    )
    if as_of is None:
        ledger.horizons.actions = portfolio.prices.close
    else:
        ledger.horizons.firm = as_of
    ledger.save_horizons()
    for name, rows in books.items():
        stamp = ledger.stamp(ledger.horizons.firm, SNAPSHOT_RANK, MIN_TIME)
        ledger.add(SnapshotEntry(stamp, name, quantities[name], stamp.key))
        portfolio.positions.put(name, Book(quantities[name], filed=book_digest(rows)))


def migrate_ledger(portfolio: PortfolioState, stored: Stored) -> None:
    """Format 1 kept no trades. A book starts from its last close, with one trade for each net change since."""
    ledger, close = portfolio.ledger, portfolio.prices.close
    ledger.horizons.trades = ledger.horizons.actions = close
    ledger.save_horizons()
    for name, book in portfolio.positions.books.items():
        opening = book.held if book.opening is None else book.opening
        ledger.add(SnapshotEntry(ledger.stamp(close, ACTION_RANK, close), name, opening, FIRST_KEY))
        times, adjustment = json.decode(stored["positions"][name], type=_FormatOneBook).dealt, book.trade_adjustment
        for symbol in sorted({*times, *(s for s in book.held if book.held[s] != opening.get(s, 0.0))}):
            stamp = ledger.stamp(max(times.get(symbol, (close,))[0], close + 1), TRADE_RANK, close + 1)
            quantity = added(book.held.get(symbol, 0.0), -opening.get(symbol, 0.0))
            ledger.add(
                TradeEntry(stamp, f"before-upgrade-{name}-{symbol}", name, symbol, quantity, adjustment=adjustment)
            )
            adjustment = 0.0
