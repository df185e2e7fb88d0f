"""The book that a viewer has selected, and its figures."""

from collections.abc import Sequence
from typing import NamedTuple

from aiohttp import web

from streamrisk.model.results import Snapshot
from streamrisk.report.book_summary import limit_urgency
from streamrisk.web.http.query import Query
from streamrisk.web.page.overview import shown_limit
from streamrisk.web.page.var_history import VarHistory


class Selection(NamedTuple):
    book: str
    method: str
    confidence: float

    @classmethod
    def of(cls, request: web.Request) -> "Selection":
        """Another book is selected like one that does not exist, so that a link to it does not stop the pushes."""
        query = Query(request, "method", "confidence", filters=("book",))
        return cls(query.text("book") or "", query.text("method") or "", query.confidence() or 0.99)

    def figures(self, snapshots: Sequence[Snapshot], var_history: VarHistory) -> dict[str, object] | None:
        """Returns None for an unknown book.

        A method or confidence that is not reported falls back to the nearest one.
        """
        for snapshot in snapshots:
            if risk := [row for row in snapshot.risk if row.book == self.book]:
                chosen = min(risk, key=lambda row: (row.method != self.method, abs(row.confidence - self.confidence)))
                limits = sorted((row for row in snapshot.limits if row.book == self.book), key=limit_urgency)
                return {
                    "chosen": chosen,
                    "risk": risk,
                    "book": next(row for row in snapshot.books if row.book == self.book),
                    "limits": [shown_limit(limit) for limit in limits],
                    "stress": [row for row in snapshot.stress if row.book == self.book],
                    "zones": [row for row in snapshot.zones if row.book == self.book],
                    "trail": var_history.of(self.book, chosen.method, chosen.confidence),
                }
        return None
