"""The contents of files on the events topic, in parts that fit a Kafka message."""

import asyncio
from contextlib import suppress

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition
from msgspec import msgpack

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.events import FilesPart, LoadFiles
from streamrisk.model.file_contents import digest_of
from streamrisk.stream.admin import started
from streamrisk.wire.credentials import kafka_options
from streamrisk.wire.instructions import decode_instructions

# In base 64, this stays below the limit on a message of the events topic.
_PART_BYTES = 360_000
_READ_WITHIN = 30


def parts_of(files: LoadFiles) -> list[FilesPart]:
    packed = msgpack.encode(files)
    whole, starts = digest_of(packed), range(0, len(packed), _PART_BYTES)
    return [
        FilesPart(
            id=f"{whole}-{number}",
            whole=whole,
            number=number,
            count=len(starts),
            data=packed[start : start + _PART_BYTES],
            is_first=files.is_first,
        )
        for number, start in enumerate(starts)
    ]


async def find_first_files(kafka: KafkaSettings, id: str) -> tuple[LoadFiles | None, bool]:
    """The earliest whole set of first files with this id, and whether other files come before it on the topic.

    Every worker finds the same set.
    """
    partition, found, has_others = TopicPartition(kafka.events, 0), dict[str, dict[int, bytes]](), False
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "fetch_max_wait_ms": 50}
    async with started(AIOKafkaConsumer(**kafka_options(kafka), **options)) as consumer:
        consumer.assign([partition])
        async with asyncio.timeout(_READ_WITHIN) as deadline:
            end = (await consumer.end_offsets([partition]))[partition]
            while await consumer.position(partition) < end:
                for record in (await consumer.getmany(timeout_ms=200)).get(partition, ()):
                    deadline.reschedule(asyncio.get_running_loop().time() + _READ_WITHIN)
                    if (files := _with_parts_of(record.value or b"", found)) and files.id == id:
                        return files, has_others
                    has_others |= b'"is_first":false' in (record.value or b"")
    return None, has_others


def _with_parts_of(message: bytes, found: dict[str, dict[int, bytes]]) -> LoadFiles | None:
    """Adds the message's parts of first files to `found`, and returns those files once they are whole."""
    for part in decode_instructions(message)[0] if b'"is_first":true' in message else ():
        if isinstance(part, FilesPart) and part.is_first:
            parts = found.setdefault(part.whole, {})
            parts[part.number] = part.data
            if len(parts) == part.count:
                with suppress(msgspec.DecodeError):
                    return msgpack.decode(b"".join(parts[number] for number in sorted(parts)), type=LoadFiles)
    return None
