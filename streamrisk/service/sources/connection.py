"""Keeps a source connected: it reconnects with back-off, gives up a silent connection, and reports both."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable, Sequence

from streamrisk.model.calendar import Calendar
from streamrisk.model.events import Ticks
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.model.size_limits import MAX_SYMBOLS
from streamrisk.model.sources import SourceSettings
from streamrisk.model.times import SECOND, duration
from streamrisk.service.sources.backlog import Backlog
from streamrisk.service.sources.opening import FeedProgress, OpeningFilter

logger = logging.getLogger(__name__)

FIRST_PAUSE, LONGEST_PAUSE = 0.5, 30.0
# A connection that has lasted this many seconds works, even if it has had no tick yet.
_STEADY_AFTER = 10.0
_CHECK_EVERY = 0.2


class Link:
    """What a source tells of its connection. Without `progress`, every tick passes as it came."""

    def __init__(
        self, settings: Settings, source: SourceSettings, backlog: Backlog, progress: FeedProgress | None
    ) -> None:
        self._source, self._backlog, self._calendar = source, backlog, Calendar(settings.clock)
        self._filter = OpeningFilter(self._calendar, progress) if progress else None
        self._keeps_hours = settings.clock.has_calendar or source.type == "yahoo"
        self._is_up: bool | None = None
        self._began = self._heard_at = time.monotonic()
        self._opened_at: float | None = None
        self._has_heard = self._has_ticked = False
        self.is_wanted = True  # false while nothing is subscribed to, so that nothing is expected
        self.received: set[str] = set()  # the symbols that have had a tick
        self._unserved: dict[str, str] = {}

    def opened(self) -> None:
        """The connection is made, and the subscription is sent."""
        self._opened_at = self._opened_at or time.monotonic()

    def heard(self) -> None:
        """Any message has arrived. A vendor's heartbeats count only once it has shown that it also sends prices."""
        if self._has_ticked or not self._source.follows_holdings:
            self._heard_at, self._has_heard = time.monotonic(), True

    def deliver(self, ticks: Ticks, letters: Sequence[DeadLetter] = ()) -> None:
        if len(ticks):
            self._has_ticked = True
            if len(self.received) < MAX_SYMBOLS:
                self.received.update(ticks.symbols)
            self.heard()
            self._set_up()
        if self._filter and len(ticks):
            was_holding, ticks = self._filter.due, self._filter.admit(ticks, now := time.time_ns())
            if self._filter.due and not was_holding:
                asyncio.get_running_loop().call_later((self._filter.due - now) / SECOND, self._release)
        self._backlog.add(ticks, letters)

    def report(self, problem: str, message: str = "") -> None:
        if message:
            logger.warning("%s", message)
        self._backlog.report(problem, message)

    def unserved(self, cause: str, message: str = "") -> None:
        """A source has one such alert, which lasts while any cause has a message."""
        if message != self._unserved.get(cause):
            self._unserved[cause] = message
            self.report("unserved", " ".join(filter(None, self._unserved.values())))

    def is_trading(self) -> bool:
        now = time.time_ns()
        return not self._keeps_hours or self._calendar.hours_from(now)[0] <= now

    async def keep_up(self, stream: Callable[["Link"], Awaitable[None]]) -> None:
        """Runs until cancelled. `stream` makes one connection, and raises `ConnectionError` when it is lost."""
        pause = FIRST_PAUSE
        while True:
            self._began = self._heard_at = time.monotonic()
            self._opened_at, self._has_heard = None, False
            if self._filter:
                self._filter.reopen()
            if (why := await self._connect(stream)) and self._is_up is not False:
                self._is_up = False
                message = f'The source "{self._source.name}" is disconnected: {why.rstrip(".")}.'
                self.report("disconnected", f"{message} Its prices are not live until it has reconnected.")
            pause = FIRST_PAUSE if time.monotonic() - self._began > LONGEST_PAUSE else pause
            # The spread keeps many clients from returning at once.
            await asyncio.sleep(pause * random.uniform(0.75, 1))
            pause = min(2 * pause, LONGEST_PAUSE)

    async def _connect(self, stream: Callable[["Link"], Awaitable[None]]) -> str | None:
        """Returns why the connection ended, or None if that is no news."""
        task = asyncio.ensure_future(stream(self))
        try:
            while not (await asyncio.wait([task], timeout=_CHECK_EVERY))[0]:
                if self._is_silent():
                    # Silence is normal while the market is shut, but a new connection shows that all is well.
                    is_news = self.is_trading() or self._opened_at is None
                    return f"it has been silent for {self._source.silent_after}" if is_news else None
            task.result()
            return "it closed the connection"
        except ConnectionError as error:
            return str(error)
        except Exception as error:  # a fault in one source must not stop the monitor. Its text may hold a secret
            return f"its client failed ({type(error).__name__})"
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    def _is_silent(self) -> bool:
        now, most = time.monotonic(), duration(self._source.silent_after) / SECOND
        if not self.is_wanted:
            self._heard_at = now
            if now - self._began > _STEADY_AFTER:
                self._set_up()
        elif self._opened_at and now - self._opened_at > _STEADY_AFTER and (self._has_heard or not self.is_trading()):
            self._set_up()
        return 0 < most < now - self._heard_at

    def _set_up(self) -> None:
        if not self._is_up:
            self._is_up = True
            logger.info('The source "%s" is connected.', self._source.name)
            self._backlog.report("disconnected")

    def _release(self) -> None:
        assert self._filter
        self._backlog.add(self._filter.release(time.time_ns()))
