"""Filtered historical simulation: a book's scenario P&L, rescaled by its own volatility."""

import math

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.risk.jit import Row, entry_kernel
from streamrisk.risk.measures.moments import sum_of_squares
from streamrisk.risk.measures.tail import ranked, select_worst

# The weight of the whole window's variance in its blend with the exponentially weighted variance.
REVERSION = 0.15


@entry_kernel
def filtered(
    estimator: Row, pnl: FloatArray, index: IntArray, worst: FloatArray, work: FloatArray
) -> tuple[float, float, float, float]:
    """Returns one-bar VaR and ES, with `lipschitz` and `valid_within` as `estimators.figures` defines them.

    `pnl` is oldest first. On return, `work` holds the rescaled P&L.
    """
    size = len(pnl)
    recent = whole = sum_of_squares(pnl) / size
    if whole == 0:
        return 0.0, 0.0, 1.0, 0.0
    smallest, steepest, furthest = math.inf, 0.0, 0.0
    for at in range(size):
        volatility = math.sqrt(REVERSION * whole + (1 - REVERSION) * recent)
        work[at] = pnl[at] / volatility
        smallest, furthest = min(smallest, volatility), max(furthest, abs(work[at]))
        steepest = max(steepest, (1 + abs(work[at])) / volatility)
        recent = estimator.decay * recent + (1 - estimator.decay) * pnl[at] * pnl[at]
    volatility = math.sqrt(REVERSION * whole + (1 - REVERSION) * recent)
    for at in range(size):
        work[at] *= volatility
    select_worst(work[:size], estimator.need, index, worst)
    var, es = ranked(estimator, worst)
    # Each volatility is a weighted root mean square of the P&L, so it moves by no more than the P&L does.
    valid_within = smallest / 4
    return var, es, steepest / 0.75 * (volatility + valid_within) + furthest, valid_within
