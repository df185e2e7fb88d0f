"""The limits in force, their states, and the alerts and audit entries that they produce."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec import json
from msgspec.structs import replace

from streamrisk.engine.changeset import ChangeSet, alert_id
from streamrisk.engine.limits.rules import BookLimit, LimitStateRecord, apply_rules, by_id
from streamrisk.model.events import Acknowledge, RaiseLimit
from streamrisk.model.limits import Limit, LimitState
from streamrisk.model.records import AuditEntry, CauseKind, Contributor, LimitAlert, Stored
from streamrisk.model.settings import Settings
from streamrisk.model.times import NEVER, duration, iso, to_nanos
from streamrisk.risk.scenarios.methods import METHODS

Rules = dict[str, Limit]


class Cause(NamedTuple):
    kind: CauseKind
    at: int
    symbol: str | None = None
    id: str | None = None
    price: float | None = None


def _has_its_scenarios(rule: Limit, settings: Settings) -> bool:
    """Whether the settings still define the scenarios that a rule needs. A rule set at run time can outlive them."""
    if rule.is_modelled:
        return not METHODS[rule.method].uses_stress_window or settings.risk.stress_window is not None
    return rule.scenario in ("", *(stress.name for stress in settings.stress))


class LimitRegister:
    """Once `shared` has handed out `rules` and `states`, they are replaced and never changed in place."""

    def __init__(self, settings: Settings, stored: Stored, changes: ChangeSet) -> None:
        """If a rule was changed, added or removed in the settings file since the last start, the file wins."""
        self._changes = changes
        self._shared = False
        self.states = {
            json.decode(key, type=tuple[str, str]): json.decode(value, type=LimitStateRecord)
            for key, value in stored.get("limits", {}).items()
        }
        saved = stored.get("rules", {})
        before, self.former = (json.decode(saved.get(part, b"{}"), type=Rules) for part in ("file", "force"))
        now = by_id(settings.limits)
        merged = {name: self.former.get(name) if before.get(name) == rule else rule for name, rule in now.items()}
        merged |= {name: rule for name, rule in self.former.items() if name not in now and name not in before}
        self.rules = {name: rule for name, rule in merged.items() if rule and _has_its_scenarios(rule, settings)}
        self._drop_raises()
        if (before, self.former) != (now, self.rules):
            changes.write("rules", "file", json.encode(now))
            changes.write("rules", "force", json.encode(self.rules))

    def shared(self) -> tuple[Rules, dict[tuple[str, str], LimitStateRecord]]:
        self._shared = True
        return self.rules, self.states

    def book_limits(self, books: Mapping[str, int], confidences: Sequence[float]) -> list[BookLimit]:
        return apply_rules(self.rules, self.states, books, confidences)

    def set_rule(self, name: str, rule: Limit | None) -> None:
        self.former = self.rules
        self.rules = {key: value for key, value in (self.rules | {name: rule}).items() if value}
        self._drop_raises()
        self._changes.write("rules", "force", json.encode(self.rules))

    def _drop_raises(self) -> None:
        """A raise ends when its limit is changed or removed."""
        for (name, book), found in list(self.states.items()):
            if found.raised_to and self.rules.get(name) != self.former.get(name):
                self._put(name, book, replace(found, raised_to=None, raised_until=None))

    def retire(self, book_limits: Sequence[BookLimit], cause: Cause) -> None:
        """Resolves the open warnings and breaches of limits that no longer apply to their books."""
        live = {(limit.id, limit.book) for limit in book_limits}
        for (name, book), record in sorted(self.states.items()):
            if record.state != "ok" and (name, book) not in live:
                rule = self.former.get(name) or self.rules[name]
                self.change_state(BookLimit(0, name, rule, book, -1, "", 0, record), "ok", None, cause, ())

    def change_state(
        self, limit: BookLimit, state: LimitState, value: float | None, cause: Cause, top: tuple[Contributor, ...]
    ) -> None:
        rule, old, timestamp = limit.rule, self.states.get((limit.id, limit.book), LimitStateRecord()), iso(cause.at)
        key = alert_id(limit.id, limit.book, state, timestamp, old.changes)
        raised = {"raised_to": old.raised_to, "raised_until": old.raised_until}
        self._put(limit.id, limit.book, replace(LimitStateRecord(state, old.changes + 1, key, timestamp), **raised))
        self._changes.add(
            LimitAlert(
                id=key,
                state="resolved" if state == "ok" else state,
                book=limit.book,
                method=rule.method if rule.is_modelled else None,
                measure=rule.measure,
                confidence=rule.confidence if rule.is_modelled else None,
                value=value,
                limit=limit.amount,
                timestamp=timestamp,
                symbol=cause.symbol,
                rule=limit.id,
                previous=old.state,
                cause=cause.kind,
                cause_id=cause.id,
                price=cause.price,
                unit=rule.unit,
                scenario=rule.scenario or None,
                contributors=top,
            )
        )
        figure = "the limit no longer applies" if value is None else f"{value:,.6g} against {limit.amount:,.6g}"
        detail = f"{old.state} to {state}: {figure}"
        self._changes.add(
            AuditEntry(
                timestamp=timestamp,
                action="state",
                detail=detail,
                book=limit.book,
                rule=limit.id,
                subject=key,
                cause_id=cause.id,
            )
        )

    def raised_by(self, alert: str) -> tuple[str, str] | None:
        """The rule and book whose present warning or breach began with this alert."""
        return next((key for key, found in self.states.items() if found.alert == alert and found.state != "ok"), None)

    def acknowledge(self, decision: Acknowledge, now: int) -> None:
        if key := self.raised_by(decision.alert):
            old = self.states[key]
            self._put(*key, replace(old, acknowledged=True, acknowledged_by=decision.user, comment=decision.comment))
            self._changes.decision(
                decision, now, f"{old.state} acknowledged", book=key[1], rule=key[0], subject=decision.alert
            )

    def raise_limit(self, decision: RaiseLimit, now: int) -> None:
        until = to_nanos(decision.until) if decision.until else now + duration(decision.duration)
        old = self.states.get((decision.rule, decision.book), LimitStateRecord())
        self._put(decision.rule, decision.book, replace(old, raised_to=decision.amount, raised_until=until))
        detail = f"{self.rules[decision.rule].amount:,.10g} to {decision.amount:,.10g} until {iso(until)}"
        self._changes.decision(decision, now, detail, book=decision.book, rule=decision.rule)

    def next_expiry(self) -> int:
        return min((found.raised_until for found in self.states.values() if found.raised_until), default=NEVER)

    def expire(self, at: int) -> None:
        for (name, book), found in sorted(self.states.items()):
            if found.raised_until == at:
                self._put(name, book, replace(found, raised_to=None, raised_until=None))
                detail = f"the raise to {found.raised_to:,.10g} ended"
                self._changes.audit(at, "raise-expired", detail, book=book, rule=name)

    def _put(self, name: str, book: str, record: LimitStateRecord) -> None:
        if self._shared:
            self.states, self._shared = dict(self.states), False
        self.states[name, book] = record
        self._changes.write("limits", json.encode([name, book]).decode(), json.encode(record))


def describe_change(old: Limit | None, new: Limit | None) -> str:
    before, after = (json.encode(rule).decode() if rule else "none" for rule in (old, new))
    return f"{before} to {after}"
