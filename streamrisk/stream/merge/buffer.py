"""What a shard has received of one source partition and has not yet applied."""

from collections import deque

import numpy as np

from streamrisk.model.arrays import IntArray, RecordArray
from streamrisk.model.times import MIN_TIME, SECOND
from streamrisk.stream.batches import ROW, Chunk, Rejects, SequencedInstruction, SourceOffset, compact, join, place_of


class GapError(Exception):
    """A batch went missing on the way from ingest."""


class PartitionBuffer:
    """Releases ticks in the partition's own order. `keys` are their sort keys in the merge: see `arrange`."""

    def __init__(self, applied: SourceOffset, max_skew: int) -> None:
        self.received = applied
        self.complete = 0.0
        self.last_tick = 0.0  # the wall time at which the last tick arrived
        self.behind = 0
        # For an event partition, this is the offset that it had reached before the latest ticks were read.
        self.awaited = 0
        self.instructions: deque[SequencedInstruction] = deque()
        self.symbols: tuple[str, ...] = ()
        self.rows: RecordArray = np.empty(0, ROW)
        self.arrived = np.empty(0)
        self.keys: IntArray = np.empty(0, np.int64)
        self._max_skew = max_skew
        self._rejects: deque[Rejects] = deque()
        self._new: list[Chunk] = []
        self._previous = MIN_TIME  # the event time of the last tick released
        self._passed = MIN_TIME
        self._last_is_suspect = False

    def add(self, chunk: Chunk) -> None:
        """Drops anything already received, and raises `GapError` if something before this chunk is missing."""
        if chunk.start > self.received:
            raise GapError
        if chunk.start < self.received < chunk.stop:
            chunk = chunk.between(self.received, chunk.stop)
        self.complete = max(self.complete, chunk.complete)
        if chunk.stop >= self.received:
            self.behind = chunk.behind
        if chunk.stop > self.received:
            self.received = chunk.stop
            self.instructions += chunk.instructions
            self._rejects += chunk.rejects
            if chunk.packed:
                self._new.append(chunk)
                self.last_tick = max(self.last_tick, chunk.arrived)

    def quiet_for(self, seconds: float) -> bool:
        """Relies only on ingest's heartbeats, so the partition of a dead worker is never mistaken for a quiet one."""
        return self.complete - self.last_tick >= seconds and self.complete > 0

    def arrange(self, live_within: float) -> None:
        """Appends the new chunks, and computes each tick's sort key.

        The key is the running maximum of the timestamps, so keys never decrease. A tick that is far ahead of both its
        neighbours uses the next tick's time instead. A wrong timestamp therefore neither holds its own partition back
        nor lets the others run ahead of it.
        """
        if not self._new:
            return
        waiting = [compact(self.symbols, self.rows)] if len(self.rows) else []
        self.symbols, self.rows = join(waiting + [(chunk.symbols, chunk.rows) for chunk in self._new])
        self.arrived = np.concatenate([self.arrived, *(np.full(len(c.rows), c.arrived) for c in self._new)])
        self._new = []
        times, skew = np.append(self._previous, self.rows["timestamp"]), self._max_skew
        # The shard rejects ticks that are ahead of the wall clock, so they must not count as progress.
        credible = np.append(True, times[1:] - skew <= self.arrived * SECOND)
        if not credible.all():
            times = times[np.maximum.accumulate(np.where(credible, np.arange(len(times)), 0))]
        before, own, after = times[:-1], times[1:], np.append(times[2:], times[-1])
        jumps = own > before + skew
        self.keys = np.maximum.accumulate(np.where(jumps & (own > after + skew) & (after >= before - skew), after, own))
        self._last_is_suspect = bool(jumps[-1]) and abs(own[-1] / SECOND - self.arrived[-1]) > live_within

    def settled(self, patience: float) -> int:
        """Counts the keys that are final.

        A last tick that jumps ahead waits for the next tick, or for a quiet spell.
        """
        return len(self.rows) - (self._last_is_suspect and not self.quiet_for(patience))

    def watermark(self, settled: int) -> int:
        """Returns the event time that the partition has passed."""
        settled = min(settled, len(self.rows) - self._last_is_suspect)
        return int(self.keys[settled - 1]) if settled else self._passed

    def take(self, count: int) -> RecordArray:
        taken = self.rows[:count]
        if count:
            self._passed = self.watermark(count)
            self._previous = int(min(self.keys[count - 1], taken["timestamp"][-1]))
            self.rows, self.keys, self.arrived = self.rows[count:], self.keys[count:], self.arrived[count:]
            self._last_is_suspect &= len(self.rows) > 0
        return taken

    @property
    def applied(self) -> SourceOffset:
        """The offset to resume from once everything released so far is committed."""
        if len(self.rows):
            return place_of(self.rows[0])
        return self.instructions[0].place if self.instructions else self.received

    def take_rejects(self) -> list[Rejects]:
        applied, taken = self.applied, []
        while self._rejects and (self._rejects[0].offset, 0) < applied:
            taken.append(self._rejects.popleft())
        return taken
