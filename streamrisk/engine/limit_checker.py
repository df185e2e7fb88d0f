"""Keeps a watch on the desk's limits, and turns what it sees into alerts."""

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.incremental.trackers import Crossing, Trackers
from streamrisk.engine.limits.states import Cause, Limits
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.events import Ticks
from streamrisk.model.records import Contributor
from streamrisk.risk.portfolio.contributions import largest, tail_parts
from streamrisk.risk.portfolio.valuation import Valuation


class LimitChecker:
    def __init__(self, portfolio: PortfolioState, limits: Limits, *, use_bounds: bool) -> None:
        self._portfolio, self._limits, self._use_bounds = portfolio, limits, use_bounds

    def rewatch(self, valuation: Valuation, cause: Cause) -> None:
        """Judges every limit anew. `valuation` is at the desk's present prices."""
        portfolio = self._portfolio
        applied = self._limits.applied(portfolio.tree.index, portfolio.context.risk.confidence)
        self._limits.retire(applied, cause)
        self.watch = Trackers(valuation, applied, portfolio.prices.last, portfolio.carry(), use_bounds=self._use_bounds)
        self._raise(cause)

    def ticks(self, ticks: Ticks, verdicts: NDArray[np.int32], start: int, stop: int) -> None:
        while (at := self.watch.ticks(verdicts, ticks.prices, start, stop)) < stop:
            symbol, price = ticks.symbols[ticks.codes[at]], float(ticks.prices[at])
            self._raise(Cause("tick", int(ticks.timestamps[at]), symbol, None, price))
            start = at + 1

    def positions(self, instruments: list[int], cause: Cause) -> None:
        self.watch.positions(self._portfolio.tree, instruments, self._portfolio.carry())
        self._raise(cause)

    def _raise(self, cause: Cause) -> None:
        crossings = self.watch.crossings()
        valuation = self._portfolio.valuation() if any(crossing.state == "breach" for crossing in crossings) else None
        for crossing in crossings:
            top = _contributors(valuation, crossing) if valuation and crossing.state == "breach" else ()
            self._limits.cross(crossing.limit, crossing.state, crossing.value, cause, top)


def _contributors(valuation: Valuation, crossing: Crossing) -> tuple[Contributor, ...]:
    limit, tree = crossing.limit, valuation.tree
    span = tree.span(limit.node)
    instruments, quantities = tree.instruments[span], tree.quantities[span]
    if limit.scenario_set:
        parts = quantities * tail_parts(valuation, limit.scenario_set, limit.level, instruments, crossing.pnl)[:, 1]
    elif limit.rule.measure == "loss":
        parts = -quantities * valuation.gain[instruments]
    else:
        parts = np.nan_to_num(quantities * valuation.exposure[instruments])
        parts = parts * np.sign(parts.sum()) if limit.rule.measure == "net" else np.abs(parts)
    return largest(valuation, instruments, parts)
