"""Estimates an adaptive tracker's figures without updating its scenarios, which are long and need all of each row.

The book's P&L in the open bar changes far faster than its scenarios do, but is known exactly and is cheap to take in.
The changes of exposure since the last rescan are bounded in two ways. Their sum is the tighter bound for a few
changes, and the Cauchy–Schwarz inequality for many.
"""

import math

from streamrisk.engine.incremental.tables import KernelTables
from streamrisk.engine.limits.rules import BREACH, OK, WARNING
from streamrisk.model.arrays import FloatArray
from streamrisk.risk.jit import Row, llvm_inline, numba_inline
from streamrisk.risk.measures.adaptive import LATEST, VOLATILITY_IN_MOVE, lipschitz_within, present_volatility
from streamrisk.risk.measures.adaptive_bounds import figure_move

# Further moves may change a volatility by at most this share of the smallest, before the next estimate.
_FURTHEST = 0.1


@numba_inline
def vector_of(tables: KernelTables, tracker: Row) -> FloatArray:
    return tables.vectors[tracker.vector : tracker.vector + tracker.width]


@llvm_inline
def threshold_distance(limit: Row, value: float) -> float:
    """How far a value is from the nearest threshold that would change `next_state`. It is negative beyond one."""
    warning = limit.warn * limit.amount
    if limit.next_state == OK:
        return float(warning - value)
    # A state that has not been entered yet ends at its own threshold.
    clear = 1.0 if limit.persists and limit.state < limit.next_state else limit.clear
    if limit.next_state == BREACH:
        return math.inf if limit.partial and limit.state == BREACH else float(value - clear * limit.amount)
    if limit.partial and limit.state == WARNING:
        return float(limit.amount - value)
    return float(min(limit.amount - value, value - clear * warning))


@llvm_inline
def _errors(tracker: Row, estimator: Row, reach: float, volatility: float, further: float) -> tuple[float, float]:
    """Both bounds on an estimate's error, after a `further` move. Each is convex in that."""
    size, length = tracker.rescan_bound + further, math.sqrt(max(tracker.squared_moves, 0.0))
    by_sum = lipschitz_within(size / VOLATILITY_IN_MOVE, reach, volatility, tracker.smallest) * size
    rest = tracker.repriced_moves + further
    bar, share = length * tracker.bar_move + rest, rest / VOLATILITY_IN_MOVE
    earlier, present = length * tracker.earlier_move + share, length * tracker.present_move + share
    by_squares = figure_move(bar, earlier, present, reach, volatility, tracker.smallest)
    if estimator.centred:
        by_sum, by_squares = by_sum + size, by_squares + bar
    return by_sum * estimator.scale, by_squares * estimator.scale


@llvm_inline
def _room(distance: float, now: float, then: float, further: float) -> float:
    """How much of a `further` move keeps the error within `distance`, if the whole takes it from `now` to `then`."""
    return min(further, (distance - now) / max(1.0, (then - now) / further)) if then < math.inf else 0.0


@llvm_inline
def estimated_headroom(tables: KernelTables, tracker: Row, worth: float) -> float:
    """It is above zero only if no limit's state has changed. `worth` is the book's value, for limits on a share."""
    pnl, first = vector_of(tables, tracker), tables.limits[tracker.first_limit]
    pnl[LATEST], tracker.drift = pnl[LATEST] + tracker.drift, 0.0
    volatility = present_volatility(tracker.at_close, pnl, tables.estimators[first["estimator"]]["fixings"])
    headroom = further = _FURTHEST * VOLATILITY_IN_MOVE * tracker.smallest
    if tracker.max_share:
        headroom = min(headroom, worth * tracker.max_share - tracker.rounding)
    for number in range(tracker.first_limit, tracker.end_limit):
        limit: Row = tables.limits[number]
        estimator: Row = tables.estimators[limit.estimator]
        unit, estimate = worth if limit.share else 1.0, limit.deviations * volatility * estimator.scale + tracker.centre
        distance = threshold_distance(limit, estimate / unit) * unit - tracker.rounding
        if not distance > 0:
            return 0.0
        now = _errors(tracker, estimator, limit.reach, volatility, 0.0)
        then = _errors(tracker, estimator, limit.reach, volatility, further)
        room = max(_room(distance, now[0], then[0], further), _room(distance, now[1], then[1], further))
        headroom = min(headroom, room)
    return float(headroom)
