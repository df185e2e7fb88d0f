"""Descriptive statistics, by Excel's definitions."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from msgspec import Struct, structs

from streamrisk.model.arrays import FloatArray
from streamrisk.model.history import History

SeriesKind = Literal["prices", "returns", "log-returns", "changes"]

# If the relative spread of the values is below this, it is only rounding error, and skewness and kurtosis are
# undefined.
_ROUNDING = 1e-12


class Statistics(Struct, frozen=True, kw_only=True):
    """A statistic is None if it is undefined because there are too few values or they are all equal."""

    count: int
    confidence: float
    sum: float = 0.0
    mean: float | None = None
    median: float | None = None
    minimum: float | None = None
    maximum: float | None = None
    range: float | None = None
    standard_deviation: float | None = None  # STDEV.S
    standard_error: float | None = None
    interval: tuple[float, float] | None = None  # the confidence interval of the mean: ± CONFIDENCE.T
    skewness: float | None = None  # SKEW
    excess_kurtosis: float | None = None  # KURT
    jarque_bera: float | None = None
    p_value: float | None = None  # the p-value of the Jarque–Bera test of normality


class Description(Statistics, frozen=True, kw_only=True):
    symbol: str
    series: SeriesKind


def describe(values: FloatArray, confidence: float = 0.95) -> Statistics:
    """All `values` must be finite."""
    from scipy import stats

    count = len(values)
    found = Statistics(count=count, confidence=confidence, sum=math.fsum(values))
    if count < 1:
        return found
    mean, low, high = found.sum / count, float(values.min()), float(values.max())
    median = float(np.median(values))
    found = structs.replace(found, mean=mean, median=median, minimum=low, maximum=high, range=high - low)
    if count < 2:
        return found
    deviation = float(values.std(ddof=1)) if high > low else 0.0
    error = deviation / math.sqrt(count)
    half = error * float(stats.t.ppf((1 + confidence) / 2, count - 1))
    interval = (mean - half, mean + half)
    found = structs.replace(found, standard_deviation=deviation, standard_error=error, interval=interval)
    if count < 3 or deviation <= _ROUNDING * max(abs(low), abs(high)):
        return found
    scores = (values - mean) / deviation
    found = structs.replace(found, skewness=float(stats.skew(scores, bias=False)))
    if count < 4:
        return found
    kurtosis, test = float(stats.kurtosis(scores, bias=False)), stats.jarque_bera(scores)
    return structs.replace(found, excess_kurtosis=kurtosis, jarque_bera=float(test[0]), p_value=float(test[1]))


def describe_history(history: History, confidence: float, *, logs: bool) -> Iterator[Description]:
    """Describes each symbol's prices and returns. If any of its prices is not positive, changes replace returns."""
    for symbol, column in zip(history.symbols, history.prices.T, strict=True):
        prices = column[np.isfinite(column)]
        series: dict[SeriesKind, FloatArray] = {"prices": prices}
        if (prices <= 0).any():
            series["changes"] = np.diff(prices)
        elif logs:
            series["log-returns"] = np.log(prices[1:] / prices[:-1])
        else:
            series["returns"] = prices[1:] / prices[:-1] - 1
        for kind, values in series.items():
            yield Description(symbol=symbol, series=kind, **structs.asdict(describe(values, confidence)))
