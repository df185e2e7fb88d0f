"""One-line summaries of books, and their order of urgency. The terminal and the live page share them."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Literal, get_args

from msgspec import Struct

from streamrisk.model.books import parent, tree_order
from streamrisk.model.limits import MEASURE_NAMES
from streamrisk.model.records import Alert, BacktestAlert, LimitAlert, Zone
from streamrisk.model.results import LimitStatus, Snapshot

State = Literal["breach", "unjudged", "warning", "unknown", "ok"]

_RANKS = {state: rank for rank, state in enumerate(get_args(State))}


def shown_state(limit: LimitStatus) -> State:
    """A limit that has lost its figure may be in breach, so it is more urgent than a warning."""
    return "unjudged" if limit.unjudged and limit.state != "breach" else limit.state


def limit_urgency(limit: LimitStatus) -> tuple[int, bool, float]:
    """A sort key, worst first: by state, then those that nobody has acknowledged, then by utilisation."""
    figure = limit.partial_value if limit.unjudged else limit.value
    if figure is None:
        figure = math.inf if limit.state == "breach" else 0.0
    return _RANKS[shown_state(limit)], limit.acknowledged, -figure / limit.limit


def limit_name(limit: LimitStatus | LimitAlert) -> str:
    name = f"Stress: {limit.scenario}" if limit.measure == "stress" else MEASURE_NAMES[limit.measure][0]
    model = f"{limit.confidence * 100:g}% {limit.method}" if limit.confidence else None
    horizon = f"{limit.horizon}-bar" if limit.horizon else None
    reference = limit.reference and f"against {limit.reference}"
    return " ".join(filter(None, [name, model, horizon, reference, limit.slice and f"({limit.slice})"]))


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
            state = shown_state(limit) if limit else "ok"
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
