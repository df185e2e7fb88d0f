"""The one-shot queries that the commands and the Python API share."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from msgspec import structs

from streamrisk.engine.offline.assess import assess
from streamrisk.engine.views.view import View
from streamrisk.files.config.convert import convert
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.holdings.positions import read_positions
from streamrisk.model.books import DEFAULT_BOOK, parent
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.file_options import FileOptions
from streamrisk.model.instruments import Position
from streamrisk.model.limits import Stress
from streamrisk.model.methods import check_confidence
from streamrisk.model.results import BookRow, Contribution, ProposedTrade, RiskRow, StressRow, VarChange, WhatIfResult
from streamrisk.model.setup import Setup
from streamrisk.risk.measures.describe import Description, describe_history

Warn = Callable[[str], None]


class ScenarioLoss(StressRow, frozen=True, kw_only=True):
    """A "historical" scenario is one of the window's worst bars, and is named by its date."""

    kind: Literal["named", "historical"]


def _with(setup: Setup, **settings: Any) -> Setup:
    return replace(setup, settings=structs.replace(setup.settings, **settings))


def _assessed(setup: Setup, warn: Warn, *, need_var: bool = True) -> View:
    view = assess(setup, need_var=need_var)
    for warning in view.warnings:
        warn(warning)
    return view


def _without_var(setup: Setup, scenarios: tuple[Stress, ...], warn: Warn) -> View:
    """Returns a view for queries that need no VaR. It runs no simulation, and accepts a history too short for one."""
    least = structs.replace(setup.settings.risk, methods=("historical",))
    return _assessed(_with(setup, risk=least, limits=(), stress=scenarios), warn, need_var=False)


def risk_view(setup: Setup, chosen: Collection[str], warn: Warn) -> View:
    """`chosen` are the `[risk]` keys that the caller set. Limits add no method or level to a caller's own choice."""
    limits = () if {"methods", "confidence"} & set(chosen) else setup.settings.limits
    return _assessed(_with(setup, limits=tuple(limit for limit in limits if limit.is_modelled), stress=()), warn)


def _report_missing(rows: Iterable[RiskRow | StressRow], known: Collection[str], warn: Warn) -> None:
    """Warns of each reason for a missing figure, unless it is in `known`. Raises `InputError` if all are missing."""
    gaps = [row.unavailable for row in rows]
    reasons = list(dict.fromkeys(gap.detail for gap in gaps if gap))
    if gaps and all(gaps):
        raise InputError(f"No figure can be computed. {reasons[0]}")
    for reason in reasons:
        if reason not in known:
            warn(reason)


def risk(view: View, book: str | None, warn: Warn) -> list[RiskRow]:
    rows = view.risk(book)
    _report_missing(rows, view.warnings, warn)
    return rows


def allocation(view: View, book: str | None, by: str, warn: Warn) -> list[Contribution]:
    for row in risk(view, book, warn):
        if row.unavailable:
            warn(f'"{row.book}" has no {row.method} figure at {row.confidence:g}, and so no allocation of it.')
    return view.allocate(book, by=by)


def changes(view: View, book: str | None, warn: Warn) -> list[VarChange]:
    risk(view, book, warn)
    return view.explain(book)


def sensitivities(setup: Setup, book: str | None, warn: Warn) -> list[BookRow]:
    view = _without_var(setup, (), warn)
    books = {row.book for row in view.risk(book)}
    return [row for row in view.books() if row.book in books]


def read_trades(source: "Tabular | Mapping[str, float] | None", options: FileOptions) -> tuple[Position, ...]:
    """Reads trades laid out like positions.

    An unreadable row is an error, since skipping it would change the answer.
    """
    if source is None:
        return ()
    holdings = read_positions(source, options)
    if holdings.warnings:
        raise InputError(f"{holdings.warnings[0]} Give only book, symbol and quantity.")
    return holdings.positions


def book_of(trade: Position, books: Sequence[str], warn: Warn) -> str:
    """Picks the trade's book from all the `books` of a view. A trade that names none goes to the only leaf book."""
    if trade.book in books or not books:
        return trade.book
    if trade.book != DEFAULT_BOOK:
        warn(f'"{trade.book}" is a new book.{did_you_mean(trade.book, books)}')
        return trade.book
    first, *others = sorted(set(books) - set(map(parent, books)))
    if others:
        raise InputError(f'This trade names no book. Give one, such as "{first}".', trade.place)
    return first


def proposed(trades: Iterable[Position], books: Sequence[str], warn: Warn) -> list[ProposedTrade]:
    found = []
    for trade in trades:
        if trade.quantity is None:
            raise InputError("A trade needs a quantity, not a value or a weight.", trade.place)
        found.append(ProposedTrade(book=book_of(trade, books, warn), symbol=trade.symbol, quantity=trade.quantity))
    return found


def whatif(setup: Setup, trades: Iterable[Position], warn: Warn) -> WhatIfResult:
    view = _assessed(setup, warn)
    result = view.whatif(proposed(trades, view.book_names, warn))
    _report_missing(result.risk, view.warnings, warn)
    return result


def stress(
    setup: Setup, more: Iterable[Mapping[str, object]], book: str | None, worst: int, warn: Warn
) -> list[ScenarioLoss]:
    """Returns the losses in the settings' scenarios, then in `more`, then in each book's `worst` historical bars.

    Each item of `more` has the keys of a [[stress]] entry.
    """
    scenarios = (*setup.settings.stress, *(convert(given, Stress, lambda _: "") for given in more))
    view = _without_var(setup, scenarios, warn)
    rows = [ScenarioLoss(kind="named", **structs.asdict(row)) for row in view.stress(book)]
    if worst:
        rows += [ScenarioLoss(kind="historical", **structs.asdict(row)) for row in view.worst(book, worst)]
    if not rows:
        raise InputError("There is no scenario. Give a shock, add a [[stress]] entry, or ask for the worst bars.")
    _report_missing(rows, view.warnings, warn)
    return rows


def descriptions(setup: Setup, confidence: float, *, logs: bool) -> list[Description]:
    check_confidence(confidence)
    if not len(setup.history):
        raise InputError("There are no prices. Give a price file.")
    return list(describe_history(setup.history, confidence, logs=logs))
