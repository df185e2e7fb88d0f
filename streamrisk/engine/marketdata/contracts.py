"""What values the contracts beside the market's prices: the time, their implied levels, and what the bar has paid."""

from collections.abc import Collection, Mapping

from msgspec import Struct, json

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.records import Stored
from streamrisk.model.times import MIN_TIME


class OpenBar(Struct, omit_defaults=True):
    """`Market` describes the first three."""

    now: int = MIN_TIME
    dividends: dict[str, float] = {}
    coupons: dict[str, float] = {}
    unusable: dict[str, str] = {}  # by symbol: why its own price is not used


class ContractState:
    """Its dictionaries are replaced and never changed in place, because markets share them."""

    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes, self._saved = changes, stored.get("market", {}).get("contracts", b"{}")
        self.bar = json.decode(self._saved, type=OpenBar)
        levels = {
            s: json.decode(saved, type=tuple[float | None, float]) for s, saved in stored.get("implied", {}).items()
        }
        self.implied = {symbol: now for symbol, (_, now) in levels.items()}
        self.opening_implied = {symbol: opening for symbol, (opening, _) in levels.items() if opening is not None}
        self._unsaved: set[str] = set()

    def set_implied(self, levels: Mapping[str, float], opening: Mapping[str, float]) -> None:
        self.implied, self.opening_implied = self.implied | dict(levels), self.opening_implied | dict(opening)
        self._unsaved.update(levels, opening)

    def set_unusable(self, symbols: Collection[str], reasons: Mapping[str, str]) -> None:
        """Those of the `symbols` that have no reason are usable again."""
        self.bar.unusable = {s: why for s, why in self.bar.unusable.items() if s not in symbols} | dict(reasons)

    def forget(self, symbols: Collection[str]) -> None:
        self._unsaved.update(self.implied.keys() & symbols)
        self.implied = {s: level for s, level in self.implied.items() if s not in symbols}
        self.opening_implied = {s: level for s, level in self.opening_implied.items() if s not in symbols}
        self.set_unusable(symbols, {})

    def roll(self) -> None:
        self._unsaved.update(s for s, level in self.implied.items() if self.opening_implied.get(s) != level)
        self.opening_implied, self.bar = self.implied, OpenBar(unusable=self.bar.unusable)

    def save(self) -> None:
        for symbol in sorted(self._unsaved):
            levels = symbol in self.implied and json.encode([self.opening_implied.get(symbol), self.implied[symbol]])
            self._changes.write("implied", symbol, levels or None)
        self._unsaved.clear()
        if (encoded := json.encode(self.bar, order="sorted")) != self._saved:
            self._saved = encoded
            self._changes.write("market", "contracts", encoded)
