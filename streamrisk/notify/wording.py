"""Alerts in words, for people. All of it is plain text."""

from typing import Literal

from msgspec import Struct

from streamrisk.model.limits import MEASURE_NAMES
from streamrisk.model.records import Alert, BacktestAlert, DataAlert, LimitAlert


class TrialAlert(Struct, frozen=True, kw_only=True, tag_field="kind", tag="test"):
    """The alert that `test-alert` sends. It has its own kind, so that no program mistakes it for a breach."""

    event: Literal["alert"] = "alert"
    id: str
    state: Literal["breach"] = "breach"
    timestamp: str
    message: str


Notice = Alert | TrialAlert

_CAUSES = {
    "time": "the passing of time",
    "tick": "a tick",
    "trade": "a trade",
    "positions": "a position snapshot",
    "corporate-action": "a corporate action",
    "close": "the bar's close",
    "start": "the monitor's start",
    "limit": "a change of the limit",
    "data": "a change of the files, the instruments or the closes",
}


def is_urgent(notice: Notice) -> bool:
    """Whether it is a breach, or pages as one."""
    is_unjudged = isinstance(notice, DataAlert) and notice.pages_as_breach
    return notice.state == "breach" or (is_unjudged and notice.state == "warning")


def headline(notice: Notice, currency: str) -> str:
    """Returns a one-line summary that is enough for a pager."""
    match notice:
        case LimitAlert():
            value, limit = (_amount(figure, notice, currency) for figure in (notice.value, notice.limit))
            value += f" that of {notice.reference}" if notice.reference and notice.value is not None else ""
            return f"{notice.state.upper()} {notice.book}: {_measure(notice)} {value}, limit {limit}"
        case DataAlert(problem="limit-unjudged"):
            return f"{'UNJUDGED' if notice.state == 'warning' else 'RESOLVED'} {notice.book}: limit {notice.rule}"
        case DataAlert():
            return f"{notice.state.upper()} market data: {notice.problem} {notice.symbol or ''}".rstrip()
        case BacktestAlert():
            news = "exception" if notice.problem == "exception" else f"{notice.zone} zone"
            return f"BACKTEST {notice.book}: {_level(notice.confidence)} {notice.method} VaR, {news}"
        case TrialAlert():
            return "TEST alert from streamrisk"


def details(notice: Notice, currency: str) -> str:
    """Returns a few lines with the details that the headline leaves out."""
    if not isinstance(notice, LimitAlert):
        return f"{notice.message}\nAlert {notice.id} at {notice.timestamp}."
    cause = _CAUSES[notice.cause]
    cause += f" ({notice.cause_id})" if notice.cause_id else ""
    cause += f" in {notice.symbol}" if notice.symbol else ""
    cause += f" at {notice.price:.10g}" if notice.price is not None else ""
    lines = [f"Caused by {cause}. The state before was {notice.previous}."]
    if notice.crossed_at:
        lines.append(f"That was at {notice.crossed_at}, and the figure has stayed beyond the threshold since.")
    if notice.partial:
        lacking = "valued or classified" if notice.slice else "valued"
        lines.append(f"The figure is partial: it leaves out positions that cannot be {lacking}.")
    if notice.value is None and notice.state == "breach":
        lines.append("The book has risk, and its value is not above zero.")
    if notice.contributors:
        parts = ", ".join(f"{contributor.symbol} {_money(contributor.amount)}" for contributor in notice.contributors)
        since = " since the last close" * (notice.measure == "drawdown")
        lines.append(f"Top contributors{since} ({currency}): {parts}.")
    return "\n".join([*lines, f"Alert {notice.id} at {notice.timestamp}, rule {notice.rule}."])


def _measure(alert: LimitAlert) -> str:
    level = _level(alert.confidence) if alert.confidence else None
    scenario = f'in "{alert.scenario}"' if alert.scenario else None
    horizon, part = f"{alert.horizon}-bar" if alert.horizon else None, alert.slice and f"({alert.slice})"
    return " ".join(filter(None, [horizon, level, alert.method, MEASURE_NAMES[alert.measure][1], scenario, part]))


def _level(confidence: float) -> str:
    return f"{confidence * 100:.10g}%"


def _amount(figure: float | None, alert: LimitAlert, currency: str) -> str:
    if figure is None:
        return "unavailable"
    if alert.unit == "ratio":
        return f"{figure:.3f} times"
    if alert.unit == "share" and alert.measure == "drawdown":
        return f"{figure:.3%} of peak value"
    return f"{figure:.3%} of value" if alert.unit == "share" else f"{_money(figure)} {currency}"


def _money(amount: float) -> str:
    return f"{amount:,.2f}" if abs(amount) >= 1 else f"{amount:.4g}"
