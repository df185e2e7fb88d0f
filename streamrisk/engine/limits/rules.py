"""Limits as they apply to books: one rule on one book, with where it stands."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct

from streamrisk.model.books import matches
from streamrisk.model.limits import Limit, LimitState
from streamrisk.risk.portfolio.valuation import stress_key

STATES: tuple[LimitState, ...] = ("ok", "warning", "breach")


class LimitStateRecord(Struct, frozen=True, omit_defaults=True):
    state: LimitState = "ok"
    changes: int = 0
    alert: str | None = None
    since: str | None = None
    acknowledged: bool = False
    acknowledged_by: str = ""
    comment: str = ""
    raised_to: float | None = None
    raised_until: int | None = None


class BookLimit(NamedTuple):
    order: int
    id: str  # of the rule
    rule: Limit
    book: str
    node: int
    scenario_set: str  # empty for a limit that needs no model
    level: int  # among the lens's measures
    standing: LimitStateRecord

    @property
    def amount(self) -> float:
        return self.standing.raised_to or self.rule.amount


LimitStates = Mapping[tuple[str, str], LimitStateRecord]


def by_id(limits: Iterable[Limit]) -> dict[str, Limit]:
    """Further rules on the same figure get "#2", "#3" and so on."""
    rules: dict[str, Limit] = {}
    for limit in limits:
        name, count = limit.rule, 1
        while name in rules:
            count += 1
            name = f"{limit.rule}#{count}"
        rules[name] = limit
    return rules


def books_of(rule: Limit, books: Mapping[str, int]) -> list[str]:
    """A book whose own name looks like a glob is meant by that name alone."""
    if rule.book in books:
        return [rule.book]
    return [book for book in books if matches(book, rule.book)]


def apply_rules(
    rules: Mapping[str, Limit], standings: LimitStates, books: Mapping[str, int], levels: Sequence[float]
) -> list[BookLimit]:
    applied: list[BookLimit] = []
    calm = LimitStateRecord()
    for name, rule in rules.items():
        scenario_set = rule.method if rule.is_modelled else stress_key(rule.scenario) if rule.scenario else ""
        level = levels.index(rule.confidence) if rule.is_modelled else 0
        for book in books_of(rule, books):
            standing = standings.get((name, book), calm)
            applied.append(BookLimit(len(applied), name, rule, book, books[book], scenario_set, level, standing))
    return applied
