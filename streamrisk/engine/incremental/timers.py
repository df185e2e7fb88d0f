"""The times at which crossings will have lasted for their limits' `persist`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamrisk.engine.limits.rules import BookLimit, Crossing
from streamrisk.engine.limits.states import BY_INSTRUCTION, LimitRegister
from streamrisk.engine.marketdata.events import TicksAccepted
from streamrisk.engine.marketdata.tick_filter import IGNORED
from streamrisk.model.times import MIN_TIME, NEVER

# So many ticks are searched at a time, because the next crossing changes what is searched for.
_LOOK_AHEAD = 4096


class PersistTimers:
    """Holds the crossings of the `limits` that it is told to `follow`. `next_due` is `NEVER` while there are none."""

    def __init__(self, register: LimitRegister, limits: Sequence[BookLimit], skew: int) -> None:
        self._register, self._limits, self._skew = register, limits, skew
        self._pending: dict[int, tuple[Crossing, ...]] = {}
        self.next_due, self._contradicted_before = NEVER, MIN_TIME

    def follow(self, place: int) -> None:
        """For use after the record of the limit with this index has changed."""
        if crossings := self._register.record_of(self._limits[place]).crossings:
            self._pending[place] = crossings
        elif not self._pending.pop(place, None):
            return
        self.next_due = min((self._due(at, each) for at, own in self._pending.items() for each in own), default=NEVER)
        stamps = (each.at for own in self._pending.values() for each in own if each.kind in BY_INSTRUCTION)
        self._contradicted_before = max(stamps, default=MIN_TIME) - self._skew

    def _due(self, place: int, crossing: Crossing) -> int:
        return crossing.at + self._limits[place].rule.persistence

    def first(self, rank: Callable[[BookLimit], Any]) -> tuple[int, Crossing]:
        """The index of the first limit by `rank` that is due at `next_due`, and its highest crossing that is."""
        due = [at for at, own in self._pending.items() if any(self._due(at, each) == self.next_due for each in own)]
        place = min(due, key=lambda at: rank(self._limits[at]))
        return place, [each for each in self._pending[place] if self._due(place, each) <= self.next_due][-1]

    def believe(self, now: int) -> None:
        """The feed is at this time. An instruction that is stamped far ahead of it must not put off an alert."""
        if now < self._contradicted_before:
            for place in list(self._pending):
                self._register.backdate_crossings(self._limits[place], now, self._skew)
                self.follow(place)

    def stop_in(self, accepted: TicksAccepted, start: int, last_close: int) -> tuple[int, bool]:
        """Up to which tick no timer needs attention, and whether one does at that tick."""
        if self.next_due == NEVER:
            return accepted.stop, False
        run = slice(start, min(accepted.stop, start + _LOOK_AHEAD))
        times = accepted.ticks.timestamps[run]
        moves_clock = (
            (accepted.verdicts[run] >= IGNORED) & (times > last_close) & np.isfinite(accepted.ticks.prices[run])
        )
        found = np.flatnonzero(moves_clock & ((times >= self.next_due) | (times < self._contradicted_before)))
        return (start + int(found[0]), True) if len(found) else (run.stop, False)
