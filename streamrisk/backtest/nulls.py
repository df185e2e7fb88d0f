"""Null distributions of the exception statistics, that is, their distributions under a correct model.

The textbook chi-square approximations need far more exceptions than a year of 99% VaR has. Every simulation here is
seeded, so that a p-value depends on the record alone, and cached, since all books need the same few.
"""

from functools import lru_cache
from math import sqrt

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from streamrisk.backtest import statistics
from streamrisk.model.arrays import FloatArray, IntArray

# Statistics that are equal on paper can differ by rounding.
_TIE = 1e-9


def generator() -> np.random.Generator:
    return np.random.default_rng(1996)


def trials(n: int) -> int:
    """The number of simulations. It is one less than a round number, which makes the test's size exactly 5%."""
    return 4_999 if n <= 1_000 else 999


def simulated_p_value(null: FloatArray, statistic: float) -> float:
    """A p-value from sorted simulated statistics. The observed one counts as one more trial, so it is never 0."""
    return (1 + len(null) - int(null.searchsorted(statistic - _TIE))) / (1 + len(null))


def standardised(forecast: FloatArray) -> FloatArray:
    """The forecast scaled to mean 0 and variance 1, or all zeros if it varies only by rounding."""
    scaled = forecast / (np.abs(forecast).max() or 1.0)
    centred: FloatArray = scaled - scaled.mean()
    deviation = sqrt(centred @ centred / len(centred))
    return centred / deviation if deviation > 1e-9 else np.zeros_like(centred)


@lru_cache(maxsize=256)
def likely_counts(n: int, alpha: float) -> tuple[IntArray, FloatArray]:
    """The numbers of exceptions that carry all but a negligible part of the probability, and their chances."""
    reach = 30 + 12 * sqrt(n * alpha)
    counts = np.arange(max(0, int(n * alpha - reach)), min(n, int(n * alpha + reach)) + 1)
    return counts, np.exp(_log_choose(n, counts) + xlogy(counts, alpha) + xlog1py(n - counts, -alpha))


@lru_cache(maxsize=4_096)
def coverage_p_value(count: int, n: int, alpha: float) -> float:
    """The exact chance of a Kupiec ratio at least this large."""
    counts, chances = likely_counts(n, alpha)
    ratios = np.array([statistics.coverage_ratio(other, n, alpha) for other in counts])
    return min(1.0, float(chances[ratios >= statistics.coverage_ratio(count, n, alpha) - _TIE].sum()))


@lru_cache(maxsize=4_096)
def independence_p_value(count: int, n: int, ratio: float) -> float:
    """The exact share of all orderings of the outcomes with a ratio at least this large. Needs 0 < count < n.

    Holding the count fixed keeps a wrong exception rate from being mistaken for dependence.
    """
    runs, share = np.arange(1, count + 1), 0.0
    for first, last in ((0, 0), (0, 1), (1, 0), (1, 1)):
        gaps = runs + 1 - first - last
        possible = (gaps >= 1) & (gaps <= n - count)
        orders = _log_choose(count - 1, runs[possible] - 1) + _log_choose(n - count - 1, gaps[possible] - 1)
        ratios = np.array([statistics.markov_ratio(count, n, some, first, last) for some in runs[possible].tolist()])
        share += float(np.exp(orders - _log_choose(n, np.array(count)))[ratios >= ratio - _TIE].sum())
    return share


@lru_cache(maxsize=64)
def _first_failures(n: int, alpha: float) -> tuple[FloatArray, FloatArray]:
    waits = np.arange(1, n + 1)
    log_chances = np.log(alpha) + xlog1py(waits - 1, -alpha)
    ratios = 2 * (xlog1py(waits - 1, -1 / waits) - np.log(waits) - log_chances)
    chances = np.exp(log_chances)
    return ratios, chances / chances.sum()


def first_failure_p_value(ratio: float, n: int, alpha: float) -> float:
    """The exact chance of a ratio at least this large, given that the record holds an exception."""
    ratios, chances = _first_failures(n, alpha)
    return float(chances @ (ratios >= ratio - _TIE))


def durations(count: int, n: int) -> FloatArray:
    """Sorted duration ratios, simulated for `count` exceptions placed at random.

    Simulation is needed at every size: durations are whole days, and in a long record the continuous Weibull mistakes
    that alone for memory. The distribution changes slowly with `count` and `n`, so nearby sizes share a simulation.
    """
    return _durations(_two_digits(count), _two_digits(n)) if 2 * count < n else _durations(count, n)


@lru_cache(maxsize=1_024)
def _durations(count: int, n: int) -> FloatArray:
    return np.sort(statistics.simulate_durations(count, n, 999, generator()))


@lru_cache(maxsize=64)
def joint(n: int, alpha: float, varying: bool) -> tuple[FloatArray, FloatArray]:
    """Sorted simulated values of the conditional coverage ratio and of the dynamic quantile statistic.

    The second leaves out the simulated records for which it is undefined. Under a correct model the VaR says nothing
    about exceptions, so random noise stands in for a VaR that is `varying`.
    """
    random = generator()
    counts = random.binomial(n, alpha, trials(n))
    forecast = standardised(random.lognormal(0, 0.3 * varying, n - statistics.LAGS))
    found = statistics.simulate_joint(counts, alpha, forecast, random)
    return np.sort(found[:, 0]), np.sort(found[(counts > 0) & (counts < n), 1])


def _two_digits(number: int) -> int:
    return round(number, min(0, 2 - len(str(number))))


def _log_choose(n: int, k: IntArray) -> FloatArray:
    return np.asarray(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))
