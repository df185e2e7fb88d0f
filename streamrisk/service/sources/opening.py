"""Deals with the old trades that many venues send on a subscription. docs/sources.md gives the rules."""

from dataclasses import dataclass, field

import numpy as np

from streamrisk.model.calendar import Calendar
from streamrisk.model.events import Ticks
from streamrisk.model.times import MIN_TIME, MINUTE, SECOND
from streamrisk.service.sources.holdings import FeedRecord, TickTimes

TickRow = tuple[int, str, float]

# A symbol's ticks count as a snapshot for this long after its first one on a connection.
OPENING = SECOND
# A tick that is further than this behind the wall clock is not live.
_OLD = MINUTE
# Allows for a venue whose clock is behind ours.
_MARGIN = 2 * SECOND


@dataclass
class FeedProgress:
    """What the monitor has had from all the sources together."""

    last_close: int = MIN_TIME
    front: int = MIN_TIME  # the time that the latest tick was given
    moved_at: int = MIN_TIME  # the wall time of that tick
    lasts: dict[str, int] = field(default_factory=dict)  # each symbol's latest time, as the venue gave it
    floors: dict[str, int] = field(default_factory=dict)  # the later time that a symbol's snapshot was given
    # While the store has not been read, no time is changed. The monitor can then tell an old trade itself.
    is_blind: bool = False
    saves_all: bool = False  # whether `unsaved` also takes the ticks that keep their own time
    unsaved: dict[str, TickTimes] = field(default_factory=dict)

    def resume(self, record: FeedRecord, now: int) -> None:
        """Takes in what the monitor had before this process began."""
        self.is_blind, self.last_close = False, record.last_close
        self.front = max(self.front, record.last_tick)
        for symbol in record.lasts.keys() | record.sent.keys():
            given = own = stored = record.lasts.get(symbol, MIN_TIME)
            if symbol in record.sent and record.sent[symbol][0] >= stored:
                given, own = record.sent[symbol]
            if given > now + _OLD:
                continue
            if given > max(own, self.lasts.get(symbol, MIN_TIME)):
                self.floors[symbol] = given
            # A tick that has not reached the store may have been lost, so a snapshot may bring it again.
            self.lasts[symbol] = max(own - (given > stored), self.lasts.get(symbol, MIN_TIME))


class OpeningFilter:
    """It reads no clock: `now` is the wall time. Call `release` at `due`."""

    def __init__(self, calendar: Calendar, progress: FeedProgress) -> None:
        self._calendar, self._progress = calendar, progress
        self._opened: dict[str, int] = {}
        self._held: list[tuple[TickRow, bool]] = []  # old ticks, and whether each is of a snapshot
        self.due: int | None = None

    def reopen(self) -> None:
        self._opened = {}

    def admit(self, ticks: Ticks, now: int) -> Ticks:
        """Returns the ticks that can be applied now."""
        opening = {symbol for symbol in ticks.symbols if now - self._opened.setdefault(symbol, now) < OPENING}
        if not (opening or self._held):
            return self._passed(ticks, now)
        rows = []
        for row in ticks.rows():
            if row[0] < now - _OLD and (row[1] in opening or self._held):
                self._held.append((row, row[1] in opening))
                self.due = self.due or now + OPENING
            else:
                rows.append((row, row[1] in opening))
        return self._in_order(rows, now)

    def release(self, now: int) -> Ticks:
        """Decides on the old ticks. If the whole feed is old, as a recording is, they are all that there is."""
        held, self._held, self.due, progress = self._held, [], None, self._progress
        newest = max((row[0] for row, _ in held), default=None)
        if newest is None or not (progress.front >= now - _OLD or self._is_same_bar(newest, now)):
            return self._in_order(held, now)
        if progress.moved_at < now - _OLD:
            progress.front = max(progress.front, now - _MARGIN)
        latest = {row[1]: row for row in sorted((row for row, is_snapshot in held if is_snapshot), key=lambda r: r[0])}
        news = [(row, True) for row in latest.values() if row[0] > self._last_of(row[1])]
        return self._in_order([*news, *(each for each in held if not each[1])], now)

    def _in_order(self, rows: list[tuple[TickRow, bool]], now: int) -> Ticks:
        progress, kept = self._progress, []
        for (time, symbol, price), is_snapshot in rows:
            if is_snapshot and (time < self._last_of(symbol) or time <= progress.last_close):
                continue
            if is_snapshot and time < progress.front:
                if not self._is_same_bar(time, progress.front):
                    continue
                if not progress.is_blind:
                    progress.floors[symbol] = max(progress.front, progress.floors.get(symbol, MIN_TIME))
            given = max(time, progress.floors.get(symbol, time)) if time >= self._last_of(symbol) else time
            kept.append((given, symbol, price))
            self._note(symbol, time, now)
            progress.front, progress.moved_at = min(given, now), now
        return Ticks.of(kept)

    def _passed(self, ticks: Ticks, now: int) -> Ticks:
        progress = self._progress
        if not len(ticks) or not progress.floors.keys().isdisjoint(ticks.symbols):
            return self._in_order([(row, False) for row in ticks.rows()], now)
        latest = np.full(len(ticks.symbols), MIN_TIME)
        np.maximum.at(latest, ticks.codes, ticks.timestamps)
        for symbol, time in zip(ticks.symbols, latest.tolist(), strict=True):
            self._note(symbol, time, now)
        progress.front, progress.moved_at = min(int(ticks.timestamps[-1]), now), now
        return ticks

    def _note(self, symbol: str, time: int, now: int) -> None:
        progress = self._progress
        # A time that is far ahead is a mistake, which the monitor rejects.
        if self._last_of(symbol) <= time <= now + _OLD:
            progress.lasts[symbol] = time
            if progress.saves_all or symbol in progress.floors:
                progress.unsaved[symbol] = (max(time, progress.floors.get(symbol, time)), time)
            if progress.floors.get(symbol, time + 1) <= time:
                del progress.floors[symbol]

    def _last_of(self, symbol: str) -> int:
        return self._progress.lasts.get(symbol, MIN_TIME)

    def _is_same_bar(self, one: int, other: int) -> bool:
        return self._calendar.close_of(one) == self._calendar.close_of(other)
