"""Forecasts and their outcomes over time, which are the input of a backtest."""

from dataclasses import dataclass
from math import isfinite

from streamrisk.model.arrays import FloatArray


def is_exception(var: float, pnl: float) -> bool | None:
    """Whether the loss is strictly above VaR. None where either is unknown."""
    return -pnl > var if isfinite(var) and isfinite(pnl) else None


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
