"""Updates a tracker's scenario P&L, touching only the scenarios that are needed to prove its figures exact."""

import math

from streamrisk.engine.incremental.candidates import (
    add_row,
    add_to_tail,
    choose_candidates,
    sort_tail,
    sorted_tail,
    tail_of,
    tracker_matrix,
)
from streamrisk.engine.incremental.tables import (
    AGEING,
    EXPOSURE_ONLY,
    HEADER,
    LAST_EVAL,
    LAST_RESCAN,
    MAX_FX_SHOCK,
    MAX_SHOCK,
    MOVE_SIZE,
    RESCAN_BOUND,
    TAIL_ONLY,
    TIME_PLACE,
    WITH_OPEN_BAR,
    KernelTables,
    single_matrix_at,
)
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.risk.instruments.dispatch import bounds
from streamrisk.risk.instruments.tables import NOW, REPRICE, PricingTables, add_repriced, levels_of, params_of
from streamrisk.risk.jit import Row, kernel, llvm_inline, numba_inline

FROM_SCRATCH = -1.0
# A rescan may defer small moves. Together they may use up this share of the gap between the tail and the cutoff.
_DEFERRED_SHARE = 0.4
_DOUBLINGS = 5
# A move that is applied in single precision counts this many times in a tracker's `size`, which bounds rounding error.
_SINGLE_SIZE = 1e4


@numba_inline
def _state(states: FloatArray, entry: Row, count: int, part: int) -> FloatArray:
    start = entry.state + HEADER + part * count
    return states[start : start + count]


@kernel
def repriced_bound(states: FloatArray, pricing: PricingTables, entry: Row, since: int) -> float:
    """The most that a repriced entry's P&L has moved in any scenario since `LAST_EVAL` or `LAST_RESCAN`."""
    instrument: Row = pricing.instruments[entry.instrument]
    params, levels = params_of(pricing, instrument), levels_of(pricing, instrument)
    old, max_shocks = _state(states, entry, len(levels), since), _state(states, entry, len(levels), MAX_SHOCK)
    max_fx_shock, ageing, now = states[entry.state + MAX_FX_SHOCK], states[entry.state + AGEING], pricing.times[NOW]
    when, weight = pricing.times[int(states[entry.state + TIME_PLACE])], ageing if ageing else 1.0
    size, change = bounds(instrument.pricer, params, old, levels, now, when, max_shocks, max_fx_shock, pricing.scratch)
    amount = entry.at_last_eval if since == LAST_EVAL else entry.at_last_rescan
    return float(states[entry.state + MOVE_SIZE] * weight * (abs(entry.now - amount) * size + abs(amount) * change))


@kernel
def _move_repriced(
    states: FloatArray,
    pricing: PricingTables,
    entry: Row,
    since: int,
    matrix: FloatArray,
    which: IntArray,
    out: FloatArray,
) -> None:
    """Adds to `out` the change in P&L since `LAST_EVAL` or `LAST_RESCAN`, and saves the current levels in its place."""
    instrument: Row = pricing.instruments[entry.instrument]
    levels = levels_of(pricing, instrument)
    old, amount = (
        _state(states, entry, len(levels), since),
        entry.at_last_eval if since == LAST_EVAL else entry.at_last_rescan,
    )
    moved = amount != entry.now
    for slot in range(len(levels)):
        moved |= old[slot] != levels[slot]
    if moved and amount:
        add_repriced(pricing, instrument, -amount, old, matrix, which, out)
    if moved and entry.now:
        add_repriced(pricing, instrument, entry.now, levels, matrix, which, out)
    for slot in range(len(levels)):
        old[slot] = levels[slot]


