"""Each symbol's last tick, and what is suspect about it: a jump, or a silence."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from msgspec import Struct, json

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.marketdata.tick_filter import SYMBOL
from streamrisk.model.arrays import BoolArray
from streamrisk.model.records import DeadLetter, Rejection, Stored
from streamrisk.model.size_limits import MAX_MAGNITUDE
from streamrisk.model.times import MIN_TIME, NEVER, duration, iso
from streamrisk.risk.instruments.kind import quote_unit

_SAVED = np.dtype([("last", "<f8"), ("stamp", "<i8"), ("behind", "<i8")])
_SYMBOLS_A_FIELD = 64
# How often silence is looked for within `stale_after`.
_LOOKS = 10
_QUIET_BARS = 20


class Tick(NamedTuple):
    time: int
    symbol: str
    price: float

    def set_aside(self, reason: Rejection, detail: str) -> DeadLetter:
        price = self.price if math.isfinite(self.price) else str(self.price)
        payload = json.encode({"timestamp": iso(self.time), "symbol": self.symbol, "price": price})
        return DeadLetter(reason=reason, detail=detail, payload=payload.decode())


class SuspectPrices(Struct):
    jumps: dict[str, Tick] = {}  # that wait for confirmation
    alerted: list[str] = []  # those of them that were held at the time
    stale: set[str] = set()


def _apart(a: float, b: float, *others: float) -> float:
    return abs(math.log(a) - math.log(b)) if min(a, b, *others) > 0 else abs(a - b)


def _jumps(old: float, new: float, limit: float) -> bool:
    return abs(new - old) > limit * abs(old)


class TickQuality:
    def __init__(
        self, context: EngineContext, prices: MarketPrices, suspects: SuspectPrices, stored: Stored, changes: ChangeSet
    ) -> None:
        self._context, self._prices, self._changes, self.suspects = context, prices, changes, suspects
        feed = context.settings.feed
        # A move of exactly the limit passes, however it rounds.
        self._max_jump, self._stale_after = feed.max_jump * (1 + 1e-12), duration(feed.stale_after)
        self._step = self._stale_after // _LOOKS or 1
        self.symbols = np.zeros(0, SYMBOL)
        self._held = np.zeros(0, bool)
        self._kinds = np.zeros((0, 3), bool)  # absolute, undecided, able to go negative
        self._grow()
        for field, value in stored.get("prices", {}).items():
            saved = np.frombuffer(value, _SAVED)
            span = slice(int(field), int(field) + len(saved))
            prices.last[span] = np.where(saved["stamp"] > prices.close, saved["last"], prices.last[span])
            self.symbols["stamp"][span], self.symbols["behind"][span] = saved["stamp"], saved["behind"]

    def _grow(self) -> None:
        reference, self.names = self._context.reference, list(self._prices.columns)
        new = self.names[len(self.symbols) :]
        added = np.zeros(len(new), SYMBOL)
        added["stamp"], added["behind"], added["due"] = MIN_TIME, NEVER, NEVER
        # Rates have no jump check, and one beyond 100% is a slip of unit or a code for "no value".
        added["most"] = [
            1 / quote_unit(reference.quoted_for(s)) if reference.role(s) == "rate" else MAX_MAGNITUDE for s in new
        ]
        self.symbols = np.concatenate([self.symbols, added])
        kinds = [
            (reference.shock(s) == "absolute", not reference.shock(s), reference.kind(s).may_turn_negative) for s in new
        ]
        self._kinds = np.vstack([self._kinds, np.array(kinds, bool).reshape(-1, 3)])

    def expect(self, held: Collection[str], counted: Collection[str], now: int) -> None:
        """`held` factors can go stale and raise alerts. A tick of one of them, or of `counted`, makes a bar."""
        prices = self._prices
        if len(prices.columns) > len(self.symbols):
            self._grow()
        symbols, columns = self.symbols, prices.columns
        declared, undecided, future = self._kinds.T
        settled = declared | (undecided & prices.window.reached_zero)
        absolute = settled | (undecided & (prices.last <= 0))
        symbols["jump"] = np.where(absolute, np.inf, self._max_jump)
        symbols["least"] = np.where(absolute | (undecided & future), -np.inf, 1 / MAX_MAGNITUDE)
        symbols["signs"] = undecided & ~settled
        self._held = np.zeros(len(symbols), bool)
        self._held[[columns[factor] for factor in held]] = True
        symbols["counts"] = self._held | (not held and not counted)
        symbols["counts"][[columns[factor] for factor in counted]] = True
        for symbol in sorted(symbol for symbol in self.suspects.stale if not self._held[columns[symbol]]):
            self.end_stale(symbol, now, "is no longer held")
        symbols["attend"] = np.isnan(prices.last)
        symbols["attend"][[columns[symbol] for symbol in self.suspects.jumps]] = True
        symbols["stale"][[columns[symbol] for symbol in self.suspects.stale]] = True

    def confirmed_by(self, tick: Tick) -> Tick | None:
        """Lets go of its symbol's held tick, if this one is nearer to that than to the old price, and follows it."""
        held = self.suspects.jumps.get(tick.symbol)
        if held is None:
            return None
        column = self._prices.columns[tick.symbol]
        last, limit = float(self._prices.last[column]), float(self.symbols["jump"][column])
        nearer = _apart(tick.price, held.price, last) < _apart(tick.price, last, held.price)
        if not (nearer and (_jumps(last, tick.price, limit) or not _jumps(held.price, tick.price, limit))):
            return None
        self._end_jump(tick, f"the move to {held.price:g} was confirmed")
        return held

    def check_jump(self, tick: Tick) -> tuple[Tick | None, bool]:
        """A held tick that this one confirms, and whether this one is to be accepted without another look."""
        column = self._prices.columns[tick.symbol]
        symbol, last = self.symbols[column], float(self._prices.last[column])
        symbol["attend"] = 0
        if held := self.confirmed_by(tick):
            return held, _apart(tick.price, held.price, last) <= _apart(held.price, last, tick.price)
        if held := self.suspects.jumps.get(tick.symbol):
            self._changes.set_aside(
                [held.set_aside("jump", f"It jumped from {last:g}, and the next tick did not follow.")]
            )
            self._end_jump(tick, f"the move to {held.price:g} was not confirmed, and is set aside")
        jumps = _jumps(last, tick.price, float(symbol["jump"]))
        if jumps:
            self.suspects.jumps[tick.symbol], symbol["attend"] = tick, 1
            if self._held[column]:
                self.suspects.alerted.append(tick.symbol)
                message = f"{tick.symbol} jumped from {last:g} to {tick.price:g}. It is held until a tick confirms it."
                self._changes.data_alert("jump", "warning", tick.symbol, tick.time, message)
        return None, not jumps

    def _end_jump(self, tick: Tick, how: str) -> None:
        del self.suspects.jumps[tick.symbol]
        self.symbols["attend"][self._prices.columns[tick.symbol]] = 0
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
        opens, closes = self._context.calendar.hours_from(now)
        since = max(opens, began) if self._stale_after < closes - opens else began
        due = np.maximum(self.symbols["stamp"], since) + self._stale_after
        watched = self._held & (self.symbols["stale"] == 0)
        for column in np.flatnonzero(watched & (due <= now - now % self._step) & (opens <= now)).tolist():
            symbol, watched[column] = self.names[column], False
            self.suspects.stale.add(symbol)
            self.symbols["stale"][column] = 1
            message = f"{symbol} has had no price for {self._context.settings.feed.stale_after} of trading hours."
            self._changes.data_alert("stale", "warning", symbol, due[column], message)
        first = int(due[watched].min(initial=NEVER))
        return max(now + 1, opens, min(NEVER, first + -first % self._step))

    def has_ticked_since(self, symbol: str, at: int) -> bool:
        """Whether its last price is from `at` or later, and from the open bar."""
        stamp = self.symbols["stamp"][self._prices.columns[symbol]]
        return bool(stamp >= at and stamp > self._prices.close)

    def mark_unsaved(self, symbol: str) -> None:
        """For a last price that something other than a tick has changed."""
        self.symbols["unsaved"][self._prices.columns[symbol]] = 1

    def forget_times(self) -> None:
        self.symbols["stamp"], self.symbols["behind"], self.symbols["unsaved"] = MIN_TIME, NEVER, 1

    def unfed(self) -> BoolArray:
        """The symbols that nobody holds and that the feed does not seem to carry."""
        closes = self._prices.window.closes
        since = closes[-_QUIET_BARS:][0] if len(closes) else MIN_TIME
        return np.asarray((self.symbols["counts"] == 0) & (self.symbols["stamp"] <= since))

    def save(self) -> None:
        symbols = self.symbols
        for start in np.unique(np.flatnonzero(symbols["unsaved"]) // _SYMBOLS_A_FIELD * _SYMBOLS_A_FIELD).tolist():
            own = symbols[start : start + _SYMBOLS_A_FIELD]
            saved = np.empty(len(own), _SAVED)
            saved["last"], saved["stamp"], saved["behind"] = (
                self._prices.last[start : start + len(own)],
                own["stamp"],
                own["behind"],
            )
            self._changes.write("prices", str(start), saved.tobytes())
        symbols["unsaved"] = 0
