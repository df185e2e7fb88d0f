"""The backtests of the live record."""

from functools import partial
from itertools import chain

from aiohttp import web

from streamrisk.backtest.results import BacktestRow
from streamrisk.backtest.score import score_all
from streamrisk.engine.views.view import View
from streamrisk.web.backend import Backend
from streamrisk.web.http.callers import BookScope
from streamrisk.web.http.query import Query
from streamrisk.web.http.replies import reply


class Backtests:
    """A book's outcomes change only at a close or a restatement, so its scores are cached until then."""

    def __init__(self, backend: Backend, window: int) -> None:
        self._backend = backend
        self._window = window
        self._scores: dict[str, tuple[list[tuple[tuple[str, ...], bytes]], list[BacktestRow]]] = {}

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/v1/backtest", self._list)]

    async def _list(self, request: web.Request) -> web.Response:
        query = Query(request, "book", filters=("method", "confidence"))
        book = query.text("book")
        shards = await self._backend.analyse(partial(self._score, book, query.scope), book)
        return reply(query.select(chain.from_iterable(shards)))

    def _score(self, only: str | None, scope: BookScope, view: View) -> list[BacktestRow]:
        rows = []
        for book in [only] if only else filter(scope.has, view.book_names):
            record = view.series(book)
            version = [(series.dates[-1:], series.pnl.tobytes() + series.actual.tobytes()) for series in record]
            if book not in self._scores or self._scores[book][0] != version:
                self._scores[book] = version, score_all(record, self._window)
            rows += self._scores[book][1]
        return rows
