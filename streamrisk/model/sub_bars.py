"""How a bar is divided into sub-bars. A *fixing* is the end of a sub-bar that is not the bar's close."""

from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.times import DAY, HOUR, MINUTE

# This many of the window's last bars use their sub-bars. Older ones would cost time and memory, and add no accuracy.
BARS_WITH_SUB_BARS = 125
MOST_SUB_BARS = 12
_ALL_DAY = 20 * HOUR
_LENGTHS = (10 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR, 2 * HOUR)
# An exchange's hours on this day, or on its next trading day, stand for those of every day.
_ORDINARY_DAY = date(2024, 3, 4)


class SubBarGrid(NamedTuple):
    """Fixings are counted back from the close, so the first sub-bar takes in the night."""

    length: int
    fixings: int
    has_night: bool  # whether the market is shut for a good part of the bar

    def times(self, close: int) -> IntArray:
        return close - self.length * np.arange(self.fixings, 0, -1)

    def places(self, instants: IntArray, closes: IntArray) -> IntArray:
        """The sub-bar that covers each instant, from 0 to `fixings`. `closes` are those of the instants' bars."""
        return np.asarray(np.clip(self.fixings - (closes - instants) // self.length, 0, self.fixings))


@lru_cache(16)
def sub_bar_grid(calendar: Calendar) -> SubBarGrid:
    """A day has hours, or two hours each if it trades for more than twelve. A short bar may have no fixing at all."""
    span = calendar.length
    if calendar.daily:
        close = calendar.close_of(calendar.close_on(_ORDINARY_DAY))
        span = close - calendar.hours_from(max(close - DAY, calendar.close_on(calendar.date_of(close - DAY))))[0]
    lengths = [each for each in _LENGTHS if each >= HOUR * calendar.daily and span <= MOST_SUB_BARS * each]
    length = min(lengths, default=_LENGTHS[-1])
    return SubBarGrid(length, max(0, min(MOST_SUB_BARS, -(-span // length)) - 1), calendar.daily and span < _ALL_DAY)
