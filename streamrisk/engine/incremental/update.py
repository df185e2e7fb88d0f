"""Brings a gauge's scenario P&L up to the present, touching as little of it as can be proved enough."""

import math

from streamrisk.engine.incremental.candidates import (
    add_row,
    add_to_tail,
    choose_candidates,
    matrix_of,
    sort_tail,
    sorted_tail,
    tail_of,
)
from streamrisk.engine.incremental.tables import TAIL, TALLY, KernelTables
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.risk.instruments.pricing import bond_bounds, option_bounds
from streamrisk.risk.instruments.tables import OPTION, REPRICE, PricingTables, add_repriced
from streamrisk.risk.jit import Row, kernel, numba_inline

# An option's or bond's state: its part of the gauge's drift and its currency's reach, and then for each of its factors
# the level at the anchor, the level at the base, and the reach.
DRIFT, FX_REACH, HEADER = range(3)
ANCHOR, BASE, REACH = range(3)
AFRESH = -1.0
# The share of the gap between the tail and the other scenarios that a rescan may leave as drift.
_LEFT_OUT = 0.4
_DOUBLINGS = 5


@numba_inline
def _state(states: FloatArray, entry: Row, count: int, part: int) -> FloatArray:
    start = entry.state + HEADER + part * count
    return states[start : start + count]


@kernel
def repriced_bound(states: FloatArray, units: PricingTables, entry: Row, since: int) -> float:
    """The most that an option's or bond's P&L has moved in any scenario since `ANCHOR` or `BASE`."""
    unit: Row = units.instruments[entry.instrument]
    numbers, levels = units.numbers[unit.first_number : unit.end_number], units.levels[unit.first_slot : unit.end_slot]
    count = len(levels)
    old, reach = _state(states, entry, count, since), _state(states, entry, count, REACH)
    fx = states[entry.state + FX_REACH]
    if unit.kind == OPTION:
        size, change = option_bounds(numbers, old, levels, reach, fx)
    else:
        size, change = bond_bounds(numbers, old, levels, reach, fx, units.scratch)
    amount = entry.anchor if since == ANCHOR else entry.base
    return float(abs(entry.now - amount) * size + abs(amount) * change)


@kernel
def _move_repriced(
    states: FloatArray,
    units: PricingTables,
    entry: Row,
    since: int,
    matrix: FloatArray,
    which: IntArray,
    out: FloatArray,
) -> None:
    """Adds to `out` the change since `ANCHOR` or `BASE`, and makes the present that moment."""
    unit: Row = units.instruments[entry.instrument]
    levels = units.levels[unit.first_slot : unit.end_slot]
    old, amount = _state(states, entry, len(levels), since), entry.anchor if since == ANCHOR else entry.base
    moved = amount != entry.now
    for slot in range(len(levels)):
        moved |= old[slot] != levels[slot]
    if moved and amount:
        add_repriced(units, unit, -amount, old, matrix, which, out)
    if moved and entry.now:
        add_repriced(units, unit, entry.now, levels, matrix, which, out)
    for slot in range(len(levels)):
        old[slot] = levels[slot]


@kernel
def rescan(board: KernelTables, units: PricingTables, gauge: Row, least: float) -> None:
    """Updates every scenario and chooses the candidates anew.

    An entry that has moved no scenario by more than `least` is applied to the candidates alone. With `AFRESH`, all is
    computed from scratch.
    """
    matrix, vector = matrix_of(gauge), board.vectors[gauge.vector : gauge.vector + gauge.scenarios]
    every, members = board.every[: gauge.scenarios], board.members[gauge.first : gauge.first_tally]
    if least == AFRESH:
        for at in range(len(vector)):
            vector[at] = 0.0
        gauge.size, gauge.updates = 0.0, 0
    gauge.drift = 0.0
    for place in range(len(members)):
        entry: Row = board.entries[members[place]]
        if least == AFRESH:
            entry.base = 0.0
        moved = abs(entry.now - entry.base) * entry.reach
        if entry.kind == REPRICE:
            gauge.size += repriced_bound(board.states, units, entry, BASE)
            _move_repriced(board.states, units, entry, BASE, matrix, every, vector)
            _move_repriced(board.states, units, entry, ANCHOR, matrix, every[:0], vector)
            board.states[entry.state + DRIFT], entry.base = 0.0, entry.now
        elif moved > max(least, 0.0):
            add_row(vector, entry.now - entry.base, matrix[entry.row])
            gauge.size, entry.base = gauge.size + moved, entry.now
        else:
            gauge.drift += moved
        entry.anchor = entry.now
    if gauge.mode != TAIL:
        return

    choose_candidates(board, gauge, vector)
    pnl, index = tail_of(board.tail_pnl, gauge, 0), tail_of(board.tail_index, gauge, 0)
    for place in range(len(members)):
        entry = board.entries[members[place]]
        if entry.now != entry.base:
            add_to_tail(pnl, entry.now - entry.base, entry, matrix[entry.row], index, board.states)


