"""Server-sent events for the page. One task builds the overview, and a slow viewer skips to the newest one."""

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
from streamrisk.web.api.logs import OutcomeNotes
from streamrisk.web.backend import Backend, NotReadyError
from streamrisk.web.http.replies import RefusedError
from streamrisk.web.page.overview import RecentAlerts, overview
from streamrisk.web.page.selection import Selection
from streamrisk.web.page.var_history import VarHistory

logger = logging.getLogger(__name__)

MAX_VIEWERS = 200
# These are in seconds. The page reports a lost connection when it has missed several heartbeats.
_HEARTBEAT = 2.0
_SHORTEST_PAUSE = 0.3
_OVERDUE = 15.0
# Pausing for this many times as long as a refresh took keeps a large firm's page from slowing the ticks.
_PAUSE_FACTOR = 5


def _event(name: str, content: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), msgspec.json.encode(content))


class Push:
    """Sends three events: "board" (the overview), "book" (the selected book) and "pulse" (a heartbeat).

    The heartbeat says whether the figures can be trusted. The other two are built from the same snapshots, so that one
    figure never has two values on the screen.
    """

    def __init__(self, backend: Backend, settings: Settings, notes: OutcomeNotes, banner: str) -> None:
        self._backend = backend
        self._var_history = VarHistory()
        self._banner = banner
        self._stale_after = duration(settings.feed.stale_after) / SECOND
        self._alerts = RecentAlerts(backend)
        self._notes = notes
        self._viewers: set[asyncio.Event] = set()
        self._joined = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._snapshots: Sequence[Snapshot] = ()
        self._overview = b""
        self._books: dict[Selection, bytes] = {}
        self._problem = ""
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
                await asyncio.sleep(max(_SHORTEST_PAUSE, min(_OVERDUE / 3, _PAUSE_FACTOR * (monotonic() - started))))
                await asyncio.wait(wakers, timeout=_HEARTBEAT, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for waker in wakers:
                    waker.cancel()

    async def _changed(self) -> None:
        with suppress(NotReadyError):
            await self._backend.changed()

    async def _try_refresh(self) -> None:
        try:
            await self._refresh()
            self._problem = ""
        except NotReadyError as error:
            self._problem = str(error)
        except Exception:
            # A failure here must not stop the monitor, but the page must not show old figures as live.
            if not self._problem:
                logger.exception("The live page could not be updated")
            self._problem = "The page's figures could not be built. The monitor's log has the details."

    async def _refresh(self) -> None:
        snapshots = await self._backend.snapshots(fresh=False)
        if not snapshots:
            raise NotReadyError("The monitor has no figures yet.")
        ticks = sum(snapshot.ticks for snapshot in snapshots)
        if ticks != self._ticks:
            self._ticks, self._last_tick = ticks, monotonic()
        self._var_history.add(snapshots, monotonic())
        if self._viewers:
            await self._alerts.catch_up(headline(snapshots))
            await self._notes.catch_up()
            self._overview = _event("board", overview(snapshots, self._alerts.newest_first, self._notes))
        self._snapshots, self._books, self._refreshed = snapshots, {}, monotonic()

    def _figures(self, selection: Selection) -> bytes:
        if not (self._overview and selection.book):
            return self._overview
        if selection not in self._books:
            self._books[selection] = _event("book", selection.figures(self._snapshots, self._var_history))
        return self._overview + self._books[selection]

    def _heartbeat(self) -> bytes:
        now = monotonic()
        overdue = "The figures have not been refreshed for a while." if now - self._refreshed > _OVERDUE else ""
        problems = dict.fromkeys(filter(None, [*self._backend.health().problems, self._problem or overdue]))
        quiet = now - self._last_tick
        content = {"problems": list(problems), "quiet": quiet, "silent": 0 < self._stale_after < quiet}
        return _event("pulse", content | {"banner": self._banner})

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        selection = Selection.of(request)
        if len(self._viewers) >= MAX_VIEWERS:
            raise RefusedError(503, f"{MAX_VIEWERS} pages are open on this worker. Close one, or use another worker.")
        # The second header keeps nginx from holding events back.
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        updated, sent = asyncio.Event(), b""
        if not self._viewers:
            self._overview = b""  # it was not refreshed while there were no viewers
        self._viewers.add(updated)
        self._joined.set()
        try:
            await response.prepare(request)
            while self._task:
                updated.clear()
                figures = self._figures(selection)
                await response.write((b"" if figures == sent else figures) + self._heartbeat())
                sent = figures
                with suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT):
                        await updated.wait()
        except ConnectionError:
            pass  # the viewer has left
        finally:
            self._viewers.discard(updated)
        return response
