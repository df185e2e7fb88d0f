"""Forecasts and their outcomes over time, which are the input of a backtest."""

from dataclasses import dataclass, replace
from itertools import compress
from math import isfinite

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray


def is_exception(var: float, pnl: float) -> bool | None:
    """Whether the loss is strictly above VaR. None where either is unknown."""
    return -pnl > var if isfinite(var) and isfinite(pnl) else None


def has_no_risk(var: FloatArray, es: FloatArray, pnl: FloatArray) -> BoolArray:
    """Marks the outcomes in which nothing was forecast to be at risk, and nothing was gained or lost.

    That is so for a book with no position, or with only cash in the base currency and expired contracts.
    """
    return np.asarray((var == 0) & (es == 0) & (pnl == 0))


@dataclass(frozen=True)
class Series:
    """Each array has one value per bar, oldest first, with NaN where a figure was unavailable.

    `dates` are those of the outcomes. With a `horizon` above one, neighbouring outcomes overlap.
    """

    book: str
    method: str
    confidence: float
    horizon: int
    dates: tuple[str, ...]
    var: FloatArray
    es: FloatArray
    pnl: FloatArray  # hypothetical
    actual: FloatArray
    skipped: BoolArray | None = None  # marks the outcomes that are no observations: no risk, or every market shut

    @property
    def is_observed(self) -> BoolArray:
        return np.ones(len(self.dates), bool) if self.skipped is None else ~self.skipped

    def only(self, kept: BoolArray) -> "Series":
        if kept.all():
            return self
        figures = {name: getattr(self, name)[kept] for name in ("var", "es", "pnl", "actual")}
        return replace(self, dates=tuple(compress(self.dates, kept)), skipped=~self.is_observed[kept], **figures)

    def observed(self) -> "Series":
        """Without the skipped outcomes."""
        return self.only(self.is_observed)


@dataclass(frozen=True)
class IntradaySeries:
    """Forecasts at a close and at each fixing of the next bar, and so on. `series.dates` are the forecasts' times."""

    series: Series
    points: int  # how many forecasts each bar has
    moves: FloatArray  # the P&L from the last close to each forecast
