"""The routes that read the present figures, from snapshots."""

import sys
from functools import partial

import msgspec
from aiohttp import web

from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.web.backend import Backend
from streamrisk.web.http.query import Query, page_of
from streamrisk.web.http.replies import reply

# The field of `Snapshot` that each route returns, and the filters of its rows.
_TABLES = {
    "risk": ("book", "method", "confidence"),
    "books": ("book",),
    "limits": ("book", "rule", "state", "measure", "method", "confidence", "acknowledged"),
    "stress": ("book", "scenario"),
    "zones": ("book", "method", "confidence", "zone"),
    "contributors": ("book",),
}


class FigureRoutes:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def routes(self) -> list[web.RouteDef]:
        tables = [web.get(f"/api/v1/{table}", partial(self._table, table)) for table in _TABLES]
        return [*tables, web.get("/api/v1/status", self._status)]

    async def _table(self, table: str, request: web.Request) -> web.Response:
        query = Query(request, "limit", "cursor", filters=_TABLES[table])
        snapshots = await self._backend.snapshots()
        if book := query.text("book"):
            # An empty list of a mistyped book's limits would read as "no breach".
            books = [row.book for snapshot in snapshots for row in query.scope.visible(snapshot.books)]
            if not any(map(query.tests["book"], books)):
                raise InputError(f'No book matches "{book}".{did_you_mean(book, books)} GET /api/v1/books lists them.')
        rows = query.select(row for snapshot in snapshots for row in getattr(snapshot, table))
        return page_of(request, query, rows, sys.maxsize)

    async def _status(self, request: web.Request) -> web.Response:
        Query(request)
        shards = [
            {
                name: value
                for name, value in msgspec.structs.asdict(snapshot).items()
                if name not in (*_TABLES, "approvals")
            }
            for snapshot in await self._backend.snapshots()
        ]
        return reply({"worker": self._backend.health(), "shards": shards})
