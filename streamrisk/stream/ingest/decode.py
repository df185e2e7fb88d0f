"""Decodes the records of a source partition into the contents of a chunk."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Protocol
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from streamrisk.model.events import CancelTrade, CorporateAction, Instruction, PositionChange, SourceReport
from streamrisk.model.file_contents import digest_of
from streamrisk.model.records import DeadLetter
from streamrisk.model.times import MIN_TIME, NEVER, to_datetime, to_nanos
from streamrisk.stream.batches import BATCH_BYTES, ROW, Chunk, Rejects, SequencedInstruction
from streamrisk.wire.codec import TickDecoder, dead_letter
from streamrisk.wire.instructions import decode_instructions, localised
from streamrisk.wire.mapping.trades import TradeDecoder

POST_HEADER = "streamrisk-post"
MAX_EVENT_BYTES = BATCH_BYTES
_LETTERS_A_CHUNK = 100
_LATEST_REPORT = 2**62  # an instruction cannot be stamped much later


class KafkaRecord(Protocol):
    """The fields that we use of a record that aiokafka has parsed."""

    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]]


class RequestMeta(Struct, frozen=True, omit_defaults=True):
    """What an HTTP request adds to a record, as JSON in a header."""

    key: str | None = None  # the idempotency key
    after: list[int] | None = None  # the end offsets of the tick partitions when an instruction was posted
    counts: dict[str, int] = {}  # how many ticks could not be decoded, by reason
    letters: list[DeadLetter] = []


def posts_in(records: Sequence[KafkaRecord]) -> dict[int, RequestMeta]:
    """Returns the metadata of the records that came from HTTP requests, by offset."""
    posts = {}
    for record in [record for record in records if record.headers]:
        if header := dict(record.headers).get(POST_HEADER):
            with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                posts[record.offset] = msgspec.json.decode(header, type=RequestMeta)
    return posts


def with_ticks(
    chunk: Chunk, records: Sequence[KafkaRecord], posts: dict[int, RequestMeta], decoder: TickDecoder
) -> Chunk:
    decoded = decoder.decode([record.value or b"" for record in records], records)
    ticks, origins = decoded.ticks, decoded.origins
    rows = np.empty(len(ticks), ROW)
    rows["offset"] = np.array([record.offset for record in records], np.int64)[origins]
    rows["index"] = np.arange(len(ticks)) - np.searchsorted(origins, origins)
    rows["timestamp"], rows["price"], rows["code"] = ticks.timestamps, ticks.prices, ticks.codes
    rejects = _rejects((records[origin].offset, letter) for origin, letter in decoded.letters)
    rejects += [Rejects(offset, meta.counts, meta.letters) for offset, meta in posts.items() if meta.counts]
    rejects.sort(key=lambda each: each.offset)
    return replace(chunk, symbols=ticks.symbols, packed=rows.tobytes(), rejects=rejects)


def with_instructions(
    chunk: Chunk, records: Sequence[KafkaRecord], posts: dict[int, RequestMeta], ends: list[int], zone: ZoneInfo
) -> Chunk:
    """`ends` are the current end offsets of the tick partitions, so no instruction waits for a tick not yet sent."""
    sequenced, letters = [], []
    for record in records:
        body, meta = record.value or b"", posts.get(record.offset)
        if len(body) > MAX_EVENT_BYTES:
            letters.append((record.offset, dead_letter("malformed", f"It is over {MAX_EVENT_BYTES:,} bytes.", body)))
            continue
        instructions, rejected = decode_instructions(body)
        instructions = [localised(instruction, zone) for instruction in instructions]
        letters += [(record.offset, letter) for letter in rejected]
        after = list(map(min, meta.after, ends)) if meta and meta.after else ends
        sent = NEVER if meta else min(max(record.timestamp, 0) * 1_000_000, NEVER)
        sequenced += [
            SequencedInstruction((record.offset, i), each, _due(each, sent), after)
            for i, each in enumerate(instructions)
        ]
    return replace(chunk, instructions=sequenced, rejects=_rejects(letters))


def with_trades(chunk: Chunk, records: Sequence[KafkaRecord], ends: list[int], decoder: TradeDecoder) -> Chunk:
    """As `with_instructions`. A trade that cannot be read leaves the book wrong, so it also raises an alert."""
    sequenced, letters = [], []
    for record in records:
        trades, rejected = decoder.decode(record.value or b"", record)
        letters += [(record.offset, letter) for letter in rejected]
        sent = min(max(record.timestamp, 0) * 1_000_000, NEVER)
        found: list[tuple[Instruction, int]] = [(trade, _due(trade, sent)) for trade in trades]
        if rejected:
            place = f"{chunk.partition}:{record.offset}"
            report = SourceReport(
                id=digest_of([chunk.topic, place, record.timestamp]),
                timestamp=to_datetime(min(sent, _LATEST_REPORT)),
                source=chunk.topic,
                problem="rejected",
                message=f'A trade at {place} of "{chunk.topic}" is unreadable, and is not booked. {rejected[0].detail}',
            )
            found.append((report, MIN_TIME))
        sequenced += [SequencedInstruction((record.offset, i), *each, ends) for i, each in enumerate(found)]
    return replace(chunk, instructions=sequenced, rejects=_rejects(letters))


def _due(instruction: Instruction, sent: int) -> int:
    if instruction.timestamp is None or not isinstance(instruction, PositionChange | CancelTrade | CorporateAction):
        return sent
    # The engine keeps a corporate action until its time, so it need not hold up the instructions behind it.
    return MIN_TIME if isinstance(instruction, CorporateAction) else to_nanos(instruction.timestamp)


def _rejects(letters: Iterable[tuple[int, DeadLetter]]) -> list[Rejects]:
    found, room = [], _LETTERS_A_CHUNK
    for offset, entries in groupby(letters, lambda entry: entry[0]):
        own = [letter for _, letter in entries]
        found.append(Rejects(offset, dict(Counter(letter.reason for letter in own)), own[:room]))
        room = max(0, room - len(own))
    return found
