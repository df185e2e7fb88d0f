"""The methods whose scenarios are drawn from the factors' covariance."""

from streamrisk.risk.instruments.tables import BY_DELTA_GAMMA, IN_FULL
from streamrisk.risk.scenarios.parametric import estimate_factors
from streamrisk.risk.scenarios.request import ScenarioMatrix, ScenarioRequest
from streamrisk.risk.scenarios.shocks import from_logs


def monte_carlo_scenarios(request: ScenarioRequest) -> ScenarioMatrix:
    """Lognormal prices, with full revaluation."""
    return _simulated(request, IN_FULL, logs=True)


def delta_gamma_scenarios(request: ScenarioRequest) -> ScenarioMatrix:
    """Normal returns, valued by a second-order approximation."""
    return _simulated(request, BY_DELTA_GAMMA, logs=False)


def _simulated(request: ScenarioRequest, use: int, *, logs: bool) -> ScenarioMatrix:
    layout, source = request.layout, request.window_shocks
    found, gaps = estimate_factors(request, logs=logs)
    matrix = request.simulator.buffers.matrix(layout.rows, request.risk.simulations)
    shocks = matrix[: len(layout.factors)]
    request.simulator.fill(shocks, found, layout.factors, source.closes)
    if logs:
        from_logs(shocks, source.absolute)
    return ScenarioMatrix(layout.derive(matrix), source, gaps, use, needs_bars=not found.given.all())
