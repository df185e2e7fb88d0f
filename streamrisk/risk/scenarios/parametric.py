"""The normal and Student t methods. Their "scenarios" are a mean and loadings on independent drivers."""

import math

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.methods import RiskSettings
from streamrisk.model.results import Unavailable
from streamrisk.risk.instruments.tables import BY_DELTA
from streamrisk.risk.scenarios.covariance import Estimate, estimate, is_plain
from streamrisk.risk.scenarios.request import ScenarioMatrix, ScenarioRequest, matrix_of


def parametric_scenarios(request: ScenarioRequest) -> ScenarioMatrix:
    risk, layout, source = request.risk, request.layout, request.window_shocks
    logs = risk.returns == "log"
    found, gaps = estimate_factors(request, logs=logs)
    if layout.rows > len(layout.factors) and is_plain(risk) and not logs:
        # A foreign position's return is then exactly that of its price in the base currency.
        rows, relative = matrix_of(layout, source.shocks), np.zeros(layout.rows, bool)
        matrix = _loadings(estimate(rows, (), relative, risk, None, logs=False), risk)
    else:
        matrix = matrix_of(layout, _loadings(found, risk), linear=True)
    return ScenarioMatrix(matrix, source, gaps, BY_DELTA, needs_bars=not found.given.all())


def estimate_factors(request: ScenarioRequest, *, logs: bool) -> tuple[Estimate, dict[int, Unavailable]]:
    """Estimates the factors' mean and covariance. Also returns, by factor row, why any factor was left out."""
    source, factors = request.window_shocks, request.layout.factors
    series = source.logs() if logs else source.shocks
    found = estimate(series, factors, source.absolute, request.risk, request.correlation, logs=logs)
    gaps = {row: gap for row, gap in source.gaps.items() if not found.given[row]}
    for row in np.flatnonzero(found.left_out).tolist():
        gaps[row] = Unavailable("no-history", f'"{factors[row]}" is not in the given correlation. Add it.')
    return found, gaps


def _loadings(found: Estimate, risk: RiskSettings) -> FloatArray:
    """The mean and then the loadings, at the horizon, as `moments.elliptical` reads them."""
    mean = found.mean * (risk.horizon if risk.reference == "zero" else 0)
    return np.hstack([mean[:, None], math.sqrt(risk.horizon) * found.loadings()])
