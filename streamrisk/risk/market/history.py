"""A history of closing prices, prepared for calculation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.history import History
from streamrisk.risk.market.sub_bars import checked_fixings
from streamrisk.risk.market.window import Window


@dataclass(frozen=True)
class FullHistory:
    """The whole history's bars, for scenarios that lie outside the window."""

    columns: Mapping[str, int]
    window: Window


class FilledHistory:
    """A history with prices carried forward over gaps, and without the bars in which none of `needed` has a price.

    `fixings` has fixings × symbols for each close that has sub-bars. `bad_prints` are the closes and symbols of the
    prices that are left out of them, for moving by more than `max_jumps` and back.
    """

    def __init__(self, history: History, needed: Iterable[str], max_jumps: FloatArray | float = np.inf) -> None:
        self.symbols = history.symbols
        self.columns = {symbol: column for column, symbol in enumerate(history.symbols)}
        prices, known = history.prices, np.isfinite(history.prices)
        if not known.all():
            latest = np.maximum.accumulate(np.where(known, np.arange(len(history))[:, None], 0), axis=0)
            prices = np.take_along_axis(np.where(known, prices, np.nan), latest, axis=0)
        wanted = [self.columns[symbol] for symbol in needed if symbol in self.columns]
        kept = (known[:, wanted] if wanted else known).any(axis=1)
        self.closes, self.prices = history.closes[kept], np.ascontiguousarray(prices[kept], np.float64)
        self.is_own = known[kept]  # False where a price is carried forward
        self.fixings: dict[int, FloatArray] = {}
        self.bad_prints: list[tuple[int, str]] = []
        if history.fixings is not None:
            fixings, bad = checked_fixings(history, max_jumps)
            rows = np.flatnonzero(kept & ~np.isnan(fixings).all(axis=(1, 2))).tolist()
            self.fixings = {int(history.closes[row]): fixings[row] for row in rows}
            self.bad_prints = [(int(history.closes[row]), history.symbols[column]) for row, column in bad]

    def __len__(self) -> int:
        return len(self.closes)

    def window(self, end: int, bars: int) -> Window:
        """The returns of at most `bars` bars before row `end`."""
        start = max(1, end - bars)
        end = max(start, end)
        return Window.between(self.closes[start:end], self.prices[start - 1 : end - 1], self.prices[start:end])

    @cached_property
    def full(self) -> FullHistory:
        return FullHistory(self.columns, self.window(len(self), len(self)))
