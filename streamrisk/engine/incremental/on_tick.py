"""The loop over ticks. Most ticks only add to each tracker's `move_bound`, which stays within its `headroom`."""

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.incremental.evaluate import evaluate_limits
from streamrisk.engine.incremental.tables import LAST_EVAL, KernelTables, TickIndex
from streamrisk.engine.incremental.update import repriced_bound
from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments.tables import REPRICE, PricingTables, revalue
from streamrisk.risk.jit import Row, entry_kernel, llvm_inline, numba_inline
from streamrisk.risk.measures.adaptive import OPEN_BAR_IN_MOVE


@llvm_inline
def _add_drift(tracker: Row, gain: float) -> None:
    tracker.move_bound += OPEN_BAR_IN_MOVE * (abs(tracker.drift + gain) - abs(tracker.drift))
    tracker.drift += gain


@numba_inline
def _revalue_entries(
    tables: KernelTables, index: TickIndex, pricing: PricingTables, number: int, prices: FloatArray
) -> None:
    """Revalues one instrument and its entries, and queues each tracker that has run out of headroom."""
    revalue(pricing, number, prices)
    instrument: Row = pricing.instruments[number]
    for place in range(instrument.first_component, instrument.end_component):
        component: Row = pricing.components[place]
        span: Row = index.spans[place]
        per_unit, repriced = component.per_unit, component.kind == REPRICE
        # This has a loop of its own, so that the other methods' entries do not pay for it.
        for at in range(span.drift_start, span.end):
            drifting: Row = tables.entries[np.uint64(at)]
            _add_drift(tables.trackers[np.uint32(drifting.tracker)], drifting.quantity * per_unit - drifting.now)
        for at in range(span.start, span.end):
            # Unsigned, so that no check for a negative index is compiled in.
            entry: Row = tables.entries[np.uint64(at)]
            tracker: Row = tables.trackers[np.uint32(entry.tracker)]
            before, now = entry.now, entry.quantity * per_unit
            entry.now = now
            if repriced:
                bound = repriced_bound(tables.states, pricing, entry, LAST_EVAL)
                tracker.move_bound += bound - entry.max_shock
                entry.max_shock = bound
            elif now == before:
                continue
            else:
                tracker.move_bound += entry.max_shock * (
                    abs(now - entry.at_last_eval) - abs(before - entry.at_last_eval)
                )
            if not entry.dirty:
                entry.dirty, tables.dirty[tracker.first + tracker.dirty] = 1, at
                tracker.dirty += 1
            if not tracker.move_bound <= tracker.headroom and not tracker.queued:
                counts: Row = tables.counts[0]
                tracker.queued, index.queue[counts.queued] = 1, entry.tracker
                counts.queued += 1


@entry_kernel
def apply_ticks(
    tables: KernelTables,
    index: TickIndex,
    pricing: PricingTables,
    prices: FloatArray,
    symbols: NDArray[np.int32],
    ticks: FloatArray,
    start: int,
    stop: int,
) -> int:
    """Applies the ticks whose symbol is not negative, and returns the index of the first that changes a limit's state.

    It returns `stop` if no tick does.

    `prices` is the caller's working copy of the market's prices, and is updated up to and including that tick. A trade
    is passed as a tick of the dummy symbol `len(prices)`, which revalues the traded instruments.
    """
    counts: Row = tables.counts[0]
    for at in range(start, stop):
        symbol = symbols[at]
        if symbol < 0:
            continue
        if symbol == len(prices) or prices[symbol] != ticks[at]:
            if symbol < len(prices):
                prices[symbol] = ticks[at]
            for place in range(index.dependant_starts[symbol], index.dependant_starts[symbol + 1]):
                _revalue_entries(tables, index, pricing, index.dependants[place], prices)
        if counts.queued:
            queued, counts.queued = counts.queued, 0
            for place in range(queued):
                tracker: Row = tables.trackers[index.queue[place]]
                if tracker.hold_from <= at < tracker.hold_until:
                    index.queue[counts.queued] = index.queue[place]
                    counts.queued += 1
                elif tracker.queued:  # unless it has just been evaluated with its partner
                    evaluate_limits(tables, pricing, index.queue[place])
            if counts.changed:
                return at
    return stop
