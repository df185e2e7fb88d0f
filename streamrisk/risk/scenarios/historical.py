"""The methods whose scenarios are past bars."""

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.scenarios.request import ScenarioMatrix, ScenarioRequest, matrix_of
from streamrisk.risk.scenarios.shocks import FactorShocks, factor_shocks, from_logs
from streamrisk.risk.scenarios.simulator import random_stream


def window_scenarios(request: ScenarioRequest) -> ScenarioMatrix:
    """One scenario for each bar of the window."""
    return _of(request, request.window_shocks, request.window_shocks.shocks)


def stress_window_scenarios(request: ScenarioRequest) -> ScenarioMatrix:
    """One scenario for each bar of `risk.stress_window` that has closed."""
    assert request.risk.stress_window is not None
    first, last = request.risk.stress_window
    history, calendar = request.history(), request.calendar
    start, end = calendar.close_on(first - first.resolution), min(request.market.close, calendar.close_on(last))
    inside = (start < history.window.closes) & (history.window.closes <= end)
    source = factor_shocks(history.window[inside], history.columns, request.layout, "the stress window")
    return _of(request, source, source.shocks)


def overlapping_scenarios(request: ScenarioRequest) -> ScenarioMatrix:
    """One scenario for each run of `risk.horizon` bars in the window."""
    source, horizon = request.window_shocks, request.risk.horizon
    sums = np.cumsum(np.pad(source.logs(), ((0, 0), (1, 0))), axis=1)
    return _of(request, source, from_logs(sums[:, horizon:] - sums[:, :-horizon], source.absolute))


def bootstrap_scenarios(request: ScenarioRequest) -> ScenarioMatrix:
    source, risk = request.window_shocks, request.risk
    return _of(request, source, compound(source, risk.horizon, risk.simulations, random_stream(risk.seed, "bootstrap")))


def _of(request: ScenarioRequest, source: FactorShocks, shocks: FloatArray) -> ScenarioMatrix:
    return ScenarioMatrix(matrix_of(request.layout, shocks), source, source.gaps)


def compound(source: FactorShocks, horizon: int, paths: int, random: np.random.Generator) -> FloatArray:
    """Compounds `horizon` bars per path, into factors × paths. Whole bars are drawn, with replacement."""
    bars, logs = len(source), source.logs()
    out = np.zeros((len(logs), paths))
    step = max(1, 2_000_000 // max(bars, horizon))
    for start in range(0, paths if bars else 0, step):
        count = min(step, paths - start)
        drawn = random.integers(bars, size=(count, horizon)) + bars * np.arange(count)[:, None]
        times = np.bincount(drawn.ravel(), minlength=count * bars).reshape(count, bars)
        out[:, start : start + count] = logs @ times.T
    return from_logs(out, source.absolute)
