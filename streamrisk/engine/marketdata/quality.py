"""Tracks each symbol's last tick, and detects price jumps and stale prices."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from msgspec import Struct, json

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.marketdata.markets import FactorMarkets
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.marketdata.tick_filter import SYMBOL
from streamrisk.model.arrays import BoolArray, IntArray
from streamrisk.model.market_hours import MarketHours
from streamrisk.model.records import DeadLetter, Rejection, Stored
from streamrisk.model.results import SourceStatus
from streamrisk.model.size_limits import MAX_MAGNITUDE
from streamrisk.model.times import MIN_TIME, NEVER, duration, iso
from streamrisk.risk.instruments.kind import quote_unit

_SAVED = np.dtype([("last", "<f8"), ("last_time", "<i8"), ("late_time", "<i8")])
_SYMBOLS_PER_FIELD = 64
# How many times prices are checked for staleness in each period of `stale_after`.
_STALENESS_CHECKS = 10
_UNFED_AFTER_BARS = 20


class Tick(NamedTuple):
    time: int
    symbol: str
    price: float

    def set_aside(self, reason: Rejection, detail: str) -> DeadLetter:
        price = self.price if math.isfinite(self.price) else str(self.price)
        payload = json.encode({"timestamp": iso(self.time), "symbol": self.symbol, "price": price})
        return DeadLetter(reason=reason, detail=detail, payload=payload.decode())


class SuspectPrices(Struct):
    jumps: dict[str, Tick] = {}  # the ticks that jumped and are held back until another confirms them
    alerted: list[str] = []  # the symbols in `jumps` that raised an alert, because a position depended on them
    stale: set[str] = set()
    sources: dict[str, SourceStatus] = {}


def _distance(a: float, b: float, *others: float) -> float:
    return abs(math.log(a) - math.log(b)) if min(a, b, *others) > 0 else abs(a - b)


def _is_jump(old: float, new: float, limit: float) -> bool:
    return abs(new - old) > limit * abs(old)


def stored_tick_times(symbols: Sequence[str], fields: Mapping[bytes, bytes]) -> dict[str, int]:
    """The time of each symbol's last tick, from a shard's symbols and the fields of its section "prices"."""
    return {
        symbol: time
        for start, value in fields.items()
        for symbol, time in zip(symbols[int(start) :], np.frombuffer(value, _SAVED)["last_time"].tolist(), strict=False)
        if time > MIN_TIME
    }


class TickQuality:
    def __init__(
        self, context: EngineContext, prices: MarketPrices, suspects: SuspectPrices, stored: Stored, changes: ChangeSet
    ) -> None:
        self._context, self._prices, self._changes, self.suspects = context, prices, changes, suspects
        feed = context.settings.feed
        # A move of exactly the limit passes, however it rounds.
        self._max_jump, self._stale_after = feed.max_jump * (1 + 1e-12), duration(feed.stale_after)
        self._step = self._stale_after // _STALENESS_CHECKS or 1
        self.symbols = np.zeros(0, SYMBOL)
        self._held = np.zeros(0, bool)
        self._kinds = np.zeros((0, 3), bool)  # columns: declared absolute, shock undeclared, may turn negative
        self.names: list[str] = []
        self._markets = FactorMarkets(context.settings.clock, context.reference)
        self._held_by_market: dict[MarketHours, IntArray] = {}
        self.follow_columns(context)
        for field, value in stored.get("prices", {}).items():
            saved = np.frombuffer(value, _SAVED)
            span = slice(int(field), int(field) + len(saved))
            prices.last[span] = np.where(saved["last_time"] > prices.close, saved["last"], prices.last[span])
            self.symbols["last_time"][span], self.symbols["late_time"][span] = saved["last_time"], saved["late_time"]

    def follow_columns(self, context: EngineContext) -> None:
        """Catches up with symbols that were added or forgotten, and with changed reference data."""
        names, reference = list(self._prices.columns), context.reference
        if names == self.names and reference is self._context.reference:
            return
        places = {name: place for place, name in enumerate(self.names)}
        blank = np.zeros(1, SYMBOL)
        blank["last_time"], blank["late_time"], blank["action_time"] = MIN_TIME, NEVER, NEVER
        old = np.array([places.get(name, -1) for name in names], np.int64)
        self.symbols, self._held = np.concatenate([self.symbols, blank])[old], np.append(self._held, False)[old]
        if names[: len(self.names)] != self.names:
            self.symbols["unsaved"] = 1
            for start in range(0, len(self.names), _SYMBOLS_PER_FIELD):
                self._changes.write("prices", str(start), None)
        self._context, self.names = context, names
        self._markets = FactorMarkets(context.settings.clock, reference)
        self._group_by_market()
        # Rates have no jump check. One beyond 100% is in the wrong unit, or is a code for "no value".
        self.symbols["max_abs_price"] = [
            1 / quote_unit(reference.quoted_for(s)) if reference.role(s) == "rate" else MAX_MAGNITUDE for s in names
        ]
        kinds = [
            (reference.shock(s) == "absolute", not reference.shock(s), reference.kind(s).may_turn_negative)
            for s in names
        ]
        self._kinds = np.array(kinds, bool).reshape(-1, 3)

    def _group_by_market(self) -> None:
        groups: dict[MarketHours, list[int]] = {}
        for column in np.flatnonzero(self._held).tolist():
            groups.setdefault(self._markets[self.names[column]], []).append(column)
        self._held_by_market = {market: np.array(columns) for market, columns in groups.items()}

    def set_held_factors(self, held: Collection[str], in_file: Collection[str], now: int) -> None:
        """Sets up each symbol's checks for the factors that are now held.

        Only `held` factors can go stale and raise alerts. A bar adds a return only if it has a tick of one of them, or
        of a factor `in_file`, which the positions file needs.
        """
        prices = self._prices
        symbols, columns = self.symbols, prices.columns
        declared, undeclared, may_turn_negative = self._kinds.T
        stays_absolute = declared | (undeclared & prices.window.reached_zero)
        absolute = stays_absolute | (undeclared & (prices.last <= 0))
        symbols["max_jump"] = np.where(absolute, np.inf, self._max_jump)
        symbols["min_price"] = np.where(absolute | (undeclared & may_turn_negative), -np.inf, 1 / MAX_MAGNITUDE)
        symbols["check_sign"] = undeclared & ~stays_absolute
        self._held = np.zeros(len(symbols), bool)
        self._held[[columns[factor] for factor in held]] = True
        self._group_by_market()
        symbols["makes_bar"] = self._held | (not held and not in_file)
        symbols["makes_bar"][[columns[factor] for factor in in_file]] = True
        for symbol in sorted(symbol for symbol in self.suspects.stale if not self._held[columns[symbol]]):
            self.end_stale(symbol, now, "is no longer held")
        symbols["needs_check"] = np.isnan(prices.last)
        symbols["needs_check"][[columns[symbol] for symbol in (*self.suspects.jumps, *prices.unopened)]] = True
        symbols["stale"][[columns[symbol] for symbol in self.suspects.stale]] = True

    def confirmed_by(self, tick: Tick) -> Tick | None:
        """Releases and returns the symbol's held tick if this tick confirms the jump.

        To confirm it, this tick must be nearer to the held price than to the old one, and must either be a jump from
        the old price too or not be a jump from the held one. An exact duplicate of the held tick confirms nothing.
        """
        held = self.suspects.jumps.get(tick.symbol)
        if held is None or held == tick:
            return None
        column = self._prices.columns[tick.symbol]
        last, limit = float(self._prices.last[column]), float(self.symbols["max_jump"][column])
        nearer = _distance(tick.price, held.price, last) < _distance(tick.price, last, held.price)
        if not (nearer and (_is_jump(last, tick.price, limit) or not _is_jump(held.price, tick.price, limit))):
            return None
        self._end_jump(tick, f"the move to {held.price:g} was confirmed")
        return held

    def check_jump(self, tick: Tick) -> tuple[Tick | None, bool]:
        """Returns the held tick that this one confirms, if any, and whether this one needs no further check."""
        column = self._prices.columns[tick.symbol]
        symbol, last = self.symbols[column], float(self._prices.last[column])
        if tick == self.suspects.jumps.get(tick.symbol):
            self._changes.set_aside([tick.set_aside("jump", "It only repeats a jump that waits for confirmation.")])
            return None, False
        symbol["needs_check"] = 0
        if held := self.confirmed_by(tick):
            return held, _distance(tick.price, held.price, last) <= _distance(held.price, last, tick.price)
        if held := self.suspects.jumps.get(tick.symbol):
            self._changes.set_aside(
                [held.set_aside("jump", f"It jumped from {last:g}, and the next tick did not follow.")]
            )
            self._end_jump(tick, f"the move to {held.price:g} was not confirmed, and is set aside")
        jumps = _is_jump(last, tick.price, float(symbol["max_jump"]))
        if jumps:
            self.suspects.jumps[tick.symbol], symbol["needs_check"] = tick, 1
            if self._held[column]:
                self.suspects.alerted.append(tick.symbol)
                message = f"{tick.symbol} jumped from {last:g} to {tick.price:g}. It is held until a tick confirms it."
                self._changes.data_alert("jump", "warning", tick.symbol, tick.time, message)
        return None, not jumps

    def _end_jump(self, tick: Tick, how: str) -> None:
        del self.suspects.jumps[tick.symbol]
        self.symbols["needs_check"][self._prices.columns[tick.symbol]] = 0
        if tick.symbol in self.suspects.alerted:
            self.suspects.alerted.remove(tick.symbol)
            self._changes.data_alert("jump", "resolved", tick.symbol, tick.time, f"{tick.symbol}: {how}.")

    def end_stale(self, symbol: str, at: int, how: str = "is ticking again") -> None:
        self.symbols["stale"][self._prices.columns[symbol]] = 0
        self.suspects.stale.remove(symbol)
        self._changes.data_alert("stale", "resolved", symbol, at, f"{symbol} {how}.")

    def check_staleness(self, now: int, began: int) -> int:
        """Raises the stale-price alerts that are due, and returns the earliest time at which another can be."""
        if not self._stale_after or began == NEVER:
            return NEVER
        return min((self._check_market(*each, now, began) for each in self._held_by_market.items()), default=NEVER)

    def _check_market(self, market: MarketHours, columns: IntArray, now: int, began: int) -> int:
        opens, closes = market.hours_from(now)
        last_times = self.symbols["last_time"][columns]
        due = np.maximum(last_times, self._watched_since(opens, closes, began)) + self._stale_after
        watched = self.symbols["stale"][columns] == 0
        is_overdue = watched & (due <= now - now % self._step) & (opens <= now)
        # A holiday that is only presumed does not hold for a symbol that has traded on it.
        if (is_silent := is_overdue & (last_times < opens)).any() and market.is_presumed_holiday(closes):
            is_overdue &= ~is_silent
            due[is_silent] = closes
        for column, at in zip(columns[is_overdue].tolist(), due[is_overdue].tolist(), strict=True):
            symbol = self.names[column]
            self.suspects.stale.add(symbol)
            self.symbols["stale"][column] = 1
            message = f"{symbol} has had no price for {self._context.settings.feed.stale_after} of trading hours."
            self._changes.data_alert("stale", "warning", symbol, at, message)
        first = int(due[watched & ~is_overdue].min(initial=NEVER))
        return max(now + 1, opens, min(NEVER, first + -first % self._step))

    def _watched_since(self, opens: int, closes: int, began: int) -> int:
        return max(opens, began) if self._stale_after < closes - opens else began

    def is_overdue(self, symbol: str, now: int, began: int) -> bool:
        """Whether a symbol that nobody holds would be stale if somebody did."""
        column = self._prices.columns[symbol]
        if not self._stale_after or began == NEVER or column >= len(self.symbols) or self._held[column]:
            return False
        market, last = self._markets[symbol], int(self.symbols["last_time"][column])
        opens, closes = market.hours_from(now)
        is_late = opens <= now and max(last, self._watched_since(opens, closes, began)) + self._stale_after <= now
        return is_late and not (last < opens and market.is_presumed_holiday(closes))

    def is_gap(self, after: int, close: int) -> bool:
        """As `Calendar.is_gap`, except that no price is missing from a bar for which every market was shut."""
        markets = self._markets.of(compress(self.names, self.symbols["makes_bar"]))
        return self._context.calendar.is_gap(after, close) and (
            not markets or any(market.trades_in_gap(after, close) for market in markets)
        )

    def has_ticked_since(self, symbol: str, at: int) -> bool:
        """Whether the symbol's last price is stamped at or after `at`, and belongs to the open bar."""
        stamp = self.symbols["last_time"][self._prices.columns[symbol]]
        return bool(stamp >= at and stamp > self._prices.close)

    def ticked(self) -> BoolArray:
        """By symbol, whether it has had a tick since the last close."""
        return np.asarray(self.symbols["last_time"] > self._prices.close)

    def quoted_at(self, symbol: str) -> int:
        """The time of the symbol's last price."""
        column = self._prices.columns.get(symbol, len(self.symbols))
        return max(
            self._prices.close, int(self.symbols["last_time"][column]) if column < len(self.symbols) else MIN_TIME
        )

    def held_factors(self) -> list[str]:
        return [self.names[column] for column in np.flatnonzero(self._held).tolist()]

    def set_last(self, symbol: str, price: float, time: int) -> None:
        """Sets a last price that is not from a tick. A jump that was held back no longer matters."""
        column = self._prices.columns[symbol]
        self._prices.last[column], self.symbols["last_time"][column], self.symbols["unsaved"][column] = price, time, 1
        if symbol in self.suspects.jumps:
            self._end_jump(Tick(time, symbol, price), "its price has been set by a corporate action")

    def mark_unsaved(self, symbol: str) -> None:
        """Call this when something other than a tick has changed the symbol's last price."""
        self.symbols["unsaved"][self._prices.columns[symbol]] = 1

    def forget_times(self) -> None:
        self.symbols["last_time"], self.symbols["late_time"], self.symbols["unsaved"] = MIN_TIME, NEVER, 1

    def unfed(self) -> BoolArray:
        """The symbols that nobody holds and that the feed does not seem to carry."""
        closes = self._prices.window.closes
        since = closes[-_UNFED_AFTER_BARS:][0] if len(closes) else MIN_TIME
        return np.asarray((self.symbols["makes_bar"] == 0) & (self.symbols["last_time"] <= since))

    def save(self) -> None:
        symbols = self.symbols
        for start in np.unique(np.flatnonzero(symbols["unsaved"]) // _SYMBOLS_PER_FIELD * _SYMBOLS_PER_FIELD).tolist():
            own = symbols[start : start + _SYMBOLS_PER_FIELD]
            saved = np.empty(len(own), _SAVED)
            saved["last"], saved["last_time"], saved["late_time"] = (
                self._prices.last[start : start + len(own)],
                own["last_time"],
                own["late_time"],
            )
            self._changes.write("prices", str(start), saved.tobytes())
        symbols["unsaved"] = 0
