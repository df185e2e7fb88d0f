"""Changes closes that are already in the table, and brings the returns, the open bar and the outcomes into line."""

import math
from itertools import compress

import numpy as np

from streamrisk.engine.changeset import Cause
from streamrisk.engine.history.restate import add_outcomes, price_actions, restate_outcomes, settle_again
from streamrisk.engine.ledger.actions import adjusted
from streamrisk.engine.ledger.entries import ActionEntry
from streamrisk.engine.marketdata.close_table import CARRIED, CloseTable
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.arrays import BoolArray, IntArray
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.market.window import Window


def mend(
    portfolio: PortfolioState,
    table: CloseTable,
    dirty: BoolArray,
    last_times: IntArray,
    cause: Cause,
    *,
    to_the_end: bool = False,
) -> None:
    """`table` is a changed copy of the engine's. `dirty` marks its cells that have a new price or a new action.

    `last_times` are the times of the symbols' last ticks. A last price from the open bar stands. With
    `to_the_end`, the positions of every later bar have changed too.
    """
    prices, old = portfolio.prices, portfolio.prices.table
    changed = _recompute(table, dirty, price_actions(portfolio))
    rows = np.flatnonzero(changed.any(axis=1))
    if not len(rows):
        return
    symbols = set(compress(prices.columns, np.asarray(changed.any(axis=0))))
    last_close, is_new = prices.close, table.counted & ~np.isin(table.closes, old.closes[old.counted])
    prices.sub_bars.follow_closes(old, table)
    prices.set_table(table, table.closes[rows].tolist(), trim=False)
    prices.close = int(table.closes[-1])
    _reopen(portfolio, np.flatnonzero(changed[-1]), last_times > prices.close)
    if prices.close != last_close:
        portfolio.forecasts.drop_all()
    if portfolio.first_close == MIN_TIME:
        portfolio.set_first_close(int(old.closes[0]) if len(old) else prices.close)
    portfolio.mark_to_closes(last_times > prices.close)
    portfolio.complete_marks()
    if settled := settle_again(portfolio, changed):
        symbols, to_the_end = symbols | settled, True
        portfolio.recompute(portfolio.ledger.books_with(settled))
        portfolio.forecasts.mark_outdated()
    layout = portfolio.risk_model.layout
    if not symbols.isdisjoint([*layout.factors, *layout.symbols]) or is_new.any():
        portfolio.forecasts.mark_outdated()
    portfolio.recompute(list(portfolio.ledger.snapshots) if prices.close != last_close else portfolio.traded_books())

    rows = np.arange(rows[0], len(table)) if to_the_end else rows
    restate_outcomes(portfolio, rows[~is_new[rows]].tolist(), symbols, cause)
    # Older rows only lengthen the window: the monitor had not started then.
    add_outcomes(portfolio, np.flatnonzero(is_new & (table.closes > portfolio.first_close)).tolist())
    prices.set_table(table)


def _recompute(table: CloseTable, dirty: BoolArray, actions: list[tuple[int, ActionEntry]]) -> BoolArray:
    """Carries each change forward to the symbol's next own price, in place. Returns the cells that it reached."""
    changed, is_own = np.zeros_like(dirty), table.sources != CARRIED
    has_later_price = np.logical_or.accumulate(is_own[::-1], axis=0)[::-1]
    rows = np.flatnonzero(dirty.any(axis=1))
    by_row: dict[int, list[tuple[int, ActionEntry]]] = {}
    for column, action in actions:
        by_row.setdefault(int(np.searchsorted(table.closes, action.stamp.booked)), []).append((column, action))
    follows = np.zeros(dirty.shape[1], bool)
    for row in range(rows[0], len(table)) if len(rows) else ():
        changed[row] = cells = dirty[row] | follows
        follows = dirty[row] | (follows & ~is_own[row])
        if row == 0 or not cells.any():
            continue
        before = table.prices[row - 1].copy()
        for column, action in by_row.get(row, ()):
            before[column] = adjusted(before[column], [action])
        table.prices[row] = np.where(cells & ~is_own[row] & ~np.isnan(before), before, table.prices[row])
        moves = Window.between(table.closes[row : row + 1], before[None], table.prices[row : row + 1])
        # A symbol that the feed does not carry keeps its gaps, until there is a later price.
        cells &= ~np.isnan(before) & (has_later_price[row] | ~np.isnan(table.moves.changes[row]))
        table.moves.returns[row, cells], table.moves.changes[row, cells] = (
            moves.returns[0, cells],
            moves.changes[0, cells],
        )
    return changed


def _reopen(portfolio: PortfolioState, columns: IntArray, ticked: BoolArray) -> None:
    """Starts the open bar again from the last row of the table, for these symbols."""
    prices = portfolio.prices
    later: dict[int, list[ActionEntry]] = {}
    for column, action in price_actions(portfolio):
        if action.stamp.booked > prices.close:
            later.setdefault(column, []).append(action)
    for column in columns.tolist():
        close = adjusted(float(prices.table.prices[-1, column]), later.get(column, ()))
        if not math.isnan(close):
            prices.closes[column] = close
            prices.opens[column] = prices.opens[column] if prices.follows_gap and ticked[column] else close
            prices.last[column] = prices.last[column] if ticked[column] else close
