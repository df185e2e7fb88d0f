"""Tests of expected shortfall. All are one-sided: they reject an ES that is too small.

Their p-values need the shape of the forecast's tail, and a record holds only its VaR and ES. So the tail is taken
from the Student t that has the same ratio of the two, and a loss beyond VaR is gamma with that mean and variance.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import sqrt

import numpy as np
from scipy.special import gammaincc, ndtr, poch, stdtrit

from streamrisk.backtest import nulls
from streamrisk.backtest.results import Finding
from streamrisk.model.arrays import FloatArray, IntArray

_NAMES = ("acerbi_szekely_z1", "acerbi_szekely_z2", "exceedance_residual")
_DEGREES_OF_FREEDOM = np.array([4, 5, 6, 8, 12, 20, 50, 1e4])
_MOST_SIMULATED = 100
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Tail:
    """The distribution of an exception's loss / ES under a correct model: at least `floor`, and 1 on average."""

    floor: float
    variance: float

    @classmethod
    def fitted(cls, var_over_es: FloatArray, alpha: float) -> "_Tail":
        excess = 1 - var_over_es
        floor = 1 - float(excess.mean())
        return cls(floor, float(np.interp(floor, *_student_tails(alpha)) * (excess @ excess) / len(excess)))

    @property
    def shape(self) -> float:
        return (1 - self.floor) ** 2 / self.variance

    def chance_of(self, total: float, counts: IntArray) -> FloatArray:
        """For each of `counts`, the probability that the losses of that many exceptions add up to `total` or more."""
        beyond = np.maximum(total - counts * self.floor, 0) * self.shape / (1 - self.floor)
        return np.where(counts > 0, gammaincc(np.maximum(counts, 1) * self.shape, beyond), total <= 0)


def es_tests(var: FloatArray, es: FloatArray, pnl: FloatArray, alpha: float) -> dict[str, Finding]:
    """Runs every ES test.

    Only `es` may hold NaN. The tests divide by it, so outcomes without a positive ES are left out.
    """
    usable = es > 0
    var, es, pnl = var[usable], es[usable], pnl[usable]
    var_over_es = var / es
    if reason := _why_untestable(var_over_es):
        return dict.fromkeys(_NAMES, Finding.untestable(reason))
    tail = _Tail.fitted(var_over_es, alpha)
    losses = (-pnl / es)[-pnl > var]
    findings = _z1(losses, tail), _z2(losses, tail, len(es), alpha), _exceedance_residual(losses, tail)
    return dict(zip(_NAMES, findings, strict=True))


def _why_untestable(var_over_es: FloatArray) -> str:
    if not len(var_over_es):
        return "no outcome has an ES above zero"
    if var_over_es.max() > 1 + _ROUNDING:
        return "some forecasts have an ES below their VaR"
    return "ES is never above VaR, so the forecasts have no tail" if var_over_es.mean() > 1 - _ROUNDING else ""


@lru_cache(maxsize=64)
def _student_tails(alpha: float) -> tuple[FloatArray, FloatArray]:
    """For Student t tails from heavy to normal: VaR / ES, and the variance of a loss beyond VaR over (ES − VaR)²."""
    nu = _DEGREES_OF_FREEDOM
    var = -stdtrit(nu, alpha)
    density = poch(nu / 2, 0.5) / np.sqrt(nu * np.pi) * (1 + var**2 / nu) ** (-(nu + 1) / 2)
    edge = density * (nu + var**2) / alpha
    es = edge / (nu - 1)
    return var / es, ((var * edge + nu) / (nu - 2) - es**2) / (es - var) ** 2


def _z1(losses: FloatArray, tail: _Tail) -> Finding:
    """Acerbi and Székely's Z1, which tests the size of the exceptions whatever their number."""
    if not len(losses):
        return Finding.untestable("there are no exceptions")
    total = float(losses.sum())
    return Finding.of(1 - total / len(losses), tail.chance_of(total, np.array([len(losses)]))[0], "fitted-tail")


def _z2(losses: FloatArray, tail: _Tail, n: int, alpha: float) -> Finding:
    """Acerbi and Székely's Z2, which tests the size and the number of the exceptions together."""
    total = float(losses.sum())
    counts, chances = nulls.likely_counts(n, alpha)
    return Finding.of(1 - total / (n * alpha), float(chances @ tail.chance_of(total, counts)), "fitted-tail")


def _exceedance_residual(losses: FloatArray, tail: _Tail) -> Finding:
    """McNeil and Frey's t statistic of (loss − ES) / ES over the exceptions."""
    count = len(losses)
    if count < 2:
        return Finding.untestable(f"it needs two exceptions, and there {'is one' if count else 'are none'}")
    mean, deviation = float(losses.mean()), float(losses.std(ddof=1))
    if deviation <= _ROUNDING * abs(mean):
        return Finding.untestable("all exceptions have the same size")
    statistic = (mean - 1) / deviation * sqrt(count)
    if count <= _MOST_SIMULATED:
        null = _residual_statistics(count, max(round(tail.shape, 1), 0.1))
        return Finding.of(statistic, nulls.simulated_p_value(null, statistic), "simulated")
    # Hall's transformation takes out the skew, which would otherwise keep the test from rejecting.
    skew = float((((losses - mean) / deviation) ** 3).mean()) / sqrt(count)
    corrected = statistic + skew * statistic**2 / 3 + skew**2 * statistic**3 / 27 + skew / 6
    return Finding.of(statistic, ndtr(-corrected), "asymptotic")


@lru_cache(maxsize=1_024)
def _residual_statistics(count: int, shape: float) -> FloatArray:
    beyond = nulls.generator().standard_gamma(shape, (999, count))
    return np.sort((beyond.mean(axis=1) - shape) / beyond.std(axis=1, ddof=1) * sqrt(count))
