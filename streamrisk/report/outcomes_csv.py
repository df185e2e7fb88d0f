"""Outcomes as CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from math import isfinite

from streamrisk.model.records import Outcome
from streamrisk.model.series import Series, is_exception

_COLUMNS = ("date", "book", "method", "confidence", "var", "es", "pnl", "exception")
_LOG_COLUMNS = (
    *_COLUMNS,
    "actual_pnl",
    "actual_exception",
    "horizon",
    "zone",
    "backfilled",
    "unavailable",
    "revision",
    "superseded",
    "skipped",
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

CsvCell = str | float | bool | None


def outcomes_csv(outcomes: Iterable[Outcome], *, header: bool = True) -> str:
    """The live outcome log as CSV. Its first columns are those of `series_csv`."""
    rows = ([getattr(outcome, column) for column in _LOG_COLUMNS] for outcome in outcomes)
    return _lines([_LOG_COLUMNS] if header else []) + _lines(rows)


def series_csv(record: Iterable[Series]) -> Iterator[str]:
    """The header, then the text of one series at a time. Skipped outcomes are left out."""
    yield _lines([_COLUMNS])
    for series in map(Series.observed, record):
        figures = zip(series.dates, series.var.tolist(), series.es.tolist(), series.pnl.tolist(), strict=True)
        yield _lines(
            (date, series.book, series.method, series.confidence, var, es, pnl, is_exception(var, pnl))
            for date, var, es, pnl in figures
        )


def _lines(rows: Iterable[Sequence[CsvCell]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: CsvCell) -> str:
    if isinstance(value, str):
        # A leading apostrophe is what makes a spreadsheet take the cell for text.
        return "'" + value if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    if isinstance(value, bool):
        return "true" if value else "false"
    return str(value) if value is not None and isfinite(value) else ""