@numba_inline
def recompute(board: KernelTables, units: PricingTables, gauge: Row, whole: bool) -> None:
    """Computes from scratch the P&L that the figure reads, so that not even its last digit depends on the past."""
    if whole or gauge.mode != TAIL:
        rescan(board, units, gauge, AFRESH)
    else:
        matrix, pnl, index = matrix_of(gauge), tail_of(board.tail_pnl, gauge, 0), tail_of(board.tail_index, gauge, 0)
        for at in range(len(pnl)):
            pnl[at] = 0.0
        for place in range(gauge.first, gauge.first_tally):
            entry: Row = board.entries[board.members[place]]
            if entry.kind == REPRICE:
                unit: Row = units.instruments[entry.instrument]
                add_repriced(units, unit, entry.now, units.levels[unit.first_slot : unit.end_slot], matrix, index, pnl)
            else:
                add_to_tail(pnl, entry.now, entry, matrix[entry.row], index, board.states)
    if gauge.mode == TAIL:
        sort_tail(board, gauge)


@numba_inline
def _small_move(board: KernelTables, gauge: Row) -> float:
    """A few entries often make most of the drift. Those that moved by no more than this make little of it together.

    Returns `AFRESH` where that costs less.
    """
    balance = 0
    for place in range(gauge.first, gauge.first_tally):
        entry: Row = board.entries[board.members[place]]
        if entry.kind == REPRICE:
            balance += 1 if board.states[entry.state + DRIFT] else -1
    if balance > 0:
        # To move an option or bond is to price it twice, so with most of them moved a new start is cheaper.
        return AFRESH
    allowance = _LEFT_OUT * (gauge.floor - sorted_tail(board, gauge)[gauge.need - 1])
    least = allowance / (gauge.first_tally - gauge.first + 1)
    for _ in range(_DOUBLINGS if 0 < least < math.inf else 0):
        total = 0.0
        for place in range(gauge.first, gauge.first_tally):
            entry = board.entries[board.members[place]]
            moved = abs(entry.now - entry.base) * entry.reach
            total += moved if moved <= 2 * least else 0.0
        if total > allowance:
            break
        least *= 2
    return least if 0 < least < math.inf else 0.0


@numba_inline
def catch_up(board: KernelTables, units: PricingTables, gauge: Row) -> None:
    """Applies the dirty entries to the candidates, or to every scenario if a new one may have entered the tail."""
    dirty, entries = board.dirty[gauge.first : gauge.first + gauge.dirty], board.entries
    for place in range(len(dirty)):
        entry: Row = entries[dirty[place]]
        entry.dirty = 0
        if entry.kind > REPRICE:
            entry.anchor = entry.now
        elif entry.kind == REPRICE:
            entry.reach, drift = 0.0, repriced_bound(board.states, units, entry, BASE)
            gauge.drift += drift - board.states[entry.state + DRIFT]
            board.states[entry.state + DRIFT] = drift
        else:
            gauge.drift += entry.reach * (abs(entry.now - entry.base) - abs(entry.anchor - entry.base))
    gauge.size += gauge.slack
    gauge.slack, gauge.dirty = 0.0, 0
    gauge.updates += 1
    if gauge.mode == TALLY:
        return

    matrix, by_tail = matrix_of(gauge), gauge.mode == TAIL
    if by_tail:
        pnl, index = tail_of(board.tail_pnl, gauge, 0), tail_of(board.tail_index, gauge, 0)
        hopeful = sorted_tail(board, gauge)[gauge.need - 1] <= gauge.floor - gauge.drift
    else:
        pnl, index = board.vectors[gauge.vector : gauge.vector + gauge.scenarios], board.every[: gauge.scenarios]
        hopeful = True
    for place in range(len(dirty) if hopeful else 0):
        entry = entries[dirty[place]]
        if entry.kind == REPRICE:
            _move_repriced(board.states, units, entry, ANCHOR, matrix, index, pnl)
        elif entry.kind < REPRICE and by_tail:
            add_to_tail(pnl, entry.now - entry.anchor, entry, matrix[entry.row], index, board.states)
        elif entry.kind < REPRICE:
            add_row(pnl, entry.now - entry.anchor, matrix[entry.row])
        entry.anchor = entry.now
    for attempt in range(3 if by_tail else 0):
        if hopeful and sort_tail(board, gauge):
            return
        rescan(board, units, gauge, 0.0 if attempt else _small_move(board, gauge))
        hopeful = True
