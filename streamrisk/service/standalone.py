"""The backend of a monitor without Kafka. Requests that arrive during one commit share the next."""

import asyncio
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from streamrisk.engine.engine import Engine
from streamrisk.engine.views.view import View
from streamrisk.model.errors import ConflictError, InputError
from streamrisk.model.events import Event, Instruction, Ticks
from streamrisk.model.orders import CheckRequest, CheckResult
from streamrisk.model.records import DeadLetter
from streamrisk.model.results import Snapshot
from streamrisk.model.setup import Setup
from streamrisk.service.backend import RETRY_AFTER, BaseBackend, receipt
from streamrisk.service.requests import check_ids, located, size_refusal
from streamrisk.service.shard.shard import IDLE_STEP, Shard
from streamrisk.service.sources.holdings import StoredHoldings
from streamrisk.store.client import StoreClient, StoreUnreachableError
from streamrisk.store.commit import FencedError
from streamrisk.store.meta import mark_gap
from streamrisk.store.posts import known_posts
from streamrisk.web.backend import NotReadyError, Receipt

T = TypeVar("T")

_MOST_WAITING = 5_000_000  # ticks


@dataclass
class _Request:
    """`done` resolves to True if the request was applied, and to False if its idempotency key was already known."""

    events: Sequence[Event] = ()
    letters: Sequence[DeadLetter] = ()
    key: str | None = None
    instructions: Sequence[Instruction] = ()  # if one would be rejected, none is applied
    is_rehearsed: bool = False
    arrived: float = field(default_factory=time.time)
    done: asyncio.Future[bool] = field(default_factory=asyncio.Future)

    @property
    def ticks(self) -> int:
        return sum(len(event) for event in self.events if isinstance(event, Ticks))

    def settle(self, outcome: bool | Exception) -> None:
        if self.done.cancelled():
            return
        if isinstance(outcome, Exception):
            self.done.set_exception(outcome)
        else:
            self.done.set_result(outcome)


