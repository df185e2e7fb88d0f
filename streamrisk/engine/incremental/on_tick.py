"""The loop over ticks. For most of them it only adds to each gauge's slack, and finds room left."""

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.incremental.evaluate import judge
from streamrisk.engine.incremental.tables import KernelTables, Routes
from streamrisk.engine.incremental.update import ANCHOR, repriced_bound
from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments.tables import REPRICE, PricingTables, revalue
from streamrisk.risk.jit import Row, entry_kernel, numba_inline


@numba_inline
def _follow(board: KernelTables, routes: Routes, units: PricingTables, instrument: int, prices: FloatArray) -> None:
    revalue(units, instrument, prices)
    unit: Row = units.instruments[instrument]
    for number in range(unit.first_term, unit.end_term):
        term: Row = units.terms[number]
        per_unit, repriced = term.unit, term.kind == REPRICE
        for member in range(routes.entry_starts[number], routes.entry_starts[number + 1]):
            # Unsigned, so that no check for a negative index is compiled in.
            entry: Row = board.entries[np.uint64(member)]
            gauge: Row = board.gauges[np.uint32(entry.gauge)]
            before, now = entry.now, entry.quantity * per_unit
            entry.now = now
            if repriced:
                bound = repriced_bound(board.states, units, entry, ANCHOR)
                gauge.slack += bound - entry.reach
                entry.reach = bound
            elif now == before:
                continue
            else:
                gauge.slack += entry.reach * (abs(now - entry.anchor) - abs(before - entry.anchor))
            if not entry.dirty:
                entry.dirty, board.dirty[gauge.first + gauge.dirty] = 1, member
                gauge.dirty += 1
            if not gauge.slack <= gauge.room and not gauge.queued:
                counts: Row = board.counts[0]
                gauge.queued, routes.queue[counts.queued] = 1, entry.gauge
                counts.queued += 1


@entry_kernel
def follow(
    board: KernelTables,
    routes: Routes,
    units: PricingTables,
    prices: FloatArray,
    symbols: NDArray[np.int32],
    ticks: FloatArray,
    start: int,
    stop: int,
) -> int:
    """Applies the ticks whose symbol is not negative. Returns at the first that changes a limit's state, or `stop`.

    The symbol past the last has no price. Its readers are instruments whose entries have new quantities.
    """
    counts: Row = board.counts[0]
    for at in range(start, stop):
        symbol = symbols[at]
        if symbol < len(prices):
            if symbol < 0 or prices[symbol] == ticks[at]:
                continue
            prices[symbol] = ticks[at]
        for reader in range(routes.reader_starts[symbol], routes.reader_starts[symbol + 1]):
            _follow(board, routes, units, routes.readers[reader], prices)
        if counts.queued:
            for place in range(counts.queued):
                gauge: Row = board.gauges[routes.queue[place]]
                gauge.queued = 0
                judge(board, units, gauge)
            counts.queued = 0
            if counts.changed:
                return at
    return stop
