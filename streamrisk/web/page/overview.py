"""What the page shows of the whole firm: the message that is pushed to every viewer."""

from collections import Counter
from collections.abc import Sequence
from itertools import islice

import msgspec
from msgspec.structs import asdict

from streamrisk.model.records import Alert, BacktestAlert, DataAlert, LimitAlert
from streamrisk.model.results import LimitStatus, Snapshot, SourceStatus
from streamrisk.report.book_summary import (
    BookSummary,
    headline,
    is_main,
    limit_name,
    limit_urgency,
    shown_state,
    standings,
)
from streamrisk.web.api.approvals import approvals_in
from streamrisk.web.api.logs import OutcomeNotes
from streamrisk.web.backend import Backend
from streamrisk.web.http.callers import BookScope

_ALERTS_OF_A_KIND = 40
# The sizes of successive reads, going back through the log until a known alert is found.
_ALERTS_READ = (20, 200, *[2_000] * 10)
_URGENT_LIMITS = 60
_SYMBOLS_NAMED = 12
_BOOK_LIMIT_FIELDS = ("state", "value", "limit", "unit", "utilisation", "warn", "unjudged", "partial_value")
_decode_alert = msgspec.json.Decoder(Alert).decode


class RecentAlerts:
    """Keeps the latest alerts of each kind, so that the many exceptions at a close cannot crowd out a breach.

    Alerts of unjudged limits are a kind of their own, so that other data alerts cannot crowd them out.
    """

    def __init__(self, backend: Backend, scope: BookScope) -> None:
        self._backend = backend
        self._scope = scope
        self._last_read: str | None = None  # the id of the log's newest alert, whichever book's it is
        self.newest_first: list[Alert] = []

    async def catch_up(self, main_model: tuple[str, float]) -> None:
        fresh: list[Alert] = []
        cursor = None
        for count in _ALERTS_READ:
            page = await self._backend.read("alerts", cursor, count, newest_first=True)
            read = [_decode_alert(row) for row in page.rows]
            fresh, cursor = fresh + read, page.cursor
            if not page.more or any(alert.id == self._last_read for alert in read):
                break
        self._last_read = fresh[0].id if fresh else None
        kept: Counter[tuple[type, bool, bool]] = Counter()
        merged = {alert.id: alert for alert in (*self._scope.visible(fresh), *self.newest_first)}
        self.newest_first = []
        for alert in merged.values():
            kind = type(alert), is_main(alert, main_model), isinstance(alert, DataAlert) and alert.pages_as_breach
            kept[kind] += 1
            if kept[kind] <= _ALERTS_OF_A_KIND:
                self.newest_first.append(alert)


def shown_limit(limit: LimitStatus) -> dict[str, object]:
    return asdict(limit) | {"name": limit_name(limit)}


def _shown_book(book: BookSummary, volatility_ratio: float | None) -> dict[str, object]:
    worst = book.limit
    limit = worst and {"name": limit_name(worst)} | {field: getattr(worst, field) for field in _BOOK_LIMIT_FIELDS}
    shown = {"book": book.book, "state": book.state, "stale": book.stale, "var": book.var, "limit": limit}
    return shown | {"volatility_ratio": volatility_ratio}


def _shown_alert(
    alert: Alert, raised: dict[str | None, LimitStatus], main_model: tuple[str, float], notes: OutcomeNotes
) -> dict[str, object]:
    shown: dict[str, object] = msgspec.to_builtins(alert) | {"main": is_main(alert, main_model)}
    if isinstance(alert, LimitAlert):
        limit = raised.get(alert.id)
        shown |= {"name": limit_name(alert), "status": limit and shown_limit(limit)}
    elif isinstance(alert, BacktestAlert) and alert.problem == "exception":
        shown["superseded"] = notes.is_superseded(alert.book, alert.date, alert.revision)
    return shown


def _symbols(groups: Sequence[tuple[str, ...]]) -> dict[str, object]:
    symbols = sorted({symbol for group in groups for symbol in group})
    return {"count": len(symbols), "first": symbols[:_SYMBOLS_NAMED]}


def disconnected_sources(snapshot: Snapshot) -> dict[str, SourceStatus]:
    """For a confined viewer, since a source's own messages may name any book's symbols."""
    down = (name for name, source in snapshot.sources.items() if "disconnected" in source.problems)
    return {name: SourceStatus({"disconnected": f'"{name}" is sending no prices.'}) for name in down}


def overview(
    snapshots: Sequence[Snapshot], alerts: Sequence[Alert], notes: OutcomeNotes, scope: BookScope
) -> dict[str, object]:
    """Builds the "board" event, whose size grows only with the number of books. `snapshots` must not be empty."""
    slowest = min(snapshots, key=lambda snapshot: snapshot.clock or "")
    limits = sorted((limit for snapshot in snapshots for limit in snapshot.limits), key=limit_urgency)
    raised = {limit.alert: limit for limit in limits if limit.state != "ok"}
    method, confidence = headline(snapshots)
    books = standings(snapshots)
    ratios = {row.book: row.volatility_ratio for snapshot in snapshots for row in snapshot.books}
    worst = min(books, key=BookSummary.urgency, default=None)
    return {
        "currency": slowest.currency,
        "clock": slowest.clock,
        "market_open": slowest.market_open,
        "observations": slowest.observations,
        "window": slowest.window,
        "ticks": max(snapshot.ticks for snapshot in snapshots),
        "rejected": max(sum(snapshot.rejected.values()) for snapshot in snapshots),
        "stale": _symbols([snapshot.stale for snapshot in snapshots]),
        "stale_books": sum(book.stale for book in books) if scope.is_confined else 0,  # in place of the symbols
        "held_back": _symbols([snapshot.held_back for snapshot in snapshots]),
        "sources": snapshots[0].sources,
        "method": method,
        "confidence": confidence,
        "states": Counter(map(shown_state, limits)),
        "unjudged": sum(limit.unjudged for limit in limits),  # including those in breach
        "unacknowledged": sum(not limit.acknowledged for limit in raised.values()),
        "unavailable": sum(book.var is None for book in books),
        "red": sum(book.zone == "red" for book in books),
        "urgent": [shown_limit(limit) for limit in islice(limits, _URGENT_LIMITS)],
        "worst": worst and worst.book,
        "books": [_shown_book(book, ratios.get(book.book)) for book in books],
        "has_volatility": any(row.method == "adaptive" for snapshot in snapshots for row in snapshot.risk),
        "alerts": [_shown_alert(alert, raised, (method, confidence), notes) for alert in alerts],
        # A restatement may change no other figure here, and the page fetches its backtest only after a push.
        "restatements": notes.restatements(scope),
        "approvals": approvals_in(snapshots),
    }