@kernel
def rescan(tables: KernelTables, pricing: PricingTables, tracker: Row, threshold: float) -> None:
    """Updates every scenario and chooses the candidates again.

    An entry that has moved no scenario by more than `threshold` is applied only to the candidates, unless `threshold`
    is `FROM_SCRATCH`.
    """
    matrix, vector = tracker_matrix(tracker), tables.vectors[tracker.vector : tracker.vector + tracker.scenarios]
    all_scenarios, entry_index = (
        tables.all_scenarios[: tracker.scenarios],
        tables.entry_index[tracker.first : tracker.first_aggregated],
    )
    if threshold == FROM_SCRATCH:
        for at in range(len(vector)):
            vector[at] = 0.0
        tracker.size, tracker.updates = 0.0, 0
    tracker.rescan_bound = tracker.squared_moves = tracker.repriced_moves = 0.0
    for place in range(len(entry_index)):
        entry: Row = tables.entries[entry_index[place]]
        if threshold == FROM_SCRATCH:
            entry.at_last_rescan = 0.0
        moved = abs(entry.now - entry.at_last_rescan) * entry.max_shock
        if entry.kind == REPRICE:
            tracker.size += repriced_bound(tables.states, pricing, entry, LAST_RESCAN)
            _move_repriced(tables.states, pricing, entry, LAST_RESCAN, matrix, all_scenarios, vector)
            _move_repriced(tables.states, pricing, entry, LAST_EVAL, matrix, all_scenarios[:0], vector)
            tables.states[entry.state + RESCAN_BOUND], entry.at_last_rescan = 0.0, entry.now
        elif moved > max(threshold, 0.0):
            add_row(vector, entry.now - entry.at_last_rescan, matrix[entry.row])
            tracker.size, entry.at_last_rescan = tracker.size + moved, entry.now
        else:
            tracker.rescan_bound += moved
        entry.at_last_eval = entry.now
    if tracker.mode != TAIL_ONLY:
        return

    choose_candidates(tables, tracker, vector)
    pnl, index = tail_of(tables.tail_pnl, tracker, 0), tail_of(tables.tail_index, tracker, 0)
    for place in range(len(entry_index)):
        entry = tables.entries[entry_index[place]]
        if entry.now != entry.at_last_rescan:
            add_to_tail(pnl, entry.now - entry.at_last_rescan, entry, matrix[entry.row], index, tables.states)


@kernel
def recompute(tables: KernelTables, pricing: PricingTables, tracker: Row, whole: bool) -> None:
    """Recomputes from scratch the P&L that the figure reads, so that no digit of it depends on earlier updates."""
    if whole or tracker.mode != TAIL_ONLY:
        rescan(tables, pricing, tracker, FROM_SCRATCH)
    else:
        matrix, pnl, index = (
            tracker_matrix(tracker),
            tail_of(tables.tail_pnl, tracker, 0),
            tail_of(tables.tail_index, tracker, 0),
        )
        for at in range(len(pnl)):
            pnl[at] = 0.0
        for place in range(tracker.first, tracker.first_aggregated):
            entry: Row = tables.entries[tables.entry_index[place]]
            if entry.kind == REPRICE:
                instrument: Row = pricing.instruments[entry.instrument]
                add_repriced(pricing, instrument, entry.now, levels_of(pricing, instrument), matrix, index, pnl)
            else:
                add_to_tail(pnl, entry.now, entry, matrix[entry.row], index, tables.states)
    if tracker.mode == TAIL_ONLY:
        sort_tail(tables, tracker)


@numba_inline
def _rescan_threshold(tables: KernelTables, tracker: Row) -> float:
    """Chooses the `threshold` for `rescan`, or `FROM_SCRATCH` if that costs less.

    A few entries often account for most of `rescan_bound`. Those that moved by no more than the threshold add up to
    little of it, so the rescan can defer them.
    """
    balance = 0
    for place in range(tracker.first, tracker.first_aggregated):
        entry: Row = tables.entries[tables.entry_index[place]]
        if entry.kind == REPRICE:
            balance += 1 if tables.states[entry.state + RESCAN_BOUND] else -1
    if balance > 0:
        # Updating an option or a bond prices it twice, so starting from scratch is cheaper if most have moved.
        return FROM_SCRATCH
    allowance = _DEFERRED_SHARE * (tracker.cutoff - sorted_tail(tables, tracker)[tracker.need - 1])
    threshold = allowance / (tracker.first_aggregated - tracker.first + 1)
    for _ in range(_DOUBLINGS if 0 < threshold < math.inf else 0):
        total = 0.0
        for place in range(tracker.first, tracker.first_aggregated):
            entry = tables.entries[tables.entry_index[place]]
            moved = abs(entry.now - entry.at_last_rescan) * entry.max_shock
            total += moved if moved <= 2 * threshold else 0.0
        if total > allowance:
            break
        threshold *= 2
    return threshold if 0 < threshold < math.inf else 0.0


@llvm_inline
def note_moves(tables: KernelTables, pricing: PricingTables, tracker: Row) -> None:
    """Takes an adaptive tracker's dirty entries into its bounds since the last rescan, and applies none of them."""
    matrix, states = tracker_matrix(tracker), tables.states
    for place in range(tracker.first, tracker.first + tracker.dirty):
        number = tables.dirty[place]
        entry: Row = tables.entries[number]
        if entry.kind == REPRICE:
            growth = repriced_bound(states, pricing, entry, LAST_RESCAN) - states[entry.state + RESCAN_BOUND]
            states[entry.state + RESCAN_BOUND] += growth
            tracker.rescan_bound += growth
            tracker.repriced_moves += growth
            _move_repriced(states, pricing, entry, LAST_EVAL, matrix, tables.all_scenarios[:0], tables.work)
            entry.max_shock = 0.0
        elif entry.kind < REPRICE:
            now, before = abs(entry.now - entry.at_last_rescan), abs(entry.at_last_eval - entry.at_last_rescan)
            tracker.rescan_bound += entry.max_shock * (now - before)
            tracker.squared_moves += tables.spreads[number] * (now * now - before * before)
        entry.dirty, entry.at_last_eval = 0, entry.now
    tracker.size += tracker.move_bound
    tracker.move_bound, tracker.dirty = 0.0, 0


