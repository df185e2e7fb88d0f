"""The adaptive method's derivative by each element of a book's P&L vector, which allocation needs."""

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.sub_bars import BARS_WITH_SUB_BARS
from streamrisk.risk.jit import Row, entry_kernel
from streamrisk.risk.measures.adaptive import (
    FAST_DECAY,
    FAST_SHARE,
    FAST_SHARE_WITH_SUB_BARS,
    GAIN_WEIGHT,
    LATEST,
    LOSS_WEIGHT,
    OPEN_BAR_WEIGHT,
    SETTLED,
    SLOW_DECAY,
    SUB_BAR_WEIGHT,
    TICK_WEIGHT,
    TRAILING,
    WINDOW_SHARE,
)


@entry_kernel
def accumulate_decayed(values: FloatArray, decay: float) -> None:
    for at in range(1, len(values)):
        values[at] += decay * values[at - 1]


def _decayed(values: FloatArray, decay: float) -> FloatArray:
    sums = values.copy()
    accumulate_decayed(sums, decay)
    return sums


def _half_slopes(pnl: FloatArray) -> FloatArray:
    """Half the derivative of each weighted square. Times the P&L, it is that square."""
    return np.asarray(pnl * np.where(pnl < 0, LOSS_WEIGHT, GAIN_WEIGHT))


def _realised(path: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The weighted squares of the steps along the first axis, added up, and their derivative by each point."""
    steps = np.diff(path, axis=0, prepend=0)
    slopes = _half_slopes(steps)
    return (steps * slopes).sum(axis=0), -2 * np.diff(slopes, axis=0, append=0)


def adaptive_gradient(estimator: Row, pnl: FloatArray, weights: FloatArray) -> FloatArray:
    """Elements × figures: the derivative of each sum of the rescaled bars times a column of `weights`."""
    bars, fixings, weight = int(estimator["bars"]), int(estimator["fixings"]), pnl[SUB_BAR_WEIGHT]
    own, gradients, opened = pnl[:bars], np.zeros((weights.shape[1], len(pnl))), len(pnl) - TRAILING - fixings
    if not (usual := own @ own / bars):
        return gradients.T
    recent = (opened - bars) // (fixings + 1)
    last = slice(bars - recent, bars)
    realised, by_path = _realised(pnl[bars:opened].reshape(fixings + 1, recent))
    squares = own * _half_slopes(own)
    extra = realised - squares[last]
    squares[last] += weight * extra
    slow, fast = (_decayed(np.append(usual, (1 - each) * squares), each) for each in (SLOW_DECAY, FAST_DECAY))
    more = (FAST_SHARE_WITH_SUB_BARS - FAST_SHARE) * (np.arange(bars + 1) > bars - BARS_WITH_SUB_BARS)
    shares = FAST_SHARE + weight * more
    variances = WINDOW_SHARE * usual + (1 - WINDOW_SHARE) * (slow + shares * (fast - slow))
    moved, by_open_bar = _open_bar(pnl[opened:])
    open_weight = OPEN_BAR_WEIGHT * (moved > variances[-1])
    present = variances[-1] + open_weight * (moved - variances[-1])

    for gradient, by_rescaled in zip(gradients, weights.T, strict=True):
        # Each `by_` is the derivative of the result by that quantity.
        gradient[:bars] = by_rescaled * np.sqrt(present / variances[:-1])
        by_present = gradient[:bars] @ own / (2 * present)
        gradient[opened:] = by_present * open_weight * by_open_bar
        by_variances = np.append(-gradient[:bars] * own / (2 * variances[:-1]), by_present * (1 - open_weight))
        by_slow, by_fast = (
            _decayed(((1 - WINDOW_SHARE) * share * by_variances)[::-1], decay)[::-1]
            for share, decay in ((1 - shares, SLOW_DECAY), (shares, FAST_DECAY))
        )
        by_usual = WINDOW_SHARE * by_variances.sum() + by_slow[0] + by_fast[0]
        by_squares = (1 - SLOW_DECAY) * by_slow[1:] + (1 - FAST_DECAY) * by_fast[1:]
        gradient[SUB_BAR_WEIGHT] = by_squares[last] @ extra + (1 - WINDOW_SHARE) * by_variances @ (more * (fast - slow))
        gradient[bars:opened] = (by_path * weight * by_squares[last]).ravel()
        by_squares[last] *= 1 - weight
        gradient[:bars] += 2 * (by_squares * _half_slopes(own) + by_usual * own / bars)
    return gradients.T


def _open_bar(pnl: FloatArray) -> tuple[float, FloatArray]:
    """The open bar's variance so far, and its derivative, from the part of the vector that starts with its fixings."""
    by_moved, by_lasting, slopes = np.zeros(len(pnl)), np.zeros(len(pnl)), _half_slopes(pnl)
    path = np.append(np.arange(len(pnl) - TRAILING), LATEST)
    realised, by_path = _realised(pnl[path])
    moved, lasting = max(float(realised), pnl[LATEST] * slopes[LATEST]), 0.0
    if moved == realised:
        by_moved[path] = by_path
    else:
        by_moved[LATEST] = 2 * slopes[LATEST]
    if pnl[LATEST] * pnl[SETTLED] > 0:
        lesser = LATEST if abs(pnl[LATEST]) <= abs(pnl[SETTLED]) else SETTLED
        lasting, by_lasting[lesser] = pnl[lesser] * slopes[lesser], 2 * slopes[lesser]
    gradient = pnl[TICK_WEIGHT] * by_moved + (1 - pnl[TICK_WEIGHT]) * by_lasting
    gradient[TICK_WEIGHT] = moved - lasting
    return pnl[TICK_WEIGHT] * moved + (1 - pnl[TICK_WEIGHT]) * lasting, gradient
