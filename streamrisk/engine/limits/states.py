"""The limits in force, their states, and the alerts and audit entries that they produce."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from msgspec import json
from msgspec.structs import replace

from streamrisk.engine.changeset import Cause, ChangeSet, alert_id
from streamrisk.engine.limits.rules import STATES, BookLimit, Crossing, LimitStateRecord, apply_rules, by_id
from streamrisk.model.events import Acknowledge, RaiseLimit
from streamrisk.model.file_contents import as_first_stored
from streamrisk.model.limits import Limit, LimitState
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import AuditEntry, Contributor, DataAlert, LimitAlert, Stored
from streamrisk.model.settings import Settings
from streamrisk.model.slices import slice_text, with_new_name
from streamrisk.model.times import MIN_TIME, NEVER, SECOND, duration, iso, to_nanos
from streamrisk.risk.scenarios.methods import METHODS

Rules = dict[str, Limit]

_INITIAL = LimitStateRecord()
# The causes whose time is what a sender wrote, and may be far from the feed's.
BY_INSTRUCTION = ("trade", "positions", "corporate-action")


def has_its_scenarios(rule: Limit, settings: Settings) -> bool:
    """Whether the settings still define the scenarios that a rule needs. A rule set at run time can outlive them."""
    if rule.is_modelled:
        return not METHODS[rule.method].uses_stress_window or settings.risk.stress_window is not None
    return rule.scenario in ("", *(stress.name for stress in settings.stress))


class LimitRegister:
    """Once `shared` has handed out `rules` and `states`, they are replaced and never changed in place."""

    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        self._shared = False
        self.instruction_time = MIN_TIME  # when the present instruction counts for `persist`, at the earliest
        self.states = {
            json.decode(key, type=tuple[str, str]): json.decode(value, type=LimitStateRecord)
            for key, value in stored.get("limits", {}).items()
        }
        saved = stored.get("rules", {})
        self._in_file, self.rules = (json.decode(saved.get(part, b"{}"), type=Rules) for part in ("file", "force"))
        self._former = dict(self.rules)  # the last version of every rule, for the alerts that resolve a removed one

    def follow_file(self, limits: Sequence[Limit]) -> Rules:
        """Remembers the limits of a new settings file, and returns the rules with it."""
        merged, self._in_file = self.merged_with_file(limits), by_id(limits)
        self._changes.write("rules", "file", json.encode(self._in_file))
        return merged

    def merged_with_file(self, limits: Iterable[Limit]) -> Rules:
        """The rules with a new settings file. It wins for each rule that it has changed, added or removed."""
        before, now = self._in_file, by_id(limits)
        merged = {name: self.rules.get(name) if before.get(name) == rule else rule for name, rule in now.items()}
        merged |= {name: rule for name, rule in self.rules.items() if name not in now and name not in before}
        return {name: rule for name, rule in merged.items() if rule}

    def shared(self) -> tuple[Rules, dict[tuple[str, str], LimitStateRecord]]:
        self._shared = True
        return self.rules, self.states

    def book_limits(self, books: Mapping[str, int], risk: RiskSettings) -> list[BookLimit]:
        return apply_rules(self.rules, self.states, books, risk)

    def set_rules(self, rules: Rules) -> None:
        """A raise ends when its limit is changed or removed. A peak lasts while the same P&L is measured."""
        for (name, book), found in list(self.states.items()):
            if (new := rules.get(name)) == (old := self.rules.get(name)):
                continue
            record = replace(found, raised_to=None, raised_until=None)
            if not (new and new.persistence):
                record = replace(record, crossings=())
            if not (new and old and (new.measure, new.selection) == (old.measure, old.selection)):
                record = replace(record, peak=0.0, counts_from=None)
            if record != found:
                self._put(name, book, record)
        self.rules, self._former = rules, self._former | rules
        self._changes.write("rules", "force", json.encode(rules))

    def follow_rename(self, old: str, new: str) -> None:
        """The rules keep their ids, and their states."""
        slices = {name: with_new_name(rule.slice, old, new) for name, rule in self.rules.items()}
        changed = {
            name: replace(rule, slice=slices[name]) for name, rule in self.rules.items() if slices[name] != rule.slice
        }
        if changed:
            self.rules, self._former = self.rules | changed, self._former | changed
            self._changes.write("rules", "force", json.encode(self.rules))

    def retire(
        self, book_limits: Sequence[BookLimit], books: Collection[str], cause: Cause, only: Collection[str] = ()
    ) -> None:
        """Resolves the alerts of limits that no longer apply to their books, and forgets the books that have gone.

        A drawdown is remembered, since a book that has closed its positions may open new ones. If `only` names
        rules, `book_limits` need cover only those.
        """
        live = {(limit.id, limit.book) for limit in book_limits}
        for name, book in sorted({key for key in self.states if not only or key[0] in only} - live):
            record = self.states[name, book]
            if record.state != "ok":
                self.change_state(
                    BookLimit(0, name, self._former[name], book, -1, "", 0, record), "ok", None, cause, ()
                )
            self.set_unjudged(name, book, None, cause)
            if book not in books and record.counts_from is None:
                self._put(name, book, None)
            elif record.crossings:
                self._put(name, book, replace(self.states[name, book], crossings=()))

    def record_of(self, limit: BookLimit) -> LimitStateRecord:
        """As it is now. The limit's own `record` is as it was when the rules were applied."""
        return self.states.get((limit.id, limit.book), _INITIAL)

    def drawdowns(self) -> list[tuple[str, str, LimitStateRecord]]:
        """The rule, book and record of each drawdown that is being followed."""
        return [(*key, record) for key, record in self.states.items() if record.counts_from is not None]

    def set_peak(self, name: str, book: str, peak: float, counts_from: int | None = None) -> None:
        old = self.states.get((name, book), _INITIAL)
        self._put(
            name, book, replace(old, peak=peak, counts_from=old.counts_from if counts_from is None else counts_from)
        )

    def follow_crossings(self, limit: BookLimit, called_for: LimitState, value: float | None, cause: Cause) -> None:
        """Records that the figure has crossed a threshold which it must stay beyond, or has come back in time."""
        old = self.record_of(limit)
        if called_for == old.called_for:
            return
        at = max(cause.at, self.instruction_time) if cause.kind in BY_INSTRUCTION else cause.at
        known = {each.state: each for each in old.crossings}
        states = STATES[STATES.index(old.state) + 1 : STATES.index(called_for) + 1]
        new = (known.get(state) or Crossing(state, *cause._replace(at=int(at))) for state in states)
        self._put(limit.id, limit.book, replace(old, crossings=tuple(new)))
        if STATES.index(called_for) > STATES.index(old.called_for):
            tick = f" after {cause.symbol} at {cause.price:.10g}" if cause.price is not None else ""
            detail = f"beyond the {called_for} level{tick}, where it must stay for {limit.rule.persist}"
        else:
            lasted = max(0, at - old.crossings[-1].at) / SECOND
            detail = f"no longer beyond the {old.called_for} level after {lasted:.9g}s, so no alert"
        figure = "no figure" if value is None else f"{value:,.6g} against {limit.amount:,.6g}"
        self._changes.audit(at, "crossing", f"{detail}: {figure}", book=limit.book, rule=limit.id, cause=cause.id)

    def backdate_crossings(self, limit: BookLimit, now: int, skew: int) -> None:
        """Moves to `now` each crossing that is further than `skew` ahead of it."""
        old = self.record_of(limit)
        crossings = tuple(replace(each, at=now) if each.at > now + skew else each for each in old.crossings)
        self._put(limit.id, limit.book, replace(old, crossings=crossings))

    def set_unjudged(self, name: str, book: str, why: str | None, cause: Cause) -> None:
        """Raises an alert if the limit has just lost its figure, or resolves that alert if `why` is None."""
        old = self.states.get((name, book), _INITIAL)
        if old.unjudged % 2 == (why is not None):
            return
        self._put(name, book, replace(old, unjudged=old.unjudged + 1))
        outcome = f"cannot be judged. {why}" if why else "has its figure again, or no longer applies."
        alert = DataAlert(
            id=alert_id("limit-unjudged", name, book, int(cause.at), old.unjudged),
            state="warning" if why else "resolved",
            problem="limit-unjudged",
            symbol=None,
            timestamp=iso(cause.at),
            message=f'The limit "{name}" on {book} {outcome}',
            book=book,
            rule=name,
        )
        self._changes.add(alert)

    def change_state(
        self,
        limit: BookLimit,
        state: LimitState,
        value: float | None,
        cause: Cause,
        top: tuple[Contributor, ...],
        *,
        partial: bool = False,
        crossed_at: int | None = None,
    ) -> None:
        rule, old, timestamp = limit.rule, self.states.get((limit.id, limit.book), LimitStateRecord()), iso(cause.at)
        key = alert_id(limit.id, limit.book, state, timestamp, old.changes)
        kept = {name: getattr(old, name) for name in ("raised_to", "raised_until", "unjudged", "peak", "counts_from")}
        kept["crossings"] = tuple(each for each in old.crossings if STATES.index(each.state) > STATES.index(state))
        self._put(limit.id, limit.book, replace(LimitStateRecord(state, old.changes + 1, key, timestamp), **kept))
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
                unit=rule.figure_unit,
                scenario=rule.scenario or None,
                contributors=top,
                partial=partial,
                horizon=rule.horizon,
                reference=rule.reference or None,
                slice=slice_text(rule.slice) or None,
                crossed_at=None if crossed_at is None else iso(crossed_at),
            )
        )
        if value is None:
            figure = "the limit no longer applies" if limit.node < 0 else "the book's value is not above zero"
        else:
            figure = f"{value:,.6g} against {limit.amount:,.6g}{', on the positions that can be valued' * partial}"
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

    def _put(self, name: str, book: str, record: LimitStateRecord | None) -> None:
        if self._shared:
            self.states, self._shared = dict(self.states), False
        if record:
            self.states[name, book] = record
        else:
            del self.states[name, book]
        self._changes.write("limits", json.encode([name, book]).decode(), json.encode(record) if record else None)


def describe_change(old: Limit | None, new: Limit | None) -> str:
    before, after = (json.encode(as_first_stored(rule)).decode() if rule else "none" for rule in (old, new))
    return f"{before} to {after}"
