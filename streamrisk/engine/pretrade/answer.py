"""The verdicts of an order's limits, as its sender and the audit log see them."""

import math
from collections.abc import Sequence

from streamrisk.engine.pretrade.verdict import LimitVerdict, largest_scale
from streamrisk.model.orders import CheckedLimit, CheckRequest, CheckResult
from streamrisk.model.records import AuditEntry
from streamrisk.model.size_limits import MAX_COMMENT, MAX_MAGNITUDE
from streamrisk.model.times import iso


def result_of(request: CheckRequest, verdicts: Sequence[LimitVerdict]) -> CheckResult:
    most = MAX_MAGNITUDE / max(abs(order.quantity) for order in request.orders)
    scale = _finite(largest_scale(verdicts, most, reserves=bool(request.reserve)))
    rows = tuple(map(_row, verdicts))
    denying = tuple(row for row in rows if not row.allowed)
    detail = "" if rows else "No limit applies to it."
    if denying:
        names = ", ".join(f'"{row.rule}" on {row.book}' for row in denying[:3]) + " and more" * (len(denying) > 3)
        detail = f"It would breach, or further breach, {names}."
    return CheckResult(
        allowed=not denying,
        reason="limit" if denying else None,
        detail=detail,
        book=request.book_over(*(row.book for row in denying)) if denying else None,
        limits=denying,
        figures=rows,
        max_quantity=None if scale is None or len(request.orders) > 1 else scale * request.orders[0].quantity + 0.0,
        max_scale=scale,
        id=request.id,
    )


def _finite(figure: float) -> float | None:
    return float(figure) if math.isfinite(figure) else None


def _row(verdict: LimitVerdict) -> CheckedLimit:
    limit, rule = verdict.limit, verdict.limit.rule
    return CheckedLimit(
        rule=limit.id,
        book=limit.book,
        measure=rule.measure,
        method=rule.method if rule.is_modelled else None,
        confidence=rule.confidence if rule.is_modelled else None,
        unit=rule.figure_unit,
        limit=limit.amount,
        before=_finite(verdict.before),
        value=_finite(verdict.value),
        alone=_finite(verdict.alone),
        utilisation=_finite(verdict.value / limit.amount),
        allowed=verdict.passes,
    )


def denial_entry(request: CheckRequest, result: CheckResult, wall_time: int) -> AuditEntry:
    orders = ", ".join(map(str, request.orders))[:MAX_COMMENT]
    return AuditEntry(
        timestamp=iso(wall_time),
        action="denial",
        detail=f"{orders}: {result.reason}. {result.detail}",
        book=result.book,
        rule=result.limits[0].rule if result.limits else None,
        subject=request.id,
        user=request.user,
    )
