"""A worker's connections to Kafka. The session runs the Faust app, and restarts it after an outage."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError
from streamrisk.model.setup import Setup
from streamrisk.service.backend import first_cause
from streamrisk.service.cluster.files import ClusterFiles
from streamrisk.service.cluster.risk_agent import RiskAgent
from streamrisk.service.health import HealthTracker
from streamrisk.store.client import StoreClient, StoreUnreachableError
from streamrisk.store.posts import chosen_offsets
from streamrisk.store.shards import ShardStore, read_heads
from streamrisk.stream.admin import FAILURES, OffsetReader, describe, ensure_topics, is_refusal, open_offset_reader
from streamrisk.stream.batches import START, source_name
from streamrisk.stream.faust_app import run_app
from streamrisk.stream.ingest.host import ShardProgress
from streamrisk.stream.ingest.process import IngestProcess
from streamrisk.stream.producer import Parts, Producer, open_producer
from streamrisk.wire.credentials import kafka_options
from streamrisk.wire.registry import trade_decoder

logger = logging.getLogger(__name__)

_RECONNECT_AFTER = 1.0
_PROBE_EVERY = 1.0
_PROBE_WITHIN = 3.0


@dataclass(frozen=True)
class _Clients:
    offset_reader: OffsetReader
    producer: Producer


class KafkaSession:
    """Owns the Kafka clients, and serves as this worker's `IngestHost`."""

    def __init__(
        self,
        setup: Setup,
        kafka: KafkaSettings,
        store_client: StoreClient,
        health_tracker: HealthTracker,
        agent: RiskAgent,
        files: ClusterFiles,
    ) -> None:
        kafka_options(kafka)  # fails on a missing secret before anything starts
        if kafka.trades:
            trade_decoder(setup.settings, kafka, kafka.trades)  # or on a missing extra or schema file
        self._kafka = kafka
        self._store_client = store_client
        self._health_tracker = health_tracker
        self._agent = agent
        self._files = files
        self._ingest = IngestProcess(kafka, setup.settings, self)
        self._clients: _Clients | None = None

    async def run(self, *, accept_gap: bool) -> None:
        """Runs until cancelled. If Faust or a client fails, all are recreated, and the shards keep their state."""
        async with self._agent.tasks:
            while True:
                try:
                    self._ingest.prepare()
                    await ensure_topics(self._kafka)
                    async with open_offset_reader(self._kafka) as offset_reader, open_producer(self._kafka) as producer:
                        if accept_gap:
                            await self._skip_gaps(offset_reader)
                            accept_gap = False
                        await self._files.publish(offset_reader, producer)
                        await self._run_connected(_Clients(offset_reader, producer))
                except Exception as error:
                    self._report_or_raise(first_cause(error))
                await asyncio.sleep(_RECONNECT_AFTER)

    def _report_or_raise(self, error: Exception) -> None:
        if is_refusal(error) and not self._agent.has_joined:
            raise InputError(describe(self._kafka, error)) from None
        if not isinstance(error, FAILURES):
            raise error
        self._health_tracker.report(
            "kafka", str(error) if isinstance(error, StoreUnreachableError) else describe(self._kafka, error)
        )

    async def _run_connected(self, clients: _Clients) -> None:
        self._clients = clients
        self._health_tracker.expect("ingest", "The worker is joining its group in Kafka.")
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._files.wait_until_applied())
                group.create_task(self._probe(clients.offset_reader))
                await run_app(self._kafka, self._agent, self._ingest.run)
        finally:
            self._clients = None

    async def _probe(self, offset_reader: OffsetReader) -> None:
        while True:
            try:
                async with asyncio.timeout(_PROBE_WITHIN):
                    await offset_reader.ends_of(self._kafka.events)
                self._health_tracker.clear("kafka")
            except FAILURES as error:
                self._health_tracker.report("kafka", describe(self._kafka, error))
            await asyncio.sleep(_PROBE_EVERY)

    async def _skip_gaps(self, offset_reader: OffsetReader) -> None:
        partitions = [each for topic in self._kafka.inputs for each in offset_reader.partitions(topic)]
        heads, firsts, ends = (
            await self.progress(),
            await offset_reader.firsts(partitions),
            await offset_reader.ends(partitions),
        )
        for number, head in enumerate(heads):
            moves = {
                name: (firsts[each], 0)
                for each in partitions
                if not (firsts[each], 0) <= head.offsets.get(name := source_name(*each), START) <= (ends[each], 0)
            }
            for name, (offset, _) in moves.items():
                logger.warning("Accepting a gap: shard %d takes up %s at offset %d.", number, name, offset)
            await ShardStore(self._store_client, number).move(moves)

    async def post(self, topic: str, parts: Parts) -> int:
        """Calls `Producer.post`. Raises `ConnectionError` while Kafka is unreachable."""
        try:
            return await self._connected().producer.post(topic, parts)
        except FAILURES as error:
            raise ConnectionError(self._health_tracker.problem("kafka") or describe(self._kafka, error)) from None

    async def tick_ends(self) -> list[int]:
        try:
            return await self._connected().offset_reader.ends_of(self._kafka.ticks_topic)
        except FAILURES as error:
            raise ConnectionError(self._health_tracker.problem("kafka") or describe(self._kafka, error)) from None

    def _connected(self) -> _Clients:
        if self._clients is None or self._health_tracker.problem("kafka"):
            raise ConnectionError("not connected yet")
        return self._clients

    async def progress(self) -> Sequence[ShardProgress]:
        heads = enumerate(await read_heads(self._store_client, range(self._kafka.shards)))
        return [ShardProgress(head.epoch, head.offsets, self._agent.owns(shard, head.epoch)) for shard, head in heads]

    async def chosen(self, uses: Sequence[tuple[str, int]]) -> set[int]:
        return await chosen_offsets(self._store_client, uses)

    def hand_over(self, packed: bytes, epochs: Mapping[int, str]) -> None:
        self._agent.route(packed, epochs)

    def received(self, ticks: int) -> None:
        self._health_tracker.received(ticks)

    def ingest_failed(self, problem: str | None) -> None:
        self._set_problem("ingest", problem)

    def registry_failed(self, problem: str | None) -> None:
        self._set_problem("registry", problem)

    def _set_problem(self, subject: str, problem: str | None) -> None:
        if problem:
            self._health_tracker.report(subject, problem)
        else:
            self._health_tracker.clear(subject)
