"""The prices within the recent bars and within the open one, as the engine keeps and stores them."""

import math
from collections.abc import Mapping

import numpy as np
from msgspec import Struct, msgpack

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.marketdata.close_table import CloseTable
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.records import Stored
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.market.sub_bars import OpenSubBars, widened

# A close that is restated by less than this leaves its bar's other prices as they are, unless its opening follows.
_SMALL_RESTATEMENT = 0.02


class SampleTimes(Struct, array_like=True):
    close: int = MIN_TIME  # of the bar that the samples are from
    latest: int = MIN_TIME  # when the latest sample was taken
    row: int = MIN_TIME  # a time for which the feed is sending one price of each symbol


class SubBarPrices:
    """Prices are as they were traded, by the market's columns, and NaN before a symbol's first tick in the bar.

    `closed` has fixings × symbols by close. `samples` are the open bar's: a row for each fixing that has passed, and
    then the settled and the latest sample. Both are replaced and never changed in place, because markets share them.
    """

    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        self.times, self.samples = SampleTimes(), np.zeros((2, 0))
        if opened := stored.get("feed", {}).get("samples"):
            self.times, samples = msgpack.decode(opened, type=tuple[SampleTimes, bytes])
            self.samples = _unpacked(samples)
        self.closed = {int(close): _unpacked(each) for close, each in stored.get("sub-bars", {}).items()}
        self._saved, self._saved_samples = self.closed, self.samples
        self._saved_times = msgpack.encode(self.times)

    def open_bar(self) -> OpenSubBars:
        return OpenSubBars(tuple(self.samples[:-2]), self.samples[-2])

    def begin(self, close: int) -> None:
        self.times, self.samples = SampleTimes(close), np.zeros((2, 0))

    def pass_fixings(self, prices: FloatArray, fixings: int) -> None:
        """The `prices` have stood at every fixing since the last sample, and this many `fixings` have passed in all."""
        old = widened(self.samples, len(prices))
        self.samples = np.array([*[*old[:-2], *[prices] * fixings][:fixings], *old[-2:]])

    def sample(self, time: int, prices: FloatArray, fixings: int, *, is_settled: bool) -> None:
        self.pass_fixings(prices, fixings)
        self.times.latest, self.samples[-2:] = time, [prices if is_settled else self.samples[-1].copy(), prices]

    def rewind(self, time: int, fixings: int) -> None:
        """Goes back to a time by which only this many fixings had passed."""
        self.times.latest, self.samples = time, np.vstack([self.samples[:-2][:fixings], self.samples[-2:]])

    def roll(self, close: int) -> None:
        """The open bar has closed. Its ticks count wherever a history has not given its prices already."""
        if self.times.close == close:
            self.add({close: self.samples[:-2]})
        self.begin(MIN_TIME)

    def add(self, bars: Mapping[int, FloatArray], *, replace: bool = False) -> bool:
        """Fills what is missing, and with `replace` also what differs. Returns whether anything has changed."""
        changed = {}
        for close, prices in bars.items():
            old = self.closed.get(close, prices[:0])
            old = widened(old, prices.shape[1]) if len(old) == len(prices) else np.full(prices.shape, np.nan)
            prices = widened(prices, old.shape[1])
            is_taken = ~np.isnan(prices) & ((prices != old) if replace else np.isnan(old))
            if is_taken.any():
                changed[close] = np.where(is_taken, prices, old)
        self.closed = {**self.closed, **changed} if changed else self.closed
        return bool(changed)

    def keep_from(self, oldest: int) -> None:
        if min(self.closed, default=oldest) < oldest:
            self.closed = {close: prices for close, prices in self.closed.items() if close >= oldest}

    def take_columns(self, columns: IntArray, width: int) -> None:
        """Of `width` symbols, these remain."""
        self.closed = {close: widened(prices, width)[:, columns] for close, prices in self.closed.items()}
        self.samples = widened(self.samples, width)[:, columns]

    def adjust_open(self, column: int, ratio: float, dividend: float, earlier: BoolArray | None) -> None:
        """For a split or dividend. `earlier` marks the samples from before it, and is None if they all are."""
        self.samples = widened(self.samples, max(column + 1, self.samples.shape[1])).copy()
        own = self.samples[:, column]
        if earlier is not None:
            # A later sample is of the same price if the symbol had no tick in between.
            earlier = earlier | np.isin(own, own[earlier][-1:])
        own[:] = np.where(True if earlier is None else earlier, own / ratio - dividend, own)

    def split_closed(self, close: int, column: int, ratio: float, closing: float, earlier: BoolArray) -> None:
        """For a split that is reported after its bar. The `earlier` fixings may be in the old shares."""
        own = self._column(close, column)
        if len(own) == len(earlier):
            with np.errstate(all="ignore"):
                is_old = earlier & (np.abs(np.log(own / closing / ratio)) < np.abs(np.log(own / closing)))
            self._set_column(close, column, np.where(is_old, own / ratio, own))

    def drop(self, column: int) -> None:
        for close in list(self.closed):
            self._set_column(close, column, np.nan * self._column(close, column))

    def hand_over(self, old: int, new: int) -> None:
        """A renamed symbol gets the old one's prices wherever it has none."""
        for close in list(self.closed):
            own = self._column(close, new)
            self._set_column(close, new, np.where(np.isnan(own), self._column(close, old), own))
        self.samples = widened(self.samples, max(old + 1, new + 1, self.samples.shape[1])).copy()
        np.copyto(self.samples[:, new], self.samples[:, old], where=np.isnan(self.samples[:, new]))

    def follow_closes(self, old: CloseTable, new: CloseTable) -> None:
        """Where a close has been restated because its whole bar was in other units, the bar's prices follow it."""
        closes, here, there = np.intersect1d(old.closes, new.closes, return_indices=True)
        with np.errstate(all="ignore"):
            factors = new.prices[there] / old.prices[here]
        is_restated = (factors > 0) & (factors != 1) & np.isin(closes, list(self.closed))[:, None]
        for place, column in np.argwhere(is_restated).tolist():
            close, factor, row = int(closes[place]), factors[place, column], there[place]
            own, closing = self._column(close, column), new.prices[row, column]
            ends = (closing - new.moves.changes[row, column], closing)
            has_same_return = math.isclose(
                new.moves.returns[row, column], old.moves.returns[here[place], column], abs_tol=abs(factor - 1) / 4
            )
            is_large = abs(factor - 1) > _SMALL_RESTATEMENT
            if (has_same_return or is_large) and _variation(own * factor, *ends) < _variation(own, *ends):
                self._set_column(close, column, own * factor)

    def follow_official(self, column: int, opening: float, last: float, official: float) -> None:
        """The same for the open bar, whose `official` close is about to replace its `last` tick."""
        if column < self.samples.shape[1] and last * official > 0 and abs(official / last - 1) > _SMALL_RESTATEMENT:
            own = self.samples[:-2, column]
            if _variation(own * official / last, opening, official) < _variation(own, opening, official):
                self.adjust_open(column, last / official, 0.0, None)

    def _column(self, close: int, column: int) -> FloatArray:
        prices = self.closed.get(close, np.zeros((0, 0)))
        return prices[:, column] if column < prices.shape[1] else np.full(len(prices), np.nan)

    def _set_column(self, close: int, column: int, own: FloatArray) -> None:
        if not np.array_equal(own, self._column(close, column), equal_nan=True):
            prices = widened(self.closed[close], max(column + 1, self.closed[close].shape[1])).copy()
            prices[:, column] = own
            self.closed = {**self.closed, close: prices}

    def save(self) -> None:
        if self.closed is not self._saved:
            for close in sorted(self.closed.keys() | self._saved.keys()):
                if (prices := self.closed.get(close)) is not self._saved.get(close):
                    self._changes.write("sub-bars", str(close), None if prices is None else _packed(prices))
        times = msgpack.encode(self.times)
        if self.samples is not self._saved_samples or times != self._saved_times:
            is_open = self.times.close > MIN_TIME
            self._changes.write(
                "feed", "samples", msgpack.encode([self.times, _packed(self.samples)]) if is_open else None
            )
        self._saved, self._saved_samples, self._saved_times = self.closed, self.samples, times


def _variation(prices: FloatArray, opening: float, closing: float) -> float:
    path = np.array([opening, *prices, closing])
    return float(np.square(np.diff(path[~np.isnan(path)])).sum())


def _packed(prices: FloatArray) -> bytes:
    return bytes([len(prices)]) + prices.astype("<f8").tobytes()


def _unpacked(saved: bytes) -> FloatArray:
    return np.frombuffer(saved[1:], "<f8").reshape(saved[0], (len(saved) - 1) // 8 // saved[0])
