"""One-line summaries of books, and their order of urgency. The terminal and the live page share them."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from streamrisk.model.books import parent, tree_order
from streamrisk.model.limits import MEASURE_NAMES
from streamrisk.model.records import Alert, BacktestAlert, LimitAlert, Zone
from streamrisk.model.results import LimitStatus, Snapshot

State = Literal["breach", "warning", "unknown", "ok"]

_RANKS = {"breach": 0, "warning": 1, "unknown": 2, "ok": 3}


def state_of(limit: LimitStatus) -> State:
    """The state to display. A limit that cannot be evaluated is "unknown" rather than "ok"."""
    return "unknown" if limit.state == "ok" and limit.value is None else limit.state


def limit_urgency(limit: LimitStatus) -> tuple[int, bool, float]:
    """A sort key, worst first: by state, then those that nobody has acknowledged, then by utilisation."""
    return _RANKS[state_of(limit)], limit.acknowledged, -(limit.utilisation or 0.0)


def limit_name(limit: LimitStatus | LimitAlert) -> str:
    if limit.measure == "stress":
        return f"Stress: {limit.scenario}"
    name = MEASURE_NAMES[limit.measure][0]
    return name if limit.confidence is None else f"{name} {limit.confidence * 100:g}% {limit.method}"


def headline(snapshots: Sequence[Snapshot]) -> tuple[str, float]:
    """The method and confidence that most limits use. Without such limits, the first reported pair nearest to 99%."""
    limits = (limit for snapshot in snapshots for limit in snapshot.limits)
    if used := Counter((limit.method, limit.confidence) for limit in limits if limit.method and limit.confidence):
        return used.most_common(1)[0][0]
    reported = ((row.method, row.confidence) for snapshot in snapshots for row in snapshot.risk)
    return min(reported, key=lambda pair: abs(pair[1] - 0.99), default=("historical", 0.99))


def is_main(alert: Alert, headline_key: tuple[str, float]) -> bool:
    """Whether an alert is worth showing in a short list.

    One bad day is an exception for every book, method and confidence level. So backtest alerts are shown only for the
    `headline` method and confidence and, except for zone alerts, only for top-level books.
    """
    if not isinstance(alert, BacktestAlert):
        return True
    return (alert.method, alert.confidence) == headline_key and (alert.problem == "zone" or not parent(alert.book))


class BookSummary(Struct, frozen=True, kw_only=True):
    """`limit` is the book's most urgent one. VaR, ES and the zone are those of the `headline`."""

    book: str
    state: State
    limit: LimitStatus | None
    var: float | None
    es: float | None
    pnl: float | None  # since the last close
    zone: Zone | None
    exceptions: int
    stale: bool

    def urgency(self) -> tuple[int, bool, float]:
        """A sort key, worst first."""
        _, acknowledged, unused = limit_urgency(self.limit) if self.limit else (0, False, float("inf"))
        return _RANKS[self.state], acknowledged if self.state != "ok" else not self.stale, unused


def standings(snapshots: Sequence[Snapshot]) -> list[BookSummary]:
    """Summarises every book, in the order of the book tree."""
    headline_key = headline(snapshots)
    found = []
    for snapshot in snapshots:
        risk = {row.book: row for row in snapshot.risk if (row.method, row.confidence) == headline_key}
        zones = {row.book: row for row in snapshot.zones if (row.method, row.confidence) == headline_key}
        worst = {limit.book: limit for limit in sorted(snapshot.limits, key=limit_urgency, reverse=True)}
        for book in snapshot.books:
            row, zone, limit = risk.get(book.book), zones.get(book.book), worst.get(book.book)
            state = state_of(limit) if limit else "ok"
            found.append(
                BookSummary(
                    book=book.book,
                    state="unknown" if state == "ok" and row and row.unavailable else state,
                    limit=limit,
                    var=row.var if row else None,
                    es=row.es if row else None,
                    pnl=None if book.loss is None else -book.loss,
                    zone=zone.zone if zone else None,
                    exceptions=zone.exceptions if zone else 0,
                    stale=book.stale,
                )
            )
    return sorted(found, key=lambda summary: tree_order(summary.book))
