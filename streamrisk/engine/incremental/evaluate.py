"""Judges a gauge's limits on its exact figure, and works out how long that verdict must hold."""

import math

from streamrisk.engine.incremental.candidates import sorted_tail
from streamrisk.engine.incremental.tables import (
    BREACH,
    ES,
    GROSS,
    LOSS,
    NET,
    OK,
    TAIL,
    TALLY,
    VAR,
    WARNING,
    KernelTables,
)
from streamrisk.engine.incremental.update import catch_up, recompute
from streamrisk.risk.instruments.tables import GAIN, WORTH, PricingTables
from streamrisk.risk.jit import Row, entry_kernel, kernel, llvm_inline, numba_inline
from streamrisk.risk.measures.estimators import figures
from streamrisk.risk.measures.moments import sum_of_squares
from streamrisk.risk.measures.tail import ranked

# Rounding stays below this share of a gauge's size for this many updates, after which it starts from scratch.
_ROUNDING = 1e-10
_MOST_UPDATES = 200_000
# The skewness of a P&L within this many times its rounding may be that of the rounding.
_NOISE = 1e4

_HOLDS, _CHANGES, _TOO_CLOSE = range(3)


@entry_kernel
def next_state(state: int, value: float, amount: float, warn: float, clear: float) -> int:
    """A state is entered strictly above its threshold, and left strictly below `clear` times it. NaN changes none."""
    if value > amount or (state == BREACH and not value < clear * amount):
        return BREACH
    if value > warn * amount or (state != OK and not value < clear * (warn * amount)):
        return WARNING
    return OK


@llvm_inline
def _distance(limit: Row) -> float:
    """From the figure to the nearest threshold that would change the state that it calls for."""
    warning = limit.warn * limit.amount
    if limit.judged == OK:
        return float(warning - limit.value)
    if limit.judged == BREACH:
        return float(limit.value - limit.clear * limit.amount)
    return float(min(limit.amount - limit.value, limit.value - limit.clear * warning))


@kernel
def _tally(board: KernelTables, gauge: Row) -> tuple[float, float, float, float, float, float]:
    """Value, loss, gross, net, the largest exposure, and the size of all that was added up."""
    value = gain = gross = net = largest = size = 0.0
    for member in board.members[gauge.first_tally : gauge.end]:
        entry: Row = board.entries[member]
        size += abs(entry.now) * entry.reach
        if entry.kind == WORTH:
            value += entry.now
        elif entry.kind == GAIN:
            gain += entry.now
        else:
            gross, net, largest = gross + abs(entry.now), net + entry.now, max(largest, abs(entry.now))
    return value, 0.0 - (gain + gauge.carry), gross, abs(net), largest, size


@numba_inline
def _read(board: KernelTables, gauge: Row) -> int:
    """Sets each limit's value and the state that it calls for, and the gauge's room."""
    value = loss = gross = net = largest = size = 0.0
    if gauge.first_tally < gauge.end:
        value, loss, gross, net, largest, size = _tally(board, gauge)
    rounding = _ROUNDING * (gauge.size + size)
    room, verdict, known = math.inf, _HOLDS, -1
    var = es = 0.0
    gain, cap = 1.0, math.inf
    for number in range(gauge.first_limit, gauge.end_limit):
        limit: Row = board.limits[number]
        if limit.on <= ES and limit.measure != known:
            known = limit.measure
            measure: Row = board.measures[known]
            if gauge.mode == TAIL:
                var, es = ranked(measure, sorted_tail(board, gauge))
                var, es, gain = var * measure.scale, es * measure.scale, measure.scale
            else:
                pnl, half = board.vectors[gauge.vector : gauge.vector + gauge.scenarios], len(board.places)
                var, es, gain, cap = figures(measure, pnl, board.places, board.work[:half], board.work[half:])
                if math.isnan(var) and sum_of_squares(pnl) < (_NOISE * rounding) ** 2:
                    verdict = _TOO_CLOSE
        if limit.on <= ES:
            limit.value = var if limit.on == VAR else es
        else:
            limit.value = (
                loss if limit.on == LOSS else gross if limit.on == GROSS else net if limit.on == NET else largest
            )
        if limit.share:
            limit.value = limit.value / value if value > 0 else math.nan
            room = min(room, abs(value) * gauge.value_reach - rounding)
        limit.judged = next_state(limit.state, limit.value, limit.amount, limit.warn, limit.clear)
        room = min(room, cap)
        if not math.isnan(limit.value):
            # A share's thresholds move with the value, whose change is in the slack too.
            spare = _distance(limit) * (value if limit.share else 1.0) / max(1.0, gain) - rounding
            room = min(room, spare)
            verdict = max(verdict, _TOO_CLOSE if spare <= 0 else int(limit.judged != limit.state))
    gauge.room = room if room > 0 and board.counts[0]["use_bounds"] else -1.0
    return verdict


@kernel
def judge(board: KernelTables, units: PricingTables, gauge: Row) -> None:
    catch_up(board, units, gauge)
    counts: Row = board.counts[0]
    counts.exact += 1
    for again in range(2):
        verdict = _read(board, gauge)
        if again or gauge.mode == TALLY or (verdict == _HOLDS and gauge.updates <= _MOST_UPDATES):
            break
        recompute(board, units, gauge, verdict != _CHANGES)
    for number in range(gauge.first_limit, gauge.end_limit):
        limit: Row = board.limits[number]
        counts.changed += limit.judged != limit.state
        limit.state = limit.judged
