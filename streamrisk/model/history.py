"""Closing prices, bar by bar."""

from dataclasses import dataclass, field

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray

_ALL = slice(None)


@dataclass(frozen=True)
class History:
    """`prices` is bars × symbols, oldest first, with NaN where a symbol had no price of its own in a bar.

    `closes` are the bars' closing times from the `Calendar`, strictly increasing. Gaps are not filled here. The engine
    carries a price forward, and skips a bar in which no held symbol has a price.

    An intraday history also has `fixings`, as bars × fixings × symbols: the last price in each sub-bar but the
    closing one, or NaN.
    """

    closes: IntArray = field(default_factory=lambda: np.empty(0, np.int64))
    symbols: tuple[str, ...] = ()
    prices: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    fixings: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.closes)

    def until(self, instant: int) -> "History":
        """The bars that close at or before `instant`."""
        count = int(np.searchsorted(self.closes, instant, side="right"))
        return self.part(slice(count))

    def widened(self, closes: IntArray, symbols: tuple[str, ...], prices: FloatArray) -> "History":
        """A history with more bars or later symbols than this one, which keeps its fixings."""
        if self.fixings is None:
            return History(closes, symbols, prices)
        fixings = np.full((len(closes), self.fixings.shape[1], len(symbols)), np.nan)
        fixings[closes.searchsorted(self.closes), :, : len(self.symbols)] = self.fixings
        return History(closes, symbols, prices, fixings)

    def part(self, bars: slice, columns: BoolArray | slice = _ALL) -> "History":
        symbols = tuple(np.array(self.symbols, object)[columns].tolist())
        fixings = None if self.fixings is None else self.fixings[bars][..., columns]
        return History(self.closes[bars], symbols, self.prices[bars][:, columns], fixings)
