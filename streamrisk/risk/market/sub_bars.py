"""Prices within bars: at the fixings of the recent bars, and so far in the open one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.history import History


@dataclass(frozen=True)
class ClosedSubBars:
    """`prices` has fixings × symbols for each close. A price is NaN until the symbol's first in that bar.

    `closes` and `closing` are the times and prices of the table of closes. Symbols that came later have no column.
    """

    prices: Mapping[int, FloatArray] = field(default_factory=dict)
    closes: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))
    closing: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))


class OpenSubBars(NamedTuple):
    """The open bar's prices at earlier times, by symbol. NaN stands for the opening price."""

    fixings: tuple[FloatArray, ...] = ()
    settled: FloatArray = np.zeros(0)  # old enough that every leg of a hedge has had time to follow them


def widened(prices: FloatArray, symbols: int) -> FloatArray:
    """Adds empty columns for the symbols that are newer than these prices."""
    if prices.shape[-1] == symbols:
        return prices
    return np.concatenate([prices, np.full((*prices.shape[:-1], symbols - prices.shape[-1]), np.nan)], axis=-1)


def carried(prices: FloatArray) -> FloatArray:
    """Fills each gap with the price before it along the first axis."""
    filled = prices.copy()
    for row in range(1, len(filled)):
        np.copyto(filled[row], filled[row - 1], where=np.isnan(filled[row]))
    return filled


def checked_fixings(history: History, max_jumps: FloatArray | float) -> tuple[FloatArray, list[tuple[int, int]]]:
    """A history's prices at the fixings, carried forward within each bar, and without its bad prints.

    As in a feed, a bad print is a jump that the next price does not follow. `max_jumps` is by symbol. Also returns
    each bad print's bar and symbol.
    """
    assert history.fixings is not None
    fixings, found = history.fixings.transpose(1, 0, 2).copy(), np.zeros(history.prices.shape, bool)
    after = carried(np.concatenate([history.prices[None], fixings[::-1]]))[-2::-1]
    last = np.vstack([np.full((1, len(history.symbols)), np.nan), carried(history.prices)])[:-1]
    for prices, following in zip(fixings, after, strict=True):
        with np.errstate(invalid="ignore"):
            limit = max_jumps * np.abs(last)
            is_bad = (np.abs(prices - last) > limit) & (np.abs(following - last) <= limit)
            is_bad &= np.abs(following - last) < np.abs(following - prices)
        prices[is_bad], found = np.nan, found | is_bad
        np.copyto(last, prices, where=~np.isnan(prices))
    return carried(fixings).transpose(1, 0, 2), [(row, column) for row, column in np.argwhere(found).tolist()]
