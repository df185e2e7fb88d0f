"""The limits' figures and states, as the rows that users see."""

import math
from collections.abc import Collection
from datetime import datetime

from msgspec import structs

from streamrisk.engine.limits.figures import LimitFigures
from streamrisk.engine.limits.rules import STATES, BookLimit, next_state
from streamrisk.engine.views.inputs import ViewInputs
from streamrisk.model.results import LimitStatus, Unavailable
from streamrisk.model.slices import slice_text
from streamrisk.model.times import iso, to_nanos

_NO_VALUE = Unavailable("no-value", "The book's value is not above zero, so a share of it has no meaning.")


def limit_status(inputs: ViewInputs, figures: LimitFigures, limit: BookLimit, stale: Collection[int]) -> LimitStatus:
    """`stale` are the nodes that depend on a stale price."""
    return _status(inputs, figures, limit, stale, *figures.judged(limit))


def with_next_state(inputs: ViewInputs, figures: LimitFigures, limit: BookLimit, stale: Collection[int]) -> LimitStatus:
    """The limit's status, with the state that its figure would move it to if it stayed for any `persist`."""
    (figure, why), rule = figures.judged(limit), limit.rule
    status, present = _status(inputs, figures, limit, stale, figure, why), STATES.index(limit.record.state)
    called_for = next_state(present, figure, float(limit.amount), float(rule.warn), float(rule.clear))
    # A partial figure can raise the state, but not lower it.
    state = STATES[max(called_for, present) if why else called_for]
    status = structs.replace(status, pending=None, crossed_at=None)
    if state == status.state:
        return status
    return structs.replace(
        status,
        state=state,
        alert=None,
        since=None,
        acknowledged=False,
        acknowledged_by="",
        comment="",
        days_in_breach=0,
    )


def _status(
    inputs: ViewInputs,
    figures: LimitFigures,
    limit: BookLimit,
    stale: Collection[int],
    figure: float,
    unavailable: Unavailable | None,
) -> LimitStatus:
    rule, record = limit.rule, limit.record
    has_value = math.isfinite(figure) and (rule.unit == "money" or figures.value(limit) > 0)
    value = figure if has_value and not unavailable else None
    days = 0
    if record.state == "breach" and record.since:
        since = to_nanos(datetime.fromisoformat(record.since))
        days = max(1, inputs.context.calendar.trading_days_from(since, max(since, inputs.now)))
    return LimitStatus(
        rule=limit.id,
        book=limit.book,
        measure=rule.measure,
        method=rule.method if rule.is_modelled else None,
        confidence=rule.confidence if rule.is_modelled else None,
        scenario=rule.scenario or None,
        unit=rule.figure_unit,
        limit=limit.amount,
        warn=rule.warn,
        value=value,
        utilisation=None if value is None else value / limit.amount,
        state=record.state,
        alert=record.alert,
        since=record.since,
        acknowledged=record.acknowledged,
        acknowledged_by=record.acknowledged_by,
        comment=record.comment,
        raised_until=iso(record.raised_until) if record.raised_until else None,
        stale=limit.node in stale or limit.reference_node in stale,
        unavailable=(unavailable or _NO_VALUE) if value is None else None,
        unjudged=unavailable is not None,
        partial_value=figure if has_value and unavailable else None,
        horizon=rule.horizon,
        reference=rule.reference or None,
        slice=slice_text(rule.slice) or None,
        persist=rule.persist or None,
        pending=record.called_for if record.crossings else None,
        crossed_at=iso(record.crossings[-1].at) if record.crossings else None,
        days_in_breach=days,
    )
