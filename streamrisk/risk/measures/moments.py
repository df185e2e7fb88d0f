"""VaR and ES from the moments of P&L."""

import math
from statistics import NormalDist

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.jit import Row, entry_kernel, reassociating


@reassociating
def mean_of(values: FloatArray) -> float:
    total = 0.0
    for at in range(len(values)):
        total += values[at]
    return total / len(values)


@reassociating
def sum_of_squares(values: FloatArray) -> float:
    total = 0.0
    for at in range(len(values)):
        total += values[at] * values[at]
    return total


@reassociating
def _central_sums(values: FloatArray, mean: float) -> tuple[float, float, float]:
    second = third = fourth = 0.0
    for at in range(len(values)):
        gap = values[at] - mean
        second += gap * gap
        third += gap * gap * gap
        fourth += gap * gap * gap * gap
    return second, third, fourth


@entry_kernel
def elliptical(estimator: Row, loadings: FloatArray) -> tuple[float, float]:
    """Normal or Student t VaR and ES. `loadings[0]` is the mean P&L; the squares of the rest sum to its variance."""
    deviation = math.sqrt(sum_of_squares(loadings[1:]))
    return estimator.var_factor * deviation - loadings[0], estimator.es_factor * deviation - loadings[0]


@entry_kernel
def cornish_fisher(estimator: Row, pnl: FloatArray) -> tuple[float, float]:
    """VaR and ES, or NaN if the expansion is not increasing in the normal quantile and so is not a distribution."""
    size, mean = len(pnl), mean_of(pnl)
    second, third, fourth = _central_sums(pnl, mean)
    drift = estimator.mean_weight * mean
    if second == 0:
        return 0.0 - drift, 0.0 - drift
    s = third / size / (second / size) ** 1.5 / 6
    k = (fourth * size / (second * second) - 3) / 24
    curvature = 3 * k - 6 * s * s
    if curvature < 0 or s * s > curvature * (1 - 3 * k + 5 * s * s):
        return math.nan, math.nan
    z = -estimator.var_factor
    quantile = z + s * (z * z - 1) + k * (z**3 - 3 * z) - s * s * (2 * z**3 - 5 * z)
    shortfall = estimator.es_factor * (1 + s * z + k * (z * z - 1) - s * s * (2 * z * z - 1))
    deviation = estimator.scale * math.sqrt(second / (size - 1))
    return -quantile * deviation - drift, shortfall * deviation - drift


def unit_figures(alpha: float, freedom: float) -> tuple[float, float]:
    """VaR and ES of a Student t distribution with unit variance. Infinite `freedom` gives the normal distribution."""
    if math.isinf(freedom):
        z = -NormalDist().inv_cdf(alpha)
        return z, NormalDist().pdf(z) / alpha
    from scipy.special import beta, stdtrit

    t = -float(stdtrit(freedom, alpha))
    density = (1 + t * t / freedom) ** (-(freedom + 1) / 2) / (math.sqrt(freedom) * float(beta(0.5, freedom / 2)))
    unit = math.sqrt((freedom - 2) / freedom)
    return unit * t, unit * density * (freedom + t * t) / ((freedom - 1) * alpha)
