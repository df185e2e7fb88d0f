"""A tracker's candidates: the scenarios that are in its tail, or could soon be."""

import math
from typing import Any

import numpy as np

from streamrisk.engine.incremental.tables import KernelTables, matrix_at
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.risk.jit import Row, kernel, llvm_inline, numba_inline
from streamrisk.risk.measures.tail import insertion_sort, select_worst

_LEAVES, _ENTERS = -2.0, -1.0


@numba_inline
def tracker_matrix(tracker: Row) -> FloatArray:
    matrix: FloatArray = matrix_at(tracker.matrix, tracker.rows, tracker.scenarios)
    return matrix


@llvm_inline
def add_row(out: FloatArray, amount: float, row: FloatArray) -> None:
    for at in range(len(out)):
        out[at] += amount * row[at]


@numba_inline
def tail_of(pool: Any, tracker: Row, half: int) -> Any:
    start = tracker.tail + half * tracker.candidates
    return pool[start : start + tracker.candidates]


@numba_inline
def sorted_tail(tables: KernelTables, tracker: Row) -> FloatArray:
    worst: FloatArray = tail_of(tables.tail_pnl, tracker, 1)
    return worst


@llvm_inline
def add_to_tail(
    pnl: FloatArray, amount: float, entry: Row, row: FloatArray, which: IntArray, states: FloatArray
) -> None:
    """Adds `amount` times the candidates' shocks to `pnl`.

    The shocks lie far apart in `row`, so an entry that has cache space keeps a contiguous copy of them.
    """
    if entry.state < 0:
        for at in range(len(pnl)):
            pnl[at] += amount * row[np.uint64(which[at])]
        return
    shocks = states[entry.state : entry.state + len(pnl)]
    if not entry.cached:
        entry.cached = 1
        for at in range(len(pnl)):
            shocks[at] = row[np.uint64(which[at])]
    add_row(pnl, amount, shocks)


@llvm_inline
def sort_tail(tables: KernelTables, tracker: Row) -> bool:
    """Sorts the candidates' P&L, and returns whether the candidates provably contain the tail."""
    pnl, worst = tail_of(tables.tail_pnl, tracker, 0), sorted_tail(tables, tracker)
    order = tail_of(tables.tail_index, tracker, 1)
    for at in range(len(pnl)):
        worst[at] = pnl[np.uint64(order[at])]
    insertion_sort(worst, order)
    # No scenario has moved by more than `rescan_bound`, so none outside the candidates can be below this.
    return bool(worst[tracker.need - 1] <= tracker.cutoff - tracker.rescan_bound)


@kernel
def choose_candidates(tables: KernelTables, tracker: Row, vector: FloatArray) -> None:
    """Makes the worst scenarios of `vector` the candidates.

    A scenario that remains a candidate keeps its place, so that only the new candidates' shocks have to be fetched.
    """
    count, chosen, place_of = tracker.candidates, tables.work_index, tables.work[len(tables.work_index) :]
    pnl, index = tail_of(tables.tail_pnl, tracker, 0), tail_of(tables.tail_index, tracker, 0)
    order = tail_of(tables.tail_index, tracker, 1)
    select_worst(vector, count, chosen, tables.work)
    for at in range(count):
        place_of[index[at]] = _LEAVES
    for at in range(count):
        place_of[chosen[at]] = _ENTERS
    # Until the last loop, `order` is used to list the places that have become free.
    free = taken = 0
    for at in range(count):
        if place_of[index[at]] == _ENTERS:
            place_of[index[at]] = at
        else:
            order[free], free = at, free + 1
    for at in range(count):
        if place_of[chosen[at]] == _ENTERS:
            index[order[taken]], place_of[chosen[at]], taken = chosen[at], order[taken], taken + 1

    matrix = tracker_matrix(tracker)
    for number in range(tracker.first, tracker.first_aggregated):
        entry: Row = tables.entries[tables.entry_index[number]]
        if entry.cached:
            row, shocks = matrix[entry.row], tables.states[entry.state :]
            for at in range(free):
                place = np.uint64(order[at])
                shocks[place] = row[np.uint64(index[place])]
    for at in range(count):
        order[at] = int(place_of[chosen[at]])
        pnl[order[at]] = tables.work[at]
    tracker.cutoff = tables.work[count - 1] if count < tracker.scenarios else math.inf
    tables.counts[0]["rescans"] += 1
