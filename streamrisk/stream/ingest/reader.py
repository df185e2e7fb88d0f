"""Reads this worker's share of the tick and event partitions, and sends it to every shard in batches.

Ingest keeps nothing that matters. It starts from the offsets that the store has applied, and starts from them again
whenever its partitions change or a shard has a new epoch.
"""

import asyncio
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Protocol

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import IllegalStateError, OffsetOutOfRangeError

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.settings import Settings
from streamrisk.model.times import duration
from streamrisk.stream.admin import FAILURES, MAX_BATCH_BYTES, METADATA_AGE_MS, OffsetReader, started
from streamrisk.stream.batches import START, Batch, Chunk, SourceOffset, encode_batches, source_name
from streamrisk.stream.ingest.cursor import PartitionCursor, check_continuity
from streamrisk.stream.ingest.decode import KafkaRecord, posts_in, with_instructions, with_ticks
from streamrisk.wire.credentials import kafka_options
from streamrisk.wire.registry import CODECS
from streamrisk.wire.timestamps import message_zone

_SURVEY_EVERY = 0.1
_ACKNOWLEDGE_EVERY = 1.0
_RECORDS_A_FETCH = 20_000
_DECODED_ON_THE_LOOP = 2**16  # bytes
# Ticks that may be sent and not yet committed: shared among the partitions, within the two bounds for each.
_IN_FLIGHT, _LEAST_IN_FLIGHT, _MOST_IN_FLIGHT = 2_000_000, 20_000, 250_000

# An outage, a rebalance, or an offset that resuming will judge.
_PASSING = (OSError, IllegalStateError, OffsetOutOfRangeError)


class ShardProgress(Protocol):
    """Of a shard. Its epoch is empty until it has had an owner."""

    @property
    def epoch(self) -> str: ...

    @property
    def offsets(self) -> Mapping[str, SourceOffset]: ...


class IngestHost(Protocol):
    """What ingest needs of the store and of the worker. The coroutines raise `ConnectionError` in an outage."""

    async def progress(self) -> Sequence[ShardProgress]: ...

    async def chosen(self, uses: Sequence[tuple[str, int]]) -> set[int]:
        """Of (idempotency key, offset) pairs, the offsets that count."""

    def received(self, ticks: int) -> None: ...

    def ingesting(self) -> None:
        """Called whenever ingest has its partitions and is reading them."""


