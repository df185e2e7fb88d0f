"""Reads this worker's share of the tick and event partitions, and sends it to every shard in batches.

Ingest has no durable state. It starts from the offsets that the store has applied, and goes back to them whenever its
partitions change or a shard has a new epoch. A batch goes straight to a shard that this worker has claimed, and through
the batch topic to any other. Each claim has its own epoch, so a shard never changes its path without that going back.
"""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import IllegalStateError, OffsetOutOfRangeError

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.settings import Settings
from streamrisk.model.times import duration
from streamrisk.stream.admin import FAILURES, MAX_BATCH_BYTES, METADATA_AGE_MS, OffsetReader, started
from streamrisk.stream.batches import START, Batch, Chunk, SourceOffset, encode_batches, source_name
from streamrisk.stream.ingest.cursor import PartitionCursor, check_continuity
from streamrisk.stream.ingest.decode import KafkaRecord, posts_in, with_instructions, with_ticks, with_trades
from streamrisk.stream.ingest.host import IngestHost, ShardProgress
from streamrisk.stream.ingest.instruction_ends import InstructionEnds
from streamrisk.stream.ingest.schemas import SchemaWaits
from streamrisk.wire.credentials import kafka_options
from streamrisk.wire.registry import CODECS, trade_decoder
from streamrisk.wire.timestamps import message_zone

_SURVEY_EVERY = 0.1
_ACKNOWLEDGE_EVERY = 1.0
_RECORDS_A_FETCH = 20_000
_DECODED_ON_THE_LOOP = 2**16  # bytes
# The most ticks that may be sent and not yet committed. The first number is split among the partitions, and each
# partition's share is kept between the other two.
_IN_FLIGHT, _LEAST_IN_FLIGHT, _MOST_IN_FLIGHT = 2_000_000, 20_000, 250_000

# Ingest resumes after these: an outage, a rebalance, or an offset out of range, which `_resume` then checks.
_TRANSIENT = (OSError, IllegalStateError, OffsetOutOfRangeError)