class StandaloneBackend(BaseBackend):
    """Without `wall_clock`, only events move the engine's clock."""

    def __init__(self, setup: Setup, store_client: StoreClient, *, wall_clock: bool = True) -> None:
        super().__init__(setup, store_client)
        self._wall_clock = wall_clock
        self._shard = self._shards[0] = Shard(setup, store_client, 0, self.health_tracker, self._new_snapshot.send)
        self._waiting: list[_Request] = []
        self._in_progress: list[_Request] = []
        self._waiting_ticks = 0
        self._wakeup = self._shard.jobs.wakeup
        holdings = StoredHoldings(store_client, 1)
        self.held, self.record, self.keep_times = holdings.held, holdings.record, holdings.keep_times

    async def submit(self, *events: Event, letters: Sequence[DeadLetter] = ()) -> None:
        """Returns once the events are durable. It waits out an outage of the store, and applies them exactly once."""
        key = uuid.uuid4().hex
        while True:
            with suppress(NotReadyError):
                await self._ask(_Request(events, letters, key))
                return
            await asyncio.sleep(RETRY_AFTER)

    async def post_ticks(self, body: bytes, idempotency_key: str | None) -> Receipt:
        await self._started()
        decoded = await self._decode(body)
        applied = await self._ask(_Request([decoded.ticks], [letter for _, letter in decoded.letters], idempotency_key))
        return receipt(decoded, duplicate=not applied)

    async def _instruct(self, instructions: Sequence[Instruction], *, is_rehearsed: bool) -> None:
        await self._ask(_Request(instructions=instructions, is_rehearsed=is_rehearsed))

    async def snapshots(self, *, fresh: bool = True) -> Sequence[Snapshot]:
        await self._started()
        snapshot_cache = self._shard.snapshot_cache
        if not (snapshot := await snapshot_cache.fresh() if fresh else snapshot_cache.latest):
            raise self._not_ready()
        return [snapshot]

    async def analyse(self, work: Callable[[View], T], book: str | None = None) -> list[T]:
        await self._started()
        if not (view := self._shard.snapshot_cache.view):
            raise self._not_ready()
        return [await self._analyse(work, view)]

    async def check(self, request: CheckRequest) -> CheckResult:
        return await self._checks.check(self._shard, request)

    def _delay_of(self, shard: Shard) -> float:
        oldest = self._in_progress or self._waiting
        return time.time() - oldest[0].arrived if oldest else 0.0

    def _lag(self) -> int:
        return len(self._waiting) + len(self._in_progress)

    async def _ask(self, request: _Request) -> bool:
        if self.health_tracker.problems:
            raise self._not_ready()
        if self._waiting_ticks > _MOST_WAITING:
            raise NotReadyError(f"Over {_MOST_WAITING:,} ticks wait to be applied. Send more slowly.")
        self._waiting.append(request)
        self._waiting_ticks += request.ticks
        self.health_tracker.received(request.ticks)
        self._wakeup.set()
        return await request.done

    async def _work(self, accept_gap: bool) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._shard.snapshot_cache.keep_up())
            group.create_task(self._shard.deliver(self._zones))
            try:
                while True:
                    await self._work_until_failure()
            finally:
                self.health_tracker.expect("stop", "The monitor is stopping.")
                self._fail_pending()

    async def _work_until_failure(self) -> None:
        try:
            await self._recover()
            self.health_tracker.clear("start")
            self.health_tracker.clear("commit")
            while True:
                await self._serve_waiting()
        except FencedError:
            self.health_tracker.expect("commit", "The store has changed under the monitor.")
            self._fail_pending()
        except StoreUnreachableError as error:
            self.health_tracker.report("commit", str(error))
            self._fail_pending()
            await asyncio.sleep(RETRY_AFTER)

    def _fail_pending(self) -> None:
        for request in self._in_progress + self._waiting:
            request.settle(self._not_ready())
        self._in_progress, self._waiting, self._waiting_ticks = [], [], 0

    async def _recover(self) -> None:
        shard, store_client = self._shard, self._store_client
        if shard.last_essential_commit:
            head = await shard.store.head()
            if head.commit < shard.last_essential_commit:
                message = (
                    f"{store_client.name} came back {'behind' if head.commit else 'empty'}, without writes that had "
                    "been acknowledged. Restore its files, or a backup with `streamrisk import --replace`, or carry on "
                    "from what it holds with `streamrisk run --accept-gap`."
                )
                await mark_gap(store_client, self.setup.settings, message)
                raise InputError(message)
            if not shard.claimed(head):
                raise InputError(
                    f"{store_client.name} was taken over by another monitor. Give each its own redis.prefix."
                )
        await shard.recover()

    async def _serve_waiting(self) -> None:
        since = time.monotonic()
        while not self._waiting:
            self._wakeup.clear()
            if self._shard.jobs:
                await self._shard.jobs.run(self._shard.step)
            else:
                with suppress(TimeoutError):
                    async with asyncio.timeout(since + IDLE_STEP - time.monotonic()):
                        await self._wakeup.wait()
            if (waited := time.monotonic() - since) >= IDLE_STEP and not self._waiting:
                since = time.monotonic()
                await self._shard.verify()
                if self._wall_clock and not self._waiting:
                    await self._shard.idle(waited)
        self._in_progress, self._waiting, self._waiting_ticks = self._waiting, [], 0
        requests = self._in_progress
        keys = list(dict.fromkeys(request.key for request in requests if request.key))
        known = await known_posts(self._store_client, keys)
        new = [key for key in keys if key not in known]
        outcomes = await self._shard.step(partial(self._apply, requests, known), posts=new, arrived=requests[0].arrived)
        for request, outcome in zip(requests, outcomes, strict=True):
            request.settle(outcome)
        self._in_progress = []
        await self._shard.jobs.run(self._shard.step)

    def _apply(self, requests: list[_Request], known: set[str], engine: Engine) -> list[bool | InputError]:
        outcomes: list[bool | InputError] = []
        for request in requests:
            if request.key in known:
                outcomes.append(False)
            elif not request.is_rehearsed and (refusal := _refusal(engine, request.instructions)):
                outcomes.append(refusal)
            else:
                if request.key:
                    known.add(request.key)
                if request.letters:
                    engine.set_aside(request.letters)
                for event in request.events:
                    self._shard.apply(engine, event)
                for instruction in request.instructions:
                    if request.is_rehearsed and engine.refusal(instruction):
                        # The state has changed since the rehearsal. This drops the engine, and so undoes the request.
                        raise FencedError
                    self._shard.apply(engine, instruction)
                outcomes.append(True)
        return outcomes


def _refusal(engine: Engine, request: Sequence[Instruction]) -> InputError | None:
    for instruction in request:
        if refusal := engine.refusal(instruction):
            return located(refusal, instruction, request)
    try:
        check_ids(request)
    except ConflictError as conflict:
        return conflict
    return size_refusal(engine, request)
