"""The rolling window of returns, and the market prices at one point in time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.size_limits import MAX_MAGNITUDE
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.market.sub_bars import ClosedSubBars, OpenSubBars


@dataclass(frozen=True)
class Window:
    """Returns and price changes, each as bars × symbols, oldest first.

    Both tables are NaN before a symbol's first close. `returns` is also NaN where a price was not positive.
    """

    closes: IntArray
    returns: FloatArray
    changes: FloatArray

    @classmethod
    def between(cls, closes: IntArray, before: FloatArray, after: FloatArray) -> "Window":
        """Builds a window from each bar's previous and closing prices."""
        with np.errstate(all="ignore"):
            returns = np.where((before > 0) & (after > 0), after / before - 1, np.nan)
        return cls(closes, np.clip(returns, -1 + 1e-16, MAX_MAGNITUDE), after - before)

    def __len__(self) -> int:
        return len(self.closes)

    def __getitem__(self, bars: slice | BoolArray | IntArray) -> "Window":
        return Window(self.closes[bars], self.returns[bars], self.changes[bars])

    def __add__(self, later: "Window") -> "Window":
        return Window(
            np.concatenate([self.closes, later.closes]),
            np.concatenate([self.returns, later.returns]),
            np.concatenate([self.changes, later.changes]),
        )

    def widened(self, symbols: int) -> "Window":
        padding = np.full((len(self), symbols - self.returns.shape[1]), np.nan)
        return Window(self.closes, np.hstack([self.returns, padding]), np.hstack([self.changes, padding]))

    @cached_property
    def reached_zero(self) -> BoolArray:
        """For each symbol, whether one of its prices was zero or below."""
        return np.asarray((np.isnan(self.returns) > np.isnan(self.changes)).any(axis=0))

    def shocks(self, columns: IntArray, absolute: BoolArray) -> FloatArray:
        """Factors × bars: the changes of the absolute factors, and the returns of the others."""
        shocks = self.returns.T[columns]
        shocks[absolute] = self.changes.T[columns[absolute]]
        return np.ascontiguousarray(shocks)


@dataclass(frozen=True)
class Market:
    """The price arrays are indexed by `columns`, and hold NaN for a symbol that has no price."""

    columns: Mapping[str, int]
    prices: FloatArray
    opens: FloatArray  # the open bar's P&L is measured from these: the last close, or else a symbol's first price
    window: Window
    close: int  # the last close
    now: int = MIN_TIME  # contracts are valued at this time, or at `close` if that is later
    # By contract: what marks its model to its own price, now and at the last close. See `InstrumentKind.implied_range`.
    implied: Mapping[str, float] = field(default_factory=dict)
    opening_implied: Mapping[str, float] = field(default_factory=dict)
    # What has been paid in the open bar: dividends by share, which `opens` are net of, and coupons by unit held, in the
    # base currency.
    dividends: Mapping[str, float] = field(default_factory=dict)
    coupons: Mapping[str, float] = field(default_factory=dict)
    sub_bars: ClosedSubBars = field(default_factory=ClosedSubBars)
    open_bar: OpenSubBars | None = None  # None at a close, where `prices` are no move from `opens`

    @property
    def opens_with_dividends(self) -> FloatArray:
        """The opening prices of those who do not receive the dividends, such as the holders of options."""
        opens = self.opens.copy() if self.dividends else self.opens
        for symbol, amount in self.dividends.items():
            opens[self.columns[symbol]] += amount
        return opens

    def at_close(self, prices: FloatArray) -> "Market":
        """The market at the time of the last close, with these prices."""
        return replace(self, prices=prices, now=self.close, implied=self.opening_implied, coupons={}, open_bar=None)
