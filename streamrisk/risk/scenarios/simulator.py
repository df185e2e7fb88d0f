"""Correlated shocks from fixed random numbers.

Each driver of an `Estimate` has its own row of normal draws, seeded by the driver's name, which for a bar is its date.
A factor's draws therefore do not depend on what else is held, on the worker, or on when the monitor started. A close
changes only two rows of the sum over bars.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.methods import RiskSettings
from streamrisk.risk.jit import entry_kernel
from streamrisk.risk.scenarios.buffer_pool import BufferPool
from streamrisk.risk.scenarios.covariance import Estimate

_CELLS_AT_ONCE = 4_000_000


def random_stream(seed: int, name: str) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([seed, int.from_bytes(name.encode())]))


@lru_cache(4)
def _student_scale(seed: int, simulations: int, freedom: float, steps: int) -> FloatArray:
    """Given its chi-square draws, a sum of Student t steps is normal with this deviation, so no path has to be kept."""
    random = random_stream(seed, "student-t")
    variance = sum(((freedom - 2) / random.chisquare(freedom, simulations) for _ in range(steps)), np.zeros(1))
    return np.sqrt(variance / steps)


@entry_kernel
def _swap_bar(
    sums: FloatArray, fade: float, new: FloatArray, new_draws: FloatArray, old: FloatArray, old_draws: FloatArray
) -> None:
    for factor in range(len(sums)):
        row, enters, leaves = sums[factor], new[factor], old[factor]
        for at in range(len(row)):
            row[at] = fade * row[at] + enters * new_draws[at] - leaves * old_draws[at]


@entry_kernel
def _centre(sums: FloatArray, centre: FloatArray, scale: FloatArray, out: FloatArray) -> None:
    total = sums[len(sums) - 1]
    for factor in range(len(out)):
        row, target, mean, times = sums[factor], out[factor], centre[factor], scale[factor]
        for at in range(len(row)):
            target[at] = times * (row[at] - mean * total[at])


class Simulator:
    """Keeps its last window so that it can roll it forward. The result equals a new simulator's, up to rounding."""

    def __init__(self, risk: RiskSettings, calendar: Calendar) -> None:
        self.buffers = BufferPool()
        self._risk = risk
        self._label = lru_cache(2 * risk.window)(calendar.label)
        self._names: tuple[str, ...] = ()
        self._bars: tuple[str, ...] = ()
        self._series = np.zeros((0, 0))  # the estimate's series, plus a row of ones that sums the draws themselves
        self._sums = np.zeros((0, 0))
        self._rolls = 0

    def fill(self, out: FloatArray, estimate: Estimate, factors: Sequence[str], closes: IntArray) -> None:
        """Writes factors × simulations of normal or Student t shocks over the horizon."""
        risk, root = self._risk, math.sqrt(self._risk.horizon)
        if estimate.scale.any():
            self._roll_to(estimate, factors, tuple(map(self._label, closes.tolist())))
            _centre(self._sums, estimate.centre, estimate.scale * root, out)
        else:
            out[:] = 0
        if estimate.drivers:
            out += root * estimate.common @ self._draws([f"common {name}" for name in estimate.drivers])
        for row in np.flatnonzero(estimate.own).tolist():
            out[row] += root * estimate.own[row] * self._draws([f"own {factors[row]}"])[0]
        if risk.variance_reduction == "stratified":
            _stratify(out, root * np.linalg.norm(estimate.loadings(), axis=1))
        if risk.shocks == "student-t":
            out *= _student_scale(risk.seed, risk.simulations, risk.degrees_of_freedom, risk.steps)
        if estimate.mean.any():
            out += risk.horizon * estimate.mean[:, None]

    def _draws(self, names: Sequence[str]) -> FloatArray:
        count = self._risk.simulations
        drawn = (count + 1) // 2 if self._risk.variance_reduction == "antithetic" else count
        draws = np.empty((len(names), count))
        for row, name in zip(draws, names, strict=True):
            random_stream(self._risk.seed, name).standard_normal(out=row[:drawn])
        draws[:, drawn:] = -draws[:, : count - drawn]
        return draws

    def _roll_to(self, estimate: Estimate, factors: Sequence[str], bars: tuple[str, ...]) -> None:
        names, series = (*factors, ""), np.vstack([estimate.series, np.ones(len(bars))])
        known = self._reuse(names, series, bars, estimate.fade)
        if not known.all():
            weighted, step = series[~known] * estimate.weights(), max(1, _CELLS_AT_ONCE // self._risk.simulations)
            sums = weighted[:, :step] @ self._draws(bars[:step])
            for start in range(step, len(bars), step):
                sums += weighted[:, start : start + step] @ self._draws(bars[start : start + step])
            if known.any():
                self._sums[~known] = sums
            else:
                self._sums, self._rolls = sums, 0
        self._names, self._bars, self._series = names, bars, series

    def _reuse(self, names: tuple[str, ...], series: FloatArray, bars: tuple[str, ...], fade: float) -> BoolArray:
        """Rolls the kept sums forward to these factors and bars if it can. Returns which factors' sums are valid."""
        added = int(bars != self._bars)
        dropped, shared = len(self._bars) + added - len(bars), len(bars) - added
        # Starting from scratch once per window length keeps rounding error from building up.
        if (
            not (self._bars and 0 <= dropped <= added and self._rolls < len(bars))
            or bars[:shared] != self._bars[dropped:]
        ):
            return np.zeros(len(names), bool)
        old, rows = self._series, {name: row for row, name in enumerate(self._names)}
        places = np.array([rows.get(name, -1) for name in names])
        if names != self._names:
            self._sums, old = self._sums[places], old[places]
        if added:
            draws = self._draws([bars[-1], self._bars[0]])
            leaving = old[:, 0] * dropped * fade ** len(self._bars)
            _swap_bar(self._sums, fade, series[:, -1].copy(), draws[0], leaving, draws[1])
            self._rolls += 1
        return np.asarray((series[:, :shared] == old[:, dropped:]).all(axis=1) & (places >= 0))


def _stratify(shocks: FloatArray, deviations: FloatArray) -> None:
    """Moves each factor's draws to the midpoints of equally likely strata, keeping their order (Latin hypercube)."""
    from scipy.special import ndtri

    midpoints = ndtri((np.arange(shocks.shape[1]) + 0.5) / shocks.shape[1])
    for row, deviation in zip(shocks, deviations, strict=True):
        row[np.argsort(row)] = deviation * midpoints
