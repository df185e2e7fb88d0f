"""How far a change of exposures can move the volatilities and figures of the adaptive method."""

import math

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.sub_bars import BARS_WITH_SUB_BARS
from streamrisk.risk.jit import entry_kernel, llvm_inline
from streamrisk.risk.measures.adaptive import (
    FAST_DECAY,
    FAST_SHARE,
    FAST_SHARE_WITH_SUB_BARS,
    LOSS_WEIGHT,
    SLOW_DECAY,
    VOLATILITY_IN_MOVE,
)


def bar_squares(matrix: FloatArray, bars: int, fixings: int) -> tuple[FloatArray, FloatArray]:
    """Rows × bars: each bar's squared shock, and the same plus whatever its squared sub-bar shocks exceed that by."""
    squares = np.square(matrix[:, :bars])
    if not (recent := (matrix.shape[1] - bars) // (fixings + 1)):
        return squares, squares
    path = matrix[:, bars:].reshape(len(matrix), fixings + 1, recent)
    realised = np.square(np.diff(path, axis=1, prepend=0)).sum(axis=1)
    return squares, np.hstack([squares[:, :-recent], np.maximum(squares[:, -recent:], realised)])


def largest_moves(squares: FloatArray, variances: FloatArray) -> FloatArray:
    """Rows × the largest move of (a bar's P&L, any volatility, the last volatility), whatever the book's weights.

    The arguments are those of `bar_squares`, or sums of their rows.
    """
    out = np.empty((len(squares), 3))
    fill_largest_moves(np.ascontiguousarray(squares), np.ascontiguousarray(variances), out)
    return out


@entry_kernel
def fill_largest_moves(squares: FloatArray, variances: FloatArray, out: FloatArray) -> None:
    bars = squares.shape[1]
    for row in range(len(squares)):
        usual = largest = 0.0
        for at in range(bars):
            usual, largest = usual + squares[row, at] / bars, max(largest, squares[row, at])
        slow = fast = blend = peak = usual
        for at in range(bars):
            variance = LOSS_WEIGHT * variances[row, at]
            slow, fast = slow + (1 - SLOW_DECAY) * (variance - slow), fast + (1 - FAST_DECAY) * (variance - fast)
            is_recent = at >= bars - BARS_WITH_SUB_BARS and fast > slow
            blend = max(usual, slow + (FAST_SHARE_WITH_SUB_BARS if is_recent else FAST_SHARE) * (fast - slow))
            peak = max(peak, blend)
        out[row, 0], out[row, 1], out[row, 2] = math.sqrt(largest), math.sqrt(peak), math.sqrt(blend)


def largest_move_size(fixings: int) -> float:
    """The size of a move in which no bar's P&L, whole or to the end of a sub-bar, changes by more than one."""
    return 1 + VOLATILITY_IN_MOVE * math.sqrt(LOSS_WEIGHT * (1 + 4 * fixings))


@llvm_inline
def figure_move(bar: float, earlier: float, present: float, reach: float, volatility: float, smallest: float) -> float:
    """The most that a figure of `reach` volatilities moves, if a `bar`'s P&L and the volatilities move by this much."""
    if not earlier < smallest:
        return math.inf
    return (volatility + present) * (bar + reach * earlier) / (smallest - earlier) + reach * present