@kernel
def apply_in_single_precision(tables: KernelTables, tracker: Row) -> None:
    """Applies a tracker's changed linear entries, four at a time. Reading their rows is most of the work."""
    matrix = single_matrix_at(tracker.single_matrix, tracker.rows, tracker.scenarios)
    vector, rows, amounts = tables.vectors[tracker.vector :], tables.work_index, tables.work
    count = 0
    for place in range(tracker.first, tracker.first_aggregated):
        entry: Row = tables.entries[tables.entry_index[place]]
        if entry.kind < REPRICE and entry.now != entry.at_last_rescan:
            rows[count], amounts[count], count = entry.row, entry.now - entry.at_last_rescan, count + 1
            tracker.size += _SINGLE_SIZE * abs(entry.now - entry.at_last_rescan) * entry.max_shock
            entry.at_last_rescan = entry.now
        if count == 4:
            one, two, three, four = matrix[rows[0]], matrix[rows[1]], matrix[rows[2]], matrix[rows[3]]
            a, b, c, d, count = amounts[0], amounts[1], amounts[2], amounts[3], 0
            for at in range(len(one)):
                vector[at] += (a * one[at] + b * two[at]) + (c * three[at] + d * four[at])
    for place in range(count):
        add_row(vector[: tracker.scenarios], amounts[place], matrix[rows[place]])


@numba_inline
def catch_up(tables: KernelTables, pricing: PricingTables, tracker: Row) -> None:
    """Applies the dirty entries to the candidates, or to every scenario if a new one may have entered the tail."""
    dirty, entries = tables.dirty[tracker.first : tracker.first + tracker.dirty], tables.entries
    for place in range(len(dirty)):
        entry: Row = entries[dirty[place]]
        entry.dirty = 0
        if entry.kind > REPRICE:
            entry.at_last_eval = entry.now
        elif entry.kind == REPRICE:
            entry.max_shock, rescan_bound = 0.0, repriced_bound(tables.states, pricing, entry, LAST_RESCAN)
            tracker.rescan_bound += rescan_bound - tables.states[entry.state + RESCAN_BOUND]
            tables.states[entry.state + RESCAN_BOUND] = rescan_bound
        else:
            tracker.rescan_bound += entry.max_shock * (
                abs(entry.now - entry.at_last_rescan) - abs(entry.at_last_eval - entry.at_last_rescan)
            )
    tracker.size += tracker.move_bound
    tracker.move_bound, tracker.dirty = 0.0, 0
    tracker.updates += 1
    outdated, tracker.outdated = tracker.outdated, 0
    if tracker.mode == EXPOSURE_ONLY:
        return
    if outdated or tracker.mode == WITH_OPEN_BAR:
        rescan(tables, pricing, tracker, FROM_SCRATCH if outdated else 0.0)
        if tracker.mode == TAIL_ONLY:
            sort_tail(tables, tracker)
        return

    matrix, by_tail = tracker_matrix(tracker), tracker.mode == TAIL_ONLY
    if by_tail:
        pnl, index = tail_of(tables.tail_pnl, tracker, 0), tail_of(tables.tail_index, tracker, 0)
        may_hold_tail = sorted_tail(tables, tracker)[tracker.need - 1] <= tracker.cutoff - tracker.rescan_bound
    else:
        pnl, index = (
            tables.vectors[tracker.vector : tracker.vector + tracker.scenarios],
            tables.all_scenarios[: tracker.scenarios],
        )
        may_hold_tail = True
    for place in range(len(dirty) if may_hold_tail else 0):
        entry = entries[dirty[place]]
        if entry.kind == REPRICE:
            _move_repriced(tables.states, pricing, entry, LAST_EVAL, matrix, index, pnl)
        elif entry.kind < REPRICE and by_tail:
            add_to_tail(pnl, entry.now - entry.at_last_eval, entry, matrix[entry.row], index, tables.states)
        elif entry.kind < REPRICE:
            add_row(pnl, entry.now - entry.at_last_eval, matrix[entry.row])
        entry.at_last_eval = entry.now
    for attempt in range(3 if by_tail else 0):
        if may_hold_tail and sort_tail(tables, tracker):
            return
        rescan(tables, pricing, tracker, 0.0 if attempt else _rescan_threshold(tables, tracker))
        may_hold_tail = True
