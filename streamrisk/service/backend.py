"""What a lone monitor and a cluster's worker have in common: the side of `web.backend.Backend` that reads."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from streamrisk.engine.views.view import View
from streamrisk.model.errors import InputError
from streamrisk.model.events import Instruction
from streamrisk.model.results import Snapshot, ZoneRow
from streamrisk.model.setup import Setup
from streamrisk.service.health import HealthTracker, Signal
from streamrisk.service.shard.shard import Shard
from streamrisk.store.client import StoreClient, StoreRefusedError, StoreUnreachableError, weaknesses
from streamrisk.store.logs import StoredOutbox, log_length, parse_cursor, read_log
from streamrisk.store.meta import initialise_store
from streamrisk.web.backend import Health, Log, NotReadyError, Page, Receipt
from streamrisk.wire.codec import DecodedTicks
from streamrisk.wire.instructions import localised
from streamrisk.wire.json_ticks import JsonTickDecoder
from streamrisk.wire.timestamps import message_zone

T = TypeVar("T")
logger = logging.getLogger(__name__)

RETRY_AFTER = 0.5
_START_WITHIN = 20.0
_PROBE_EVERY = 1.0
_PROBE_WITHIN = 3.0
_DECODED_ON_THE_LOOP = 2**14  # bytes
_ERRORS_IN_RECEIPT = 5
_SIDE_JOBS = 2  # at once, so that analyses and large bodies leave threads for the engine


@contextmanager
def as_not_ready() -> Iterator[None]:
    try:
        yield
    except ConnectionError as error:
        raise NotReadyError(str(error)) from None


def receipt(decoded: DecodedTicks, *, duplicate: bool) -> Receipt:
    if duplicate:
        return Receipt(0, 0, duplicate=True)
    errors = tuple(f"{letter.detail} In: {letter.payload[:200]}" for _, letter in decoded.letters[:_ERRORS_IN_RECEIPT])
    return Receipt(len(decoded.ticks), len(decoded.letters), errors=errors)


def refusal(message: Instruction, reason: str, *, alone: bool) -> InputError:
    return InputError(reason, "" if alone else f'id "{message.id}"')


def first_cause(failure: Exception) -> Exception:
    """What a task group has wrapped."""
    return first_cause(failure.exceptions[0]) if isinstance(failure, ExceptionGroup) else failure


class BaseBackend(ABC):
    def __init__(self, setup: Setup, link: StoreClient) -> None:
        self.setup = setup
        self.address = ""
        self.alerts_at_start = 0
        self.health_tracker = HealthTracker()
        self.stopping = asyncio.Event()
        self.decoder = JsonTickDecoder(setup.settings)
        self._link = link
        self._is_starting = True
        self._shards: dict[int, Shard] = {}  # those that this worker owns
        self._news = Signal()
        self._analysing = asyncio.Semaphore(_SIDE_JOBS)
        self._decoding = asyncio.Semaphore(_SIDE_JOBS)
        self.health_tracker.expect("start", "The monitor is starting.")

    def stop(self) -> None:
        """Ends the run, as a signal would."""
        self.stopping.set()

    async def run(self, *, accept_gap: bool) -> None:
        """Until cancelled. Raises `InputError` for what only a person can mend."""
        await self._enter(accept_gap)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._probe_store())
            await self._work(accept_gap)

    async def ready(self) -> None:
        while self.health_tracker.problems:
            await asyncio.sleep(0.02)
        self._is_starting = False

    def health(self) -> Health:
        return self.health_tracker.health(tuple(sorted(self.owned())), self._lag())

    def owned(self) -> dict[int, Snapshot]:
        return {
            index: shard.snapshot_cache.latest for index, shard in self._shards.items() if shard.snapshot_cache.latest
        }

    async def changed(self) -> None:
        await self._news.wait()

    async def read(self, log: Log, cursor: str | None, limit: int, *, newest_first: bool = False) -> Page:
        past = parse_cursor(cursor)
        await self._started()
        with as_not_ready():
            found = await read_log(self._link, log, past, limit + 1, newest_first=newest_first)
        rows = found[:limit]
        return Page([row for _, row in rows], str(rows[-1][0] if rows else past or 0), len(found) > limit)

    async def post_instructions(self, messages: Sequence[Instruction]) -> None:
        await self._started()
        if messages:
            await self._instruct([localised(message, message_zone(self.setup.settings)) for message in messages])

    @abstractmethod
    async def snapshots(self, *, fresh: bool = True) -> Sequence[Snapshot]:
        """Without `fresh`, the latest that have been taken anyway."""

    @abstractmethod
    async def analyse(self, work: Callable[[View], T], book: str | None = None) -> list[T]: ...

    @abstractmethod
    async def post_ticks(self, body: bytes, idempotency_key: str | None) -> Receipt: ...

    @abstractmethod
    async def _instruct(self, messages: Sequence[Instruction]) -> None: ...

    @abstractmethod
    async def _work(self, accept_gap: bool) -> None: ...

    @abstractmethod
    def _lag(self) -> int: ...

    async def _started(self) -> None:
        """A request that comes during an ordinary start waits for its end. In an outage it is refused at once."""
        deadline = time.monotonic() + _START_WITHIN
        while (
            self._is_starting
            and self.health_tracker.problems
            and not self.health_tracker.troubled
            and time.monotonic() < deadline
        ):
            await asyncio.sleep(0.02)

    def _not_ready(self) -> NotReadyError:
        return NotReadyError(" ".join(self.health_tracker.problems) or "The monitor is recovering.")

    async def _zones(self) -> list[ZoneRow] | None:
        try:
            return [row for snapshot in await self.snapshots(fresh=False) for row in snapshot.zones]
        except NotReadyError:
            return None

    async def _decode(self, body: bytes) -> DecodedTicks:
        if len(body) <= _DECODED_ON_THE_LOOP:
            return self.decoder.decode([body])
        async with self._decoding:
            return await asyncio.to_thread(self.decoder.decode, [body])

    async def _analyse(self, work: Callable[[View], T], view: View) -> T:
        async with self._analysing:
            return await asyncio.to_thread(work, view)

    async def _enter(self, accept_gap: bool) -> None:
        while True:
            try:
                await initialise_store(self._link, self.setup.settings, accept_gap=accept_gap)
                self.alerts_at_start = await log_length(self._link, "alerts")
                break
            except StoreRefusedError as error:
                raise InputError(str(error)) from None
            except StoreUnreachableError as error:
                self.health_tracker.report("store", str(error))
                await asyncio.sleep(RETRY_AFTER)
        self.health_tracker.clear("store")
        for warning in await weaknesses(self._link):
            logger.warning("%s", warning)

    async def _probe_store(self) -> None:
        """A store that hangs is noticed here long before a commit gives up on it."""
        outbox = StoredOutbox(self._link, lambda: "")
        while True:
            try:
                async with asyncio.timeout(_PROBE_WITHIN):
                    await self._link.call("EXISTS", self._link.keys.meta)
                    receivers = self.setup.settings.receivers if 0 in self._shards else ()
                    self.health_tracker.outbox = {
                        receiver.name: await outbox.backlog(receiver.name) for receiver in receivers
                    }
                self.health_tracker.clear("store")
            except StoreUnreachableError as error:
                self.health_tracker.report("store", str(error))
            except TimeoutError:
                self.health_tracker.report("store", f"{self._link.name} does not answer.")
            await asyncio.sleep(_PROBE_EVERY)
