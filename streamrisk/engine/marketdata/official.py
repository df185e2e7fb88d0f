"""Official closes that are kept by symbol, outside the table of recent closes."""

from collections.abc import Callable, Collection, Sequence
from functools import reduce

import numpy as np

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.history import History
from streamrisk.model.records import Stored


class ClosesBySymbol:
    """`section` is where they are stored."""

    def __init__(self, section: str, stored: Stored, changes: ChangeSet) -> None:
        self._section, self._changes = section, changes
        self.series: dict[str, tuple[IntArray, FloatArray]] = {
            symbol: (np.frombuffer(saved, "<i8", len(saved) // 16), np.frombuffer(saved, "<f8", offset=len(saved) // 2))
            for symbol, saved in stored.get(section, {}).items()
        }

    def add(self, symbol: str, closes: IntArray, prices: FloatArray) -> None:
        """Each price replaces any earlier one for its close. NaN is no price."""
        if (known := ~np.isnan(prices)).any():
            old = self.series.get(symbol, (closes[:0], prices[:0]))
            closes, first = np.unique(np.concatenate([closes[known], old[0]]), return_index=True)
            self._put(symbol, closes, np.concatenate([prices[known], old[1]])[first])

    def keep(self, wanted: Callable[[str, IntArray], BoolArray]) -> None:
        for symbol, (closes, prices) in list(self.series.items()):
            if not (kept := wanted(symbol, closes)).all():
                self._put(symbol, closes[kept], prices[kept])

    def common_closes(self, symbols: Collection[str]) -> list[int]:
        """The closes at which every one of these symbols has a price."""
        if not symbols or any(symbol not in self.series for symbol in symbols):
            return []
        return [int(close) for close in reduce(np.intersect1d, (self.series[symbol][0] for symbol in symbols))]

    def at(self, closes: Sequence[int]) -> History:
        wanted, prices = np.array(closes, np.int64), np.full((len(closes), len(self.series)), np.nan)
        for column, (own, values) in enumerate(self.series.values()):
            places = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
            prices[:, column] = np.where(own[places] == wanted, values[places], np.nan)
        return History(wanted, tuple(self.series), prices)

    def _put(self, symbol: str, closes: IntArray, prices: FloatArray) -> None:
        self.series[symbol] = (closes, prices)
        if not len(closes):
            del self.series[symbol]
        self._changes.write(self._section, symbol, closes.tobytes() + prices.tobytes() or None)
