"""A gauge's candidates: the scenarios that are in its tail, or could soon be."""

import math
from typing import Any

import numpy as np

from streamrisk.engine.incremental.tables import KernelTables, matrix_at
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.risk.jit import Row, kernel, llvm_inline, numba_inline
from streamrisk.risk.measures.tail import insertion_sort, select_worst

_LEAVES, _ENTERS = -2.0, -1.0


@numba_inline
def matrix_of(gauge: Row) -> FloatArray:
    matrix: FloatArray = matrix_at(gauge.matrix, gauge.rows, gauge.scenarios)
    return matrix


@llvm_inline
def add_row(out: FloatArray, amount: float, row: FloatArray) -> None:
    for at in range(len(out)):
        out[at] += amount * row[at]


@numba_inline
def tail_of(pool: Any, gauge: Row, half: int) -> Any:
    start = gauge.tail + half * gauge.candidates
    return pool[start : start + gauge.candidates]


@numba_inline
def sorted_tail(board: KernelTables, gauge: Row) -> FloatArray:
    worst: FloatArray = tail_of(board.tail_pnl, gauge, 1)
    return worst


@llvm_inline
def add_to_tail(
    pnl: FloatArray, amount: float, entry: Row, row: FloatArray, which: IntArray, states: FloatArray
) -> None:
    """The candidates' shocks lie far apart in `row`, so an entry that has room keeps them side by side."""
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
def sort_tail(board: KernelTables, gauge: Row) -> bool:
    """Returns whether the candidates provably hold the tail."""
    pnl, worst = tail_of(board.tail_pnl, gauge, 0), sorted_tail(board, gauge)
    order = tail_of(board.tail_index, gauge, 1)
    for at in range(len(pnl)):
        worst[at] = pnl[np.uint64(order[at])]
    insertion_sort(worst, order)
    # No scenario has moved by more than `drift`, so none outside the candidates can be below this.
    return bool(worst[gauge.need - 1] <= gauge.floor - gauge.drift)


@kernel
def choose_candidates(board: KernelTables, gauge: Row, vector: FloatArray) -> None:
    """The worst of `vector`. One that stays keeps its place, so that only the newcomers' shocks must be fetched."""
    count, chosen, place_of = gauge.candidates, board.places, board.work[len(board.places) :]
    pnl, index = tail_of(board.tail_pnl, gauge, 0), tail_of(board.tail_index, gauge, 0)
    order = tail_of(board.tail_index, gauge, 1)
    select_worst(vector, count, chosen, board.work)
    for at in range(count):
        place_of[index[at]] = _LEAVES
    for at in range(count):
        place_of[chosen[at]] = _ENTERS
    # For now `order` lists the places that fall free.
    free = taken = 0
    for at in range(count):
        if place_of[index[at]] == _ENTERS:
            place_of[index[at]] = at
        else:
            order[free], free = at, free + 1
    for at in range(count):
        if place_of[chosen[at]] == _ENTERS:
            index[order[taken]], place_of[chosen[at]], taken = chosen[at], order[taken], taken + 1

    matrix = matrix_of(gauge)
    for member in range(gauge.first, gauge.first_tally):
        entry: Row = board.entries[board.members[member]]
        if entry.cached:
            row, shocks = matrix[entry.row], board.states[entry.state :]
            for at in range(free):
                place = np.uint64(order[at])
                shocks[place] = row[np.uint64(index[place])]
    for at in range(count):
        order[at] = int(place_of[chosen[at]])
        pnl[order[at]] = board.work[at]
    gauge.floor = board.work[count - 1] if count < gauge.scenarios else math.inf
    board.counts[0]["rescans"] += 1
