"""The Faust agent. For each shard that this worker owns, it merges ingest's batches, applies them and commits."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import faust
import msgspec

from streamrisk.engine.engine import Engine
from streamrisk.model.calendar import Calendar
from streamrisk.model.connections import KafkaSettings
from streamrisk.model.setup import Setup
from streamrisk.model.times import duration
from streamrisk.notify.dispatch import Zones
from streamrisk.priority import urgent
from streamrisk.service.backend import RETRY_AFTER
from streamrisk.service.health import HealthTracker
from streamrisk.service.shard.shard import IDLE_STEP, Shard
from streamrisk.store.client import StoreUnreachableError
from streamrisk.store.commit import FencedError
from streamrisk.stream.batches import Batch, decode_batch
from streamrisk.stream.merge.buffer import GapError
from streamrisk.stream.merge.merger import MergedBatch, Merger

logger = logging.getLogger(__name__)

# Seconds without a batch, after which the steps that have not been committed yet are.
_COMMIT_AFTER_PAUSE = 0.01
_PUBLISH_EVERY = 0.25
_REPUBLISH_AFTER = 3.0
# Seconds to wait after being fenced. A worker that was frozen learns in this time that its group has rebalanced.
_WAIT_AFTER_FENCING = 3.0


class RiskAgent:
    """Keeps the `shards` dict in step with the shards that Kafka has assigned to this worker.

    Each shard has its own task. One shard's commit therefore does not hold up another's, batches that arrive during a
    commit share the next one, and a shard keeps its state when the Faust app is restarted after a Kafka outage.
    """

    def __init__(
        self,
        setup: Setup,
        kafka: KafkaSettings,
        new_shard: Callable[[int], Shard],
        health_tracker: HealthTracker,
        shards: dict[int, Shard],
        zones: Zones,
    ) -> None:
        self.tasks = asyncio.TaskGroup()
        self.has_joined = False
        self._setup, self._kafka, self._health_tracker = setup, kafka, health_tracker
        self._shards, self._zones = shards, zones
        self._new_shard = new_shard
        self._runners: dict[int, tuple[ShardRunner, asyncio.Task[None]]] = {}
        self._is_assigned = False

    @property
    def lag(self) -> int:
        return max((runner.lag for runner, _ in self._runners.values()), default=0)

    def applied_through(self, shard: int) -> float:
        """The wall time up to which the shard has applied all that reached its topics."""
        return self._runners[shard][0].applied_through

    async def consume(self, stream: faust.StreamT[bytes]) -> None:
        """Routes the batches that other workers have put on the batch topic.

        Faust acknowledges a batch on delivery, before it is committed. That is safe, because a shard that loses a batch
        has it sent again.
        """
        async for event in stream.events():
            message = event.message
            with suppress(msgspec.DecodeError, UnicodeDecodeError):  # from another program or version
                self.route(message.value or b"", {message.partition: (message.key or b"").decode()})

    def route(self, packed: bytes, epochs: Mapping[int, str]) -> None:
        """Gives an encoded batch to each shard in `epochs` that this worker owns under that epoch."""
        if runners := [self._runners[shard][0] for shard, epoch in epochs.items() if self.owns(shard, epoch)]:
            batch = decode_batch(packed)
            for runner in runners:
                runner.receive(batch)

    def owns(self, shard: int, epoch: str) -> bool:
        return bool(epoch) and shard in self._runners and self._runners[shard][0].shard.epoch == epoch

    def revoke(self) -> None:
        self._is_assigned = False

    def assign(self, shards: set[int]) -> None:
        if shards != self._runners.keys() or not self.has_joined:
            logger.info("This worker owns the shards %s of %d.", sorted(shards), self._kafka.shards)
        self._is_assigned = self.has_joined = True
        for number in self._runners.keys() - shards:
            runner, task = self._runners.pop(number)
            task.cancel()
            del self._shards[number]
            self._health_tracker.clear(runner.subject)
        for number in shards - self._runners.keys():
            shard = self._shards[number] = self._new_shard(number)
            runner = ShardRunner(self._setup, self._kafka, shard, self._health_tracker, self._may_claim)
            self._runners[number] = (runner, self.tasks.create_task(runner.run(self._zones)))
        self._health_tracker.clear("start")

    def _may_claim(self) -> bool:
        return self._is_assigned and not self._health_tracker.problem("kafka")


class ShardRunner:
    """Runs one shard's loop of merge, apply and commit.

    `may_claim` says whether, as far as this worker can tell, the shard is still assigned to it.
    """

    def __init__(
        self,
        setup: Setup,
        kafka: KafkaSettings,
        shard: Shard,
        health_tracker: HealthTracker,
        may_claim: Callable[[], bool],
    ) -> None:
        self.shard = shard
        self.subject = f"shard {shard.index}"
        self.lag = 0
        self.applied_through = 0.0
        self._health_tracker = health_tracker
        self._may_claim = may_claim
        self._shared_store = setup.settings.redis is not None
        self._merger = partial(Merger, kafka, Calendar(setup.settings.clock), duration(setup.settings.feed.max_skew))
        self._inbox: list[Batch] = []
        self._wakeup = shard.jobs.wakeup
        health_tracker.expect(self.subject, f"Shard {shard.index} is being recovered.")

    def receive(self, batch: Batch) -> None:
        self._inbox.append(batch)
        self._wakeup.set()

    async def run(self, zones: Zones) -> None:
        """Runs until cancelled. If the store fences this worker, it drops the shard's state, waits, and tries again."""
        while True:
            try:
                async with asyncio.TaskGroup() as group:
                    group.create_task(self.shard.snapshot_cache.keep_up())
                    group.create_task(self._publish())
                    await self._own(group, zones)
            except* FencedError:
                message = f"Shard {self.shard.index} has changed in the store, which refused this worker's writes."
                self._health_tracker.report(self.subject, message)
            self.shard.forget()
            await asyncio.sleep(_WAIT_AFTER_FENCING)

    async def _own(self, group: asyncio.TaskGroup, zones: Zones) -> None:
        delivery = None
        while True:
            while not self._may_claim():
                await asyncio.sleep(0.05)
            try:
                self._inbox = []
                before = self.shard.commits
                head = await self.shard.recover()
                if head.commit < before:
                    logger.warning("The store came back without its latest commits. Reading them again from Kafka.")
                self._health_tracker.clear(self.subject)
                delivery = delivery or group.create_task(self.shard.deliver(zones))
                await self._apply_batches(self._merger(head.offsets))
            except GapError:
                logger.info("Shard %d missed a batch, and asks for it again.", self.shard.index)
            except ConnectionError as error:
                self._health_tracker.report(self.subject, str(error))
                await asyncio.sleep(RETRY_AFTER)

    async def _apply_batches(self, merger: Merger) -> None:
        last_step = time.monotonic()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_COMMIT_AFTER_PAUSE if self.shard.is_ahead_of_store else IDLE_STEP):
                    await self._wakeup.wait()
            self._wakeup.clear()
            with urgent():
                batches, self._inbox = self._inbox, []
                for batch in batches:
                    merger.add(batch)
                merged = merger.release()
                if merged.offsets:
                    self.lag = max(self.lag, merger.lag, 1)
                    work = partial(self._apply, merged)
                    await self.shard.step(work, offsets=merged.offsets, arrived=merged.arrived, replayable=True)
                    last_step = time.monotonic() if merged.events else last_step
                elif self.shard.is_ahead_of_store:
                    await self.shard.step(lambda _: None)
                self.lag, self.applied_through = merger.lag, merger.released_through
                await self.shard.jobs.run(self.shard.step)
            if (waited := time.monotonic() - last_step) >= IDLE_STEP:
                last_step = time.monotonic()
                await self.shard.verify()
                if merger.is_idle(time.time()):
                    await self.shard.idle(waited)

    def _apply(self, merged: MergedBatch, engine: Engine) -> None:
        if merged.counts:
            engine.set_aside(merged.letters, merged.counts)
        for event in merged.events:
            self.shard.apply(engine, event)

    async def _publish(self) -> None:
        published, when = None, 0.0
        while self._shared_store:
            snapshot = self.shard.snapshot_cache.latest
            if snapshot and (snapshot is not published or time.monotonic() - when >= _REPUBLISH_AFTER):
                with suppress(FencedError, StoreUnreachableError):  # the next commit will handle these errors
                    await self.shard.store.publish(self.shard.epoch, snapshot)
                    published, when = snapshot, time.monotonic()
            await asyncio.sleep(_PUBLISH_EVERY)
