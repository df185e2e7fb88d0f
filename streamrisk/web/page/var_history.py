"""The last hours of VaR, for the page's chart. It is kept in memory only, and is never stored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamrisk.model.results import Snapshot

# What is drawn ("var" or "limit"), the book, the method and the confidence.
SeriesKey = tuple[str, str, str | None, float | None]

_LINES = ("var", "limit")
_MOST_POINTS = 600
_MOST_CELLS = 8_000_000
_FIRST_STEP = 0.25
_LONGEST_STEP = 64.0


@dataclass(frozen=True)
class _Point:
    clock: str
    indexes: dict[SeriesKey, int]  # shared between points for as long as the books stay the same
    values: NDArray[np.float32]

    def merged_with(self, later: "_Point") -> "_Point":
        """Merges two points. It keeps the higher figures, so that downsampling hides no peak."""
        if later.indexes is not self.indexes:
            return later
        return _Point(later.clock, later.indexes, np.fmax(self.values, later.values))

    def value(self, key: SeriesKey) -> float | None:
        index = self.indexes.get(key)
        return None if index is None or np.isnan(self.values[index]) else float(self.values[index])


def _figures(snapshots: Sequence[Snapshot]) -> dict[SeriesKey, float | None]:
    figures: dict[SeriesKey, float | None] = {}
    for snapshot in snapshots:
        figures |= {("var", row.book, row.method, row.confidence): row.var for row in snapshot.risk}
        for limit in sorted(snapshot.limits, key=lambda limit: -limit.limit):
            is_of_row = not limit.slice and limit.horizon in (None, snapshot.risk[0].horizon)
            if limit.measure == "var" and limit.unit == "money" and is_of_row:
                figures["limit", limit.book, limit.method, limit.confidence] = limit.limit
    return figures


class VarHistory:
    """Holds a bounded number of points. When it is full, the interval between points doubles, up to about a minute."""

    def __init__(self) -> None:
        self._points: list[_Point] = []
        self._newest: _Point | None = None
        self._step = _FIRST_STEP
        self._next_point = 0.0

    def add(self, snapshots: Sequence[Snapshot], now: float) -> None:
        """`now` is in seconds, on any monotonic clock. No point is added if the figures have not changed."""
        clock = max((snapshot.clock or "" for snapshot in snapshots), default="")
        figures, newest = _figures(snapshots), self._newest
        if not clock or not figures:
            return
        values = np.array(list(figures.values()), np.float32)
        if newest and list(newest.indexes) == list(figures):
            if np.array_equal(newest.values, values, equal_nan=True):
                return
            indexes = newest.indexes
        else:
            indexes = {key: index for index, key in enumerate(figures)}
        self._newest = point = _Point(clock, indexes, values)
        if self._points and now < self._next_point:
            self._points[-1] = self._points[-1].merged_with(point)
            return
        if len(self._points) >= min(_MOST_POINTS, max(16, _MOST_CELLS // len(values))):
            self._make_room()
        self._points.append(point)
        self._next_point = now + self._step

    def _make_room(self) -> None:
        points = self._points
        if self._step >= _LONGEST_STEP:
            del points[0]
        else:
            odd = len(points) % 2
            self._points = points[:odd] + list(map(_Point.merged_with, points[odd::2], points[odd + 1 :: 2]))
            self._step *= 2

    def of(self, book: str, method: str, confidence: float) -> dict[str, list[str] | list[float | None]]:
        """Returns the columns `clock`, `var` and `limit`, oldest first."""
        return {
            "clock": [point.clock for point in self._points],
            **{line: [point.value((line, book, method, confidence)) for point in self._points] for line in _LINES},
        }
