"""A shard on the worker that owns it: an engine, and the commit that makes each of its steps durable."""

import asyncio
import itertools
import logging
import threading
import time
import uuid
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from streamrisk.engine.engine import Engine
from streamrisk.engine.views.view import View
from streamrisk.model.calendar import Calendar
from streamrisk.model.events import Event, FeedIdled, Ticks
from streamrisk.model.records import DeadLetter, LogRecord, Writes
from streamrisk.model.setup import Setup
from streamrisk.model.times import SECOND, duration
from streamrisk.notify.dispatch import Zones, deliver
from streamrisk.service.health import HealthTracker
from streamrisk.service.shard.jobs import JobQueue
from streamrisk.service.shard.replica import engine_of, shard_count
from streamrisk.service.shard.snapshots import SnapshotCache
from streamrisk.service.shard.wall_clock import without_future_closes, without_future_ticks
from streamrisk.store.client import StoreClient
from streamrisk.store.commit import FencedError
from streamrisk.store.logs import StoredOutbox
from streamrisk.store.meta import initialise_store
from streamrisk.store.shards import Commit, Offsets, ShardHead, ShardStore

T = TypeVar("T")
logger = logging.getLogger(__name__)

# Seconds between advances of the clock while the feed is idle.
IDLE_STEP = 0.5
# Seconds after a commit in which steps that log nothing may leave their changes to a later one.
_COMMIT_EVERY = 0.05


@dataclass
class _Uncommitted:
    """What the steps since the last commit have changed. `arrived` is that of their oldest input."""

    writes: Writes = field(default_factory=dict)
    offsets: dict[str, tuple[int, int]] = field(default_factory=dict)
    arrived: float | None = None

    def add(self, writes: Writes, offsets: Offsets, arrived: float | None) -> None:
        for section, fields in writes.items():
            self.writes.setdefault(section, {}).update(fields)
        self.offsets.update(offsets)
        self.arrived = self.arrived or arrived


