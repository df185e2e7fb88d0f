"""What the standalone and cluster backends share: start-up, health, and the read side of `web.backend.Backend`."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from msgspec import structs

from streamrisk.engine.engine import Engine
from streamrisk.engine.views.view import View
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.events import Instruction
from streamrisk.model.loads import LoadReport, LoadRequest
from streamrisk.model.orders import CheckRequest, CheckResult
from streamrisk.model.results import Snapshot, ZoneRow
from streamrisk.model.setup import Setup
from streamrisk.model.times import MIN_TIME, duration
from streamrisk.service.checks import LiveChecks
from streamrisk.service.health import HealthTracker, Signal
from streamrisk.service.requests import in_order, needs_rehearsal, rehearse, report_of, with_contracts
from streamrisk.service.shard.replica import load_engines
from streamrisk.service.shard.shard import Shard
from streamrisk.service.shard.wall_clock import without_future_closes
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
# The most analyses, and the most large decodes, that run at once. The bound leaves threads free for the engine.
_BACKGROUND_JOBS = 2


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


def first_cause(failure: Exception) -> Exception:
    """Unwraps the exception groups that task groups raise, and returns the first exception inside."""
    return first_cause(failure.exceptions[0]) if isinstance(failure, ExceptionGroup) else failure


class BaseBackend(ABC):
    def __init__(self, setup: Setup, store_client: StoreClient) -> None:
        self.setup = setup
        self.address = ""
        self.alerts_at_start = 0
        self.health_tracker = HealthTracker()
        self.stopping = asyncio.Event()
        self.decoder = JsonTickDecoder(setup.settings)
        self._store_client = store_client
        self._checks = LiveChecks(setup.settings, store_client, self.health_tracker, self._delay_of)
        self._is_starting = True
        self._shards: dict[int, Shard] = {}  # those that this worker owns
        self._new_snapshot = Signal()
        self._analysing = asyncio.Semaphore(_BACKGROUND_JOBS)
        self._decoding = asyncio.Semaphore(_BACKGROUND_JOBS)
        self.health_tracker.expect("start", "The monitor is starting.")

    def stop(self) -> None:
        """Shuts the monitor down, as SIGTERM would."""
        self.stopping.set()

    async def run(self, *, accept_gap: bool) -> None:
        """Runs until cancelled. Raises `InputError` for a problem that only an operator can fix."""
        await self._initialise_store(accept_gap)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._probe_store())
            group.create_task(self._checks.note_ticks(self._shards))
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
        await self._new_snapshot.wait()

    async def read(self, log: Log, cursor: str | None, limit: int, *, newest_first: bool = False) -> Page:
        past = parse_cursor(cursor)
        await self._started()
        with as_not_ready():
            found = await read_log(self._store_client, log, past, limit + 1, newest_first=newest_first)
        rows = found[:limit]
        return Page([row for _, row in rows], str(rows[-1][0] if rows else past or 0), len(found) > limit)

    async def post_instructions(self, instructions: Sequence[Instruction]) -> None:
        await self._started()
        request = self._localised(instructions)
        if is_rehearsed := needs_rehearsal(request):
            request = await asyncio.to_thread(rehearse, await self._private_engines(), request)
        if request:
            await self._instruct(request, is_rehearsed=is_rehearsed)

    async def load(self, request: LoadRequest) -> LoadReport:
        await self._started()
        engines, files = await self._private_engines(), request.files
        if files and max(files.through or 0, files.as_of or 0) > time.time_ns() + duration(
            self.setup.settings.feed.max_skew
        ):
            raise InputError("The files are from a time that is still ahead. Check their dates, and positions_as_of.")
        if files and request.as_of_last_close:
            last_close = max(engine.state.portfolio.prices.close for engine in engines)
            as_of = max(last_close, MIN_TIME if files.as_of is None else files.as_of)
            files = structs.replace(files, as_of=as_of if as_of > MIN_TIME else None)
        references = [engine.state.portfolio.context.reference for engine in engines]
        listed = {symbol for reference in references for symbol in reference.listed}
        listed |= {row.symbol for row in (files and files.instruments) or ()}
        instructions = with_contracts(request.instructions, request.contracts, listed, references[0].quoted)
        instructions = self._localised(in_order(files, instructions))
        checked, report = await asyncio.to_thread(report_of, engines, instructions)
        if checked and not request.dry_run:
            await self._instruct(checked, is_rehearsed=True)
        return report

    def _localised(self, instructions: Sequence[Instruction]) -> list[Instruction]:
        zone, calendar = message_zone(self.setup.settings), Calendar(self.setup.settings.clock)
        return [without_future_closes(localised(each, zone), calendar, logger.warning) for each in instructions]

    async def _private_engines(self) -> list[Engine]:
        with as_not_ready():
            async with self._analysing:
                return await load_engines(self.setup, self._store_client)

    @abstractmethod
    async def snapshots(self, *, fresh: bool = True) -> Sequence[Snapshot]:
        """Without `fresh`, returns the cached snapshots and computes no new ones."""

    @abstractmethod
    async def analyse(self, work: Callable[[View], T], book: str | None = None) -> list[T]: ...

    @abstractmethod
    async def post_ticks(self, body: bytes, idempotency_key: str | None) -> Receipt: ...

    @abstractmethod
    async def check(self, request: CheckRequest) -> CheckResult: ...

    @abstractmethod
    def _delay_of(self, shard: Shard) -> float:
        """The age in seconds of the oldest input that the shard may not have applied yet."""

    @abstractmethod
    async def _instruct(self, instructions: Sequence[Instruction], *, is_rehearsed: bool) -> None:
        """Checks the instructions, unless they have been rehearsed, and returns once they are durable."""

    @abstractmethod
    async def _work(self, accept_gap: bool) -> None: ...

    @abstractmethod
    def _lag(self) -> int: ...

    async def _started(self) -> None:
        """Makes a request wait for a normal start-up to finish.

        In an outage it returns at once, so the request fails fast.
        """
        deadline = time.monotonic() + _START_WITHIN
        while (
            self._is_starting
            and self.health_tracker.problems
            and not self.health_tracker.in_outage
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

    async def _initialise_store(self, accept_gap: bool) -> None:
        while True:
            try:
                await initialise_store(self._store_client, self.setup.settings, accept_gap=accept_gap)
                self.alerts_at_start = await log_length(self._store_client, "alerts")
                await self._checks.recall_last_tick()
                break
            except StoreRefusedError as error:
                raise InputError(str(error)) from None
            except StoreUnreachableError as error:
                self.health_tracker.report("store", str(error))
                await asyncio.sleep(RETRY_AFTER)
        self.health_tracker.clear("store")
        for warning in await weaknesses(self._store_client):
            logger.warning("%s", warning)

    async def _probe_store(self) -> None:
        """Polls the store, so that a hang is noticed long before a commit times out."""
        outbox = StoredOutbox(self._store_client, lambda: "")
        while True:
            try:
                async with asyncio.timeout(_PROBE_WITHIN):
                    await self._store_client.call("EXISTS", self._store_client.keys.meta)
                    receivers = self.setup.settings.receivers if 0 in self._shards else ()
                    self.health_tracker.outbox = {
                        receiver.name: await outbox.backlog(receiver.name) for receiver in receivers
                    }
                self.health_tracker.clear("store")
            except StoreUnreachableError as error:
                self.health_tracker.report("store", str(error))
            except TimeoutError:
                self.health_tracker.report("store", f"{self._store_client.name} does not answer.")
            await asyncio.sleep(_PROBE_EVERY)
