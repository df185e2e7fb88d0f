"""The three sources of a backtest: a history, the live store, and another system's forecasts."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import json, structs

from streamrisk.backtest.intraday import score_intraday
from streamrisk.engine.offline.assess import assess
from streamrisk.engine.offline.backtest import backtest_history
from streamrisk.engine.offline.intraday import backtest_intraday
from streamrisk.engine.views.view import View
from streamrisk.files.forecasts import read_forecasts
from streamrisk.model.books import lineage
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.history import History
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import AuditEntry, Outcome
from streamrisk.model.results import Contribution
from streamrisk.model.series import Series
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.report.backtest_data import BacktestData, BookNow, IntradayData
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.portfolio.tree import nodes_of

_BOOKS_NAMED = 5


def from_history(
    setup: Setup, chosen: Collection[str], progress: Callable[[float], None] | None, *, full: bool
) -> BacktestData:
    """Backtests fixed positions through the price history.

    `chosen` are the `[risk]` keys that the caller set. If they include the methods or the confidence levels, limits do
    not add their own. `full` adds the details that a report needs.
    """
    setup = _as_chosen(setup, chosen)
    settings, record = setup.settings, backtest_history(setup, progress)
    view = assess(setup) if full else None
    return BacktestData(
        source=f"Fixed positions through the price history, with a window of {settings.risk.window:,} bars",
        currency=settings.currency,
        window=settings.backtest.window,
        record=record,
        clock=settings.clock,
        books=dict(_books(view, setup, setup.history)) if view else {},
        warnings=[*(view.warnings if view else ()), *_gaps(record), *_skipped(record)],
        file_warnings=setup.warnings,
    )


def intraday_from_history(
    setup: Setup, chosen: Collection[str], book: str | None, progress: Callable[[float], None] = lambda _: None
) -> IntradayData:
    """Backtests the forecasts at each sub-bar of the price history. `chosen` is as for `from_history`."""
    setup = _as_chosen(setup, chosen)
    if book and book not in (known := nodes_of(position.book for position in setup.positions)):
        raise _no_such_book(book, known)
    record = [each for each in backtest_intraday(setup, progress) if book in (None, each.series.book)]
    every = [each.series for each in record]
    skipped = _skipped(every, "a book had no risk, or no price at one of their ends")
    return IntradayData(score_intraday(record), every, [*_gaps(every), *skipped])


def _as_chosen(setup: Setup, chosen: Collection[str]) -> Setup:
    is_chosen = {"methods", "confidence"} & set(chosen)
    return replace(setup, settings=structs.replace(setup.settings, limits=())) if is_chosen else setup


def _no_such_book(book: str, known: Collection[str]) -> InputError:
    return InputError(f'There is no book "{book}".{did_you_mean(book, known) or " Leave out --book to see them."}')


def from_store(setup: Setup, chosen: Collection[str], *, full: bool) -> BacktestData:
    """Uses all methods and confidence levels in the store, or only those in the settings if `chosen` has their key."""
    from streamrisk.service.shard.replica import read_store

    live = read_store(setup, ("outcomes", "audit") if full else ())
    record = _narrowed([series for view in live.views for series in view.series()], setup.settings.risk, chosen)
    # Nearly all outcomes are not exceptions, and need not be decoded.
    flagged = (row for row in live.logs.get("outcomes", ()) if b'"exception":true' in row)
    audit = (json.decode(row, type=AuditEntry) for row in live.logs.get("audit", ()))
    empty = [] if record else ["The store has no outcome yet. The first comes at the next close."]
    return BacktestData(
        source="The live monitor’s record",
        currency=setup.settings.currency,
        window=setup.settings.backtest.window,
        record=record,
        clock=setup.settings.clock,
        books={name: now for view in live.views if full for name, now in _books(view, setup, view.history())},
        exceptions=[json.decode(row, type=Outcome) for row in flagged],
        comments=[entry for entry in audit if entry.action == "comment"],
        warnings=[*empty, *_gaps(record), *_skipped(record)],
    )


def from_forecasts(path: Path, settings: Settings, chosen: Collection[str]) -> BacktestData:
    """If the file has no confidence column, the settings' level is used, provided that there is only one."""
    risk = settings.risk
    level = risk.confidence[0] if len(risk.confidence) == 1 else None
    record, warnings = read_forecasts(path, settings.files, confidence=level, horizon=risk.horizon)
    record = _narrowed(record, risk, chosen)
    return BacktestData(
        source=f"The forecasts in {path.name}",
        currency="",
        window=settings.backtest.window,
        record=record,
        warnings=[*warnings, *_gaps(record), *_zero_rows(record, path)],
    )


