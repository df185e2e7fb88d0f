"""What a shard has received of one source partition and has not yet applied."""

from collections import deque

import numpy as np

from streamrisk.model.arrays import IntArray, RecordArray
from streamrisk.model.times import MIN_TIME, SECOND
from streamrisk.stream.batches import ROW, Chunk, Rejects, SequencedInstruction, SourceOffset, compact, join, place_of


class GapError(Exception):
    """A batch went missing on the way from ingest."""


class PartitionBuffer:
    """Ticks leave in the partition's own order. `keys`, which never fall, say when: see `arrange`."""

    def __init__(self, applied: SourceOffset, max_skew: int) -> None:
        self.received = applied
        self.complete = 0.0
        self.last_tick = 0.0  # the wall time of its arrival
        self.behind = 0
        self.awaited = 0  # of an event partition: the offset that it had reached before the latest ticks were read
        self.instructions: deque[SequencedInstruction] = deque()
        self.symbols: tuple[str, ...] = ()
        self.rows: RecordArray = np.empty(0, ROW)
        self.arrived = np.empty(0)
        self.keys: IntArray = np.empty(0, np.int64)
        self._max_skew = max_skew
        self._rejects: deque[Rejects] = deque()
        self._new: list[Chunk] = []
        self._previous = MIN_TIME  # the time of the last tick that left
        self._passed = MIN_TIME
        self._doubtful = False

    def add(self, chunk: Chunk) -> None:
        """Drops what has come before, and raises `GapError` if something between is missing."""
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
        """Only ingest's word counts, so the partition of a dead worker is never taken for a quiet one."""
        return self.complete - self.last_tick >= seconds and self.complete > 0

    def arrange(self, live_within: float) -> None:
        """A tick's key is the latest time so far, where one that is far ahead of both neighbours has the next one's.

        So a wrong timestamp neither holds its own partition back nor lets the others run ahead of it.
        """
        if not self._new:
            return
        waiting = [compact(self.symbols, self.rows)] if len(self.rows) else []
        self.symbols, self.rows = join(waiting + [(chunk.symbols, chunk.rows) for chunk in self._new])
        self.arrived = np.concatenate([self.arrived, *(np.full(len(c.rows), c.arrived) for c in self._new)])
        self._new = []
        times, skew = np.append(self._previous, self.rows["timestamp"]), self._max_skew
        # The shard sets aside what is ahead of the wall clock, so it may not count as progress.
        credible = np.append(True, times[1:] - skew <= self.arrived * SECOND)
        if not credible.all():
            times = times[np.maximum.accumulate(np.where(credible, np.arange(len(times)), 0))]
        before, own, after = times[:-1], times[1:], np.append(times[2:], times[-1])
        leaps = own > before + skew
        self.keys = np.maximum.accumulate(np.where(leaps & (own > after + skew) & (after >= before - skew), after, own))
        self._doubtful = bool(leaps[-1]) and abs(own[-1] / SECOND - self.arrived[-1]) > live_within

    def settled(self, patience: float) -> int:
        """How many keys are final. A last tick that leaps ahead waits for the next, or for the partition to rest."""
        return len(self.rows) - (self._doubtful and not self.quiet_for(patience))

    def watermark(self, settled: int) -> int:
        """The event time that the partition has passed."""
        settled = min(settled, len(self.rows) - self._doubtful)
        return int(self.keys[settled - 1]) if settled else self._passed

    def take(self, count: int) -> RecordArray:
        taken = self.rows[:count]
        if count:
            self._passed = self.watermark(count)
            self._previous = int(min(self.keys[count - 1], taken["timestamp"][-1]))
            self.rows, self.keys, self.arrived = self.rows[count:], self.keys[count:], self.arrived[count:]
            self._doubtful &= len(self.rows) > 0
        return taken

    @property
    def applied(self) -> SourceOffset:
        """Where to resume once all that has left is committed."""
        if len(self.rows):
            return place_of(self.rows[0])
        return self.instructions[0].place if self.instructions else self.received

    def take_rejects(self) -> list[Rejects]:
        applied, taken = self.applied, []
        while self._rejects and (self._rejects[0].offset, 0) < applied:
            taken.append(self._rejects.popleft())
        return taken
