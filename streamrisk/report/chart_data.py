"""The data for the HTML report's charts, in a compact encoding."""

from base64 import b64encode
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from streamrisk.backtest.basel import rolling_counts, thresholds, zone
from streamrisk.backtest.score import counted, traded
from streamrisk.model.arrays import FloatArray
from streamrisk.model.series import Series


class Pool:
    """Stores each distinct column once, since a book's methods share dates and P&L.

    Charts refer to columns by index.
    """

    def __init__(self) -> None:
        self._indices: dict[Hashable, int] = {}

    def labels(self, labels: Sequence[str]) -> int:
        return self._indices.setdefault(tuple(labels), len(self._indices))

    def numbers(self, values: FloatArray) -> int:
        """Stores the values as base64 of float32, which is ample for drawing, and returns the column's index."""
        return self._indices.setdefault(b64encode(values.astype("<f4").tobytes()).decode(), len(self._indices))

    def columns(self) -> list[Hashable]:
        return list(self._indices)


def series_chart(series: Series, window: int, pool: Pool) -> dict[str, Any]:
    """One series' chart data. Exceptions are listed here, because the page's numbers are too rounded to find them."""
    differs = traded(series) & np.isfinite(series.actual)
    return {
        "dates": pool.labels(series.dates),
        "var": pool.numbers(series.var),
        "es": pool.numbers(series.es),
        "pnl": pool.numbers(series.pnl),
        "actual": pool.numbers(np.where(differs, series.actual, np.nan)) if differs.any() else None,
        "exceptions": np.flatnonzero(series.is_observed & (-series.pnl > series.var)).tolist(),
        "actualExceptions": np.flatnonzero(series.is_observed & differs & (-series.actual > series.var)).tolist(),
        "steps": _zone_steps(series, window),
        "thresholds": thresholds(window, series.confidence),
    }


def _zone_steps(series: Series, window: int) -> list[tuple[int, int, str | None]]:
    """(index in the series, exceptions in the window, zone) wherever the count or the zone changes, and at the end."""
    rows = np.flatnonzero(counted(series))
    exceptions, observations = rolling_counts(series.var[rows], series.pnl[rows], window)
    moved = np.flatnonzero(np.diff(exceptions, prepend=-1) | np.diff(observations, prepend=-1))
    steps: list[tuple[int, int, str | None]] = []
    for index, count, n in zip(moved.tolist(), exceptions[moved].tolist(), observations[moved].tolist(), strict=True):
        now = count, zone(count, n, series.confidence) if n else None
        if not steps or steps[-1][1:] != now:
            steps.append((int(rows[index]), *now))
    return [*steps, (len(series.dates) - 1, *steps[-1][1:])] if steps else []
