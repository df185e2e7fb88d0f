"""What the sequencer stores and reports."""

from typing import Any

import numpy as np
from msgspec import Struct, field

from streamrisk.engine.marketdata.quality import SuspectPrices, Tick
from streamrisk.engine.marketdata.tick_filter import CLOCK
from streamrisk.model.arrays import RecordArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import FeedSettings
from streamrisk.model.events import Instruction
from streamrisk.model.times import MIN_TIME, NEVER, duration, iso
from streamrisk.risk.jit import Row

_SAVED = ("closed", "close", "previous", "now", "began", "idle_time", "quiet", "ticked", "accepted", "ignored", "row")
_STORED_AS = {"idle_time": "coast"}


class SequencerState(Struct):
    clock: dict[str, int] = {}
    parked: list[Tick] = []  # ticks past the close that wait for confirmation
    first: int = MIN_TIME  # the time of the very first tick, if it was past the close, until a second confirms it
    position_changes: list[Instruction] = field(default_factory=list, name="deals")  # these wait for their bar
    actions: list[Instruction] = []  # these wait for their time, earliest first
    suspects: SuspectPrices = field(default_factory=SuspectPrices)
    rejected: dict[str, int] = {}
    missing: int = 0

    def restored_clock(self, feed: FeedSettings) -> RecordArray:
        """The tick filter's clock, as a table of one row."""
        clocks = np.zeros(1, CLOCK)
        for name in ("closed", "close", "previous", "now", "timer", "next_step", "row", "awaited_at"):
            clocks[name] = MIN_TIME
        clocks["began"], clocks["skew"], clocks["stale_after"] = (
            NEVER,
            duration(feed.max_skew),
            duration(feed.stale_after),
        )
        for name in _SAVED:
            clocks[name] = self.clock.get(_STORED_AS.get(name, name), clocks[name])
        return clocks

    def keep_clock(self, clock: Row) -> None:
        self.clock = {_STORED_AS.get(name, name): int(clock[name]) for name in _SAVED}

    def status(self, clock: Row, calendar: Calendar, now: int, last_close: int) -> dict[str, Any]:
        """The fields of a `Snapshot` that describe the feed, but for `rejected`."""
        running = clock["close"] > MIN_TIME
        return {
            "clock": iso(now) if running else None,
            "last_tick": None if clock["began"] == NEVER else iso(clock["previous"]),
            "last_close": iso(last_close) if last_close > MIN_TIME else None,
            "next_close": iso(clock["close"]) if running else None,
            "market_open": bool(running and calendar.hours_from(now)[0] <= now),
            "ticks": int(clock["accepted"]),
            "ignored": int(clock["ignored"]),
            "missing_bars": self.missing,
            "held_back": tuple(sorted(self.suspects.jumps)),
            "sources": dict(self.suspects.sources),
        }

    def awaited_symbols(self) -> set[str]:
        """The symbols that a parked tick, a held jump, a stale alert or a waiting instruction names."""
        named = {getattr(each, "symbol", "") for each in (*self.parked, *self.actions, *self.position_changes)}
        return {*named, *self.suspects.jumps, *self.suspects.stale}
