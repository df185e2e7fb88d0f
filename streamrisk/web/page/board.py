"""What is pushed to all viewers who have the same books."""

import asyncio
from collections.abc import Sequence

import msgspec

from streamrisk.model.results import Snapshot
from streamrisk.report.book_summary import headline
from streamrisk.web.api.logs import OutcomeNotes
from streamrisk.web.backend import Backend
from streamrisk.web.http.callers import BookScope
from streamrisk.web.page.overview import RecentAlerts, disconnected_sources, overview
from streamrisk.web.page.selection import Selection
from streamrisk.web.page.var_history import VarHistory


def server_event(name: str, content: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), msgspec.json.encode(content))


class Board:
    """It keeps only its scope's part of the snapshots and alerts, so nothing that it builds can show another book."""

    def __init__(self, backend: Backend, scope: BookScope, notes: OutcomeNotes, var_history: VarHistory) -> None:
        self.viewers: set[asyncio.Event] = set()
        self._scope, self._notes, self._var_history = scope, notes, var_history
        self._alerts = RecentAlerts(backend, scope)
        self._snapshots: Sequence[Snapshot] = ()
        self._overview = b""
        self._books: dict[Selection, bytes] = {}

    def join(self, viewer: asyncio.Event) -> None:
        if not self.viewers:
            self._overview = b""  # it was not refreshed while there were no viewers
        self.viewers.add(viewer)

    async def refresh(self, snapshots: Sequence[Snapshot]) -> None:
        own = [self._scope.part_of(snapshot) for snapshot in snapshots]
        await self._alerts.catch_up(headline(own))
        await self._notes.catch_up()
        content = overview(own, self._alerts.newest_first, self._notes, self._scope)
        if self._scope.is_confined:
            content["sources"] = disconnected_sources(snapshots[0])
        self._snapshots, self._overview, self._books = own, server_event("board", content), {}

    def figures(self, selection: Selection) -> bytes:
        if not (self._overview and selection.book):
            return self._overview
        if selection not in self._books:
            self._books[selection] = server_event("book", selection.figures(self._snapshots, self._var_history))
        return self._overview + self._books[selection]
