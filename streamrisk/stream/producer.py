"""Writes ticks and instructions to the topics, for HTTP requests in a cluster and for `publish`."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache, partial
from itertools import chain

import msgspec
import numpy as np
from aiokafka import AIOKafkaProducer
from aiokafka.errors import ClusterAuthorizationFailedError, UnknownError
from aiokafka.partitioner import DefaultPartitioner

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError
from streamrisk.model.events import Instruction, LoadFiles, Ticks
from streamrisk.stream.admin import started
from streamrisk.stream.files import parts_of
from streamrisk.stream.ingest.decode import MAX_EVENT_BYTES, POST_HEADER, RequestMeta
from streamrisk.wire.codec import MESSAGE_BYTES, DecodedTicks, Outgoing, TickEncoder
from streamrisk.wire.credentials import kafka_options
from streamrisk.wire.json_documents import json_lines

Parts = list[tuple[Outgoing, RequestMeta]]

_LETTERS_A_POST = 50
_ACKNOWLEDGED_WITHIN = 30


def tick_parts(encode: TickEncoder, decoded: DecodedTicks, key: str | None) -> Parts:
    """Splits one request into messages.

    Each has its own idempotency key, so a retry after a crash adds only the rest.
    """
    bodies = encode(decoded.ticks, len(decoded.ticks))
    letters = [letter for _, letter in decoded.letters]
    first = RequestMeta(key, None, dict(Counter(letter.reason for letter in letters)), letters[:_LETTERS_A_POST])
    return [(body, RequestMeta(key and f"{key}\n{number}") if number else first) for number, body in enumerate(bodies)]


def instruction_parts(instructions: Sequence[Instruction], after: list[int]) -> Parts:
    parts = (parts_of(each) if isinstance(each, LoadFiles) else [each] for each in instructions)
    lines = [msgspec.json.encode(part) for part in chain.from_iterable(parts)]
    if any(len(line) > MAX_EVENT_BYTES for line in lines):
        raise InputError(f"A message is over {MAX_EVENT_BYTES:,} bytes, the most that a cluster takes. Split the book.")
    return [(Outgoing(body), RequestMeta(after=after)) for body in json_lines(lines, len(lines))]


@cache
def _partition_of(symbol: str, partitions: int) -> int:
    """Chooses the same partition as Kafka's default partitioner."""
    numbers = list(range(partitions))
    return int(DefaultPartitioner()(symbol.encode(), numbers, numbers))


class Producer:
    """Every coroutine returns once all in-sync replicas have the messages."""

    def __init__(self, kafka: KafkaSettings, client: AIOKafkaProducer) -> None:
        self._kafka = kafka
        self._client = client

    async def post(self, topic: str, parts: Parts) -> int:
        """Sends all parts to partition 0, so that requests keep their order. Returns the offset after the last part."""
        async with asyncio.timeout(_ACKNOWLEDGED_WITHIN):
            receipts = [
                await self._client.send(topic, value, key, 0, timestamp, [(POST_HEADER, msgspec.json.encode(meta))])
                for (value, key, timestamp), meta in parts
            ]
            return int((await asyncio.gather(*receipts))[-1].offset) + 1

    async def publish(self, ticks: Ticks, encode: TickEncoder, per_message: int) -> None:
        """Sends each symbol's ticks to that symbol's partition. With one tick a message, the symbol is also the key."""
        topic = self._kafka.ticks_topic
        async with asyncio.timeout(_ACKNOWLEDGED_WITHIN):
            count = len(await self._client.partitions_for(topic))
            homes = np.array([_partition_of(symbol, count) for symbol in ticks.symbols])[ticks.codes]
            keys = [symbol.encode() for symbol in ticks.symbols]
            # All are encoded first, so that nothing is sent if the topic's schema cannot hold one of them.
            shares = {partition: ticks[homes == partition] for partition in np.unique(homes).tolist()}
            encoded = {partition: encode(own, per_message) for partition, own in shares.items()}
            receipts = []
            for partition, own in shares.items():
                bodies = encoded[partition]
                names: Sequence[bytes | None]
                names = [keys[code] for code in own.codes.tolist()] if per_message == 1 else [None] * len(bodies)
                receipts += await self._send(topic, partition, list(zip(names, bodies, strict=True)))
            await asyncio.gather(*receipts)

    async def _send(
        self, topic: str, partition: int, messages: Sequence[tuple[bytes | None, Outgoing]]
    ) -> list[asyncio.Future[object]]:
        """Filling batches by hand is several times faster than a `send` for each message."""
        receipts, batch = [], self._client.create_batch()
        for name, (value, key, timestamp) in messages:
            if batch.append(key=key or name, value=value, timestamp=timestamp) is None:
                receipts.append(await self._client.send_batch(batch, topic, partition=partition))
                batch = self._client.create_batch()
                batch.append(key=key or name, value=value, timestamp=timestamp)
        return [*receipts, await self._client.send_batch(batch, topic, partition=partition)]


@asynccontextmanager
async def open_producer(kafka: KafkaSettings) -> AsyncIterator[Producer]:
    make = partial(AIOKafkaProducer, **kafka_options(kafka), acks="all", max_batch_size=MESSAGE_BYTES)
    async with AsyncExitStack() as stack:
        try:
            client = await stack.enter_async_context(started(make(enable_idempotence=True)))
        except (UnknownError, ClusterAuthorizationFailedError):
            # Some brokers issue no producer ids. A retry may then duplicate a message, which only an idempotency key
            # can detect.
            client = await stack.enter_async_context(started(make()))
        yield Producer(kafka, client)