class Ingest(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, kafka: KafkaSettings, settings: Settings, offset_reader: OffsetReader, host: IngestHost) -> None:
        self._kafka = kafka
        self._decoder = CODECS[kafka.format].decoder(settings, kafka)
        self._zone = message_zone(settings)
        self._offset_reader = offset_reader
        self._host = host
        options, lease = kafka_options(kafka), duration(kafka.lease) // 1_000_000
        self._consumer = AIOKafkaConsumer(
            **options,
            group_id=f"{kafka.name}-ingest",
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=100,
            session_timeout_ms=lease,
            heartbeat_interval_ms=lease // 12,
            metadata_max_age_ms=METADATA_AGE_MS,
        )
        # A lost batch is noticed and sent again, so the leader's word is enough.
        self._producer = AIOKafkaProducer(**options, acks=1, max_request_size=MAX_BATCH_BYTES)
        self._assigned: list[TopicPartition] | None = None
        self._sources: dict[TopicPartition, PartitionCursor] | None = None  # None until reading has resumed
        self._progress: Sequence[ShardProgress] = ()
        self._epochs: list[str] = []
        self._surveyed = False

    def on_partitions_revoked(self, revoked: set[TopicPartition]) -> None:
        self._assigned = self._sources = None

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self._assigned, self._sources = sorted(assigned), None
        self._consumer.pause(*assigned)
        for partition in assigned:
            self._consumer.seek(partition, 0)  # or the client would look for the group's offsets, and fail without

    async def run(self) -> None:
        """Until cancelled. Raises `InputError` at a gap, and a Kafka error that its clients do not outlast."""
        self._consumer.subscribe([self._kafka.ticks_topic, self._kafka.events], listener=self)
        async with started(self._producer), started(self._consumer), asyncio.TaskGroup() as group:
            group.create_task(self._survey())
            group.create_task(self._acknowledge())
            while True:
                try:
                    await self._read()
                except FAILURES as error:
                    if not (isinstance(error, _PASSING) or error.retriable):
                        raise
                    self._sources = None
                    await asyncio.sleep(_SURVEY_EVERY)

    def _applied(self, partition: TopicPartition) -> list[SourceOffset]:
        return [shard.offsets.get(source_name(*partition), START) for shard in self._progress]

    async def _survey(self) -> None:
        while True:
            with suppress(*FAILURES):  # the worker's own probes report an outage
                self._progress = await self._host.progress()
                if sources := self._sources:
                    asked = time.time()
                    for partition, end in (await self._offset_reader.ends(list(sources))).items():
                        sources[partition].saw_end(end, asked, time.time())
                    self._surveyed = True
            await asyncio.sleep(_SURVEY_EVERY)

    async def _acknowledge(self) -> None:
        """The group's offsets follow the store's. They show the lag, and that an empty store once held something."""
        told: dict[TopicPartition, int] = {}
        while True:
            await asyncio.sleep(_ACKNOWLEDGE_EVERY)
            offsets = {each: offset for each in self._sources or () if (offset := min(self._applied(each))[0])}
            if offsets and offsets != told:
                with suppress(*FAILURES):
                    await self._consumer.commit(offsets)
                    told = offsets

    async def _resume(self, assigned: list[TopicPartition]) -> None:
        self._progress = await self._host.progress()
        applied = {partition: self._applied(partition) for partition in assigned}
        epochs = [shard.epoch for shard in self._progress]
        asked = time.time()
        firsts, ends = await self._offset_reader.firsts(assigned), await self._offset_reader.ends(assigned)
        sources = {}
        for partition in assigned:
            first, end = firsts[partition], ends[partition]
            read_before = first > 0 and await self._consumer.committed(partition) is not None
            check_continuity(source_name(*partition), applied[partition], first, end, read_before=read_before)
            source = sources[partition] = PartitionCursor(partition.topic, partition.partition, applied[partition])
            source.saw_end(end, asked, time.time())
            self._consumer.seek(partition, max(first, source.sent[0]))
        if self._assigned is assigned:
            self._sources, self._epochs, self._surveyed = sources, epochs, True

    async def _read(self) -> None:
        if self._assigned is not None and (self._sources is None or self._epochs != [s.epoch for s in self._progress]):
            self._sources = None
            await self._resume(self._assigned)
        if (sources := self._sources) is not None:
            self._host.ingesting()
            self._throttle(sources)
        fetched = await self._consumer.getmany(timeout_ms=50, max_records=_RECORDS_A_FETCH)
        if sources is None or sources is not self._sources:
            return
        now, surveyed, self._surveyed = time.time(), self._surveyed, False
        # The position, unlike the last record, is past the markers of transactions.
        reached = {each: await self._consumer.position(each) for each in (sources if surveyed else fetched)}
        chunks = [await self._chunk(sources[each], fetched.get(each, ()), stop, now) for each, stop in reached.items()]
        if chunks:
            await self._send(chunks)

    def _throttle(self, sources: dict[TopicPartition, PartitionCursor]) -> None:
        share = _IN_FLIGHT // len(self._offset_reader.partitions(self._kafka.ticks_topic))
        most = min(max(share, _LEAST_IN_FLIGHT), _MOST_IN_FLIGHT)
        paused = self._consumer.paused()
        for partition, source in sources.items():
            full = source.in_flight(min(self._applied(partition))) >= most
            if full != (partition in paused):
                (self._consumer.pause if full else self._consumer.resume)(partition)

    async def _chunk(self, source: PartitionCursor, records: Sequence[KafkaRecord], stop: int, now: float) -> Chunk:
        chunk = source.advance(stop, now)
        if not records:
            return chunk
        posts = posts_in(records)
        if source.topic == self._kafka.events:
            ends = await self._offset_reader.ends_of(self._kafka.ticks_topic)
            decode = partial(with_instructions, chunk, records, posts, ends, self._zone)
        else:
            if uses := [(post.key, offset) for offset, post in posts.items() if post.key]:
                repeats = {offset for _, offset in uses} - await self._host.chosen(uses)
                records = [record for record in records if record.offset not in repeats]
                posts = {offset: post for offset, post in posts.items() if offset not in repeats}
            decode = partial(with_ticks, chunk, records, posts, self._decoder)
        small = len(records) < 500 and sum(len(record.value or b"") for record in records) < _DECODED_ON_THE_LOOP
        chunk = decode() if small else await asyncio.to_thread(decode)
        if chunk.start[1]:
            chunk = chunk.between(chunk.start, chunk.stop)
        source.count(chunk)
        self._host.received(len(chunk.rows))
        return chunk

    async def _send(self, chunks: list[Chunk]) -> None:
        partitions = {
            topic: len(self._offset_reader.partitions(topic)) for topic in (self._kafka.ticks_topic, self._kafka.events)
        }
        for chunk in chunks:  # a partition that has just been added
            partitions[chunk.topic] = max(partitions[chunk.topic], chunk.partition + 1)
        instructions = (
            await self._offset_reader.ends_of(self._kafka.events) if any(chunk.packed for chunk in chunks) else []
        )
        receipts = [
            await self._producer.send(self._kafka.batches, packed, epoch.encode(), partition=shard)
            for packed in encode_batches(Batch(partitions, instructions, chunks))
            for shard, epoch in enumerate(self._epochs)
            if epoch
        ]
        await asyncio.gather(*receipts)
