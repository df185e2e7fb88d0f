"""A shard as its owner holds it: a monitor, and the commit that makes each of its steps count."""

import asyncio
import itertools
import logging
import threading
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from streamrisk.engine.engine import Engine
from streamrisk.engine.views.view import View
from streamrisk.model.events import Event, FeedIdled, Ticks
from streamrisk.model.records import DeadLetter, LogRecord, Writes
from streamrisk.model.setup import Setup
from streamrisk.model.times import SECOND, duration
from streamrisk.notify.dispatch import Zones, deliver
from streamrisk.service.health import HealthTracker
from streamrisk.service.shard.future_ticks import without_future_ticks
from streamrisk.service.shard.replica import engine_of, shard_count
from streamrisk.service.shard.snapshots import SnapshotCache
from streamrisk.store.client import StoreClient
from streamrisk.store.commit import FencedError
from streamrisk.store.logs import StoredOutbox
from streamrisk.store.meta import initialise_store
from streamrisk.store.shards import Commit, Offsets, ShardHead, ShardStore

T = TypeVar("T")
logger = logging.getLogger(__name__)

# Seconds between an idle feed's steps of the clock.
IDLE_STEP = 0.5


class Shard:
    """After any failure the monitor may be ahead of the store. It is then dropped, and `recover` makes another."""

    def __init__(
        self,
        setup: Setup,
        link: StoreClient,
        index: int,
        health_tracker: HealthTracker,
        on_snapshot: Callable[[], None],
    ) -> None:
        self.index = index
        self.store = ShardStore(link, index, shared=shard_count(setup) > 1)
        self.snapshot_cache = SnapshotCache(on_snapshot)
        self.epoch = ""
        self.commits = 0
        self.last_vital = 0  # the last commit that did more than move an idle clock
        self._setup = setup
        self._link = link
        self._health_tracker = health_tracker
        self._max_skew = duration(setup.settings.feed.max_skew)
        self._engine: Engine | None = None
        self._turn = threading.Lock()
        self._warned = False
        self._rejections: set[str] = set()  # the reasons that the log has mentioned
        self._owner = uuid.uuid4().hex
        self._claims = itertools.count(1)
        self._quiet = 0

    @property
    def is_recovered(self) -> bool:
        return self._engine is not None

    def claimed(self, head: ShardHead) -> bool:
        """Whether the last claim on the store was one of this object's."""
        return head.epoch.startswith(self._owner)

    async def recover(self) -> ShardHead:
        """Takes the shard, under a new epoch. The first start and every restart come this way."""
        self.epoch = f"{self._owner}-{next(self._claims)}"
        await initialise_store(self._link, self._setup.settings)
        before = await self.store.head()
        head = await self.store.claim(self.epoch)
        if self._engine is None or head.commit != self.commits or not self.claimed(before):
            self._engine = None
            self.commits, stored = await self.store.load()
            self._quiet = 0
            engine = await asyncio.to_thread(engine_of, self._setup, stored, self.index, shard_count(self._setup))
            for warning in () if self._warned else engine.warnings:
                logger.warning("%s", warning)
            self._engine, self._warned = engine, True
            await self.step(lambda _: None)
            await self.snapshot_cache.fresh()
        return head

    async def step(
        self,
        work: Callable[[Engine], T],
        *,
        offsets: Offsets | None = None,
        posts: Sequence[str] = (),
        arrived: float | None = None,
        idle: bool = False,
    ) -> T:
        """The commit: apply, drain, write, and only then show. The caller acknowledges after it."""
        try:
            result, records, writes, view = await self.ask(partial(_work_and_drain, work))
            if records or writes or not idle:
                commit = Commit(self.commits + 1, writes, records, offsets or {}, posts)
                await self.store.commit(self.epoch, commit)
                self.commits = commit.number
                self.last_vital = commit.number if records or not idle else self.last_vital
                self._health_tracker.committed(arrived)
                self.snapshot_cache.show(view)
                self._mention_rejections(records)
        except BaseException:
            self._engine = None
            raise
        return result

    def _mention_rejections(self, records: Sequence[LogRecord]) -> None:
        """The first for each reason, so that a feed in the wrong format does not pass for a quiet one."""
        for record in records:
            if isinstance(record, DeadLetter) and record.reason not in self._rejections:
                self._rejections.add(record.reason)
                logger.warning(
                    "Set aside as %s: %r (%r). Any more are listed at /api/v1/dead-letters.",
                    record.reason,
                    record.payload[:200],
                    record.detail,
                )

    async def ask(self, question: Callable[[Engine], T]) -> T:
        """Off the event loop, one at a time. Only `step` may change the monitor."""
        engine = self._engine
        assert engine is not None, "a shard is recovered before it is used"

        def in_turn() -> T:
            with self._turn:
                return question(engine)

        return await asyncio.to_thread(in_turn)

    def forget(self) -> None:
        """Another may own the shard by now, so its figures are no longer this worker's to give."""
        self._engine = None
        self.snapshot_cache.withdraw()

    def apply(self, engine: Engine, event: Event) -> None:
        """For use inside `step`."""
        if isinstance(event, Ticks):
            event = without_future_ticks(engine, event, self._max_skew)
            self._quiet = 0 if len(event) else self._quiet
        engine.apply(event)

    async def idle(self, seconds: float) -> None:
        """Only time in which the feed was seen to be quiet counts, so an outage of ours never closes a bar."""
        self._quiet += round(min(seconds, 4 * IDLE_STEP) * SECOND)
        idled = FeedIdled(self._quiet)
        await self.step(lambda engine: engine.apply(idled), idle=True)

    async def verify(self) -> None:
        """Raises `FencedError` if the store has lost a commit, or has been claimed by another."""
        head = await self.store.head()
        if (head.epoch, head.commit) != (self.epoch, self.commits):
            raise FencedError

    async def deliver(self, zones: Zones) -> None:
        """The alert log is common to all shards, and shard 0's owner delivers it."""
        if self.index == 0:
            outbox = StoredOutbox(self._link, lambda: self.epoch)
            await deliver(self._setup.settings, outbox, self._health_tracker.counters, zones)


def _work_and_drain(work: Callable[[Engine], T], engine: Engine) -> tuple[T, list[LogRecord], Writes, View]:
    result = work(engine)
    changes = engine.drain()
    return result, changes.records, changes.writes, engine.view()