def of_book(data: BacktestData, book: str) -> BacktestData:
    known = [*data.books, *(series.book for series in data.record)]
    if known and book not in known:
        raise _no_such_book(book, known)
    return replace(
        data,
        record=[series for series in data.record if series.book == book],
        books={name: now for name, now in data.books.items() if name == book},
    )


def _narrowed(record: list[Series], risk: RiskSettings, chosen: Collection[str]) -> list[Series]:
    kept = [
        series
        for series in record
        if ("methods" not in chosen or series.method in risk.methods)
        and ("confidence" not in chosen or series.confidence in risk.confidence)
    ]
    if record and not kept:
        held = ", ".join(dict.fromkeys(f"{series.method} at {series.confidence:g}" for series in record))
        raise InputError(f"The record has no such method and confidence level. Choose among {held}.")
    return kept


def _gaps(record: Sequence[Series]) -> Iterator[str]:
    lacking: dict[tuple[str, str], tuple[int, int]] = {}
    for series in map(Series.observed, record):
        if count := int(np.isnan(series.var + series.pnl).sum()):
            lacking.setdefault((series.book, series.method), (count, len(series.dates)))
    for (book, method), (count, total) in lacking.items():
        yield f'"{book}" lacks its {method} VaR or its P&L in {count:,} of {total:,} outcomes. The tests skip those.'


def _skipped(record: Sequence[Series], why: str = "a book had no risk, or its markets were shut") -> Iterator[str]:
    counts = {each.book: (count, len(each.dates)) for each in record if (count := int((~each.is_observed).sum()))}
    if named := [f'{count:,} of {total:,} for "{book}"' for book, (count, total) in counts.items()]:
        more = f", and some for {len(named) - _BOOKS_NAMED:,} more books" if len(named) > _BOOKS_NAMED else ""
        listed = ", ".join(named[:_BOOKS_NAMED])
        yield f"Outcomes in which {why}, are not counted: {listed}{more}."


def _zero_rows(record: Sequence[Series], path: Path) -> Iterator[str]:
    """Another system's zero may be a rounded or a missing figure, so its rows are tested as they are given."""
    if count := sum(int(((series.var == 0) & (series.pnl == 0)).sum()) for series in record):
        yield (
            f"{path.name}: VaR and P&L are both 0 in {count:,} of its rows. Each counts as a day without an exception. "
            "If the book had no risk then, remove those rows."
        )


def _books(view: View, setup: Setup, history: History) -> Iterator[tuple[str, BookNow]]:
    reference = ReferenceData(setup.instruments, setup.settings.currency, history.symbols)
    for book in view.book_names:
        risk, ranked = view.risk(book), sorted(view.allocate(book), key=lambda part: -abs(part.contribution))
        parts: dict[tuple[str, float], list[Contribution]] = {(row.method, row.confidence): [] for row in risk}
        for part in ranked:
            parts[part.method, part.confidence].append(part)
        largest_first = (part.symbol for part in ranked if part.symbol)
        # A book without figures has no contributions, so its symbols come from the positions file.
        filed = (position.symbol for position in setup.positions if not ranked and book in lineage(position.book))
        needed = (factor for symbol in dict.fromkeys([*largest_first, *filed]) for factor in reference.needs([symbol]))
        now = BookNow(
            risk=risk,
            parts=parts,
            stress=view.stress(book),
            worst=view.worst(book),
            history=history,
            factors=[factor for factor in dict.fromkeys(needed) if factor in reference.quoted],
        )
        yield book, now
