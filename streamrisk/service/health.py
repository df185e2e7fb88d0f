"""This worker's health: the problems that keep it from being ready, and its counters."""

import asyncio
import logging
import time
from bisect import bisect_left

from streamrisk.notify.dispatch import Counters
from streamrisk.web.backend import Health

logger = logging.getLogger(__name__)

_LATENCY_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)
# Seconds before a lasting problem is logged again.
_REMIND_AFTER = 30


class Signal:
    """A reusable event: `send` wakes the tasks that are waiting at that moment."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def send(self) -> None:
        self._event.set()
        self._event = asyncio.Event()

    async def wait(self) -> None:
        await self._event.wait()


class HealthTracker:
    def __init__(self) -> None:
        self.counters = Counters()
        self.outbox: dict[str, int] = {}
        self._problems: dict[str, str] = {}
        self._logged: dict[str, float] = {}
        self.in_outage = False  # true from a logged problem until the worker is ready again
        self._received = 0
        self._last_received: float | None = None
        self._last_commit: float | None = None
        self._latency_counts = [0] * (len(_LATENCY_BOUNDS) + 1)
        self._latency_sum = 0.0

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._problems.values()))

    def problem(self, subject: str) -> str | None:
        return self._problems.get(subject)

    def expect(self, subject: str, message: str) -> None:
        """Marks the worker as not ready for a routine reason, such as start-up, without logging it."""
        self._problems[subject] = message

    def report(self, subject: str, message: str) -> None:
        self._problems[subject], now = message, time.monotonic()
        self._logged = {said: when for said, when in self._logged.items() if now - when < _REMIND_AFTER}
        if message not in self._logged:
            self._logged[message], self.in_outage = now, True
            logger.warning("Not ready. %s", message)

    def clear(self, subject: str) -> None:
        if self._problems.pop(subject, None) and self.in_outage and not self._problems:
            self.in_outage = False
            logger.info("The trouble is over.")

    def received(self, ticks: int) -> None:
        if ticks:
            self._received += ticks
            self._last_received = time.time()

    def committed(self, arrived: float | None) -> None:
        """`arrived` is the wall time at which the commit's oldest input reached the monitor."""
        self._last_commit = time.time()
        if arrived is not None:
            latency = max(0.0, self._last_commit - arrived)
            self._latency_counts[bisect_left(_LATENCY_BOUNDS, latency)] += 1
            self._latency_sum += latency

    def health(self, shards: tuple[int, ...], lag: int) -> Health:
        return Health(
            problems=self.problems,
            shards=shards,
            received=self._received,
            lag=lag,
            last_commit=self._last_commit,
            last_received=self._last_received,
            latency_bounds=_LATENCY_BOUNDS,
            latency_counts=tuple(self._latency_counts),
            latency_sum=self._latency_sum,
            outbox=dict(self.outbox),
            delivered=dict(self.counters.delivered),
            delivery_failures=dict(self.counters.failures),
        )
