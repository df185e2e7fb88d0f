"""Each method's scenarios."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamrisk.model.arrays import FloatArray, RecordArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.methods import Method, RiskSettings
from streamrisk.model.results import Unavailable
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.tables import BY_DELTA, BY_DELTA_GAMMA, IN_FULL
from streamrisk.risk.market.window import Window
from streamrisk.risk.measures.estimators import SIMULATED, fewest_scenarios, measures_of
from streamrisk.risk.scenarios.buffer_pool import BufferPool
from streamrisk.risk.scenarios.covariance import Correlation, Estimate, estimate, is_plain
from streamrisk.risk.scenarios.montecarlo import Simulator, generator
from streamrisk.risk.scenarios.scenario_set import ScenarioSet
from streamrisk.risk.scenarios.shocks import FactorShocks, factor_shocks, from_logs

# The methods that need only a covariance accept this few bars, whatever the confidence level.
FEWEST_FOR_COVARIANCE = 20
BY_COVARIANCE = ("parametric", "student-t", "monte-carlo", "delta-gamma")


@dataclass(frozen=True)
class FullHistory:
    """The whole history's bars, for scenarios that lie outside the window."""

    columns: Mapping[str, int]
    window: Window


def fewest_bars(method: Method, confidence: float, risk: RiskSettings) -> int:
    if method in BY_COVARIANCE:
        return min(FEWEST_FOR_COVARIANCE, risk.window)
    if method in ("cornish-fisher", "bootstrap"):
        return FEWEST_FOR_COVARIANCE
    return fewest_scenarios(confidence) + (risk.horizon - 1 if method == "overlapping" else 0)


class ScenarioGenerator:
    """Makes lenses, close after close. Use one from one thread: it keeps the simulations rolling."""

    def __init__(self, risk: RiskSettings, calendar: Calendar, past: Callable[[], FullHistory]) -> None:
        self.risk = risk
        self.correlation = Correlation.of(risk.correlation) if isinstance(risk.correlation, dict) else None
        self._calendar, self._past = calendar, past
        self._label = lru_cache(2 * risk.window)(calendar.label)
        self._measures: Callable[[Method, int], RecordArray] = lru_cache(64)(lambda m, n: measures_of(m, n, risk))
        self._simulators = {"monte-carlo": Simulator(risk), "delta-gamma": Simulator(risk)}
        self._spares = {method: BufferPool() for method in self._simulators}

    def scenario_set(self, method: Method, layout: InstrumentLayout, sample: FactorShocks, close: int) -> ScenarioSet:
        """`sample` is the window's, which ends at `close`."""
        if method in BY_COVARIANCE:
            return self._by_covariance(method, layout, sample)
        if method == "stressed":
            sample = self._stress_window(layout, close)
        shocks = sample.shocks
        if method == "overlapping":
            sums = np.cumsum(np.pad(sample.logs(), ((0, 0), (1, 0))), axis=1)
            shocks = from_logs(sums[:, self.risk.horizon :] - sums[:, : -self.risk.horizon], sample.absolute)
        elif method == "bootstrap":
            shocks = compound(sample, self.risk.horizon, self.risk.simulations, generator(self.risk.seed, method))
        return self._finish(method, matrix_of(layout, shocks), IN_FULL, sample, sample.gaps)

    def _stress_window(self, layout: InstrumentLayout, close: int) -> FactorShocks:
        assert self.risk.stress_window is not None
        first, last = self.risk.stress_window
        past = self._past()
        start, end = self._calendar.close_on(first - first.resolution), min(close, self._calendar.close_on(last))
        inside = (start < past.window.closes) & (past.window.closes <= end)
        return factor_shocks(past.window[inside], past.columns, layout, "the stress window")

    def _by_covariance(self, method: Method, layout: InstrumentLayout, sample: FactorShocks) -> ScenarioSet:
        risk, factors = self.risk, len(layout.factors)
        logs = method == "monte-carlo" or (risk.returns == "log" and method != "delta-gamma")
        series = sample.logs() if logs else sample.shocks
        found = estimate(series, layout.factors, sample.absolute, risk, self.correlation, logs=logs)
        gaps = {row: gap for row, gap in sample.gaps.items() if not found.given[row]}
        for row in np.flatnonzero(found.left_out).tolist():
            gaps[row] = Unavailable("no-history", f'"{layout.factors[row]}" is not in the given correlation. Add it.')

        if method in SIMULATED:
            matrix = self._spares[method].matrix(layout.rows, risk.simulations)
            bars = [self._label(close) for close in sample.closes.tolist()]
            self._simulators[method].fill(matrix[:factors], found, layout.factors, bars)
            if logs:
                from_logs(matrix[:factors], sample.absolute)
            use, matrix = IN_FULL if logs else BY_DELTA_GAMMA, layout.derive(matrix)
        elif layout.rows > factors and is_plain(risk) and not logs:
            # A foreign position's return is then exactly that of its price in the base currency.
            rows, relative = matrix_of(layout, series), np.zeros(layout.rows, bool)
            use, matrix = BY_DELTA, self._loadings(estimate(rows, (), relative, risk, None, logs=False))
        else:
            use, matrix = BY_DELTA, matrix_of(layout, self._loadings(found), linear=True)
        return self._finish(method, matrix, use, sample, gaps, needs_bars=not found.given.all())

    def _loadings(self, found: Estimate) -> FloatArray:
        """At the horizon, after the mean, as `moments.elliptical` reads them."""
        horizon = self.risk.horizon
        mean = found.mean * (horizon if self.risk.reference == "zero" else 0)
        return np.hstack([mean[:, None], math.sqrt(horizon) * found.loadings()])

    def _finish(
        self,
        method: Method,
        matrix: FloatArray,
        use: int,
        sample: FactorShocks,
        gaps: Mapping[int, Unavailable],
        *,
        needs_bars: bool = True,
    ) -> ScenarioSet:
        waiting: list[Unavailable | None] = []
        for level in self.risk.confidence:
            fewest = fewest_bars(method, level, self.risk)
            if needs_bars and len(sample) < fewest:
                span = "The stress window has" if method == "stressed" else "The window has"
                detail = f"{span} {len(sample)} of the {fewest} returns that {method} needs at {level:g}."
                waiting.append(Unavailable("warming-up", detail))
            else:
                waiting.append(None)
        measures = self._measures(method, matrix.shape[1])
        return ScenarioSet(matrix, use, measures, tuple(waiting), gaps, sample.proxied, len(sample))


def matrix_of(layout: InstrumentLayout, shocks: FloatArray, *, linear: bool = False) -> FloatArray:
    """A scenario matrix from the factors' shocks."""
    if layout.rows == len(shocks):
        return np.ascontiguousarray(shocks)
    matrix = np.empty((layout.rows, shocks.shape[1]))
    matrix[: len(shocks)] = shocks
    return layout.derive(matrix, linear=linear)


def compound(sample: FactorShocks, horizon: int, paths: int, random: np.random.Generator) -> FloatArray:
    """Factors × paths: the shock of `horizon` bars, drawn whole and with replacement."""
    bars, logs = len(sample), sample.logs()
    out = np.zeros((len(logs), paths))
    step = max(1, 2_000_000 // max(bars, horizon))
    for start in range(0, paths if bars else 0, step):
        count = min(step, paths - start)
        drawn = random.integers(bars, size=(count, horizon)) + bars * np.arange(count)[:, None]
        times = np.bincount(drawn.ravel(), minlength=count * bars).reshape(count, bars)
        out[:, start : start + count] = logs @ times.T
    return from_logs(out, sample.absolute)
