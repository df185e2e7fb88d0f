"""The backend of a cluster worker. It ingests some partitions and owns some shards, but answers queries for all."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import TypeVar

from streamrisk.engine.engine import Engine
from streamrisk.engine.seen_ids import key_of, stored_content
from streamrisk.engine.views.view import View
from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError
from streamrisk.model.events import Decision, Instruction, LoadFiles
from streamrisk.model.orders import CheckRequest, CheckResult
from streamrisk.model.results import Snapshot
from streamrisk.model.setup import Setup
from streamrisk.model.times import to_nanos
from streamrisk.service.backend import BaseBackend, as_not_ready, receipt
from streamrisk.service.cluster.checks import ClusterChecks
from streamrisk.service.cluster.files import ClusterFiles
from streamrisk.service.cluster.risk_agent import RiskAgent
from streamrisk.service.cluster.session import KafkaSession
from streamrisk.service.requests import check_ids, located, size_refusal, unknown_to_all
from streamrisk.service.shard.replica import Replica, shard_of
from streamrisk.service.shard.shard import Shard
from streamrisk.store.client import StoreClient, StoreUnreachableError
from streamrisk.store.posts import chosen_offsets, known_posts
from streamrisk.store.shards import ShardStore, read_heads
from streamrisk.stream.batches import START, source_name
from streamrisk.stream.producer import instruction_parts, tick_parts
from streamrisk.web.backend import NotReadyError, Receipt
from streamrisk.wire.registry import CODECS

T = TypeVar("T")

_POLL_EVERY = 0.5
_TICKS_APPLIED_WITHIN = 1.0
_INSTRUCTIONS_APPLIED_WITHIN = 10.0
# A replica of another worker's shard may accept an instruction if it is at most this many seconds old. Only an
# up-to-date replica may reject one.
_MAX_REPLICA_AGE = 30.0


class ClusterBackend(BaseBackend):
    def __init__(self, setup: Setup, store_client: StoreClient, kafka: KafkaSettings) -> None:
        super().__init__(setup, store_client)
        self._kafka = kafka
        self._encode = CODECS[kafka.format].encoder(setup.settings, kafka)
        self._numbers = range(kafka.shards)
        files = ClusterFiles(setup, kafka, store_client, self.health_tracker)
        new_shard = partial(
            Shard,
            setup,
            store_client,
            health_tracker=self.health_tracker,
            on_snapshot=self._new_snapshot.send,
            first_setup=files.first_setup,
        )
        self._agent = RiskAgent(setup, kafka, new_shard, self.health_tracker, self._shards, self._zones)
        self._session = KafkaSession(setup, kafka, store_client, self.health_tracker, self._agent, files)
        self._replicas = [Replica(setup, store_client, number) for number in self._numbers]
        self._cluster_checks = ClusterChecks(self._checks, store_client, self._shards, kafka.shards)

    async def check(self, request: CheckRequest) -> CheckResult:
        return await self._cluster_checks.check(request)

    def _delay_of(self, shard: Shard) -> float:
        return time.time() - self._agent.applied_through(shard.index)

    async def snapshots(self, *, fresh: bool = True) -> Sequence[Snapshot]:
        await self._started()
        with as_not_ready():
            return [await self._snapshot(number, fresh) for number in self._numbers]

    async def analyse(self, work: Callable[[View], T], book: str | None = None) -> list[T]:
        await self._started()
        results = []
        for number in self._numbers if book is None else [shard_of(book, self._kafka.shards)]:
            shard = self._shards.get(number)
            with as_not_ready():
                view = (shard and shard.snapshot_cache.view) or await self._replicas[number].ask(Engine.view)
            results.append(await self._analyse(work, view))
        return results

    async def post_ticks(self, body: bytes, idempotency_key: str | None) -> Receipt:
        await self._started()
        decoded = await self._decode(body)
        with as_not_ready():
            if not (parts := await asyncio.to_thread(tick_parts, self._encode, decoded, idempotency_key)):
                return receipt(decoded, duplicate=False)
            known = await known_posts(self._store_client, [meta.key for _, meta in parts if meta.key])
            if not (parts := [(body, meta) for body, meta in parts if meta.key not in known]):
                return receipt(decoded, duplicate=True)
            # Wait for the ticks to be applied only if the topic has one partition. With more, the merge may hold them
            # for seconds, which would stall the client.
            one_partition = len(await self._session.tick_ends()) == 1
            end = await self._session.post(self._kafka.ticks_topic, parts)
            # Ingest also records the idempotency key, but perhaps not before the client retries.
            key = parts[0][1].key if len(parts) == 1 else None
            duplicate = bool(key and not await chosen_offsets(self._store_client, [(key, end - 1)]))
        await self._applied(self._kafka.ticks_topic, end, _TICKS_APPLIED_WITHIN if one_partition else 0)
        return receipt(decoded, duplicate=duplicate)

    async def _instruct(self, instructions: Sequence[Instruction], *, is_rehearsed: bool) -> None:
        with as_not_ready():
            if not is_rehearsed:
                await self._check(instructions)
            instructions = [*await self._close_by_clock(instructions), *instructions]
            parts = await asyncio.to_thread(instruction_parts, instructions, await self._session.tick_ends())
            end = await self._session.post(self._kafka.events, parts)
        await self._applied(self._kafka.events, end, _INSTRUCTIONS_APPLIED_WITHIN)

    async def _close_by_clock(self, instructions: Sequence[Instruction]) -> list[LoadFiles]:
        """If the wall clock closed the last bar, puts that on the topic ahead of an instruction without a timestamp.

        A rebuild has no wall clock. It would count an evening's trade in the day before, and so in that night's file.
        """
        if all(each.timestamp for each in instructions):
            return []
        snapshot = await self._snapshot(0, fresh=False)
        close, tick = (
            to_nanos(datetime.fromisoformat(text)) if text else None
            for text in (snapshot.last_close, snapshot.last_tick)
        )
        return [LoadFiles(id=f"close-{close}", through=close)] if close and tick and tick <= close else []

    async def _applied(self, topic: str, end: int, within: float) -> None:
        """Waits up to `within` seconds for every shard to apply a request, so that the client can read its own write.

        The request is already durable, so running out of time is not an error.
        """
        source, deadline, pause = source_name(topic, 0), time.monotonic() + within, 0.002
        with suppress(StoreUnreachableError):
            while time.monotonic() < deadline:
                await asyncio.sleep(pause := min(2 * pause, 0.05))
                heads = await read_heads(self._store_client, self._numbers)
                if all(head.offsets.get(source, START)[0] >= end for head in heads):
                    return

    async def _check(self, request: Sequence[Instruction]) -> None:
        """Raises `InputError` if an instruction would be rejected.

        An instruction that names a book is checked by that book's shard. Any other passes if one shard accepts it.
        """
        # A replica may be too old to know an id, but the store is not.
        stored = await ShardStore(self._store_client, 0).fields("ids", [key_of(each) for each in request])
        check_ids(request, [stored_content(value) for value in stored])
        for instruction in request:
            book, question = getattr(instruction, "book", None), partial(Engine.refusal, instruction=instruction)
            for number in [shard_of(book, self._kafka.shards)] if book else self._numbers:
                if not (refusal := await self._refusal(number, question)):
                    break
            if self._kafka.shards > 1 and isinstance(instruction, Decision) and not refusal:
                views = await self.analyse(lambda view: view)
                refusal = await asyncio.to_thread(unknown_to_all, instruction, views.copy)
            if refusal:
                raise located(refusal, instruction, request)
        for number in self._numbers if len(request) > 1 else ():
            if refusal := await self._refusal(number, partial(size_refusal, request=request)):
                raise refusal

    async def _refusal(self, number: int, question: Callable[[Engine], InputError | None]) -> InputError | None:
        if (shard := self._shards.get(number)) and shard.is_recovered:
            return await shard.ask(question)
        replica = self._replicas[number]
        return await replica.ask(question, max_age=_MAX_REPLICA_AGE) and await replica.ask(question)

    async def _snapshot(self, number: int, fresh: bool) -> Snapshot:
        shard = self._shards.get(number)
        own = shard and (await shard.snapshot_cache.fresh() if fresh else shard.snapshot_cache.latest)
        if snapshot := own or await ShardStore(self._store_client, number).published():
            return snapshot
        raise NotReadyError(f"Shard {number} has no owner yet. The workers of one kafka.group must share one Redis.")

    def _lag(self) -> int:
        return self._agent.lag

    async def _work(self, accept_gap: bool) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._follow_others())
            group.create_task(self._cluster_checks.answer_others())
            await self._session.run(accept_gap=accept_gap)

    async def _follow_others(self) -> None:
        seen: Sequence[Snapshot] = ()
        while True:
            try:
                latest = [await self._snapshot(number, fresh=False) for number in self._numbers]
                self.health_tracker.clear("owners")
                if len(self._shards) < len(latest) and latest != seen:
                    self._new_snapshot.send()
                seen = latest
            except (NotReadyError, StoreUnreachableError) as error:
                self.health_tracker.expect("owners", self.health_tracker.problem("start") or str(error))
            await asyncio.sleep(_POLL_EVERY if seen else _POLL_EVERY / 10)
