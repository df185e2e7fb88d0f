"""The mean and covariance of one bar's shocks: estimated, given, or some of each.

The covariance is stored as loadings on independent drivers, so that it needs no factorisation and stays valid when
factors outnumber observations. There is a driver for each bar of the window, for each symbol of a given correlation,
and for each factor's idiosyncratic risk.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.errors import InputError
from streamrisk.model.methods import BySymbol, RiskSettings


@dataclass(frozen=True)
class Correlation:
    """A correlation matrix from the settings, stored as its symmetric square root."""

    symbols: tuple[str, ...]
    root: FloatArray
    repaired_by: float  # the largest change that made it positive semi-definite

    @classmethod
    def of(cls, table: Mapping[str, Mapping[str, float]]) -> "Correlation":
        symbols = tuple(sorted({*table, *(symbol for row in table.values() for symbol in row)}))
        matrix = np.array([[_cell(table, a, b) for b in symbols] for a in symbols]).reshape(len(symbols), len(symbols))
        values, vectors = np.linalg.eigh(matrix)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        change = float(np.abs(root @ root.T - matrix).max(initial=0))
        return cls(symbols, root, change if values.min(initial=0) < -1e-10 else 0.0)

    @property
    def warning(self) -> str:
        return (
            "The given correlation matrix is not positive semi-definite. It was repaired, "
            f"which changed a correlation by up to {self.repaired_by:.3g}."
        )


def _cell(table: Mapping[str, Mapping[str, float]], a: str, b: str) -> float:
    given = [row[other] for row, other in ((table.get(a, {}), b), (table.get(b, {}), a)) if other in row]
    given += [1.0] * (a == b)
    if not given or max(given) - min(given) > 1e-6:
        fault = "has two different values" if given else "is missing"
        raise InputError(f'The correlation of "{a}" and "{b}" {fault}. Give each pair once.', key="correlation")
    return sum(given) / len(given)


@dataclass(frozen=True)
class Estimate:
    """A factor's loading on bar b is `scale` × (`series`[b] − `centre`) × `fade` ** (the bar's age)."""

    series: FloatArray
    centre: FloatArray
    fade: float
    scale: FloatArray
    common: FloatArray  # factors × `drivers`
    drivers: tuple[str, ...]
    own: FloatArray  # each factor's loading on its idiosyncratic driver
    mean: FloatArray
    given: BoolArray  # factors that need no history
    left_out: BoolArray  # factors that the given correlation lacks

    def weights(self) -> FloatArray:
        return self.fade ** np.arange(self.series.shape[1] - 1, -1, -1, dtype=np.float64)

    def loadings(self) -> FloatArray:
        """The loadings, as factors × drivers. This matrix times its transpose is the covariance."""
        parts = [(self.series - self.centre[:, None]) * self.scale[:, None] * self.weights(), self.common]
        return np.hstack([*parts, np.diag(self.own)] if self.own.any() else parts)


def is_plain(risk: RiskSettings) -> bool:
    """Whether the mean and covariance come from the window alone, with no given parameters and no shrinkage."""
    given = (risk.drift, risk.expected_return, risk.volatility, risk.correlation)
    return risk.shrinkage == 0 and all(part is None for part in given)


def _by_factor(given: BySymbol, factors: Sequence[str], absolute: BoolArray) -> FloatArray:
    """Each factor's given value, or NaN. A single number is relative, so it does not apply to absolute factors."""
    if isinstance(given, dict):
        return np.array([given.get(factor, np.nan) for factor in factors], np.float64)
    return np.where(absolute, np.nan, np.nan if given is None else given)


def estimate(
    series: FloatArray,
    factors: Sequence[str],
    absolute: BoolArray,
    risk: RiskSettings,
    correlation: Correlation | None,
    *,
    logs: bool,
) -> Estimate:
    """Estimates from `series`, which is factors × bars, oldest first. With `logs`, its returns are log returns."""
    count, bars = series.shape
    sample_mean = series.mean(axis=1) if bars else np.zeros(count)
    if risk.covariance == "ewma":
        centre, fade = np.zeros(count), math.sqrt(risk.decay)
        norm = (1 - risk.decay) / (1 - risk.decay ** max(bars, 1))
        squares = (series * series) @ risk.decay ** np.arange(bars - 1, -1, -1.0)
    else:
        centre, fade, norm = sample_mean, 1.0, 1 / max(bars - 1, 1)
        centred = series - centre[:, None]
        squares = np.einsum("ij,ij->i", centred, centred)
    observed = np.sqrt(norm * squares)

    stated = _by_factor(risk.volatility, factors, absolute) / math.sqrt(risk.bars_per_year)
    deviation = np.where(np.isnan(stated), observed, stated)
    scale, common, own = np.zeros(count), np.zeros((count, 0)), np.zeros(count)
    drivers: tuple[str, ...] = ()
    left_out = np.zeros(count, bool)
    if correlation is not None:
        drivers, places = correlation.symbols, {symbol: row for row, symbol in enumerate(correlation.symbols)}
        left_out = np.array([factor not in places for factor in factors], bool)
        padded = np.vstack([correlation.root, np.zeros(len(drivers))])
        common = deviation[:, None] * padded[[places.get(factor, -1) for factor in factors]]
    elif isinstance(risk.correlation, float | int):
        drivers, common = ("",), deviation[:, None] * math.sqrt(risk.correlation)
        own = deviation * math.sqrt(1 - risk.correlation)
    else:
        scale = math.sqrt(norm) * np.divide(deviation, observed, out=np.zeros(count), where=observed > 0)
        own = np.where(observed > 0, 0.0, deviation)

    convexity = np.where(absolute, 0.0, deviation**2 / 2)
    mean = sample_mean if risk.mean == "sample" else np.zeros(count)
    for given, shift in ((risk.drift, 0 if logs else 1), (risk.expected_return, -1 if logs else 0)):
        yearly = _by_factor(given, factors, absolute)
        mean = np.where(np.isnan(yearly), mean, yearly / risk.bars_per_year + shift * convexity)

    kept = math.sqrt(1 - risk.shrinkage)
    own = np.sqrt((kept * own) ** 2 + risk.shrinkage * deviation**2)
    needs_no_history = ~np.isnan(stated) & (risk.correlation is not None or count == 1)
    return Estimate(series, centre, fade, kept * scale, kept * common, drivers, own, mean, needs_no_history, left_out)
