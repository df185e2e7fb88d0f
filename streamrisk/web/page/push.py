"""Server-sent events for the page. One task builds the board, and each viewer gets the newest that it can take."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic

import msgspec
from aiohttp import web

from streamrisk.model.results import Snapshot
from streamrisk.model.settings import Settings
from streamrisk.model.times import SECOND, duration
from streamrisk.report.book_summary import headline
from streamrisk.web.backend import Backend, NotReadyError
from streamrisk.web.http.replies import RefusedError
from streamrisk.web.page.overview import RecentAlerts, board
from streamrisk.web.page.selection import Selection
from streamrisk.web.page.var_history import VarHistory

logger = logging.getLogger(__name__)

MAX_VIEWERS = 200
# In seconds. The page calls the connection lost when it has missed several pulses.
_PULSE = 2.0
_SHORTEST_REST = 0.3
_OVERDUE = 15.0
# Resting this many times as long as a board took keeps a large firm's page from slowing the ticks.
_REST_FACTOR = 5


def _event(name: str, content: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), msgspec.json.encode(content))


class Push:
    """The events are "board", the selected "book", and a "pulse" that says whether to trust them.

    The first two are made of the same snapshots, so that one figure never has two values on the screen.
    """

    def __init__(self, backend: Backend, settings: Settings, banner: str) -> None:
        self._backend = backend
        self._trail = VarHistory()
        self._banner = banner
        self._stale_after = duration(settings.feed.stale_after) / SECOND
        self._alerts = RecentAlerts(backend)
        self._viewers: set[asyncio.Event] = set()
        self._joined = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._snapshots: Sequence[Snapshot] = ()
        self._board = b""
        self._books: dict[Selection, bytes] = {}
        self._trouble = ""
        self._ticks = 0
        self._refreshed = self._last_tick = monotonic()

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/page/events", self._stream, allow_head=False)]

    async def start(self) -> None:
        self._task = asyncio.create_task(self._follow())

    async def stop(self) -> None:
        task, self._task = self._task, None
        self._wake_viewers()
        if task:
            task.cancel()
            await asyncio.wait([task])

    def _wake_viewers(self) -> None:
        for viewer in self._viewers:
            viewer.set()

    async def _follow(self) -> None:
        while True:
            self._joined.clear()
            # Waiting begins before the figures are read, so that no change falls in between.
            wakers = [asyncio.create_task(self._changed()), asyncio.create_task(self._joined.wait())]
            try:
                started = monotonic()
                await self._try_refresh()
                self._wake_viewers()
                await asyncio.sleep(max(_SHORTEST_REST, min(_OVERDUE / 3, _REST_FACTOR * (monotonic() - started))))
                await asyncio.wait(wakers, timeout=_PULSE, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for waker in wakers:
                    waker.cancel()

    async def _changed(self) -> None:
        with suppress(NotReadyError):
            await self._backend.changed()

    async def _try_refresh(self) -> None:
        try:
            await self._refresh()
            self._trouble = ""
        except NotReadyError as error:
            self._trouble = str(error)
        except Exception:
            # The page is no reason to stop the monitor, but it must not pass old figures off as live.
            if not self._trouble:
                logger.exception("The live page could not be updated")
            self._trouble = "The page's figures could not be built. The monitor's log has the details."

    async def _refresh(self) -> None:
        snapshots = await self._backend.snapshots(fresh=False)
        if not snapshots:
            raise NotReadyError("The monitor has no figures yet.")
        ticks = sum(snapshot.ticks for snapshot in snapshots)
        if ticks != self._ticks:
            self._ticks, self._last_tick = ticks, monotonic()
        self._trail.add(snapshots, monotonic())
        if self._viewers:
            await self._alerts.catch_up(headline(snapshots))
            self._board = _event("board", board(snapshots, self._alerts.newest_first))
        self._snapshots, self._books, self._refreshed = snapshots, {}, monotonic()

    def _figures(self, selection: Selection) -> bytes:
        if not (self._board and selection.book):
            return self._board
        if selection not in self._books:
            self._books[selection] = _event("book", selection.figures(self._snapshots, self._trail))
        return self._board + self._books[selection]

    def _pulse(self) -> bytes:
        now = monotonic()
        overdue = "The figures have not been refreshed for a while." if now - self._refreshed > _OVERDUE else ""
        problems = dict.fromkeys(filter(None, [*self._backend.health().problems, self._trouble or overdue]))
        quiet = now - self._last_tick
        content = {"problems": list(problems), "quiet": quiet, "silent": 0 < self._stale_after < quiet}
        return _event("pulse", content | {"banner": self._banner})

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        selection = Selection.of(request)
        if len(self._viewers) >= MAX_VIEWERS:
            raise RefusedError(503, f"{MAX_VIEWERS} pages are open on this worker. Close one, or use another worker.")
        # The second header keeps nginx from holding events back.
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        news, sent = asyncio.Event(), b""
        if not self._viewers:
            self._board = b""  # it was not kept up while nobody watched
        self._viewers.add(news)
        self._joined.set()
        try:
            await response.prepare(request)
            while self._task:
                news.clear()
                figures = self._figures(selection)
                await response.write((b"" if figures == sent else figures) + self._pulse())
                sent = figures
                with suppress(TimeoutError):
                    async with asyncio.timeout(_PULSE):
                        await news.wait()
        except ConnectionError:
            pass  # the viewer has left
        finally:
            self._viewers.discard(news)
        return response
