"""The recent closes of every symbol, with where each came from. The rolling window is the rows that count."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.records import Stored
from streamrisk.risk.market.history import FilledHistory
from streamrisk.risk.market.window import Window

# The source of a close. With `CARRIED`, the symbol had no price of its own in the bar, and keeps the one before.
CARRIED, TICK, OFFICIAL = range(3)


@dataclass(frozen=True)
class CloseTable:
    """Bars × symbols, oldest first. Prices are as they were traded, and returns allow for splits and dividends."""

    moves: Window  # each row's returns and changes since the row before
    prices: FloatArray
    sources: NDArray[np.int8]
    counted: BoolArray  # by row: False for the first close of all, and for one that follows a gap

    @classmethod
    def of(cls, history: FilledHistory, end: int, size: int) -> "CloseTable":
        """The last rows of `history` before row `end`, enough for a window of `size`."""
        rows = slice(max(0, end - size - 2), end)
        prices = history.prices[rows]
        before = np.vstack([np.full((1, len(history.symbols)), np.nan), prices])[:-1]
        sources = np.where(history.is_own[rows], OFFICIAL, CARRIED).astype(np.int8)
        return cls(Window.between(history.closes[rows], before, prices), prices, sources, np.arange(len(prices)) > 0)

    @classmethod
    def restored(cls, stored: Stored, last: FloatArray) -> "CloseTable":
        """`last` has the prices at the last close."""
        window, rows = stored.get("window", {}), stored.get("closes", {})
        closes = sorted({*map(int, window), *map(int, rows)})
        returns, changes, prices = np.full((3, len(closes), len(last)), np.nan)
        sources = np.zeros(prices.shape, np.int8)
        for row, close in enumerate(map(str, closes)):
            if close in window:
                moves = np.frombuffer(window[close]).reshape(2, -1)
                returns[row, : moves.shape[1]], changes[row, : moves.shape[1]] = moves
            if close in rows:
                width = len(rows[close]) // 9
                prices[row, :width] = np.frombuffer(rows[close], count=width)
                sources[row, :width] = np.frombuffer(rows[close], np.int8, offset=8 * width)
        if not rows:
            _recover_prices(returns, changes, last, prices, sources)
        counted = np.array([str(close) in window for close in closes], bool)
        return cls(Window(np.array(closes, np.int64), returns, changes), prices, sources, counted)

    def __len__(self) -> int:
        return len(self.counted)

    @property
    def closes(self) -> IntArray:
        return self.moves.closes

    def __getitem__(self, rows: slice | IntArray) -> "CloseTable":
        return CloseTable(self.moves[rows], self.prices[rows], self.sources[rows], self.counted[rows])

    def __add__(self, later: "CloseTable") -> "CloseTable":
        prices, sources = np.concatenate([self.prices, later.prices]), np.concatenate([self.sources, later.sources])
        return CloseTable(self.moves + later.moves, prices, sources, np.concatenate([self.counted, later.counted]))

    def copy(self) -> "CloseTable":
        """A table whose arrays may be changed, since no view shares them yet."""
        return self[np.arange(len(self))]

    def with_columns(self, columns: IntArray) -> "CloseTable":
        """Takes these columns, where −1 stands for a new and empty one."""

        def taken(table: NDArray[Any], blank: float) -> NDArray[Any]:
            return np.hstack([table, np.full((len(self), 1), blank, table.dtype)]).take(columns, axis=1)

        moves = Window(self.closes, taken(self.moves.returns, np.nan), taken(self.moves.changes, np.nan))
        return CloseTable(moves, taken(self.prices, np.nan), taken(self.sources, CARRIED), self.counted)

    def trimmed(self, bars: int) -> "CloseTable":
        """Keeps the last `bars` rows that count and the row before them, but never more than twice as many rows."""
        counted = np.flatnonzero(self.counted)
        return self[max(counted[-bars] - 1 if len(counted) >= bars else 0, len(self) - 2 * bars - 1, 0) :]

    def bars(self) -> Window:
        return self.moves[1:] if self.counted[1:].all() and not self.counted[:1].any() else self.moves[self.counted]

    def write_row(self, row: int, changes: ChangeSet) -> None:
        close, moves = str(self.closes[row]), self.moves
        changes.write("closes", close, self.prices[row].tobytes() + self.sources[row].tobytes())
        changes.write(
            "window", close, moves.returns[row].tobytes() + moves.changes[row].tobytes() if self.counted[row] else None
        )


def _recover_prices(
    returns: FloatArray, changes: FloatArray, last: FloatArray, prices: FloatArray, sources: NDArray[np.int8]
) -> None:
    """Fills in the prices of a store of format 1, which kept only each bar's return and change."""
    for row in reversed(range(len(prices))):
        with np.errstate(all="ignore"):
            prices[row] = np.where(np.abs(returns[row]) > 1e-6, changes[row] / returns[row] + changes[row], last)
        sources[row] = np.where(np.nan_to_num(changes[row]) != 0, TICK, CARRIED)
        last = prices[row] - np.nan_to_num(changes[row])
