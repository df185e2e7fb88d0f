"""Handles the instructions that people give: changes to limits, acknowledgements, and comments on outcomes."""

from collections.abc import Iterable

from msgspec import structs

from streamrisk.engine.changeset import Cause
from streamrisk.engine.limits.rules import books_of
from streamrisk.engine.limits.states import describe_change
from streamrisk.engine.state import EngineState
from streamrisk.engine.validation import too_few, too_few_for, too_large
from streamrisk.model.approvals import books_named_by
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.events import Acknowledge, CommentOutcome, Decision, RaiseLimit, RemoveLimit, SetLimit
from streamrisk.model.limits import Limit
from streamrisk.model.times import iso, to_nanos


def matches_no_book(pattern: str, books: Iterable[str]) -> str:
    return f'"{pattern}" matches no book.{did_you_mean(pattern, books)}'


def no_such_alert(alert: str) -> str:
    return f'No limit is in the warning or breach that alert "{alert}" began.'


def check_set_limit(state: EngineState, decision: SetLimit) -> str | None:
    limit, portfolio = decision.limit, state.portfolio
    if state.is_only_shard and not state.has_book_of(limit):
        return matches_no_book(limit.book, portfolio.tree.index)
    try:
        risk = structs.replace(portfolio.context.settings, risk=portfolio.context.risk, limits=(limit,)).reported()
    except InputError as error:
        return error.message
    fault = too_few(risk) or too_few_for(limit, risk)
    return fault[1] if fault else too_large(len(portfolio.tree), len(portfolio.risk_model.layout.factors), risk)


def apply_set_limit(state: EngineState, decision: SetLimit) -> None:
    _replace_rule(state, decision, decision.limit.rule, decision.limit)


def check_remove_limit(state: EngineState, decision: RemoveLimit | RaiseLimit) -> str | None:
    rules = state.limits.rules
    return (
        None if decision.rule in rules else f'There is no limit "{decision.rule}".{did_you_mean(decision.rule, rules)}'
    )


def apply_remove_limit(state: EngineState, decision: RemoveLimit) -> None:
    _replace_rule(state, decision, decision.rule, None)


def check_raise_limit(state: EngineState, decision: RaiseLimit) -> str | None:
    if unknown := check_remove_limit(state, decision):
        return unknown
    if decision.book not in books_of(state.limits.rules[decision.rule], state.portfolio.tree.index):
        return f'The limit "{decision.rule}" does not apply to "{decision.book}". Name one of its books.'
    if decision.until and to_nanos(decision.until) <= state.now:
        return f"until is not after the monitor's clock, {iso(state.now)}. Give a later time, or a duration."
    return None


def apply_raise_limit(state: EngineState, decision: RaiseLimit) -> None:
    state.limits.raise_limit(decision, state.now)
    state.follow_rules({decision.rule: [decision.book]}, Cause("limit", state.now, None, decision.id))


def check_acknowledge(state: EngineState, decision: Acknowledge) -> str | None:
    return None if state.limits.raised_by(decision.alert) or not state.is_only_shard else no_such_alert(decision.alert)


def apply_acknowledge(state: EngineState, decision: Acknowledge) -> None:
    state.limits.acknowledge(decision, state.now)


def check_comment(state: EngineState, decision: CommentOutcome) -> str | None:
    books = state.portfolio.tree.index
    if decision.book not in books:
        return f'There is no book "{decision.book}".{did_you_mean(decision.book, books)}'
    if not any(outcomes.date == decision.date for outcomes in state.portfolio.outcomes.by_close):
        return f'There is no outcome dated "{decision.date}". Copy the date from the outcome.'
    return None


def apply_comment(state: EngineState, decision: CommentOutcome) -> None:
    state.changes.decision(
        decision, state.now, "comment on outcomes", book=decision.book, rule=None, subject=decision.date
    )


def _replace_rule(state: EngineState, decision: Decision, name: str, new: Limit | None) -> None:
    old = state.limits.rules.get(name)
    rules = dict(state.limits.rules)
    if new:
        rules[name] = new
    else:
        rules.pop(name, None)
    state.limits.set_rules(rules)
    if state.has_book_of(old, new):
        # With named users the entry has the limit's book or glob, so that a user who is confined to it can read it.
        books = books_named_by(old, new) if decision.sender else ()
        book = books[0] if len(books) == 1 else None
        state.changes.decision(decision, state.now, describe_change(old, new), book=book, rule=name)
    cause = Cause("limit", state.now, None, decision.id)
    if state.add_methods_of_limits():
        state.refresh(state.portfolio.rebuild(books=False), cause)
    else:
        state.follow_rules({name: None}, cause)
