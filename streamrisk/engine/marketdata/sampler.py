"""Samples the open bar's prices on a grid of five minutes, which includes the fixings of its sub-bars.

A sample is *settled* once the next has been taken, so every leg of a hedge has had five minutes to follow it. A feed
that sends one row of prices for each time of the grid, and nothing in between, has no late leg: a row is settled as
soon as it is complete.
"""

import numpy as np

from streamrisk.engine.marketdata.events import MarketEvents, PricesSampled
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.marketdata.quality import Tick, TickQuality
from streamrisk.model.arrays import BoolArray, FloatArray, RecordArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.sub_bars import sub_bar_grid
from streamrisk.model.times import MIN_TIME, MINUTE, NEVER
from streamrisk.risk.jit import Row

SETTLING_TIME = 5 * MINUTE


def _is_awaited(symbols: RecordArray, time: int) -> BoolArray:
    return np.asarray((symbols["makes_bar"] != 0) & (symbols["is_contract"] == 0) & (symbols["last_time"] != time))


class PriceSampler:
    """`clock` is the tick filter's."""

    def __init__(self, calendar: Calendar, prices: MarketPrices, quality: TickQuality, clock: Row) -> None:
        self._calendar, self._prices, self._quality, self._clock = calendar, prices, quality, clock
        self._sub_bars = prices.sub_bars

    def step(self, time: int) -> MarketEvents:
        """For use before a tick of this time is applied."""
        sub_bars, close = self._sub_bars, int(self._clock["close"])
        was_empty = np.isnan(sub_bars.samples).all()
        if sub_bars.times.close != close:
            sub_bars.begin(close)
        passed, last_times = self._before(time), self._quality.symbols["last_time"]
        if passed > sub_bars.times.latest:
            self._sample(passed, is_settled=passed > sub_bars.times.latest + SETTLING_TIME)
            if not was_empty or self._quality.ticked().any():
                yield PricesSampled(passed)
        latest = int(last_times.max(initial=MIN_TIME))
        if time == passed + SETTLING_TIME < close and latest <= passed:
            sub_bars.times.row = time
        elif time > sub_bars.times.row:
            sub_bars.times.row = MIN_TIME

    def next_step(self, time: int) -> int:
        """After a `step` for this time, the time from which a tick needs another."""
        ahead = self._before(time) + SETTLING_TIME
        return NEVER if ahead >= self._clock["close"] else ahead + (time == ahead)

    def count_awaited(self) -> None:
        """Has the tick filter stop after the tick that completes a row."""
        times, symbols = self._sub_bars.times, self._quality.symbols
        is_due = times.close == self._clock["close"] and times.row > times.latest
        count = np.count_nonzero(_is_awaited(symbols, times.row)) if is_due else 0
        # A row that is complete and yet to be sampled stays due.
        is_due &= count > 0 or (self._clock["awaited_at"] == times.row and not self._clock["awaited"])
        self._clock["awaited"], self._clock["awaited_at"] = count, times.row if is_due else MIN_TIME

    def complete_row(self, last: Tick) -> MarketEvents:
        time, self._clock["awaited_at"] = int(self._clock["awaited_at"]), MIN_TIME
        self._sample(time, is_settled=True)
        yield PricesSampled(time, last)

    def finish(self, close: int) -> None:
        """The bar is about to close, so the last prices stand at the fixings that no tick has followed."""
        if self._sub_bars.times.close == close:
            self._sub_bars.pass_fixings(self._ticked_prices(), self._fixings_by(close))

    @property
    def unconfirmed(self) -> int:
        """If only one tick has shown the latest sample to be due, a tick from before this time contradicts it."""
        times = self._sub_bars.times
        is_doubted = times.close == self._clock["close"] and self._clock["now"] < times.latest
        return times.latest - 2 * SETTLING_TIME if is_doubted else MIN_TIME

    def contradict(self, time: int) -> MarketEvents:
        """Takes back the fixings that a wrong timestamp has passed, if a tick of this time shows that it was wrong."""
        if time < self.unconfirmed - self._clock["skew"]:
            self._sub_bars.rewind(self._before(time), self._fixings_by(self._before(time)))
            self._clock["next_step"] = MIN_TIME
            yield PricesSampled(time)

    def taken_before(self, time: int) -> BoolArray:
        """Marks the open bar's samples that are from before this time."""
        times, passed = self._sub_bars.times, len(self._sub_bars.samples) - 2
        fixings = sub_bar_grid(self._calendar).times(times.close)[:passed]
        return np.asarray(np.append(np.resize(fixings, passed), [times.latest - SETTLING_TIME, times.latest]) < time)

    def _before(self, time: int) -> int:
        """The last time of the grid before this one."""
        return time - 1 - (time - 1 - int(self._clock["close"])) % SETTLING_TIME

    def _fixings_by(self, time: int) -> int:
        return int(np.count_nonzero(sub_bar_grid(self._calendar).times(self._sub_bars.times.close) <= time))

    def _ticked_prices(self) -> FloatArray:
        prices, ticked = np.full(len(self._prices.last), np.nan), np.flatnonzero(self._quality.ticked())
        prices[ticked] = self._prices.last[ticked]
        return prices

    def _sample(self, time: int, *, is_settled: bool) -> None:
        self._sub_bars.sample(time, self._ticked_prices(), self._fixings_by(time), is_settled=is_settled)
