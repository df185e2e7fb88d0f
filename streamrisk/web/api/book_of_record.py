"""The routes that list the positions, the trades and the instruments."""

import sys
from functools import partial
from itertools import chain

from aiohttp import web

from streamrisk.engine.views.view import View
from streamrisk.model.books import tree_order
from streamrisk.model.instruments import Instrument
from streamrisk.web.api.logs import DEFAULT_LIMIT
from streamrisk.web.backend import Backend
from streamrisk.web.http.callers import BookScope
from streamrisk.web.http.query import Query, page_of


class BookOfRecordRoutes:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/positions", self._positions),
            web.get("/api/v1/trades", self._trades),
            web.get("/api/v1/instruments", self._instruments),
        ]

    async def _positions(self, request: web.Request) -> web.Response:
        query = Query(request, "limit", "cursor", filters=("book", "symbol"))
        rows = chain.from_iterable(await self._backend.analyse(View.positions))
        return page_of(request, query, sorted(query.select(rows), key=lambda row: tree_order(row.book)), sys.maxsize)

    async def _trades(self, request: web.Request) -> web.Response:
        query = Query(request, "limit", "cursor", "order", filters=("book", "symbol", "id", "status"))
        rows = sorted(
            query.select(chain.from_iterable(await self._backend.analyse(View.trades))), key=lambda row: row.timestamp
        )
        return page_of(
            request, query, rows[::-1] if query.choice("order", "oldest", "newest") == "newest" else rows, DEFAULT_LIMIT
        )

    async def _instruments(self, request: web.Request) -> web.Response:
        query = Query(request, "limit", "cursor", filters=("symbol", "type"))
        shards = await self._backend.analyse(partial(_instruments_of, query.scope))
        rows = {row.symbol: row for own in shards for row in own}
        return page_of(request, query, query.matching(rows[symbol] for symbol in sorted(rows)), sys.maxsize)


def _instruments_of(scope: BookScope, view: View) -> list[Instrument]:
    """The firm's list would show a confined user what the other books hold."""
    if not scope.is_confined:
        return view.instruments()
    held = {row.symbol for row in scope.visible(view.positions())}
    return [row for row in view.instruments() if row.symbol in held]
