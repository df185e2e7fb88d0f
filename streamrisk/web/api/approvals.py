"""The requests that wait for a second user's approval."""

import sys
from collections.abc import Iterable, Sequence

from aiohttp import web

from streamrisk.engine.views.view import View
from streamrisk.model.approvals import ApprovalRow
from streamrisk.model.results import Snapshot
from streamrisk.web.backend import Backend
from streamrisk.web.http.query import Query, page_of


def approvals_in(shards: Iterable[Snapshot | View]) -> list[ApprovalRow]:
    """Oldest first. A change to a rule is in every shard, and is listed once."""
    rows = {row.id: row for shard in shards for row in shard.approvals}
    return sorted(rows.values(), key=lambda row: (row.timestamp, row.id))


async def current_views(backend: Backend) -> Sequence[View]:
    """Unlike snapshots, these are up to date for the shards of other workers too."""
    return await backend.analyse(lambda view: view)


class ApprovalRoutes:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/v1/approvals", self._list)]

    async def _list(self, request: web.Request) -> web.Response:
        query = Query(request, "limit", "cursor", filters=("id", "rule", "user"))
        return page_of(request, query, query.select(approvals_in(await current_views(self._backend))), sys.maxsize)
