"""Generates each method's scenario set at every close."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial

from streamrisk.model.arrays import RecordArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.methods import Method, RiskSettings
from streamrisk.model.results import Unavailable
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.tables import BY_DELTA
from streamrisk.risk.market.history import FullHistory
from streamrisk.risk.market.window import Market
from streamrisk.risk.scenarios.covariance import Correlation
from streamrisk.risk.scenarios.methods import METHODS, estimators_of
from streamrisk.risk.scenarios.request import ScenarioMatrix, ScenarioRequest
from streamrisk.risk.scenarios.scenario_set import ScenarioSet
from streamrisk.risk.scenarios.shocks import FactorShocks
from streamrisk.risk.scenarios.simulator import Simulator


class ScenarioGenerator:
    """Use it from one thread only: it rolls each simulation forward from the last close."""

    def __init__(self, risk: RiskSettings, calendar: Calendar, history: Callable[[], FullHistory]) -> None:
        self._risk, self._calendar, self._history = risk, calendar, history
        self._correlation = Correlation.of(risk.correlation) if isinstance(risk.correlation, dict) else None
        self._estimators: Callable[[Method, int], RecordArray] = lru_cache(64)(partial(estimators_of, risk=risk))
        self._simulators: dict[Method, Simulator] = defaultdict(partial(Simulator, risk, calendar))

    def scenario_set(
        self, method: Method, layout: InstrumentLayout, window_shocks: FactorShocks, market: Market
    ) -> ScenarioSet:
        request = ScenarioRequest(
            self._risk,
            self._calendar,
            layout,
            window_shocks,
            market,
            self._history,
            self._correlation,
            self._simulators[method],
        )
        made = METHODS[method].scenarios(request)
        if layout.ageing_row >= 0 and made.use != BY_DELTA:
            ageing_row = layout.ageing_row + layout.horizons.index(self._risk.horizon)
            made.matrix[ageing_row] = 1 if METHODS[method].spans_horizon else 1 / math.sqrt(self._risk.horizon)
            if made.sub_bars:
                made.matrix[ageing_row, len(made.source) :] *= made.sub_bars.elapsed
        unavailable = tuple(self._too_few_bars(method, confidence, made) for confidence in self._risk.confidence)
        source, sub_bars = made.source, made.sub_bars
        estimators = self._estimators(method, len(source) if sub_bars else made.matrix.shape[1])
        if sub_bars:
            estimators = estimators.copy()
            estimators["fixings"] = sub_bars.fixings
        return ScenarioSet(
            made.matrix, made.use, estimators, unavailable, made.gaps, source.proxied, len(source), sub_bars
        )

    def _too_few_bars(self, method: Method, confidence: float, made: ScenarioMatrix) -> Unavailable | None:
        spec = METHODS[method]
        fewest = spec.fewest_bars(confidence, self._risk)
        if not made.needs_bars or len(made.source) >= fewest:
            return None
        span = "The stress window" if spec.uses_stress_window else "The window"
        detail = f"{span} has {len(made.source)} of the {fewest} returns that {method} needs at {confidence:g}."
        return Unavailable("warming-up", detail)
