"""Trades and position snapshots."""

from collections.abc import Iterable, Mapping

from streamrisk.engine.limits.states import Cause
from streamrisk.engine.portfolio.positions import Book
from streamrisk.engine.state import EngineState
from streamrisk.engine.validation import too_large
from streamrisk.model.books import lineage
from streamrisk.model.events import PositionSnapshot, Trade


def check_trade(state: EngineState, trade: Trade) -> str | None:
    return _too_large_with(state, trade.book, [trade.symbol])


def apply_trade(state: EngineState, trade: Trade) -> None:
    cause = Cause("trade", trade.time_or(state.now), trade.symbol, trade.id)
    before = state.portfolio.positions.books.get(trade.book)
    _recheck_limits(state, trade.book, before, state.portfolio.trade(trade, cause.at), cause)


def check_snapshot(state: EngineState, snapshot: PositionSnapshot) -> str | None:
    return _too_large_with(state, snapshot.book, snapshot.positions)


def apply_snapshot(state: EngineState, snapshot: PositionSnapshot) -> None:
    book, cause = snapshot.book, Cause("positions", snapshot.time_or(state.now), None, snapshot.id)
    before = state.portfolio.positions.books.get(book)
    changed = state.portfolio.restate(book, snapshot.positions, cause.at)
    state.changes.audit(state.now, "positions", f"{len(changed)} positions changed", book=book, cause=snapshot.id)
    _recheck_limits(state, book, before, changed, cause)


def _too_large_with(state: EngineState, book: str, symbols: Iterable[str]) -> str | None:
    portfolio = state.portfolio
    books, layout, columns = portfolio.tree.index, portfolio.risk_model.layout, portfolio.prices.columns
    new = set(portfolio.context.reference.needs(symbols)).difference(layout.factor_rows)
    count = len(books) + sum(node not in books for node in lineage(book))
    tracked = len(columns) + len(new.difference(columns))
    return too_large(count, len(layout.factors) + len(new), portfolio.context.risk, tracked)


def _recheck_limits(
    state: EngineState, book: str, before: Book | None, changed: Mapping[str, float], cause: Cause
) -> None:
    """Takes the fast path where the book already had each position, and otherwise rebuilds the tables."""
    portfolio, index = state.portfolio, state.portfolio.risk_model.layout.index
    if before is None or not changed.keys() <= before.held.keys():
        state.refresh(portfolio.rebuild(scenarios=not changed.keys() <= index.keys()), cause)
        return
    portfolio.update_quantities(book, changed)
    if not all(changed.values()) or not all(before.held[symbol] for symbol in changed):
        # A position that opens or closes can make a figure unavailable, or available again.
        if state.checker.has_gaps:
            state.refresh(portfolio.valuation(), cause)
            return
        state.update_held_factors(cause)
    state.checker.check_positions([index[symbol] for symbol in changed], cause)
