"""The most that a figure can come to when each of some orders may fill in full, in part or not at all.

A book is a vector, and each order is a **part** that is added to it with a weight from 0 to 1. The last column of each
is the book's value, which only a limit on a share of it reads.
"""

import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cache
from itertools import count, product

import numpy as np

from streamrisk.engine.limits.rules import judged_figure
from streamrisk.model.arrays import FloatArray

# Branch and bound cannot get near the truth among many orders, so then it only splits the largest.
_MOST_SPLITS, _SPLITS_AMONG_MANY, _FEW_ORDERS = 64, 4, 8
# A search tries every combination of fills for this many orders or fewer.
_TRIED_IN_FULL = 6
_SEARCH_PASSES = 6
_FILLS = np.array([0.0, 0.25, 0.5, 0.75, 1.0])

# From a vector without its last column to a limit's figure in money.
FigureOf = Callable[[FloatArray], float]
# From a book's vector to the most that some parts can make of its figure.
Bound = Callable[[FloatArray], float]


class LimitFigure(ABC):
    """`is_convex` says that no partial fill can be worse than both a full fill and none."""

    def __init__(self, estimate: FigureOf, *, is_share: bool, is_convex: bool) -> None:
        self._estimate, self._is_share, self.is_convex = estimate, is_share, is_convex
        self.divisor = 1.0

    def of(self, vector: FloatArray) -> float:
        """What is compared with the limit's amount."""
        figure = self._estimate(vector[:-1])
        return self._judged(figure, vector[-1]) if self._is_share else figure / self.divisor

    def _judged(self, figure: float, value: float) -> float:
        return (judged_figure(figure, value, True) if self._is_share else figure) / self.divisor

    def bound(self, parts: FloatArray) -> Bound:
        """No fills of the parts give a higher figure than the result does. Without parts it is exact."""
        return self._bound(parts) if len(parts) else self.of

    @abstractmethod
    def _bound(self, parts: FloatArray) -> Bound: ...

    def tightened(
        self, vector: FloatArray, parts: FloatArray, bound: float, ceiling: float, *, whole_fills: bool = False
    ) -> float:
        """Lowers `bound` by branch and bound, until it is within `ceiling`, is exact or costs too much.

        With `whole_fills`, each part fills in full or not at all.
        """
        if not bound > ceiling:
            return bound
        numbers, sizes = count(), np.sqrt(np.einsum("ij,ij->i", parts, parts))
        boxes = [(-bound, next(numbers), vector, np.ones(len(parts)))]
        for _ in range(_MOST_SPLITS if len(parts) <= _FEW_ORDERS else _SPLITS_AMONG_MANY):
            bound, _, corner, widths = boxes[0]
            if not -bound > ceiling or not (widths * sizes).any():
                break
            if max(self.of(corner), self.of(corner + widths @ parts)) >= -bound:
                break
            heapq.heappop(boxes)
            widest, widths = np.argmax(widths * sizes), widths.copy()
            step = widths[widest] if self.is_convex or whole_fills else widths[widest] / 2
            widths[widest] -= step
            within = self.bound((widths[:, None] * parts)[widths > 0])
            for each in (corner, corner + step * parts[widest]):
                heapq.heappush(boxes, (max(bound, -within(each)), next(numbers), each, widths))
        return -boxes[0][0]


class TailFigure(LimitFigure):
    """A figure that cannot fall when a scenario's P&L does. Each scenario is charged for the orders that lose in it."""

    def _bound(self, parts: FloatArray) -> Bound:
        losses = np.zeros(parts.shape[1])
        for part in parts:
            losses += np.minimum(part, 0)
        return lambda vector: self.of(vector + losses)


class AggregateFigure(LimitFigure):
    """A sum or a maximum over positions, which is highest with each position at one end of its range."""

    def _bound(self, parts: FloatArray) -> Bound:
        down, up = np.minimum(parts, 0).sum(axis=0), np.maximum(parts, 0).sum(axis=0)

        def bound(vector: FloatArray) -> float:
            low, high = vector + down, vector + up
            ends = (low, high, np.where(np.abs(low) > np.abs(high), low, high))
            return self._judged(max(self._estimate(each[:-1]) for each in ends), low[-1])

        return bound


