"""The Basel backtesting rules: traffic-light zones and the capital multipliers that follow from them."""

from bisect import bisect_left
from functools import lru_cache

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.methods import tail_share
from streamrisk.model.records import Zone

YEAR = 250
# MAR32: the most exceptions that a trading desk may have in a year, by confidence level.
DESK_ALLOWANCE = {0.99: 12, 0.975: 30}

_AMBER_FROM = 0.95
_RED_FROM = 0.9999
# (plus factor of 1996, multiplier of MAR32). The amber steps are those of 5 to 9 exceptions in a year at 99%.
_GREEN_CHARGE = (0.0, 1.5)
_AMBER_CHARGES = ((0.4, 1.7), (0.5, 1.76), (0.65, 1.83), (0.75, 1.88), (0.85, 1.92))
_RED_CHARGE = (1.0, 2.0)
_FIRST_AMBER_COUNT = 5


@lru_cache(maxsize=65_536)
def cumulative_probability(exceptions: int, observations: int, confidence: float) -> float:
    """The chance that a correct model has this many exceptions or fewer."""
    from scipy.special import bdtr  # slow to import, and `var` has no use for it

    return float(bdtr(exceptions, observations, float(tail_share(confidence))))


def zone(exceptions: int, observations: int, confidence: float) -> Zone:
    """Amber from a cumulative probability of 95%, and red from 99.99%, at any sample size and level."""
    # In a very short record even no exception at all has a probability above 95%.
    probability = cumulative_probability(exceptions, observations, confidence) if exceptions else 0.0
    return "green" if probability < _AMBER_FROM else "amber" if probability < _RED_FROM else "red"


def capital_charge(exceptions: int, observations: int, confidence: float) -> tuple[float, float]:
    """The plus factor and the multiplier.

    They are published for 250 days at 99% only. Any other sample takes the step of the highest published count
    whose cumulative probability it reaches.
    """
    light = zone(exceptions, observations, confidence)
    if light != "amber":
        return _GREEN_CHARGE if light == "green" else _RED_CHARGE
    probability = cumulative_probability(exceptions, observations, confidence)
    steps = range(1, len(_AMBER_CHARGES))
    return _AMBER_CHARGES[sum(cumulative_probability(_FIRST_AMBER_COUNT + s, YEAR, 0.99) <= probability for s in steps)]


def thresholds(observations: int, confidence: float) -> tuple[int, int]:
    """The exception counts at which the zone stops being green, and at which it turns red."""
    counts = range(observations + 1)
    return (
        bisect_left(counts, True, key=lambda count: zone(count, observations, confidence) != "green"),
        bisect_left(counts, True, key=lambda count: zone(count, observations, confidence) == "red"),
    )


def rolling_counts(var: FloatArray, pnl: FloatArray, window: int) -> tuple[IntArray, IntArray]:
    """The counts of exceptions and of observations in the window that ends at each outcome."""
    totals = np.cumsum([-pnl > var, np.isfinite(var + pnl)], axis=1)
    totals[:, window:] -= totals[:, :-window].copy()
    return totals[0], totals[1]
