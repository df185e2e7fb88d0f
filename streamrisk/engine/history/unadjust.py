"""Vendors divide old prices by each later split, and often take dividends out. The engine keeps prices as traded."""

import math
from collections.abc import Callable

import numpy as np

from streamrisk.engine.ledger.entries import ActionEntry
from streamrisk.engine.marketdata.close_table import CARRIED, TICK, CloseTable
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.history import History


def as_traded(
    history: History, table: CloseTable, columns: IntArray, actions: Callable[[str], list[ActionEntry]]
) -> History:
    """Undoes, in a copy, each known split and dividend that the history has been adjusted for."""
    prices = history.prices.copy()
    _, in_table, in_history = np.intersect1d(table.closes, history.closes, return_indices=True)
    for place, symbol in enumerate(history.symbols):
        for action in reversed(actions(symbol)):
            stored = np.full(len(history), np.nan)
            own = table.sources[in_table, columns[place]] != CARRIED
            stored[in_history[own]] = table.prices[in_table[own], columns[place]]
            first = int(np.searchsorted(history.closes, action.stamp.booked))
            prices[:first, place] *= _adjustment(action, prices[:first, place], stored[:first], prices[first:, place])
    with np.errstate(all="ignore"):
        scale = np.where(np.isfinite(prices / history.prices), prices / history.prices, 1.0)[:, None]
    return History(
        history.closes, history.symbols, prices, None if history.fixings is None else history.fixings * scale
    )


def _adjustment(action: ActionEntry, before: FloatArray, stored: FloatArray, after: FloatArray) -> float:
    """What the prices `before` the action must be multiplied by. It is 1 if they are as traded."""
    known = np.flatnonzero(before > 0)
    if not len(known):
        return 1.0
    shared = known[stored[known] > 0]
    if len(shared):
        latest = stored[known[-1]] if shared[-1] == known[-1] else before[known[-1]] * action.ratio + action.dividend
        factor = action.ratio * latest / max(latest - action.dividend, latest * 1e-6)
        return factor if is_nearer(stored[shared[-1]] / before[shared[-1]], factor, 1.0) else 1.0
    # With nothing to compare, only a split shows: as a step in the prices, or as the lack of one.
    after = after[after > 0]
    return action.ratio if len(after) and is_nearer(before[known[-1]] / after[0], 1.0, action.ratio) else 1.0


def adjusted_rows(
    table: CloseTable, column: int, row: int, action: ActionEntry, scale: tuple[int, float] | None
) -> tuple[int, float]:
    """For an action in the bar of `row` that is reported late: the rows before it may be from an adjusted history.

    Returns the first such row, and what they must be multiplied by. `scale` has the last close at which a history
    differed from the store, and the stored price over the history's.
    """
    prices, sources = table.prices[:, column], table.sources[:, column]
    if scale and scale[0] < table.closes[row] and prices[row - 1] > 0:
        factor = action.ratio + action.dividend / prices[row - 1]
        if is_nearer(scale[1], factor, 1.0):
            first = int(np.searchsorted(table.closes, scale[0], side="right"))
            return first if (sources[first:row] != TICK).all() else row, float(factor)
    # With nothing to compare, only a split shows: its step comes before the adjusted rows, or not at all.
    while row and sources[row - 1] != TICK and prices[row - 1] * prices[row] > 0:
        if action.ratio == 1 or is_nearer(prices[row - 1] / prices[row], action.ratio, 1.0):
            break
        row -= 1
    return row, action.ratio


def is_nearer(ratio: float, one: float, other: float) -> bool:
    return abs(math.log(ratio / one)) < abs(math.log(ratio / other))