class EllipticalFigure(LimitFigure):
    """A multiple of the deviation, less the mean. Each order adds to the variance only where its terms are positive."""

    def __init__(self, estimate: FigureOf, factor: float, *, is_share: bool) -> None:
        super().__init__(estimate, is_share=is_share, is_convex=factor >= 0)
        self._factor = factor

    def _bound(self, parts: FloatArray) -> Bound:
        loadings, lowest = parts[:, 1:-1], np.minimum(parts[:, [0, -1]], 0).sum(axis=0)
        among = np.maximum(loadings @ loadings.T, 0).sum(axis=1)

        def bound(vector: FloatArray) -> float:
            own = vector[1:-1]
            variance = own @ own + np.maximum(2 * loadings @ own + among, 0).sum()
            figure = max(self._factor, 0.0) * math.sqrt(variance) - vector[0] - lowest[0]
            return self._judged(float(figure), vector[-1] + lowest[1])

        return bound


class SearchedFigure(LimitFigure):
    """A figure with no useful bound, because it rescales its scenarios by the book's own volatility or moments.

    The result is that of the worst fills that a search finds.
    """

    def _bound(self, parts: FloatArray) -> Bound:
        return lambda vector: self._search(vector, parts)

    def tightened(
        self, vector: FloatArray, parts: FloatArray, bound: float, ceiling: float, *, whole_fills: bool = False
    ) -> float:
        return bound

    def _search(self, vector: FloatArray, parts: FloatArray) -> float:
        def figures(changes: FloatArray) -> FloatArray:
            found = np.array([self.of(each) for each in vector + changes])
            return np.where(np.isnan(found), np.inf, found)

        starts = _corners(len(parts))
        found = figures(starts @ parts)
        fills, worst = starts[np.argmax(found)], found.max()
        levels = _FILLS if len(parts) <= _TRIED_IN_FULL else _FILLS[[0, -1]]
        for _ in range(_SEARCH_PASSES):
            filled = fills @ parts
            found = np.array([figures(filled + (level - fills)[:, None] * parts) for level in levels])
            if not found.max() > worst:
                break
            # Change every order that makes the figure worse, unless changing only the first of them is worse still.
            every, first = np.where(found.max(axis=0) > worst, levels[found.argmax(axis=0)], fills), fills.copy()
            place = np.argmax(found.max(axis=0))
            first[place], together = every[place], figures((every @ parts)[None])[0]
            fills, worst = (every, together) if together > found.max() else (first, found.max())
        return float(worst)


def relative(
    figure: LimitFigure, book: list[FloatArray], reference: list[FloatArray]
) -> tuple[LimitFigure, list[FloatArray]]:
    """The figure of a book over that of its reference. Each list has a vector, and then some tables of parts."""
    if not any(map(len, reference[1:])):
        divided = copy(figure)
        divided.divisor = _above_zero(figure.of(reference[0]))
        return divided, book

    def ratio(both: FloatArray) -> float:
        return figure.of(both[: len(both) // 2]) / _above_zero(figure.of(both[len(both) // 2 :]))

    # An order moves the reference, so the two vectors go side by side, and then a value that is not read.
    tables = [
        np.block([[own, 0 * own, 0 * own[:, :1]], [0 * other, other, 0 * other[:, :1]]])
        for own, other in zip(book[1:], reference[1:], strict=True)
    ]
    return SearchedFigure(ratio, is_share=False, is_convex=False), [np.hstack([book[0], reference[0], 0]), *tables]


def _above_zero(figure: float) -> float:
    return figure if 0 < figure < math.inf else math.nan


@cache
def _corners(orders: int) -> FloatArray:
    if orders <= _TRIED_IN_FULL:
        return np.array(list(product((0.0, 1.0), repeat=orders)))
    return np.array([np.zeros(orders), np.ones(orders)])
