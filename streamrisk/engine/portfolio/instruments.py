"""The instruments that the engine knows. They are stored, so that every worker values a shard with the same terms."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from msgspec import json, structs

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.file_contents import rows_digest
from streamrisk.model.instruments import Instrument
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.instruments.registry import KINDS

# Maps an option to its strike as it was defined, and to the ratio by which splits have divided that strike since.
Splits = dict[str, tuple[float, float]]


class InstrumentRegister:
    """`quoted` are the symbols that have been given closes. `in_file` are the rows of the last instruments file."""

    def __init__(self, setup: Setup, stored: Stored, changes: ChangeSet) -> None:
        self._currency, self._changes, market = setup.settings.currency, changes, stored.get("market", {})
        self.splits = json.decode(market.get("splits", b"{}"), type=Splits)
        # By option: when its strike was defined, and the strike that it had before.
        self._strikes = json.decode(market.get("strikes", b"{}"), type=dict[str, tuple[int, float | None]])
        self.rows: dict[str, Instrument] = {}
        self.in_file = json.decode(market.get("instruments-file", b"{}"), type=dict[str, str])
        if "quoted" in market:
            self.quoted = json.decode(market["quoted"], type=set[str])
            self.rows = {
                s: json.decode(row, type=Instrument) for s, row in sorted(stored.get("instruments", {}).items())
            }
        else:
            # A new store, or one of format 1, which kept no instruments.
            self.set_quoted(setup.history.symbols)
            self.define(self.changed_in_file(setup.instruments))
            self.set_file(setup.instruments)

    def reference(self, more: Iterable[Instrument] = ()) -> ReferenceData:
        """With `more` rows as if they had been defined. Raises `InputError` if they do not fit the others."""
        rows = self.rows | {row.symbol: row for row in more}
        # An option whose strike has been changed since a split is taken as it is now written.
        ratios = {s: ratio for s, (strike, ratio) in self.splits.items() if s in rows and rows[s].strike == strike}
        return ReferenceData([rows[symbol] for symbol in sorted(rows)], self._currency, self.quoted, ratios)

    def changed_in_file(self, rows: Iterable[Instrument]) -> list[Instrument]:
        """The rows that differ from the last file's. For any other, a definition that was sent since stands."""
        changed = []
        for row in rows:
            known, filed = self.rows.get(row.symbol), self.in_file.get(row.symbol)
            if known and row.attributes and filed == rows_digest([structs.replace(row, attributes={})]):
                # Only the further columns are new, as they are to a store from before they were read.
                changed.append(structs.replace(known, attributes=row.attributes))
            elif not known or filed != rows_digest([row]):
                changed.append(row)
        return changed

    def set_file(self, rows: Iterable[Instrument]) -> None:
        self.in_file = {row.symbol: rows_digest([row]) for row in rows}
        self._changes.write("market", "instruments-file", json.encode(self.in_file, order="sorted"))

    def define(self, rows: Iterable[Instrument]) -> None:
        for row in rows:
            self.rows[row.symbol] = row
            self._changes.write("instruments", row.symbol, json.encode(row))

    def note_strikes(self, rows: Sequence[Instrument], now: int) -> None:
        """For use before these rows are defined."""
        old = {row.symbol: self.rows[row.symbol].strike if row.symbol in self.rows else None for row in rows}
        if new := {row.symbol: (now, old[row.symbol]) for row in rows if row.strike != old[row.symbol]}:
            self._strikes = {symbol: each for symbol, each in self._strikes.items() if symbol in self.rows} | new
            self._changes.write("market", "strikes", json.encode(self._strikes, order="sorted"))

    def remove(self, symbols: Iterable[str]) -> None:
        for symbol in symbols:
            del self.rows[symbol]
            self._changes.write("instruments", symbol, None)
            if self.splits.pop(symbol, None):
                self._save_splits()

    def set_quoted(self, symbols: Iterable[str]) -> None:
        self.quoted = set(symbols)
        self._changes.write("market", "quoted", json.encode(sorted(self.quoted)))

    def split_derivatives(self, symbol: str, ratio: float, time: int) -> list[str]:
        """Options are adjusted as an exchange adjusts them: there are more of them, at a lower strike.

        A strike stays if it was defined from `time` on, or has been changed by this ratio already.
        """
        rows = [row for row in self.rows.values() if KINDS[row.type].has_underlying and row.underlying == symbol]
        for row in rows:
            strike, so_far = self.splits.get(row.symbol, (0.0, 1.0))
            defined, earlier = self._strikes.pop(row.symbol, (MIN_TIME, None))
            if defined >= time or (earlier and math.isclose(earlier / ratio, row.strike or 0.0, rel_tol=0.005)):
                self._strikes[row.symbol] = (defined, None)
                continue
            self.splits[row.symbol] = (row.strike or 0.0, ratio * (so_far if strike == row.strike else 1.0))
            self._save_splits()
        self._changes.write("market", "strikes", json.encode(self._strikes, order="sorted"))
        return sorted(row.symbol for row in rows)

    def rename(self, old: str, new: str) -> None:
        """The new symbol takes the old one's terms unless it has its own, and other instruments refer to it instead."""
        if old in self.rows and new not in self.rows:
            self.define([structs.replace(self.rows[old], symbol=new)])
            self.splits.update({new: self.splits[old]} if old in self.splits else {})
            self._save_splits()
        for row in list(self.rows.values()):
            keys = ("proxy", "volatility_symbol", "yield_symbol", *["underlying"] * KINDS[row.type].has_underlying)
            names: dict[str, Any] = {key: "" if row.symbol == new else new for key in keys if getattr(row, key) == old}
            curve = tuple((years, new if symbol == old else symbol) for years, symbol in row.curve)
            if names or curve != row.curve:
                self.define([structs.replace(row, curve=curve, **names)])
        if old in self.quoted:
            self.set_quoted(self.quoted - {old} | {new})

    def _save_splits(self) -> None:
        self._changes.write("market", "splits", json.encode(self.splits, order="sorted"))