class Ingest(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, kafka: KafkaSettings, settings: Settings, offset_reader: OffsetReader, host: IngestHost) -> None:
        self._kafka = kafka
        self._decoder = CODECS[kafka.format].decoder(settings, kafka)
        self._trades = trade_decoder(settings, kafka, kafka.trades) if kafka.trades else None
        decoders = zip(kafka.inputs, (self._decoder, None, self._trades), strict=False)
        fetchers = {topic: decoder.schemas for topic, decoder in decoders if decoder and decoder.schemas}
        self._schemas = SchemaWaits(fetchers, host.registry_failed)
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
        self._instruction_ends = InstructionEnds(kafka, self._consumer, offset_reader)
        # A lost batch is detected and sent again, so the partition leader's acknowledgement is enough.
        self._producer = AIOKafkaProducer(**options, acks=1, max_request_size=MAX_BATCH_BYTES)
        self._assigned: list[TopicPartition] | None = None
        self._cursors: dict[TopicPartition, PartitionCursor] | None = None  # None until reading has resumed
        self._progress: Sequence[ShardProgress] = ()
        self._routes: list[tuple[str, bool]] = []  # each shard's epoch, and whether it is local
        self._surveyed = False

    def on_partitions_revoked(self, revoked: set[TopicPartition]) -> None:
        self._assigned = self._cursors = None

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self._assigned, self._cursors = sorted(assigned), None
        self._consumer.pause(*assigned)
        for partition in assigned:
            # Without a position, the client would look up the group's offsets, and fail if there are none.
            self._consumer.seek(partition, 0)

    async def run(self) -> None:
        """Runs until cancelled. Raises `InputError` at a gap, and any Kafka error that a retry cannot fix."""
        self._consumer.subscribe(self._kafka.inputs, listener=self)
        async with started(self._producer), started(self._consumer), asyncio.TaskGroup() as group:
            group.create_task(self._survey())
            group.create_task(self._acknowledge())
            group.create_task(self._schemas.run())
            while True:
                try:
                    await self._read()
                except FAILURES as error:
                    if not (isinstance(error, _TRANSIENT) or error.retriable):
                        raise
                    self._cursors = None
                    await asyncio.sleep(_SURVEY_EVERY)

    def _applied(self, partition: TopicPartition) -> list[SourceOffset]:
        return [shard.offsets.get(source_name(*partition), START) for shard in self._progress]

    async def _survey(self) -> None:
        while True:
            with suppress(*FAILURES):  # the worker's own probes report an outage
                self._progress = await self._host.progress()
                if cursors := self._cursors:
                    asked = time.time()
                    for partition, end in (await self._offset_reader.ends(list(cursors))).items():
                        cursors[partition].saw_end(end, asked, time.time())
                    self._surveyed = True
            await asyncio.sleep(_SURVEY_EVERY)

    async def _acknowledge(self) -> None:
        """Copies the store's offsets to the consumer group.

        They let Kafka's tools show the lag, and let ingest tell that an empty store once held data.
        """
        committed: dict[TopicPartition, int] = {}
        while True:
            await asyncio.sleep(_ACKNOWLEDGE_EVERY)
            offsets = {each: offset for each in self._cursors or () if (offset := min(self._applied(each))[0])}
            if offsets and offsets != committed:
                with suppress(*FAILURES):
                    await self._consumer.commit(offsets)
                    committed = offsets

    async def _resume(self, assigned: list[TopicPartition]) -> None:
        self._progress = await self._host.progress()
        applied = {partition: self._applied(partition) for partition in assigned}
        routes = self._present_routes()
        asked = time.time()
        firsts, ends = await self._offset_reader.firsts(assigned), await self._offset_reader.ends(assigned)
        cursors = {}
        for partition in assigned:
            first, end = firsts[partition], ends[partition]
            read_before = first > 0 and await self._consumer.committed(partition) is not None
            check_continuity(source_name(*partition), applied[partition], first, end, read_before=read_before)
            cursor = cursors[partition] = PartitionCursor(partition.topic, partition.partition, applied[partition])
            cursor.saw_end(end, asked, time.time())
            self._consumer.seek(partition, max(first, cursor.sent[0]))
        if self._assigned is assigned:
            self._cursors, self._routes, self._surveyed = cursors, routes, True
            self._host.ingest_failed(None)

    def _present_routes(self) -> list[tuple[str, bool]]:
        return [(shard.epoch, shard.is_local) for shard in self._progress]

    async def _read(self) -> None:
        if self._assigned is not None and (self._cursors is None or self._routes != self._present_routes()):
            self._cursors = None
            await self._resume(self._assigned)
        if (cursors := self._cursors) is not None:
            self._throttle(cursors)
        fetched = await self._consumer.getmany(timeout_ms=50, max_records=_RECORDS_A_FETCH)
        if cursors is None or cursors is not self._cursors:
            return
        for partition, records in list(fetched.items()):
            if (ready := self._schemas.ready(partition, records)) < len(records):
                self._consumer.seek(partition, records[ready].offset)
                fetched[partition] = records[:ready]
        now, surveyed, self._surveyed = time.time(), self._surveyed, False
        # The consumer's position, unlike the last record's offset, is past any transaction markers.
        reached = {each: await self._consumer.position(each) for each in (cursors if surveyed else fetched)}
        chunks = [await self._chunk(cursors[each], fetched.get(each, ()), stop, now) for each, stop in reached.items()]
        if chunks:
            await self._send(chunks)

    def _throttle(self, cursors: dict[TopicPartition, PartitionCursor]) -> None:
        share = _IN_FLIGHT // len(self._offset_reader.partitions(self._kafka.ticks_topic))
        most = min(max(share, _LEAST_IN_FLIGHT), _MOST_IN_FLIGHT)
        paused = self._consumer.paused()
        for partition, cursor in cursors.items():
            full = cursor.in_flight(min(self._applied(partition))) >= most or partition in self._schemas
            if full != (partition in paused):
                (self._consumer.pause if full else self._consumer.resume)(partition)

    async def _chunk(self, cursor: PartitionCursor, records: Sequence[KafkaRecord], stop: int, now: float) -> Chunk:
        chunk = cursor.advance(stop, now)
        if not records:
            return chunk
        posts = posts_in(records)
        if cursor.topic == self._kafka.events:
            ends = await self._offset_reader.ends_of(self._kafka.ticks_topic)
            decode = partial(with_instructions, chunk, records, posts, ends, self._zone)
        elif self._trades and cursor.topic != self._kafka.ticks_topic:
            ends = await self._offset_reader.ends_of(self._kafka.ticks_topic)
            decode = partial(with_trades, chunk, records, ends, self._trades)
        else:
            if uses := [(meta.key, offset) for offset, meta in posts.items() if meta.key]:
                repeats = {offset for _, offset in uses} - await self._host.chosen(uses)
                records = [record for record in records if record.offset not in repeats]
                posts = {offset: meta for offset, meta in posts.items() if offset not in repeats}
            decode = partial(with_ticks, chunk, records, posts, self._decoder)
        small = len(records) < 500 and sum(len(record.value or b"") for record in records) < _DECODED_ON_THE_LOOP
        chunk = decode() if small else await asyncio.to_thread(decode)
        if chunk.start[1]:
            chunk = chunk.between(chunk.start, chunk.stop)
        cursor.count(chunk)
        return chunk

    async def _send(self, chunks: list[Chunk]) -> None:
        partitions = {topic: len(self._offset_reader.partitions(topic)) for topic in self._kafka.inputs}
        for chunk in chunks:  # the cached metadata may lack a partition that has just been added
            partitions[chunk.topic] = max(partitions[chunk.topic], chunk.partition + 1)
        stops = {TopicPartition(chunk.topic, chunk.partition): chunk.stop[0] for chunk in chunks if chunk.packed}
        instructions, trades = await self._instruction_ends.after(stops) if stops else ([], [])
        if count := sum(len(chunk.rows) for chunk in chunks):
            self._host.received(count)
        local = {shard: epoch for shard, (epoch, is_local) in enumerate(self._routes) if is_local}
        remote = {shard: epoch for shard, (epoch, is_local) in enumerate(self._routes) if epoch and not is_local}
        receipts = []
        for packed in encode_batches(Batch(partitions, instructions, chunks, 2, trades)):
            if local:
                self._host.hand_over(packed, local)
            for shard, epoch in remote.items():
                receipts.append(await self._producer.send(self._kafka.batches, packed, epoch.encode(), partition=shard))
        await asyncio.gather(*receipts)
