"""Server-sent events for the page. One task builds the overviews, and a slow viewer skips to the newest one."""

import asyncio
import logging
from contextlib import suppress
from time import monotonic

from aiohttp import web

from streamrisk.model.settings import Settings
from streamrisk.model.times import SECOND, duration
from streamrisk.web.api.logs import OutcomeNotes
from streamrisk.web.backend import Backend, NotReadyError
from streamrisk.web.http.callers import BookScope, Caller, caller_of
from streamrisk.web.http.replies import RefusedError
from streamrisk.web.page.board import Board, server_event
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
        self._notes = notes
        self._boards: dict[BookScope, Board] = {}
        self._joined = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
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
        for board in self._boards.values():
            for viewer in board.viewers:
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
        for board in list(self._boards.values()):
            if board.viewers:
                await board.refresh(snapshots)
        self._refreshed = monotonic()

    def _heartbeat(self, caller: Caller) -> bytes:
        now = monotonic()
        overdue = "The figures have not been refreshed for a while." if now - self._refreshed > _OVERDUE else ""
        problems = dict.fromkeys(filter(None, [*self._backend.health().problems, self._problem or overdue]))
        quiet = now - self._last_tick
        content = {"problems": list(problems), "quiet": quiet, "silent": 0 < self._stale_after < quiet}
        user = {"user": caller.described()} if caller.name else {}
        return server_event("pulse", content | {"banner": self._banner} | user)

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        selection, caller = Selection.of(request), caller_of(request)
        if sum(len(board.viewers) for board in self._boards.values()) >= MAX_VIEWERS:
            raise RefusedError(503, f"{MAX_VIEWERS} pages are open on this worker. Close one, or use another worker.")
        # The second header keeps nginx from holding events back.
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        updated, sent = asyncio.Event(), b""
        if caller.scope not in self._boards:
            self._boards[caller.scope] = Board(self._backend, caller.scope, self._notes, self._var_history)
        board = self._boards[caller.scope]
        board.join(updated)
        self._joined.set()
        try:
            await response.prepare(request)
            while self._task and not caller.is_signed_out:
                updated.clear()
                figures = board.figures(selection)
                await response.write((b"" if figures == sent else figures) + self._heartbeat(caller))
                sent = figures
                with suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT):
                        await updated.wait()
        except ConnectionError:
            pass  # the viewer has left
        finally:
            board.viewers.discard(updated)
        return response
