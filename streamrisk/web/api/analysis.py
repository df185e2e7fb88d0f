"""The routes that calculate on request, off the event loop. None of them changes anything."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain

from aiohttp import web

from streamrisk.engine.views.view import View
from streamrisk.model.books import check_book, check_name, top_level
from streamrisk.model.errors import require
from streamrisk.model.instruments import check_number
from streamrisk.model.results import ProposedTrade, WhatIfResult
from streamrisk.model.settings import Settings
from streamrisk.web.api.writes import convert
from streamrisk.web.backend import Backend
from streamrisk.web.http.bodies import read_objects
from streamrisk.web.http.query import Query
from streamrisk.web.http.replies import reply

MAX_PROPOSED_TRADES = 1_000


class Analysis:
    def __init__(self, backend: Backend, settings: Settings) -> None:
        self._backend = backend
        self._settings = settings

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/allocate", self._allocate),
            web.get("/api/v1/worst", self._worst),
            web.get("/api/v1/explain", self._explain),
            web.get("/api/v1/distribution", self._distribution),
            web.post("/api/v1/whatif", self._whatif),
        ]

    async def _rows(self, query: Query, work: Callable[[View, str | None], Iterable[object]]) -> web.Response:
        book = query.text("book")
        shards = await self._backend.analyse(lambda view: query.select(work(view, book)), book)
        return reply(list(chain.from_iterable(shards)))

    async def _allocate(self, request: web.Request) -> web.Response:
        query = Query(request, "book", "method", "confidence", "by")
        method, confidence = query.text("method"), query.confidence()
        by = query.text("by") or "position"
        return await self._rows(query, lambda view, book: view.allocate(book, method, confidence, by=by))

    async def _worst(self, request: web.Request) -> web.Response:
        query = Query(request, "book", "count")
        count = query.count("count", 5, 1_000)
        return await self._rows(query, lambda view, book: view.worst(book, count))

    async def _explain(self, request: web.Request) -> web.Response:
        query = Query(request, "book", filters=("method", "confidence"))
        return await self._rows(query, lambda view, book: view.explain(book))

    async def _distribution(self, request: web.Request) -> web.Response:
        query = Query(request, "book", "method", "bins")
        book, bins = query.required("book"), query.count("bins", 60, 1_000)
        method = query.text("method") or self._settings.risk.methods[0]
        [histogram] = await self._backend.analyse(lambda view: view.distribution(book, method, bins), book)
        return reply(histogram)

    async def _whatif(self, request: web.Request) -> web.Response:
        scope, trades = Query(request).scope, await _proposed_trades(request)
        scope.require(*(trade.book for trade in trades))
        by_top: dict[str, list[ProposedTrade]] = {}
        for trade in trades:
            by_top.setdefault(top_level(trade.book), []).append(trade)
        parts = [] if trades else await self._backend.analyse(lambda view: view.whatif(()))
        # Top-level books share nothing, and may be on different shards.
        for top, own in by_top.items():
            parts += await self._backend.analyse(partial(View.whatif, trades=own), top)
        fields = WhatIfResult.__struct_fields__
        return reply({name: scope.visible(row for part in parts for row in getattr(part, name)) for name in fields})


async def _proposed_trades(request: web.Request) -> list[ProposedTrade]:
    """The body is a trade, a list of them, `{"trades": [...]}`, or empty."""
    objects = await read_objects(request)
    if len(objects) == 1 and set(objects[0]) <= {"trades"}:
        objects = objects[0].get("trades", [])
        require(
            isinstance(objects, list), "trades", 'must be a list like [{"book": ..., "symbol": ..., "quantity": ...}].'
        )
    require(len(objects) <= MAX_PROPOSED_TRADES, "trades", f"may be at most {MAX_PROPOSED_TRADES:,} at a time.")
    trades = [convert(fields, ProposedTrade) for fields in objects]
    for trade in trades:
        check_book(trade.book)
        check_name(trade.symbol, "symbol")
        check_number(trade.quantity, "quantity")
    return trades
