"""Whether one limit lets an order pass, and the largest multiple of the order that every limit would."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from streamrisk.engine.limits.rules import BookLimit
from streamrisk.engine.pretrade.worst_fills import LimitFigure
from streamrisk.model.arrays import FloatArray
from streamrisk.model.size_limits import MAX_MAGNITUDE

# The relative rounding error of a figure stays below the first. The largest order keeps the second clear of a limit.
_ROUNDING, _MARGIN = 1e-12, 1e-10
_SMALLEST_SCALE = 1e-9
_PRECISION = 1e-7  # of the largest order
_BISECTIONS = 20
_STEP = 1e-4  # the share of an order that shows which way it moves a figure
_GROWTH = 16.0
# Limits with shorter vectors than this are searched first, so that the others start near the answer.
_CHEAP_WIDTH = 4_096


class LimitVerdict:
    """`book` is the book's vector, and `before` is its figure.

    `own` has a part for each order that is checked, and `working` for the others.

    A `scale` multiplies the quantities of all the orders that are checked. With `reserves`, they will be working too,
    and so must also pass if they fill only in part.
    """

    def __init__(
        self,
        limit: BookLimit,
        figure: LimitFigure,
        before: float,
        book: FloatArray,
        own: FloatArray,
        working: FloatArray,
        *,
        reserves: bool,
    ) -> None:
        self.limit, self.before = limit, before
        self._figure, self._book, self._own, self._working, self._reserves = figure, book, own, working, reserves
        self._order = own[0] if len(own) == 1 else own.sum(axis=0)
        self.cost = len(book) // _CHEAP_WIDTH
        self._bound = figure.bound(working)
        # A breach stands until the figure has cleared.
        self._allowed = limit.amount * (limit.rule.clear if limit.record.state == "breach" else 1.0)
        self._held = figure.tightened(book, working, self._bound(book), self._allowed) if len(working) else self.before
        self._is_over = not self._held <= self._allowed
        self._worst_allowed, self._margin = self._ceiling(self._held), 0.0 if self._is_over else _MARGIN
        self.alone = figure.of(book + self._order)
        self.value, self.passes = self._judge(1.0, self.alone)

    @property
    def is_affected(self) -> bool:
        return self.alone != self.before or bool(self._order.any() or (self._reserves and self._own.any()))

    def _ceiling(self, before: float) -> float:
        """An order may leave a figure that is too high where it is."""
        return self._allowed if before <= self._allowed else before * (1 + _ROUNDING)

    def _judge(self, scale: float, alone: float) -> tuple[float, bool]:
        """The figure that decides, and whether the order passes."""
        ceiling, value = self._worst_allowed, alone
        if len(self._working):
            filled = self._filled(scale)
            value = self._figure.tightened(filled, self._working, self._bound(filled), ceiling)
        if not (value <= ceiling and alone <= self._ceiling(self.before)):
            return value, False
        if not self._reserves:
            return value, True
        # A hedge of a figure that is too high is not denied because VaR rises a little on the way down.
        if len(self._own) > 1 or not (self._is_over or self._figure.is_convex):
            parts = np.vstack([scale * self._own, self._working])
            bound = self._figure.bound(parts)(self._book)
            in_part = self._figure.tightened(self._book, parts, bound, ceiling, whole_fills=self._is_over)
            if not in_part <= ceiling:
                return in_part, False
        overshoot = self._overshoot(scale) if self._is_over else None
        return (value, True) if overshoot is None else (overshoot, False)

    def _overshoot(self, scale: float) -> float | None:
        """The figure after the order and all working hedges, if they bring it within the limit and then out again."""
        figure, book = self._figure, self._book
        hedges = sum((part for part in self._working if figure.of(book + _STEP * part) < self.before), 0 * book)
        path = hedges + scale * self._order
        end = figure.of(book + path)
        if end <= self._allowed or end <= figure.of(book + hedges + (1 - _STEP) * scale * self._order):
            return None
        from scipy.optimize import minimize_scalar

        lowest = minimize_scalar(lambda share: min(figure.of(book + share * path), MAX_MAGNITUDE), bounds=(0, 1))
        return end if min(lowest.fun, self.before) <= self._allowed else None

    def passes_at(self, scale: float) -> bool:
        return self._judge(scale, self._figure.of(self._filled(scale)))[1]

    def excess(self, scale: float) -> float:
        """Above zero if the filled order might fail. It is continuous where the figure is, and cheap."""
        if not len(self._working):
            worst = self.alone if scale == 1 else self._figure.of(self._filled(scale))
        else:
            worst = self._bound(filled := self._filled(scale))
        excess = worst / self._worst_allowed - 1 + self._margin
        if self._is_over and len(self._working):
            excess = max(excess, self._figure.of(filled) / self._ceiling(self.before) - 1)
        return excess if excess < _GROWTH else _GROWTH

    def _filled(self, scale: float) -> FloatArray:
        filled: FloatArray = scale * self._order
        filled += self._book
        return filled

    @property
    def first_guess(self) -> float:
        """A scale that is likely to be too large."""
        rise = self.alone - self.before
        return 1 + 1.5 * (self._allowed - self.before) / rise if 0 < rise < self._allowed - self.before else 2.0


def largest_scale(verdicts: Sequence[LimitVerdict], most: float, *, reserves: bool) -> float:
    """A scale that passes, next to one that does not. It is infinite if even `most` passes.

    The scales that pass are one range from 0 for a convex figure. VaR is nearly convex, so a scale a little further on
    may pass again.
    """
    passing = float(all(verdict.passes for verdict in verdicts))
    affected = sorted(
        (each for each in verdicts if each.is_affected), key=lambda each: (each.passes, each.cost, each.first_guess)
    )
    scale, settled = math.inf if passing else 1.0, 0
    # Each limit lowers the scale as far as it must, until all in a row have let it stand.
    while settled < len(affected) and scale > passing:
        lowered = _lowered(affected[0].excess, passing, scale, affected[0].first_guess, most)
        scale, settled = lowered, settled + 1 if lowered == scale else 1
        affected.append(affected.pop(0))
    # The filled order passes at that scale, but one that reserves must pass in part too.
    if reserves and passing < scale and not all(each.passes_at(min(scale, most)) for each in affected):
        low, high = passing, min(scale, most)
        while 0 < _GROWTH * low < high and all(each.passes_at(_GROWTH * low) for each in affected):
            low *= _GROWTH
        high = min(high, _GROWTH * low or high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if all(each.passes_at(middle) for each in affected) else (low, middle)
        return low
    return scale


def _lowered(excess: Callable[[float], float], low: float, high: float, guess: float, most: float) -> float:
    """`high` if it passes, and otherwise where `excess` rises above zero on the way there from `low`, which passes."""
    known: dict[float, float] = {}

    def at(scale: float) -> float:
        if scale not in known:
            known[scale] = excess(scale)
        return known[scale]

    if high == math.inf:
        high = min(guess, most)
        while at(high) <= 0:
            if high >= most:
                return math.inf
            low, high = high, min(high * _GROWTH, most)
    elif at(high) <= 0:
        return high
    if at(start := low or high * _SMALLEST_SCALE) > 0:
        return low
    # The library takes a fifth of a second to import.
    from scipy.optimize import brentq

    root = brentq(at, start, high, xtol=1e-300, rtol=_PRECISION, disp=False)
    # The search ends between two neighbours, of which one passes.
    return max(scale for scale, found in known.items() if found <= 0 and scale <= root)
