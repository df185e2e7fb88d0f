"""Statistics of a sequence of exceptions, and their simulation under a correct model.

`days` are the sorted positions of the exceptions among `n` outcomes, counted from 0. `alpha` is 1 − confidence.
"""

from contextlib import suppress
from math import exp, log
from typing import cast

import numpy as np
from numba import njit

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.risk.jit import F

LAGS = 4
_LEAST_SHAPE, _GREATEST_SHAPE = 0.001, 10.0


def _kernel(function: F) -> F:
    """Compiles with numba. Unlike the kernels of `risk.jit`, these allocate arrays and draw random numbers."""
    dispatcher = njit(nogil=True)(function)
    with suppress(RuntimeError):  # no cache folder is writable
        dispatcher.enable_caching()
    return cast(F, dispatcher)


@_kernel
def _log_likelihood(misses: int, hits: int, rate: float) -> float:
    return (misses * log(1 - rate) if misses else 0.0) + (hits * log(rate) if hits else 0.0)


@_kernel
def _best_log_likelihood(misses: int, hits: int) -> float:
    return _log_likelihood(misses, hits, hits / max(misses + hits, 1))


@_kernel
def coverage_ratio(count: int, n: int, alpha: float) -> float:
    """Kupiec's likelihood ratio."""
    return max(0.0, 2 * (_best_log_likelihood(n - count, count) - _log_likelihood(n - count, count, alpha)))


@_kernel
def markov_ratio(count: int, n: int, runs: int, first: int, last: int) -> float:
    """Christoffersen's likelihood ratio for `count` exceptions that come in `runs` unbroken runs.

    `first` and `last` are 1 if the first or the last day is an exception, and otherwise 0.
    """
    stays, enters, leaves = count - runs, runs - first, runs - last
    calm = n - 1 - stays - enters - leaves
    chain = _best_log_likelihood(calm, enters) + _best_log_likelihood(leaves, stays)
    return max(0.0, 2 * (chain - _best_log_likelihood(calm + leaves, enters + stays)))


@_kernel
def independence_ratio(days: IntArray, n: int) -> float:
    if len(days) == 0:
        return 0.0
    runs = 1
    for i in range(1, len(days)):
        runs += days[i] - days[i - 1] > 1
    return markov_ratio(len(days), n, runs, int(days[0] == 0), int(days[-1] == n - 1))


@_kernel
def _power_moments(logs: FloatArray, shape: float) -> tuple[float, float, float]:
    """Σ duration^shape, and the mean and variance of the log durations under those weights."""
    total = first = second = 0.0
    for x in logs:
        weight = exp(shape * x)
        total += weight
        first += weight * x
        second += weight * x * x
    return total, first / total, second / total - (first / total) ** 2


@_kernel
def duration_ratio(days: IntArray, n: int) -> tuple[float, float]:
    """The likelihood ratio of Weibull against exponential waits, and the Weibull's shape. Needs two exceptions."""
    whole = len(days) - 1
    logs = np.empty(whole + 2)
    log_sum = 0.0
    for i in range(whole):
        logs[i] = log(days[i + 1] - days[i])
        log_sum += logs[i]
    # The waits before the first exception and after the last are censored.
    size = whole
    for wait in (days[0] + 1 if days[0] else 0, n - 1 - days[-1]):
        if wait:
            logs[size] = log(wait)
            size += 1
    logs = logs[:size]

    # With the scale profiled out, the log-likelihood is concave in the shape, so clamped Newton steps are enough.
    shape = 1.0
    for _ in range(100):
        _, mean, variance = _power_moments(logs, shape)
        step = (1 / shape + log_sum / whole - mean) / (1 / shape**2 + variance)
        previous, shape = shape, min(max(shape + step, shape / 2, _LEAST_SHAPE), _GREATEST_SHAPE)
        if abs(shape - previous) < 1e-7:
            break
    spread = log(_power_moments(logs, 1.0)[0] / _power_moments(logs, shape)[0])
    return max(0.0, 2 * (whole * (spread + log(shape)) + (shape - 1) * log_sum)), shape


@_kernel
def dynamic_quantile_statistic(days: IntArray, alpha: float, forecast: FloatArray) -> tuple[float, int]:
    """Engle and Manganelli's statistic, and the number of regressors that were not redundant.

    The exceptions less alpha are regressed on a constant, `LAGS` earlier days and the VaR. `forecast` is the VaR
    from day `LAGS` on, with mean 0 and variance 1, or all zeros where it never changes.
    """
    rows = len(forecast)
    # Cross products, filled on and above the diagonal: constant, VaR, the oldest lag, ... the day itself.
    today = LAGS + 2
    cross = np.zeros((today + 1, today + 1))
    cross[0, 0] = rows
    cross[1, 1] = rows if forecast.any() else 0
    for i in range(len(days)):
        for lag in range(LAGS + 1):
            row = days[i] + lag - LAGS
            if 0 <= row < rows:
                cross[0, today - lag] += 1
                cross[1, today - lag] += forecast[row]
                for j in range(i, min(i + lag + 1, len(days))):
                    if days[j] - days[i] <= lag:
                        cross[today - lag, today - lag + days[j] - days[i]] += 1
    for column in range(today):
        cross[column, today] -= alpha * cross[0, column]

    explained, rank = 0.0, 0
    for pivot in range(today):
        if cross[pivot, pivot] > 1e-7:
            explained += cross[pivot, today] ** 2 / cross[pivot, pivot]
            rank += 1
            for row in range(pivot + 1, today):
                for column in range(row, today + 1):
                    cross[row, column] -= cross[pivot, row] * cross[pivot, column] / cross[pivot, pivot]
    return explained / (alpha * (1 - alpha)), rank


@_kernel
def _random_days(count: int, n: int, random: np.random.Generator) -> IntArray:
    """Draws `count` of the `n` days uniformly and in order, using one random number for each day drawn."""
    days = np.empty(count, np.int64)
    day = 0
    for i in range(count):
        draw, passed = random.random(), 1 - (count - i) / (n - day)
        while passed > draw:
            day += 1
            passed *= 1 - (count - i) / (n - day)
        days[i] = day
        day += 1
    return days


@_kernel
def simulate_durations(count: int, n: int, trials: int, random: np.random.Generator) -> FloatArray:
    ratios = np.empty(trials)
    for trial in range(trials):
        ratios[trial] = duration_ratio(_random_days(count, n, random), n)[0]
    return ratios


@_kernel
def simulate_joint(counts: IntArray, alpha: float, forecast: FloatArray, random: np.random.Generator) -> FloatArray:
    """Simulates a record for each count. A row holds its conditional coverage ratio and dynamic quantile statistic."""
    n = len(forecast) + LAGS
    found = np.empty((len(counts), 2))
    for trial in range(len(counts)):
        days = _random_days(counts[trial], n, random)
        found[trial, 0] = coverage_ratio(len(days), n, alpha) + independence_ratio(days, n)
        found[trial, 1] = dynamic_quantile_statistic(days, alpha, forecast)[0]
    return found
