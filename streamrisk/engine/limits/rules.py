"""Applies limit rules to books, and defines how a limit's state follows its figure."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from msgspec import Struct

from streamrisk.model.books import counts_in, is_reference, matches
from streamrisk.model.limits import Limit, LimitState
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import CauseKind
from streamrisk.risk.jit import small_kernel
from streamrisk.risk.scenarios.scenario_set import horizon_key, stress_key

STATES: tuple[LimitState, ...] = ("ok", "warning", "breach")
OK, WARNING, BREACH = range(3)


class Crossing(Struct, frozen=True, omit_defaults=True):
    """The figure has been beyond the threshold of `state` since this `Cause`, but not yet for the limit's `persist`."""

    state: LimitState
    kind: CauseKind
    at: int
    symbol: str | None = None
    id: str | None = None
    price: float | None = None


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
    unjudged: int = 0  # how often it has lost or regained its figure, so this is odd while it has none
    crossings: tuple[Crossing, ...] = ()  # the lower state first
    peak: float = 0.0  # of a drawdown: the highest cumulative P&L, less the cumulative P&L at the last close
    counts_from: int | None = None  # of a drawdown: the last close before it began, or was reset

    @property
    def called_for(self) -> LimitState:
        """The state that the limit would be in without `persist`."""
        return self.crossings[-1].state if self.crossings else self.state


class BookLimit(NamedTuple):
    order: int
    id: str  # the rule's id
    rule: Limit
    book: str
    node: int
    scenario_set: str  # empty for a limit that needs no scenarios
    confidence_index: int  # the index into the scenario set's estimators
    record: LimitStateRecord
    reference_node: int = -1  # −1 if it has no reference book, or if this shard does not have that

    @property
    def amount(self) -> float:
        return self.record.raised_to or self.rule.amount


LimitStates = Mapping[tuple[str, str], LimitStateRecord]


def by_id(limits: Iterable[Limit]) -> dict[str, Limit]:
    """Keys the rules by id. Further rules with the same id get the suffixes "#2", "#3" and so on."""
    rules: dict[str, Limit] = {}
    for limit in limits:
        name, count = limit.rule, 1
        while name in rules:
            count += 1
            name = f"{limit.rule}#{count}"
        rules[name] = limit
    return rules


def books_of(rule: Limit, books: Mapping[str, int]) -> list[str]:
    """The books that a rule applies to. If a book has exactly the rule's name, the name is not treated as a glob.

    A glob passes over the rule's own reference, and over any other reference book unless it names those.
    """
    if rule.book in books:
        return [rule.book]
    found = [book for book in books if matches(book, rule.book) and is_reference(book) == is_reference(rule.book)]
    return [book for book in found if not (rule.reference and counts_in(book, rule.reference))]


def scenario_set_of(rule: Limit, risk: RiskSettings) -> str:
    if not rule.is_modelled:
        return stress_key(rule.scenario) if rule.scenario else ""
    return horizon_key(rule.method, rule.horizon) if rule.horizon and rule.horizon != risk.horizon else rule.method


def apply_rules(
    rules: Mapping[str, Limit], states: LimitStates, books: Mapping[str, int], risk: RiskSettings
) -> list[BookLimit]:
    book_limits: list[BookLimit] = []
    initial, confidences = LimitStateRecord(), risk.confidence
    for name, rule in rules.items():
        scenario_set, reference = scenario_set_of(rule, risk), books.get(rule.reference, -1)
        confidence_index = (
            confidences.index(rule.confidence) if rule.is_modelled and rule.confidence in confidences else 0
        )
        for book in books_of(rule, books):
            record = states.get((name, book), initial)
            book_limits.append(
                BookLimit(
                    len(book_limits), name, rule, book, books[book], scenario_set, confidence_index, record, reference
                )
            )
    return book_limits


@small_kernel
def next_state(state: int, value: float, amount: float, warn: float, clear: float) -> int:
    """A state is entered strictly above its threshold, and left strictly below `clear` times the threshold.

    A NaN value leaves the state unchanged.
    """
    if value > amount or (state == BREACH and not value < clear * amount):
        return BREACH
    if value > warn * amount or (state != OK and not value < clear * (warn * amount)):
        return WARNING
    return OK


@small_kernel
def judged_figure(figure: float, value: float, is_share: bool) -> float:
    """What is compared with a limit's amount. Any risk at all is too large a share of a value that is not positive."""
    if not is_share:
        return figure
    if math.isnan(figure + value):
        return math.nan
    return figure / value if value > 0 else math.inf if figure > 0 else 0.0