class Shard:
    """After any failure the engine may be ahead of the store, so it is dropped and `recover` loads a new one."""

    def __init__(
        self,
        setup: Setup,
        store_client: StoreClient,
        index: int,
        health_tracker: HealthTracker,
        on_snapshot: Callable[[], None],
        first_setup: Callable[[], Awaitable[Setup]] | None = None,
    ) -> None:
        """In a cluster, `first_setup` gives what an empty shard starts from, and later files come as instructions."""
        self._first_setup = first_setup
        self._calendar = Calendar(setup.settings.clock)
        self.index = index
        shared = shard_count(setup) > 1
        self._outbox = StoredOutbox(store_client, lambda: self.epoch, shared=shared)
        self.store = ShardStore(store_client, index, shared=shared, on_alerts=self._outbox.hand_over)
        self.snapshot_cache = SnapshotCache(on_snapshot)
        self.epoch = ""
        self.commits = 0
        self.last_essential_commit = 0  # the last commit that did more than advance an idle clock
        self.jobs = JobQueue()
        self.last_tick_at = 0.0  # the wall time at which it last applied a tick
        self._setup = setup
        self._store_client = store_client
        self._health_tracker = health_tracker
        self._max_skew = duration(setup.settings.feed.max_skew)
        self._engine: Engine | None = None
        self._engine_lock = threading.Lock()
        self._warned = False
        self._rejections: set[str] = set()  # the reasons that have already been logged
        self._owner = uuid.uuid4().hex
        self._claims = itertools.count(1)
        self._quiet = 0
        self._uncommitted: _Uncommitted | None = None
        self._commit_due = 0.0

    @property
    def is_ahead_of_store(self) -> bool:
        return self._uncommitted is not None

    @property
    def is_recovered(self) -> bool:
        return self._engine is not None

    def claimed(self, head: ShardHead) -> bool:
        """Returns whether this object made the latest claim on the shard."""
        return head.epoch.startswith(self._owner)

    async def recover(self) -> ShardHead:
        """Claims the shard under a new epoch and loads its state. A first start and a restart both use this path."""
        self.epoch = f"{self._owner}-{next(self._claims)}"
        await initialise_store(self._store_client, self._setup.settings)
        before = await self.store.head()
        head = await self.store.claim(self.epoch)
        if self._engine is None or self._uncommitted or head.commit != self.commits or not self.claimed(before):
            self._engine = self._uncommitted = None
            self.commits, stored = await self.store.load()
            self._quiet = 0
            setup = await self._first_setup() if self._first_setup and not stored else self._setup
            load = partial(engine_of, follow_files=self._first_setup is None)
            engine = await asyncio.to_thread(load, setup, stored, self.index, shard_count(setup))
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
        replayable: bool = False,
    ) -> T:
        """Runs `work` on the engine, commits the changes to the store, and only then shows them to readers.

        The caller acknowledges its input after this returns, unless the input is `replayable` from the stored offsets.
        Such a step is not committed if it logs nothing and the last commit is recent, so that an alert seldom waits
        behind a commit that nobody needs yet. The next commit takes its changes along.
        """
        try:
            may_wait = replayable and time.monotonic() < self._commit_due
            result, records, writes, view = await self.ask(partial(_work_and_drain, work, may_wait))
            if records or writes or not idle:
                self._uncommitted = changes = self._uncommitted or _Uncommitted()
                changes.add(writes, offsets or {}, arrived)
                if view:
                    commit = Commit(self.commits + 1, changes.writes, records, changes.offsets, posts)
                    await self.store.commit(self.epoch, commit)
                    self.commits, self._uncommitted = commit.number, None
                    self._commit_due = time.monotonic() + _COMMIT_EVERY
                    self.last_essential_commit = commit.number if records or not idle else self.last_essential_commit
                    self._health_tracker.committed(changes.arrived)
                    self.snapshot_cache.show(view)
                    self._log_rejections(records)
        except BaseException:
            self._engine = None
            raise
        return result

    def _log_rejections(self, records: Sequence[LogRecord]) -> None:
        """Logs the first dead letter of each reason, so a feed in the wrong format does not just look quiet."""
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
        """Runs `question` on the engine in a thread, one call at a time. Only `step` may change the engine."""
        engine = self._engine
        assert engine is not None, "a shard is recovered before it is used"

        def locked() -> T:
            with self._engine_lock:
                return question(engine)

        return await asyncio.to_thread(locked)

    def forget(self) -> None:
        """Drops the engine and the snapshots.

        Another worker may own the shard by now, so this one must not serve them.
        """
        self._engine = None
        self.snapshot_cache.withdraw()

    def apply(self, engine: Engine, event: Event) -> None:
        """Applies one event, without any ticks from the future. Call it only from the `work` of a `step`."""
        if isinstance(event, Ticks):
            event = without_future_ticks(engine, event, self._max_skew)
            if len(event):
                self._quiet, self.last_tick_at = 0, time.time()
        engine.apply(without_future_closes(event, self._calendar, logger.warning))

    async def idle(self, seconds: float) -> None:
        """Advances the idle clock.

        Only time in which the feed was seen to be quiet counts, so our own outage never closes a bar.
        """
        self._quiet += round(min(seconds, 4 * IDLE_STEP) * SECOND)
        idled = FeedIdled(self._quiet)
        await self.step(lambda engine: engine.apply(idled), idle=True)

    async def verify(self) -> None:
        """Raises `FencedError` if the store has lost a commit, or another worker has claimed the shard."""
        head = await self.store.head()
        if (head.epoch, head.commit) != (self.epoch, self.commits):
            raise FencedError

    async def deliver(self, zones: Zones) -> None:
        """Delivers alerts if this is shard 0.

        All shards share one alert log, and only that shard's owner delivers it.
        """
        if self.index == 0:
            await deliver(self._setup.settings, self._outbox, self._health_tracker.counters, zones)


def _work_and_drain(
    work: Callable[[Engine], T], may_wait: bool, engine: Engine
) -> tuple[T, list[LogRecord], Writes, View | None]:
    """There is a view only if the step is to be committed."""
    result = work(engine)
    changes = engine.drain()
    for warning in engine.take_warnings():
        logger.warning("%s", warning)
    return result, changes.records, changes.writes, None if may_wait and not changes.records else engine.view()
