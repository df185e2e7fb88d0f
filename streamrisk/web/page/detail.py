"""The selected book's details that are not in a snapshot. The page fetches them when new figures are pushed."""

from functools import partial

from aiohttp import web

from streamrisk.engine.views.view import View
from streamrisk.model.settings import Settings
from streamrisk.web.api.logs import OutcomeNotes
from streamrisk.web.backend import Backend
from streamrisk.web.http.callers import scope_of
from streamrisk.web.http.replies import reply
from streamrisk.web.page.selection import Selection

_BINS = 48
_CONTRIBUTORS = 8
_SYMBOLS_OFFERED = 200
_MOST_OUTCOMES = 500


def _analyse(selection: Selection, bars: int, view: View) -> dict[str, object]:
    book, method, confidence = selection
    ranked = view.allocate(book, method, confidence)
    largest = sorted(ranked, key=lambda part: -abs(part.contribution))
    series = {(own.method, own.confidence): own.observed() for own in view.series(book)}.get((method, confidence))
    return {
        "distribution": view.distribution(book, method, _BINS),
        "contributors": sorted(largest[:_CONTRIBUTORS], key=lambda part: part.rank),
        "positions": len(ranked),
        "symbols": [part.symbol for part in largest[:_SYMBOLS_OFFERED]],
        # NaN is encoded as null.
        "record": series
        and {"dates": series.dates[-bars:], "var": series.var[-bars:].tolist(), "pnl": series.pnl[-bars:].tolist()},
    }


class Detail:
    def __init__(self, backend: Backend, settings: Settings, comments: OutcomeNotes) -> None:
        self._backend = backend
        self._bars = min(settings.backtest.window, _MOST_OUTCOMES)
        self._comments = comments

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/page/analysis", self._analysis)]

    async def _analysis(self, request: web.Request) -> web.Response:
        selection = Selection.of(request)
        scope_of(request).require(selection.book)
        [analysis] = await self._backend.analyse(partial(_analyse, selection, self._bars), selection.book)
        await self._comments.catch_up()
        return reply(analysis | {"comments": self._comments.of(selection.book)})
