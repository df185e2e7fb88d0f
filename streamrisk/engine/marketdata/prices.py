"""Prices and the rolling window, as the engine keeps and stores them."""

from collections.abc import Iterable

import numpy as np
from msgspec import json

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.records import Stored
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.market.history import FilledHistory
from streamrisk.risk.market.window import Market, Window


class MarketPrices:
    """Symbols are only ever added. `bars` holds one bar more than the window, to explain the last roll."""

    def __init__(self, history: FilledHistory, rows: int, size: int) -> None:
        """Starts from the close of the last of the history's first `rows` rows."""
        self._size = size
        self.columns = dict(history.columns)
        self.close = int(history.closes[rows - 1]) if rows else MIN_TIME
        self.last = history.prices[rows - 1].copy() if rows else np.full(len(self.columns), np.nan)
        self.closes, self.opens = self.last.copy(), self.last.copy()
        self._set_bars(history.window(rows, size + 1))
        self._saved_bars: set[int] = set()
        self._rewrite = self._unsaved = True

    @classmethod
    def restored(cls, stored: Stored, history: FilledHistory, size: int) -> "MarketPrices":
        """Stored values take precedence. The history only fills in what the store lacks: new symbols and older bars."""
        self, saved = cls(history, 0, size), stored["market"]
        self.columns = {symbol: column for column, symbol in enumerate(json.decode(saved["symbols"]))}
        self.close = int(saved["close"])
        self.closes, self.opens = np.frombuffer(saved["closes"]).reshape(2, -1).copy()
        self.last = self.closes.copy()
        rows = sorted(
            (int(close), np.frombuffer(row).reshape(2, -1)) for close, row in stored.get("window", {}).items()
        )
        tables = np.full((2, len(rows), len(self.columns)), np.nan)
        for place, (_, row) in enumerate(rows):
            tables[:, place, : row.shape[1]] = row
        self._set_bars(Window(np.array([close for close, _ in rows], np.int64), *tables))
        self._saved_bars, self._rewrite = {close for close, _ in rows}, False
        if self.close == MIN_TIME and len(history):
            # The engine was stopped before its first close, and has now been given a history.
            self.close, self.opens = int(history.closes[-1]), self.closes.copy()
        self.track(history.symbols)
        self._fill_from(history)
        return self

    def _fill_from(self, history: FilledHistory) -> None:
        end = int(np.searchsorted(history.closes, self.close, side="right"))
        if not end:
            return
        places = [self.columns[symbol] for symbol in history.symbols]
        for prices in (self.closes, self.opens, self.last):
            prices[places] = np.where(np.isnan(prices[places]), history.prices[end - 1], prices[places])
        known, bars = history.window(end, 2 * self._size + 2), self.bars
        older = known.closes[known.closes < (bars.closes[0] if len(bars) else self.close + 1)]
        blank = np.full((len(older), len(self.columns)), np.nan)
        bars = (Window(older, blank, blank) + bars)[-self._size - 1 :]
        _, here, there = np.intersect1d(bars.closes, known.closes, return_indices=True)
        cells = np.ix_(here, np.array(places))
        lacking = np.isnan(bars.changes[cells]) & ~np.isnan(known.changes[there])
        for table, source in ((bars.returns, known.returns), (bars.changes, known.changes)):
            table[cells] = np.where(lacking, source[there], table[cells])
        self._set_bars(bars)
        self._rewrite = bool(lacking.any())

    def _set_bars(self, bars: Window) -> None:
        self.bars = bars[-self._size - 1 :]
        self.window = self.bars[-self._size :]

    def track(self, symbols: Iterable[str]) -> None:
        new = [symbol for symbol in dict.fromkeys(symbols) if symbol not in self.columns]
        if new:
            self.columns = self.columns | {symbol: len(self.columns) + place for place, symbol in enumerate(new)}
            blank = np.full(len(new), np.nan)
            self.last, self.closes, self.opens = (np.append(old, blank) for old in (self.last, self.closes, self.opens))
            self._set_bars(self.bars.widened(len(self.columns)))
            self._unsaved = True

    def open_at(self, column: int, price: float) -> None:
        """Sets the price from which a symbol's P&L is measured, unless it already has one."""
        if np.isnan(self.opens[column]):
            self.opens[column], self._unsaved = price, True

    def adjust_close(self, column: int, ratio: float, dividend: float, *, absolute: bool) -> None:
        """Adjusts the last close for a split or a dividend. A split rescales `absolute` shocks, but not returns."""
        for prices in (self.closes, self.opens):
            prices[column] = prices[column] / ratio - dividend
        if ratio != 1 and absolute:
            changes = self.bars.changes.copy()
            changes[:, column] /= ratio
            self._set_bars(Window(self.bars.closes, self.bars.returns, changes))
            self._rewrite = True
        self._unsaved = True

    def roll(self, close: int, unknown: BoolArray | bool = False) -> None:
        """Closes the bar. The `unknown` symbols get a gap, since their unchanged price would give a return of zero."""
        if not np.isnan(self.closes).all():
            after = np.where(unknown, np.nan, self.last)
            self._set_bars(self.bars + Window.between(np.array([close]), self.closes[None], after[None]))
        self.close, self.closes, self.opens = close, self.last.copy(), self.last.copy()
        self._unsaved = True

    def market(self, prices: FloatArray | None = None) -> Market:
        """A copy of the market that later updates do not affect. `prices` replaces the last prices if it is given."""
        return Market(
            self.columns, (self.last if prices is None else prices).copy(), self.opens.copy(), self.window, self.close
        )

    def save(self, changes: ChangeSet) -> None:
        """Saves the closes and the window. The last prices are saved by `TickQuality`."""
        if not self._unsaved:
            return
        changes.write("market", "symbols", json.encode(list(self.columns)))
        changes.write("market", "close", b"%d" % self.close)
        changes.write("market", "closes", self.closes.tobytes() + self.opens.tobytes())
        closes = self.bars.closes.tolist()
        for close in self._saved_bars.difference(closes):
            changes.write("window", str(close), None)
        for row, close in enumerate(closes):
            if self._rewrite or close not in self._saved_bars:
                changes.write("window", str(close), self.bars.returns[row].tobytes() + self.bars.changes[row].tobytes())
        self._saved_bars, self._rewrite, self._unsaved = set(closes), False, False
