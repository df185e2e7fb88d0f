"""The pre-trade check on the worker that owns the shard. It adds what only a running monitor can know."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from streamrisk.model.calendar import Calendar
from streamrisk.model.orders import CheckRequest, CheckResult, DenialReason
from streamrisk.model.settings import Settings
from streamrisk.model.times import SECOND, duration
from streamrisk.priority import urgent
from streamrisk.service.health import HealthTracker
from streamrisk.service.shard.shard import Shard
from streamrisk.store.checks import LastTickTime
from streamrisk.store.client import StoreClient, StoreUnreachableError

logger = logging.getLogger(__name__)

# Seconds within which an order is answered, and within which a denial is answered even if it is not yet audited.
ANSWER_WITHIN = 5.0
_AUDIT_WITHIN = 1.0
_NOTE_TICKS_EVERY = 1.0


class LiveChecks:
    """`delay_of` gives the age in seconds of the oldest input that a shard may not have applied yet."""

    def __init__(
        self,
        settings: Settings,
        store_client: StoreClient,
        health_tracker: HealthTracker,
        delay_of: Callable[[Shard], float],
    ) -> None:
        self._health_tracker, self._delay_of, self._feed = health_tracker, delay_of, settings.feed
        self._calendar, self._stored_time = Calendar(settings.clock), LastTickTime(store_client)
        self._max_lag, self._stale_after = duration(settings.feed.max_lag), duration(settings.feed.stale_after)
        self._last_tick = time.time()

    async def check(self, shard: Shard, request: CheckRequest) -> CheckResult:
        if doubt := self._doubt(shard):
            return await self.deny(shard, request, CheckResult.closed(request, *doubt))
        try:
            async with asyncio.timeout(ANSWER_WITHIN):
                with urgent():
                    if request.reserve:
                        return await shard.jobs.submit(lambda engine: engine.check_order(request, time.time_ns()))
                    result = await shard.ask(lambda engine: engine.judge_order(request, time.time_ns()))
        except (ConnectionError, TimeoutError) as error:
            detail = str(error) or f"The monitor gave no answer within {ANSWER_WITHIN:g} seconds."
            result = CheckResult.closed(request, "not-ready", detail)
        return result if result.allowed else await self.deny(shard, request, result)

    async def deny(self, shard: Shard, request: CheckRequest, denial: CheckResult) -> CheckResult:
        """Audits the denial. If the shard cannot commit at present, that follows the answer."""
        now = time.time_ns()
        audited = shard.jobs.submit(lambda engine: engine.check_order(request, now, denial))
        audited.add_done_callback(lambda done: log_unaudited(request, denial) if done.exception() else None)
        if not self._health_tracker.problems:
            await asyncio.wait([audited], timeout=_AUDIT_WITHIN)
        return denial

    def _doubt(self, shard: Shard) -> tuple[DenialReason, str] | None:
        if self._health_tracker.problems or not shard.is_recovered:
            return "not-ready", " ".join(self._health_tracker.problems) or "The monitor is recovering."
        if self._delay_of(shard) * SECOND > self._max_lag:
            return "behind", f"The monitor is more than {self._feed.max_lag} behind its feed."
        # The monitor's own clock stands still before its first tick and while it is down, so it may not know this.
        now, last_tick = time.time_ns(), round(max(self._last_tick, shard.last_tick_at) * SECOND)
        if 0 < self._stale_after <= now - last_tick:
            opens, closes = self._calendar.hours_from(now)
            if opens + self._stale_after * (self._stale_after < closes - opens) <= now:
                return "stale-price", f"No tick has arrived for {self._feed.stale_after} of trading hours."
        return None

    async def recall_last_tick(self) -> None:
        self._last_tick = await self._stored_time.last() or self._last_tick

    async def note_ticks(self, shards: Mapping[int, Shard]) -> None:
        """Runs until cancelled, and shares when the last tick came with other workers and with the next start."""
        while True:
            await asyncio.sleep(_NOTE_TICKS_EVERY)
            with suppress(StoreUnreachableError):
                if (latest := max((shard.last_tick_at for shard in shards.values()), default=0.0)) > self._last_tick:
                    await self._stored_time.note(latest)
                await self.recall_last_tick()


def log_unaudited(request: CheckRequest, denial: CheckResult) -> None:
    orders = ", ".join(map(str, request.orders[:10]))
    logger.warning("This denial may be missing from the audit log: %r. %s", orders, denial.detail)
