"""Limits under watch, tick by tick, for as long as the scenarios and the shape of the tree stay as they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.incremental.build import Wiring
from streamrisk.engine.incremental.on_tick import follow
from streamrisk.engine.incremental.tables import TAIL, TALLY
from streamrisk.engine.limits.rules import STATES, BookLimit
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.limits import LimitState
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.portfolio.valuation import Valuation


class Crossing(NamedTuple):
    limit: BookLimit
    state: LimitState
    value: float
    pnl: FloatArray  # of the book, exact in the scenarios that its figure reads and infinite in the others


class Trackers:
    """Writes each tick to `prices`. With `use_bounds` off, every figure is exact after every tick."""

    def __init__(
        self,
        valuation: Valuation,
        limits: Sequence[BookLimit],
        prices: FloatArray,
        carry: FloatArray,
        *,
        use_bounds: bool,
    ) -> None:
        wiring = Wiring(valuation, limits, use_bounds=use_bounds)
        self.limits, self.board = wiring.limits, wiring.board
        self._routes, self._nodes, self._positions = wiring.routes, wiring.nodes, wiring.positions
        # The board holds only the addresses of the lenses' matrices.
        self._risk_model = valuation.risk_model
        self._units, self._prices = valuation.layout.units(valuation.market.opens, prices), prices
        self.has_gaps = any(valuation.coverage(key).excluded.any() for key in valuation.risk_model.scenario_sets)
        self._states = self.board.limits["state"].copy()
        self._tallies = np.flatnonzero(self.board.gauges["mode"] == TALLY)
        self.board.gauges["carry"] = carry[self._nodes]
        self._judge((), np.arange(len(self._nodes)))

    def ticks(self, symbols: NDArray[np.int32], prices: FloatArray, start: int, stop: int) -> int:
        """The place of the first tick that leaves `crossings`, or else `stop`."""
        return follow(self.board, self._routes, self._units, self._prices, symbols, prices, start, stop)

    def _judge(self, instruments: Sequence[int], gauges: IntArray) -> None:
        """Follows the new quantities of `instruments`, and judges `gauges` whatever their slack."""
        routes = self._routes
        routes.reader_starts[-1] = routes.reader_starts[-2] + len(instruments)
        routes.readers[routes.reader_starts[-2] : routes.reader_starts[-1]] = instruments
        routes.queue[: len(gauges)], self.board.counts["queued"] = gauges, len(gauges)
        self.board.gauges["queued"][gauges] = 1
        self.ticks(np.array([len(self._prices)], np.int32), np.zeros(1), 0, 1)

    def positions(self, tree: BookTree, instruments: Sequence[int], carry: FloatArray) -> None:
        """`tree` has the shape that the watch was built on, and new quantities of these instruments."""
        starts, table = self._routes.entry_starts, self._units.instruments
        for instrument in instruments:
            span = slice(starts[table["first_term"][instrument]], starts[table["end_term"][instrument]])
            self.board.entries["quantity"][span] = tree.quantities[self._positions[span]]
        carried = self.board.gauges["carry"]
        moved = self._tallies[carried[self._tallies] != carry[self._nodes[self._tallies]]]
        carried[moved] = carry[self._nodes[moved]]
        self._judge(instruments, moved)

    def crossings(self) -> list[Crossing]:
        """The limits whose state has changed since the last call, in the order of the rules."""
        board, found = self.board, []
        if board.counts["changed"][0]:
            board.counts["changed"] = 0
            for place in np.flatnonzero(board.limits["state"] != self._states).tolist():
                state = self._states[place] = board.limits["state"][place]
                value = float(board.limits["value"][place])
                found.append(Crossing(self.limits[place], STATES[state], value, self._pnl(place)))
        return sorted(found, key=lambda crossing: crossing.limit.order)

    def _pnl(self, limit: int) -> FloatArray:
        board = self.board
        gauge = board.gauges[np.searchsorted(board.gauges["end_limit"], limit, side="right")]
        if gauge["mode"] != TAIL:
            return board.vectors[gauge["vector"] : gauge["vector"] + gauge["scenarios"]].copy()
        tail, pnl = slice(gauge["tail"], gauge["tail"] + gauge["candidates"]), np.full(gauge["scenarios"], np.inf)
        pnl[board.tail_index[tail]] = board.tail_pnl[tail]
        return pnl
