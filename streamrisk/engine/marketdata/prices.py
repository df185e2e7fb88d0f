"""The market's prices and the rolling window, as the engine keeps and stores them."""

import math
from collections.abc import Collection, Iterable
from itertools import compress, product

import numpy as np
from msgspec import json
from numpy.typing import NDArray

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.marketdata.close_table import CloseTable
from streamrisk.engine.marketdata.contracts import ContractState
from streamrisk.engine.marketdata.official import ClosesBySymbol
from streamrisk.engine.marketdata.sub_bar_prices import SubBarPrices
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.records import Stored
from streamrisk.model.sub_bars import BARS_WITH_SUB_BARS
from streamrisk.model.times import MIN_TIME, NEVER
from streamrisk.risk.market.history import FilledHistory
from streamrisk.risk.market.sub_bars import ClosedSubBars
from streamrisk.risk.market.window import Market, Window


class MarketPrices:
    """Arrays are by `columns`. `bars` holds one bar more than the window, to explain the last roll.

    `closes` are the prices at the last close, adjusted for the splits and dividends since. `opens` are what the open
    bar's P&L counts from: the same, except for a symbol that had no close, or whose close was before a gap.
    """

    def __init__(self, history: FilledHistory, rows: int, size: int, stored: Stored, changes: ChangeSet) -> None:
        """Restores what is `stored`, or else starts at the close of the history's first `rows` rows."""
        self._size, self._changes, saved = size, changes, stored.get("market", {})
        self.contracts = ContractState(stored, changes)
        self.sub_bars = SubBarPrices(stored, changes)
        # Official closes for bars that are not in the table yet.
        self.waiting = ClosesBySymbol("waiting-closes", stored, changes)
        # The closes of those bars that a history has, each with the close of the history's row before it.
        self.history_bars = json.decode(saved.get("history-bars", b"{}"), type=dict[int, int])
        # After a gap, these symbols' next prices are where their P&L starts again.
        self.unopened = json.decode(saved.get("unopened", b"[]"), type=set[str])
        self.follows_gap = saved.get("gap") == b"1"
        self._saved_rows = {*map(int, stored.get("window", {})), *map(int, stored.get("closes", {}))}
        self._unsaved_rows: set[int] = set()
        if saved:
            self.columns = {symbol: column for column, symbol in enumerate(json.decode(saved["symbols"]))}
            self.close = int(saved["close"])
            self.closes, self.opens = np.frombuffer(saved["closes"]).reshape(2, -1).copy()
            self.last = self.opens.copy()
            self.set_table(CloseTable.restored(stored, self.closes), rewrite="closes" not in stored)
        else:
            self.columns = dict(history.columns)
            self.close = int(history.closes[rows - 1]) if rows else MIN_TIME
            self.last = history.prices[rows - 1].copy() if rows else np.full(len(self.columns), np.nan)
            self.closes, self.opens = self.last.copy(), self.last.copy()
            self.set_table(CloseTable.of(history, rows, size))
            kept = self.table.closes[self.table.closes >= self.oldest_with_sub_bars].tolist()
            self.sub_bars.add({close: history.fixings[close] for close in kept if close in history.fixings})

    @property
    def oldest_with_sub_bars(self) -> int:
        """Sub-bars are kept from this close on: one more than are used, to explain the last roll."""
        count = min(BARS_WITH_SUB_BARS, self._size) + 1
        return int(self.bars.closes[-count]) if len(self.bars) >= count else MIN_TIME

    def set_table(
        self, table: CloseTable, changed: Iterable[int] = (), *, rewrite: bool = False, trim: bool = True
    ) -> None:
        """`changed` are the closes of stored rows that are no longer as they were."""
        self.table = table.trimmed(self._size + 1) if trim else table
        self.bars = self.table.bars()[-self._size - 1 :]
        self.window = self.bars[-self._size :]
        if trim:
            self.sub_bars.keep_from(self.oldest_with_sub_bars)
        self._unsaved_rows.update(self.table.closes.tolist() if rewrite else changed)
        self.is_unsaved = True

    def track(self, symbols: Iterable[str]) -> None:
        if new := [symbol for symbol in dict.fromkeys(symbols) if symbol not in self.columns]:
            self._set_columns([*self.columns, *new], rewrite=False)

    def forget(self, symbols: Collection[str]) -> None:
        """The other symbols move to new columns."""
        self.unopened.difference_update(symbols)
        self.contracts.forget(symbols)
        self.contracts.bar.dividends = {s: paid for s, paid in self.contracts.bar.dividends.items() if s not in symbols}
        self.waiting.keep(lambda symbol, closes: np.full(len(closes), symbol not in symbols))
        self._set_columns([symbol for symbol in self.columns if symbol not in symbols], rewrite=True)

    def _set_columns(self, symbols: list[str], *, rewrite: bool) -> None:
        old = np.array([self.columns.get(symbol, -1) for symbol in symbols], np.int64)
        if rewrite:
            self.sub_bars.take_columns(old, len(self.columns))
        self.columns = {symbol: column for column, symbol in enumerate(symbols)}
        self.last, self.closes, self.opens = (
            np.append(each, np.nan)[old] for each in (self.last, self.closes, self.opens)
        )
        self.set_table(self.table.with_columns(old), rewrite=rewrite)

    def open_at(self, symbol: str, price: float) -> None:
        """Gives a symbol that has nothing for its P&L to count from this price, and a last price if it has none."""
        column = self.columns[symbol]
        if np.isnan(self.opens[column]) or symbol in self.unopened:
            self.unopened.discard(symbol)
            self.opens[column], self.is_unsaved = price, True
        if np.isnan(self.last[column]):
            self.last[column] = price

    def set_gap(self, is_gap: bool, ticked: BoolArray | bool = False) -> None:
        """Says whether the open bar follows a gap. `ticked` are the symbols that have had a price in it."""
        if is_gap:
            self.opens = np.where(ticked, self.last, self.opens)
            self.unopened = set(compress(self.columns, ~np.isnan(self.opens) & ~np.asarray(ticked)))
        else:
            self.opens, self.unopened = np.where(np.isnan(self.closes), self.opens, self.closes), set()
        self.follows_gap, self.is_unsaved = is_gap, True

    def adjust_close(self, symbol: str, ratio: float, dividend: float, *, absolute: bool) -> None:
        """For a split or dividend in the open bar. A split leaves returns as they are, but not `absolute` shocks."""
        column, bar = self.columns[symbol], self.contracts.bar
        if paid := bar.dividends.get(symbol, 0.0) / ratio + dividend:
            bar.dividends = bar.dividends | {symbol: paid}
        for prices in (self.closes, self.opens):
            prices[column] = prices[column] / ratio - dividend
        if ratio != 1 and absolute:
            table = self.table.copy()
            table.moves.changes[:, column] /= ratio
            self.set_table(table, rewrite=True)
            self.sub_bars.drop(column)
        self.is_unsaved = True

    def ready_bars(self, held: Collection[str]) -> list[int]:
        """The closes of the waiting bars that a history has, or that have a price for every `held` factor."""
        return sorted({*self.history_bars, *self.waiting.common_closes(held)})

    def take_official(self, close: int) -> BoolArray:
        """Sets the last prices to the official closes that wait for this bar, and returns which symbols had one."""
        official, found = self.waiting.at([close]), np.zeros(len(self.columns), bool)
        for symbol, price in zip(official.symbols, official.prices[0].tolist(), strict=True):
            if not math.isnan(price):
                self.open_at(symbol, price)
                column = self.columns[symbol]
                self.sub_bars.follow_official(column, float(self.opens[column]), float(self.last[column]), price)
                self.last[column], found[column] = price, True
        self.drop_waiting([close])
        return found

    def drop_waiting(self, closes: Collection[int]) -> None:
        """Drops the waiting closes of these bars, and those that are too old for a full window."""
        oldest = self.table.closes[0] if len(self.bars) > self._size else MIN_TIME
        self.waiting.keep(lambda _, own: (own >= oldest) & ~np.isin(own, list(closes)))
        self.history_bars = {close: before for close, before in self.history_bars.items() if close not in closes}
        self.is_unsaved = True

    def roll(self, close: int, sources: NDArray[np.int8], unknown: BoolArray | bool = False) -> None:
        """The `unknown` symbols get no return, where a price that stands would give a return of zero."""
        before = np.where(np.isnan(self.closes), np.nan, self.opens)
        moves = Window.between(np.array([close]), before[None], np.where(unknown, np.nan, self.last)[None])
        counts = not (self.follows_gap or np.isnan(self.closes).all())
        self.sub_bars.roll(close)
        self.set_table(self.table + CloseTable(moves, self.last[None], sources[None], np.array([counts])))
        self.close, self.closes, self.opens, self.follows_gap = close, self.last.copy(), self.last.copy(), False
        self.contracts.roll()

    def market(self, prices: FloatArray | None = None) -> Market:
        """A copy that does not change when these prices do."""
        prices, contracts, bar = self.last if prices is None else prices, self.contracts, self.contracts.bar
        return Market(
            *(self.columns, prices.copy(), self.opens.copy(), self.window, self.close),
            *(self.now, contracts.implied, contracts.opening_implied, bar.dividends, bar.coupons),
            ClosedSubBars(self.sub_bars.closed, self.table.closes, self.table.prices),
            self.sub_bars.open_bar(),
        )

    @property
    def now(self) -> int:
        """The time at which contracts are valued."""
        return max(self.contracts.bar.now, self.close)

    def settlement_price(self, symbol: str, time: int) -> float:
        """The price up to which a margined position had been settled by this time. `NEVER` stands for the present."""
        if (column := self.columns.get(symbol)) is None:
            return math.nan
        if time < self.close:
            closes = self.table.prices[
                max(0, int(np.searchsorted(self.table.closes, time, side="right")) - 1) :, column
            ]
            if len(known := closes[~np.isnan(closes)]):
                return float(known[0])
        opening = self.opens[column] if time == NEVER or np.isnan(self.closes[column]) else self.closes[column]
        return float(opening) + self.contracts.bar.dividends.get(symbol, 0.0)

    def save(self) -> None:
        """The last prices are saved by `TickQuality`."""
        self.contracts.save()
        self.sub_bars.save()
        if not self.is_unsaved:
            return
        changes, closes = self._changes, self.table.closes.tolist()
        changes.write("market", "symbols", json.encode(list(self.columns)))
        changes.write("market", "close", b"%d" % self.close)
        changes.write("market", "closes", self.closes.tobytes() + self.opens.tobytes())
        changes.write("market", "history-bars", json.encode(dict(sorted(self.history_bars.items()))))
        changes.write("market", "unopened", json.encode(sorted(self.unopened)))
        changes.write("market", "gap", b"%d" % self.follows_gap)
        for close, section in product(self._saved_rows.difference(closes), ("window", "closes")):
            changes.write(section, str(close), None)
        for row, close in enumerate(closes):
            if close in self._unsaved_rows or close not in self._saved_rows:
                self.table.write_row(row, changes)
        self._saved_rows, self._unsaved_rows, self.is_unsaved = set(closes), set(), False
