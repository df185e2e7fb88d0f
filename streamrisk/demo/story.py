"""Autumn 2008: the history before it, and simulated ticks that lead from each real close to the next."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from streamrisk.demo.market import daily_closes
from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import ClockSettings
from streamrisk.model.events import Ticks
from streamrisk.model.times import MINUTE

LABEL = "Demo, September and October 2008: real daily closes, with SIMULATED ticks between them."

# The history holds a window of 500 bars, and 250 more for the backfill.
_LAST_OF_HISTORY = "2008-09-02"
_TICK_EVERY = 2 * MINUTE
_RECENT_DAYS = 40
_SEED = 2008
_DIGITS = 6


@dataclass(frozen=True)
class Story:
    """Each of `days` runs from the open to the close, and ends on that day's real prices."""

    history: pd.DataFrame
    days: tuple[Ticks, ...]


def _day(recent: pd.DataFrame, calendar: Calendar, random: np.random.Generator) -> Ticks:
    """A Brownian bridge to the last row of `recent` from the row before, with the covariance of the days before."""
    opens, close = calendar.hours_from(calendar.close_on(recent.index[-1].date()) - 1)
    times = np.arange(opens, close + 1, _TICK_EVERY)
    logs = np.log(recent.to_numpy())
    covariance = np.cov(np.diff(logs[:-1], axis=0), rowvar=False) / len(times)
    walk = random.multivariate_normal(np.zeros(len(covariance)), covariance, len(times), method="cholesky").cumsum(0)
    progress = np.arange(1, len(times) + 1)[:, None] / len(times)
    prices = np.exp(logs[-2] + walk + progress * (logs[-1] - logs[-2] - walk[-1]))
    prices = np.column_stack([np.round(path, _DIGITS - 1 - int(np.floor(np.log10(path[0])))) for path in prices.T])
    prices[-1] = recent.iloc[-1]
    symbols = tuple(recent.columns)
    codes = np.tile(np.arange(len(symbols), dtype=np.int32), len(times))
    return Ticks(symbols, codes, np.repeat(times, len(symbols)), prices.ravel())


def autumn_2008() -> Story:
    """The same on every run."""
    closes = daily_closes()
    history = closes.loc[:_LAST_OF_HISTORY]
    calendar, random = Calendar(ClockSettings()), np.random.default_rng(_SEED)
    ends = range(len(history) + 1, len(closes) + 1)
    return Story(history, tuple(_day(closes.iloc[end - _RECENT_DAYS : end], calendar, random) for end in ends))
