"""An alert's identity in Alertmanager: labels that never change, and annotations that carry the numbers."""

from typing import get_args

import msgspec

from streamrisk.model.records import BacktestAlert, DataAlert, LastingProblem, LimitAlert
from streamrisk.model.results import ZoneRow
from streamrisk.notify.wording import Notice, TrialAlert, details, headline, is_urgent


def subject(notice: Notice) -> str | None:
    """Returns a key for what the alert is about. The next alert with the same key resolves it.

    Returns None for an alert about something that is already over.
    """
    match notice:
        case LimitAlert():
            parts: list[object] = ["limit", notice.book, notice.rule]
        case DataAlert(problem="limit-unjudged"):
            parts = ["unjudged", notice.book, notice.rule]
        case DataAlert() if notice.problem in get_args(LastingProblem):
            parts = ["data", notice.problem, notice.symbol]
        case BacktestAlert(problem="zone"):
            return zone_subject(notice)
        case _:
            return None
    return msgspec.json.encode(parts).decode()


def zone_subject(row: BacktestAlert | ZoneRow) -> str:
    return msgspec.json.encode(["zone", row.book, row.method, row.confidence]).decode()


def labels(notice: Notice) -> dict[str, str]:
    """The labels include the id, so a second breach of a limit is a separate alert, however soon it follows."""
    match notice:
        case LimitAlert():
            name = "RiskLimitBreach" if notice.state == "breach" else "RiskLimitWarning"
            fields = ["book", "rule", "measure", "method", "confidence", "scenario", "horizon", "reference", "slice"]
        case DataAlert(problem="limit-unjudged"):
            name, fields = "RiskLimitUnjudged", ["problem", "book", "rule"]
        case DataAlert():
            name, fields = "MarketDataProblem", ["problem", "symbol"]
        case BacktestAlert(problem="zone"):
            name, fields = "BacktestZone", ["book", "method", "confidence", "zone"]
        case BacktestAlert():
            name, fields = "BacktestException", ["book", "method", "confidence"]
        case TrialAlert():
            name, fields = "StreamriskTest", []
    return {
        "alertname": name,
        "service": "streamrisk",
        "kind": str(notice.__struct_config__.tag),
        "severity": "critical" if is_urgent(notice) else "warning",
        "alert_id": notice.id,
        **_texts(notice, fields),
    }


def annotations(notice: Notice, currency: str) -> dict[str, str]:
    figures = ["value", "limit", "unit", "symbol", "price", "crossed_at"] if isinstance(notice, LimitAlert) else []
    return {
        "summary": headline(notice, currency),
        "description": details(notice, currency),
        "runbook": f"docs/runbook.md#{labels(notice)['alertname'].lower()}",
        **_texts(notice, ["timestamp", *figures]),
    }


def _texts(notice: Notice, fields: list[str]) -> dict[str, str]:
    return {field: str(value) for field in fields if (value := getattr(notice, field)) not in (None, "")}
