"""Merges a shard's source partitions in event time. It reads no clock: all wall times were recorded by ingest.

The order is by time, then partition, then offset, however fast each partition is read. A tick is released once every
other partition has passed its time, or has been seen to be quiet for long enough.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from streamrisk.model.calendar import Calendar
from streamrisk.model.connections import KafkaSettings
from streamrisk.model.events import Event, Ticks
from streamrisk.model.records import DeadLetter
from streamrisk.model.times import DAY, MIN_TIME, SECOND, duration
from streamrisk.stream.batches import START, Batch, SequencedInstruction, SourceOffset, join, source_name
from streamrisk.stream.merge.buffer import PartitionBuffer

# A point (time, partition) in the merged order. It covers all ticks before the time, and those at that time in the
# partitions up to that number.
Watermark = tuple[int, int]
_ALL = 2**31

# Seconds for which ingest's report that a partition is at its end is trusted.
_FRESH = 1.0


@dataclass
class MergedBatch:
    """What to apply and commit together. `arrived` is the wall time at which its oldest tick reached ingest."""

    events: list[Event] = field(default_factory=list)
    letters: list[DeadLetter] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    offsets: dict[str, SourceOffset] = field(default_factory=dict)
    arrived: float | None = None


class Merger:
    """`offsets` are those that the store has applied."""

    def __init__(
        self, kafka: KafkaSettings, calendar: Calendar, max_skew: int, offsets: Mapping[str, SourceOffset]
    ) -> None:
        self._calendar = calendar
        self._max_skew = max_skew
        self._idle_after = duration(kafka.idle_after) / SECOND
        self._patience = duration(kafka.patience) / SECOND
        self._offsets = dict(offsets)
        self._ticks: list[PartitionBuffer] = []
        self._events: list[PartitionBuffer] = []
        self._trades: list[PartitionBuffer] = []
        self._buffers = dict(zip(kafka.inputs, (self._ticks, self._events, self._trades), strict=False))
        self._now = 0.0
        self._released = MIN_TIME
        self._close = (MIN_TIME, MIN_TIME)  # an instant, and the close of its bar

    def add(self, batch: Batch) -> None:
        """Raises `GapError` if a batch before this one is missing."""
        for topic, buffers in self._buffers.items():
            for partition in range(len(buffers), batch.partitions.get(topic, 0)):
                buffers.append(PartitionBuffer(self._offsets.get(source_name(topic, partition), START), self._max_skew))
        for buffers, ends in ((self._events, batch.instructions), (self._trades, batch.trades)):
            for buffer, end in zip(buffers, ends, strict=False):
                buffer.awaited = max(buffer.awaited, end)
        for chunk in batch.chunks:
            if chunk.topic in self._buffers:
                self._buffers[chunk.topic][chunk.partition].add(chunk)
                self._now = max(self._now, chunk.arrived)

    def release(self) -> MergedBatch:
        merged = MergedBatch()
        for buffer in self._ticks:
            buffer.arrange(self._patience)
        # No tick overtakes an instruction that was sent before it and is still on its way.
        instructed = self._events + self._trades
        while self._ticks and all(buffer.instructions or buffer.received[0] >= buffer.awaited for buffer in instructed):
            waiting = [buffer.instructions for buffer in instructed if buffer.instructions]
            first = min(waiting, key=lambda instructions: instructions[0].due, default=None)
            if not self._release_up_to(first[0] if first else None, merged) or not first:
                break
            merged.events.append(first.popleft().instruction)
        for topic, buffers in self._buffers.items():
            for partition, buffer in enumerate(buffers):
                for rejects in buffer.take_rejects():
                    merged.letters += rejects.letters
                    merged.counts.update(rejects.counts)
                if buffer.applied != self._offsets.get(name := source_name(topic, partition), START):
                    merged.offsets[name] = buffer.applied
        self._offsets |= merged.offsets
        return merged

    @property
    def lag(self) -> int:
        """The number of messages that are known to exist and have not been released."""
        buffers = self._ticks + self._events + self._trades
        return sum(buffer.behind + buffer.received[0] - buffer.applied[0] for buffer in buffers)

    @property
    def released_through(self) -> float:
        """The wall time up to which every message that reached a partition has been released."""
        waiting = [float(buffer.arrived[0]) for buffer in self._ticks if len(buffer.arrived)]
        return min([*waiting, *(buffer.complete for buffer in self._ticks + self._events + self._trades)], default=0.0)

    def is_idle(self, now: float) -> bool:
        """Returns whether every partition has just been seen at its end, with nothing left to release."""
        buffers = self._ticks + self._events + self._trades
        return bool(buffers) and all(
            buffer.applied == buffer.received and buffer.complete >= now - _FRESH for buffer in buffers
        )

    def _release_up_to(self, instruction: SequencedInstruction | None, merged: MergedBatch) -> bool:
        """Releases the ticks that come before `instruction`, and returns whether the instruction is now due."""
        one_partition = len(self._ticks) == 1
        settled = [len(buffer.rows) if one_partition else buffer.settled(self._patience) for buffer in self._ticks]
        horizon = self._horizon(settled)
        counts = np.array(settled) if one_partition else np.minimum(settled, self._counts(horizon))
        due = False
        if instruction:
            counts = np.minimum(counts, self._counts((instruction.due, _ALL)))
            due = horizon >= (instruction.due, _ALL)
            if (barrier := self._barrier(instruction.after)) is not None:
                counts = np.minimum(counts, barrier)
                due = due or counts.tolist() == barrier
        self._take(counts.tolist(), merged)
        return due

    def _counts(self, watermark: Watermark) -> list[int]:
        time, last = watermark
        return [
            int(buffer.keys.searchsorted(time, "right" if i <= last else "left"))
            for i, buffer in enumerate(self._ticks)
        ]

    def _horizon(self, settled: list[int]) -> Watermark:
        """Returns the point in the merged order before which no partition is expected to deliver another tick."""
        watermarks = []
        for number, buffer in enumerate(self._ticks):
            watermark = (buffer.watermark(settled[number]), number)
            if buffer.quiet_for(self._patience):
                watermark = max(watermark, (self._latest_arrived_by(buffer.complete - self._patience), _ALL))
            if buffer.quiet_for(self._idle_after) and buffer.complete >= self._now - _FRESH:
                watermark = max(watermark, (self._live_until(), _ALL))
            watermarks.append(watermark)
        return min(watermarks)

    def _latest_arrived_by(self, wall_time: float) -> int:
        counts = [
            (buffer, int(buffer.arrived.searchsorted(wall_time, "right"))) for buffer in self._ticks if len(buffer.rows)
        ]
        return max((int(buffer.keys[count - 1]) for buffer, count in counts if count), default=MIN_TIME)

    def _live_until(self) -> int:
        """Returns how far live ticks may go without waiting for quiet partitions, which is the current bar's close."""
        heads = [(int(buffer.keys[0]), buffer.arrived[0]) for buffer in self._ticks if len(buffer.rows)]
        if not heads or any(arrived - key / SECOND > self._patience for key, arrived in heads):
            return MIN_TIME
        instant = max(self._released, min(heads)[0] - 7 * DAY)
        if not self._close[0] <= instant <= self._close[1]:
            self._close = (instant, self._calendar.close_of(instant))
        return self._close[1]

    def _barrier(self, after: list[int]) -> list[int] | None:
        """Counts, for each partition, the ticks to release before an instruction posted at the offsets `after`.

        That is all ticks, in merged order, up to the last one that was on the topic before the instruction. Returns
        None while some of them have not arrived.
        """
        pairs = list(zip(self._ticks, after, strict=False))
        if any(buffer.received < (offset, 0) for buffer, offset in pairs):
            return None
        before = [int(buffer.rows["offset"].searchsorted(offset)) for buffer, offset in pairs]
        watermarks = [(int(self._ticks[i].keys[count - 1]), i) for i, count in enumerate(before) if count]
        if not watermarks:
            return [0] * len(self._ticks)
        counts, (_, last) = self._counts(max(watermarks)), max(watermarks)
        counts[last] = before[last]
        return counts

    def _take(self, counts: list[int], merged: MergedBatch) -> None:
        giving = [(buffer, count) for buffer, count in zip(self._ticks, counts, strict=True) if count]
        if not giving:
            return
        keys = np.concatenate([buffer.keys[:count] for buffer, count in giving])
        oldest = min(float(buffer.arrived[0]) for buffer, _ in giving)
        merged.arrived = min(oldest, merged.arrived or oldest)
        self._released = int(keys.max())
        symbols, rows = join([(buffer.symbols, buffer.take(count)) for buffer, count in giving])
        order = np.argsort(keys, kind="stable")
        merged.events.append(Ticks(symbols, rows["code"][order], rows["timestamp"][order], rows["price"][order]))
