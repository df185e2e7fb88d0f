"""Ingest's read position in one partition."""

from collections import deque
from collections.abc import Sequence

from streamrisk.model.errors import InputError
from streamrisk.stream.batches import START, Chunk, SourceOffset, source_name

_ENDS_KEPT = 1_000


class PartitionCursor:
    """`applied` holds each shard's committed offset, and reading starts at the lowest."""

    def __init__(self, topic: str, partition: int, applied: Sequence[SourceOffset]) -> None:
        self.topic = topic
        self.partition = partition
        self.name = source_name(topic, partition)
        self.sent = min(applied)
        self._end = 0
        self._complete = 0.0
        self._ends_seen: deque[tuple[int, float, float]] = deque()  # (end offset, first seen, last seen)
        self._in_flight: deque[tuple[SourceOffset, int]] = deque()
        self._in_flight_count = 0

    def saw_end(self, end: int, asked: float, answered: float) -> None:
        self._end = end
        if self._ends_seen and (self._ends_seen[-1][0] == end or len(self._ends_seen) >= _ENDS_KEPT):
            last_end, first_seen, _ = self._ends_seen.pop()
            answered = first_seen if last_end == end else answered
        self._ends_seen.append((end, answered, asked))

    def advance(self, offset: int, now: float) -> Chunk:
        """Moves the cursor to `offset`, and returns an empty chunk for that range, which the caller fills."""
        start, self.sent = self.sent, max(self.sent, (offset, 0))
        arrived = next((seen for end, seen, _ in self._ends_seen if end >= offset > start[0]), now)
        while self._ends_seen and self._ends_seen[0][0] <= self.sent[0]:
            self._complete = self._ends_seen.popleft()[2]
        return Chunk(self.topic, self.partition, start, self.sent, arrived, self._complete, max(0, self._end - offset))

    def count(self, chunk: Chunk) -> None:
        size = len(chunk.rows) + len(chunk.instructions) + len(chunk.rejects)
        self._in_flight.append((chunk.stop, size))
        self._in_flight_count += size

    def in_flight(self, applied: SourceOffset) -> int:
        """Counts the ticks and instructions that were sent, and that some shard has yet to commit."""
        while self._in_flight and self._in_flight[0][0] <= applied:
            self._in_flight_count -= self._in_flight.popleft()[1]
        return self._in_flight_count


def check_continuity(name: str, applied: Sequence[SourceOffset], first: int, end: int, *, read_before: bool) -> None:
    """Raises `InputError` unless every shard can resume within the partition, which holds offsets `first` to `end`."""
    cure = "or carry on from the oldest message that is left with `streamrisk run --accept-gap`."
    for place in applied:
        if place[0] < first and (place != START or read_before):
            raise InputError(
                f"The store is behind Kafka: it needs {name} from offset {place[0]}, and Kafka has deleted all below "
                f"{first}. Restore a later backup with `streamrisk import --replace`, {cure}"
            )
        if place > (end, 0):
            raise InputError(
                f"The store is ahead of Kafka: it has applied {name} up to offset {place[0]}, and the partition ends "
                f"at {end}. The topic was made anew, or lost messages. Restore it, {cure}"
            )
