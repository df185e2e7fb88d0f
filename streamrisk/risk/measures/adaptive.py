"""The adaptive method: a book's scenario P&L, rescaled by a volatility that follows the market within the bar.

Its P&L vector has these parts, in this order. All P&L is that of today's positions, since the bar's opening.

| Part | Length |
|---|---|
| The window's bars, oldest first | `estimator.bars` |
| For each sub-bar, the last bars' P&L up to its end | (`estimator.fixings` + 1) × the number of those bars |
| The open bar's P&L up to each fixing, with a zero in front for each that is yet to come | `estimator.fixings` |
| The open bar's settled P&L, and its P&L now | 2 |
| The book's two weights, from 0 to 1: of its closed sub-bars, and of its latest ticks | 2 |

With the weights fixed, every volatility here is a norm of the P&L, so it moves by no more than the norm of a change.
"""

import math

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.sub_bars import BARS_WITH_SUB_BARS
from streamrisk.risk.jit import Row, entry_kernel, kernel, llvm_inline
from streamrisk.risk.measures.moments import sum_of_squares
from streamrisk.risk.measures.tail import ranked, select_worst

WINDOW_SHARE = 0.05
SLOW_DECAY, FAST_DECAY = 0.98, 0.7
# The fast average's share of the two. Sub-bars measure a bar's variance better, so the latest bars can count for more.
FAST_SHARE, FAST_SHARE_WITH_SUB_BARS = 0.35, 0.7
LOSS_WEIGHT, GAIN_WEIGHT = 1.4, 0.6
OPEN_BAR_WEIGHT = 0.15

# Places from the end of the vector, and how many follow the open bar's fixings.
SETTLED, LATEST, SUB_BAR_WEIGHT, TICK_WEIGHT = range(-4, 0)
TRAILING = 4
# Places in `work` after the rescaled bars.
AT_CLOSE, AT_PRESENT, USUAL, SMALLEST = range(4)

# A move's size is its largest change of any bar's P&L, plus this many times its largest change of any volatility.
VOLATILITY_IN_MOVE = 4.0
# The most that one unit of the open bar's P&L adds to that size.
OPEN_BAR_IN_MOVE = VOLATILITY_IN_MOVE * math.sqrt(OPEN_BAR_WEIGHT * LOSS_WEIGHT)
# The bound holds while no volatility has moved by more than this share of the smallest.
_VALID_SHARE = 0.125


@llvm_inline
def _square(pnl: float) -> float:
    return pnl * pnl * (LOSS_WEIGHT if pnl < 0 else GAIN_WEIGHT)


@llvm_inline
def present_volatility(at_close: float, pnl: FloatArray, fixings: int) -> float:
    """The open bar raises the volatility once it has moved more than a whole bar should. It never lowers it."""
    latest, settled, realised, last = pnl[LATEST], pnl[SETTLED], 0.0, 0.0
    for at in range(len(pnl) - TRAILING - fixings, len(pnl) - TRAILING):
        realised, last = realised + _square(pnl[at] - last), pnl[at]
    moved = max(realised + _square(latest - last), _square(latest))
    # A leg that ticks late can be in the P&L now or in the settled one, but not in both.
    lasting = min(_square(latest), _square(settled)) if latest * settled > 0 else 0.0
    excess = pnl[TICK_WEIGHT] * moved + (1 - pnl[TICK_WEIGHT]) * lasting - at_close * at_close
    return math.sqrt(at_close * at_close + OPEN_BAR_WEIGHT * (0.0 if excess < 0 else excess))


@kernel
def _bar_variances(pnl: FloatArray, bars: int, fixings: int, recent: int, weight: float, out: FloatArray) -> None:
    """Each bar's squared P&L. For the `recent` bars, `weight` of it is replaced by the sum over their sub-bars."""
    for at in range(bars):
        out[at] = _square(pnl[at])
    own, before = out[bars - recent : bars], pnl[bars : bars + recent]
    for at in range(recent):
        own[at] += weight * (_square(before[at]) - own[at])
    for fixing in range(1, fixings + 1):
        after = pnl[bars + fixing * recent : bars + (fixing + 1) * recent]
        for at in range(recent):
            own[at] += weight * _square(after[at] - before[at])
        before = after


@llvm_inline
def reach_of(figure: float, best: float, volatility: float) -> float:
    """A bound on the mean size of the bars that a figure reads, in volatilities. `best` is the best of those bars."""
    return (abs(figure) + 2 * max(best, 0.0)) / volatility


@llvm_inline
def lipschitz_within(slack: float, reach: float, volatility: float, smallest: float) -> float:
    """How far a figure of `reach` volatilities moves for a unit of size, while no volatility moves by over `slack`.

    A bar of z volatilities moves by at most `gain` × (its P&L's move + |z| × a volatility's move), and by |z| times the
    present volatility's move. What it can move to rises with z, so the bound also holds for the bar of each rank.
    """
    gain = (volatility + slack) / (smallest - slack) if slack < smallest else math.inf
    return max(gain, reach * (gain + 1) / VOLATILITY_IN_MOVE)


@entry_kernel
def adaptive(
    estimator: Row, pnl: FloatArray, index: IntArray, worst: FloatArray, work: FloatArray
) -> tuple[float, float, float, float]:
    """Returns one-bar VaR and ES, with `lipschitz` and `valid_within` for a move's size as it is defined above.

    On return, `work` holds the rescaled bars, and then the volatilities from `AT_CLOSE` to `SMALLEST`.
    """
    bars, fixings, weight = estimator.bars, estimator.fixings, pnl[SUB_BAR_WEIGHT]
    usual = sum_of_squares(pnl[:bars]) / bars
    if not usual > 0:
        for at in range(bars + SMALLEST + 1):
            work[at] = usual
        return usual, usual, 1.0, 0.0
    _bar_variances(pnl, bars, fixings, (len(pnl) - TRAILING - fixings - bars) // (fixings + 1), weight, work)
    slow = fast = smallest = usual
    recent_share = FAST_SHARE + weight * (FAST_SHARE_WITH_SUB_BARS - FAST_SHARE)
    for at in range(bars + 1):
        share, variance = recent_share if at > bars - BARS_WITH_SUB_BARS else FAST_SHARE, work[at]
        work[at] = WINDOW_SHARE * usual + (1 - WINDOW_SHARE) * (slow + share * (fast - slow))
        smallest = min(smallest, work[at])
        slow, fast = SLOW_DECAY * slow + (1 - SLOW_DECAY) * variance, FAST_DECAY * fast + (1 - FAST_DECAY) * variance
    at_close, smallest = math.sqrt(work[bars]), math.sqrt(smallest)
    volatility = present_volatility(at_close, pnl, fixings)
    for at in range(bars):
        work[at] = pnl[at] * volatility / math.sqrt(work[at])
    work[bars + AT_CLOSE], work[bars + AT_PRESENT], work[bars + USUAL] = at_close, volatility, math.sqrt(usual)
    select_worst(work[:bars], estimator.need, index, worst)
    var, es = ranked(estimator, worst)
    work[bars + SMALLEST], slack = smallest, _VALID_SHARE * smallest
    reach = reach_of(max(abs(var), abs(es)), worst[estimator.need - 1], volatility)
    return var, es, lipschitz_within(slack, reach, volatility, smallest), VOLATILITY_IN_MOVE * slack
