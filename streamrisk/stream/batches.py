"""What ingest sends to the shards: decoded ranges of the source partitions, in columns."""

from collections.abc import Iterator, Sequence
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from streamrisk.model.arrays import RecordArray
from streamrisk.model.events import Instruction
from streamrisk.model.records import DeadLetter

# A place in a partition: a message's offset, and the index of a tick or an instruction within that message.
SourceOffset = tuple[int, int]
START: SourceOffset = (0, 0)

ROW = np.dtype([("offset", "<i8"), ("timestamp", "<i8"), ("price", "<f8"), ("index", "<i4"), ("code", "<i4")])
# This is below Kafka's default limit on the size of a message.
BATCH_BYTES = 900_000


class Rejects(Struct, frozen=True, array_like=True):
    """The parts of one message that could not be decoded. `counts` covers all, by reason, and `letters` is a sample."""

    offset: int
    counts: dict[str, int]
    letters: list[DeadLetter]


class SequencedInstruction(Struct, frozen=True, array_like=True):
    """An instruction with its place among the ticks.

    It is applied after the ticks up to the event time `due`, or after those below the offsets `after`, whichever comes
    first.
    """

    place: SourceOffset
    instruction: Instruction
    due: int
    after: list[int]


class Chunk(Struct, frozen=True, array_like=True):
    """Everything that a partition holds from `start` up to `stop`. An empty chunk is a heartbeat.

    `arrived` and `complete` are wall-clock times. `arrived` is when ingest first knew of these messages. Every message
    that reached the partition before `complete` lies before `stop`. `behind` more messages are known to follow.
    """

    topic: str
    partition: int
    start: SourceOffset
    stop: SourceOffset
    arrived: float
    complete: float
    behind: int = 0
    symbols: tuple[str, ...] = ()
    packed: bytes = b""
    instructions: Sequence[SequencedInstruction] = ()
    rejects: Sequence[Rejects] = ()

    @property
    def rows(self) -> RecordArray:
        return np.frombuffer(self.packed, ROW)

    def between(self, start: SourceOffset, stop: SourceOffset) -> "Chunk":
        symbols, rows = compact(self.symbols, self.rows[rows_before(self.rows, start) : rows_before(self.rows, stop)])
        return replace(
            self,
            start=start,
            stop=stop,
            complete=self.complete if stop == self.stop else 0.0,
            symbols=symbols,
            packed=rows.tobytes(),
            instructions=[each for each in self.instructions if start <= each.place < stop],
            rejects=[rejects for rejects in self.rejects if start <= (rejects.offset, 0) < stop],
        )


class Batch(Struct, frozen=True, array_like=True):
    """One message of the batch topic. Its key is the epoch of the shard that it is for."""

    partitions: dict[str, int]  # the number of partitions of each source topic
    instructions: list[int]  # the end offsets of the event partitions, read after these ticks
    chunks: list[Chunk]
    # A worker of format 1 sends none. Its batches are ignored, since it cannot read the newer instructions.
    format: Literal[2]
    trades: list[int] = []  # as `instructions`, for the topic of `[kafka.trades]`


decode_batch = msgspec.msgpack.Decoder(Batch).decode


def source_name(topic: str, partition: int) -> str:
    return f"{topic}:{partition}"


def place_of(row: np.void) -> SourceOffset:
    return int(row["offset"]), int(row["index"])


def rows_before(rows: RecordArray, place: SourceOffset) -> int:
    first, last = np.searchsorted(rows["offset"], [place[0], place[0] + 1])
    return int(first + np.searchsorted(rows["index"][first:last], place[1]))


def compact(symbols: tuple[str, ...], rows: RecordArray) -> tuple[tuple[str, ...], RecordArray]:
    """Drops the symbols that no row uses, and renumbers the rows' codes."""
    used = np.bincount(rows["code"], minlength=len(symbols)) > 0
    rows = rows.copy()
    rows["code"] = (np.cumsum(used) - 1)[rows["code"]]
    return tuple(symbols[code] for code in np.flatnonzero(used).tolist()), rows


def join(parts: Sequence[tuple[tuple[str, ...], RecordArray]]) -> tuple[tuple[str, ...], RecordArray]:
    """Concatenates the rows, and merges their symbol tables into one."""
    if len(parts) == 1:
        return parts[0]
    index: dict[str, int] = {}
    tables = [np.array([index.setdefault(name, len(index)) for name in symbols], np.int32) for symbols, _ in parts]
    # Joining the bytes is many times faster than numpy's joining of records.
    joined = np.concatenate([rows.view(np.uint8) for _, rows in parts]).view(ROW)
    joined["code"] = np.concatenate([table[rows["code"]] for table, (_, rows) in zip(tables, parts, strict=True)])
    return tuple(index), joined


def encode_batches(batch: Batch) -> Iterator[bytes]:
    """Encodes the batch, and halves it repeatedly until each message fits in `BATCH_BYTES`."""
    packed, chunks = msgspec.msgpack.encode(batch), batch.chunks
    if len(packed) <= BATCH_BYTES or len(parts := chunks if len(chunks) > 1 else _halves(chunks[0])) == 1:
        yield packed
    else:
        yield from encode_batches(replace(batch, chunks=parts[: len(parts) // 2]))
        yield from encode_batches(replace(batch, chunks=parts[len(parts) // 2 :]))


def _halves(chunk: Chunk) -> list[Chunk]:
    places = {place_of(row) for row in chunk.rows[:: max(1, len(chunk.rows) // 16)]}
    places |= {each.place for each in chunk.instructions} | {(rejects.offset, 0) for rejects in chunk.rejects}
    if len(places) < 2:
        return [chunk]
    middle = sorted(places)[len(places) // 2]
    return [chunk.between(chunk.start, middle), chunk.between(middle, chunk.stop)]
