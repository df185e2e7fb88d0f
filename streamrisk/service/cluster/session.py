"""A worker's life in Kafka: joining the groups, taking and giving up shards, and outlasting the brokers."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError
from streamrisk.model.setup import Setup
from streamrisk.notify.dispatch import Zones
from streamrisk.service.backend import first_cause
from streamrisk.service.cluster.risk_agent import ShardRunner
from streamrisk.service.health import HealthTracker
from streamrisk.service.shard.shard import Shard
from streamrisk.store.client import StoreClient, StoreUnreachableError
from streamrisk.store.posts import chosen_offsets
from streamrisk.store.shards import ShardHead, ShardStore, read_heads
from streamrisk.stream.admin import FAILURES, OffsetReader, describe, ensure_topics, is_refusal, open_bounds
from streamrisk.stream.batches import START, Batch, source_name
from streamrisk.stream.faust_app import run_app
from streamrisk.stream.ingest.reader import Ingest
from streamrisk.stream.producer import Parts, Producer, open_producer
from streamrisk.wire.credentials import kafka_options
from streamrisk.wire.json_ticks import TickDecoder

logger = logging.getLogger(__name__)

_RECONNECT_AFTER = 1.0
_PROBE_EVERY = 1.0
_PROBE_WITHIN = 3.0


@dataclass(frozen=True)
class _Session:
    bounds: OffsetReader
    producer: Producer


class KafkaSession:
    """Is `stream.app.Shards` and `stream.ingest.IngestHost`. It keeps `shards` to those that Kafka has assigned."""

    def __init__(
        self,
        setup: Setup,
        kafka: KafkaSettings,
        link: StoreClient,
        health_tracker: HealthTracker,
        shards: dict[int, Shard],
        on_snapshot: Callable[[], None],
        zones: Zones,
    ) -> None:
        kafka_options(kafka)  # a missing secret is refused before anything starts
        self._setup = setup
        self._kafka = kafka
        self._link = link
        self._health_tracker = health_tracker
        self._shards = shards
        self._on_snapshot = on_snapshot
        self._zones = zones
        self._owners: dict[int, tuple[ShardRunner, asyncio.Task[None]]] = {}
        self._group = asyncio.TaskGroup()
        self._session: _Session | None = None
        self._assigned = False
        self._has_joined = False

    @property
    def lag(self) -> int:
        return max((owner.lag for owner, _ in self._owners.values()), default=0)

    async def run(self, *, accept_gap: bool) -> None:
        """Until cancelled. When Faust or a client gives up, they are all made anew, and the shards stay as they are."""
        async with self._group:
            while True:
                try:
                    await ensure_topics(self._kafka)
                    async with open_bounds(self._kafka) as bounds, open_producer(self._kafka) as producer:
                        if accept_gap:
                            await self._skip_gaps(bounds)
                            accept_gap = False
                        await self._take_part(_Session(bounds, producer))
                except Exception as error:
                    self._outlast(first_cause(error))
                await asyncio.sleep(_RECONNECT_AFTER)

    def _outlast(self, error: Exception) -> None:
        if is_refusal(error) and not self._has_joined:
            raise InputError(describe(self._kafka, error)) from None
        if not isinstance(error, FAILURES):
            raise error
        self._health_tracker.report(
            "kafka", str(error) if isinstance(error, StoreUnreachableError) else describe(self._kafka, error)
        )

    async def _take_part(self, session: _Session) -> None:
        decoder = TickDecoder(self._setup.settings, self._kafka.fields)
        self._session = session
        self._health_tracker.expect("ingest", "The worker is joining its group in Kafka.")
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._probe(session.bounds))
                await run_app(self._kafka, self, lambda: Ingest(self._kafka, decoder, session.bounds, self).run())
        finally:
            self._session = None

    async def _probe(self, bounds: OffsetReader) -> None:
        while True:
            try:
                async with asyncio.timeout(_PROBE_WITHIN):
                    await bounds.ends_of(self._kafka.events)
                self._health_tracker.clear("kafka")
            except FAILURES as error:
                self._health_tracker.report("kafka", describe(self._kafka, error))
            await asyncio.sleep(_PROBE_EVERY)

    async def _skip_gaps(self, bounds: OffsetReader) -> None:
        partitions = bounds.partitions(self._kafka.ticks_topic) + bounds.partitions(self._kafka.events)
        heads, firsts, ends = await self.standings(), await bounds.firsts(partitions), await bounds.ends(partitions)
        for number, head in enumerate(heads):
            moves = {
                name: (firsts[each], 0)
                for each in partitions
                if not (firsts[each], 0) <= head.offsets.get(name := source_name(*each), START) <= (ends[each], 0)
            }
            for name, (offset, _) in moves.items():
                logger.warning("Accepting a gap: shard %d takes up %s at offset %d.", number, name, offset)
            await ShardStore(self._link, number).move(moves)

    async def post(self, topic: str, parts: Parts) -> int:
        """As `Producer.post`. Raises `ConnectionError` while Kafka is away."""
        try:
            return await self._connected().producer.post(topic, parts)
        except FAILURES as error:
            raise ConnectionError(self._health_tracker.problem("kafka") or describe(self._kafka, error)) from None

    async def tick_ends(self) -> list[int]:
        try:
            return await self._connected().bounds.ends_of(self._kafka.ticks_topic)
        except FAILURES as error:
            raise ConnectionError(self._health_tracker.problem("kafka") or describe(self._kafka, error)) from None

    def _connected(self) -> _Session:
        if self._session is None or self._health_tracker.problem("kafka"):
            raise ConnectionError("not connected yet")
        return self._session

    def revoke(self) -> None:
        self._assigned = False

    def assign(self, shards: set[int]) -> None:
        if self._session is None:
            return
        if shards != self._owners.keys() or not self._has_joined:
            logger.info("This worker owns the shards %s of %d.", sorted(shards), self._kafka.shards)
        self._assigned = self._has_joined = True
        for number in self._owners.keys() - shards:
            owner, task = self._owners.pop(number)
            task.cancel()
            del self._shards[number]
            self._health_tracker.clear(owner.subject)
        for number in shards - self._owners.keys():
            shard = self._shards[number] = Shard(
                self._setup, self._link, number, self._health_tracker, self._on_snapshot
            )
            owner = ShardRunner(self._setup, self._kafka, shard, self._health_tracker, self._may_claim)
            self._owners[number] = (owner, self._group.create_task(owner.run(self._zones)))
        self._health_tracker.clear("start")

    def _may_claim(self) -> bool:
        return self._assigned and not self._health_tracker.problem("kafka")

    def receive(self, shard: int, epoch: str, batch: Batch) -> None:
        if shard in self._owners:
            self._owners[shard][0].receive(epoch, batch)

    async def standings(self) -> Sequence[ShardHead]:
        return await read_heads(self._link, range(self._kafka.shards))

    async def chosen(self, uses: Sequence[tuple[str, int]]) -> set[int]:
        return await chosen_offsets(self._link, uses)

    def received(self, ticks: int) -> None:
        self._health_tracker.received(ticks)

    def ingesting(self) -> None:
        self._health_tracker.clear("ingest")
