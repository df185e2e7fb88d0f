"""Tests of VaR: are there as many exceptions as promised, and do they come at random?"""

import numpy as np
from scipy.special import chdtrc

from streamrisk.backtest import nulls, statistics
from streamrisk.backtest.results import Finding
from streamrisk.model.arrays import FloatArray, IntArray

# With fewer expected exceptions than this, Kupiec's chi-square approximation is too coarse to decide the test.
_SMALL_SAMPLE = 50
_FEWEST_FOR_ORDER = 20


def var_tests(var: FloatArray, pnl: FloatArray, alpha: float) -> dict[str, Finding]:
    """Runs every VaR test. The arrays must hold no NaN. A loss strictly above VaR is an exception."""
    days, n = np.flatnonzero(-pnl > var), len(var)
    return {
        "kupiec": kupiec(len(days), n, alpha),
        "independence": _independence(days, n),
        "conditional_coverage": _conditional_coverage(days, n, alpha),
        "time_to_first_failure": _time_to_first_failure(days, n, alpha),
        "duration": _duration(days, n),
        "dynamic_quantile": _dynamic_quantile(days, var, alpha),
    }


def kupiec(count: int, n: int, alpha: float) -> Finding:
    """Kupiec's coverage test. `p_value` is always the chi-square one, to match other systems and the literature."""
    if not n:
        return Finding.untestable("there are no outcomes")
    ratio = statistics.coverage_ratio(count, n, alpha)
    exact = {"exact_p_value": nulls.coverage_p_value(count, n, alpha)} if n * alpha < _SMALL_SAMPLE else {}
    return Finding.of(ratio, float(chdtrc(1, ratio)), "asymptotic", **exact)


def _too_short(n: int) -> str:
    return f"it needs {_FEWEST_FOR_ORDER} outcomes, and the record has {n}" if n < _FEWEST_FOR_ORDER else ""


def _why_order_untestable(days: IntArray, n: int) -> str:
    """The reason that the order of the outcomes cannot be tested, or an empty string if it can."""
    if len(days) in (0, n):
        return _too_short(n) or ("every outcome is an exception" if len(days) else "there are no exceptions")
    return _too_short(n)


def _independence(days: IntArray, n: int) -> Finding:
    if reason := _why_order_untestable(days, n):
        return Finding.untestable(reason)
    ratio = statistics.independence_ratio(days, n)
    p_value = nulls.independence_p_value(len(days), n, ratio)
    return Finding.of(ratio, p_value, "exact", asymptotic_p_value=float(chdtrc(1, ratio)))


def _conditional_coverage(days: IntArray, n: int, alpha: float) -> Finding:
    if reason := _too_short(n):
        return Finding.untestable(reason)
    ratio = statistics.coverage_ratio(len(days), n, alpha) + statistics.independence_ratio(days, n)
    p_value = nulls.simulated_p_value(nulls.joint(n, alpha, True)[0], ratio)
    return Finding.of(ratio, p_value, "simulated", asymptotic_p_value=float(chdtrc(2, ratio)))


def _time_to_first_failure(days: IntArray, n: int, alpha: float) -> Finding:
    if not len(days):
        return Finding.untestable("there are no exceptions" if n else "there are no outcomes")
    ratio = statistics.coverage_ratio(1, int(days[0]) + 1, alpha)
    p_value = nulls.first_failure_p_value(ratio, n, alpha)
    return Finding.of(ratio, p_value, "exact", asymptotic_p_value=float(chdtrc(1, ratio)))


def _duration(days: IntArray, n: int) -> Finding:
    if reason := _why_order_untestable(days, n):
        return Finding.untestable(reason)
    if len(days) < 2:
        return Finding.untestable("it needs two exceptions, and there is one")
    ratio, shape = statistics.duration_ratio(days, n)
    p_value = nulls.simulated_p_value(nulls.durations(len(days), n), ratio)
    return Finding.of(ratio, p_value, "simulated", asymptotic_p_value=float(chdtrc(1, ratio)), shape=shape)


def _dynamic_quantile(days: IntArray, var: FloatArray, alpha: float) -> Finding:
    if reason := _why_order_untestable(days, len(var)):
        return Finding.untestable(reason)
    forecast = nulls.standardised(var[statistics.LAGS :])
    statistic, rank = statistics.dynamic_quantile_statistic(days, alpha, forecast)
    null = nulls.joint(len(var), alpha, bool(forecast.any()))[1]
    if len(null) < _FEWEST_FOR_ORDER:
        return Finding.untestable("a correct model would hardly ever have an exception in so short a record")
    p_value = nulls.simulated_p_value(null, statistic)
    return Finding.of(statistic, p_value, "simulated", asymptotic_p_value=float(chdtrc(rank, statistic)))
