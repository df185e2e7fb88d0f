"""Reads another system's forecasts and P&L for backtesting."""

from collections import defaultdict
from datetime import date
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from streamrisk.files.cells.conventions import date_style
from streamrisk.files.cells.dates import read_times, to_date
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.grids.arrow import from_texts
from streamrisk.files.table import Table, TableRow, read_table
from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.methods import check_confidence
from streamrisk.model.series import Series
from streamrisk.model.size_limits import MAX_MAGNITUDE
from streamrisk.model.times import DAY, iso

_COLUMNS = {
    "date": ("day", "timestamp", "datetime", "time", "as of", "business date", "cob date"),
    "book": ("desk", "portfolio"),
    "method": ("model",),
    "confidence": ("confidence level", "level"),
    "horizon": (),
    "var": ("value at risk", "var forecast", "forecast"),
    "es": ("expected shortfall", "cvar", "etl"),
    "pnl": (
        "hypothetical pnl",
        "hypothetical p&l",
        "hypothetical",
        "hpl",
        "clean pnl",
        "p&l",
        "profit and loss",
        "return",
    ),
    "actual_pnl": ("actual p&l", "actual", "apl"),
}
_FIGURES = ("var", "es", "pnl", "actual_pnl")

ForecastKey = tuple[str, str, float, int]


def read_forecasts(
    source: Tabular, options: FileOptions, *, confidence: float | None = None, horizon: int = 1
) -> tuple[list[Series], list[str]]:
    """Returns the series and any warnings. `confidence` and `horizon` apply where the table does not give them.

    A row holds an outcome and the forecast that was made for it. Without dates, rows are taken to be oldest first.
    """
    table = read_table(source, options, _COLUMNS, [("var",), ("pnl", "actual_pnl")])
    if not table.rows:
        raise InputError("There are no rows under the header. Add one for each day's VaR and P&L.", table.name)
    groups: dict[ForecastKey, dict[str, TableRow]] = defaultdict(dict)
    days = _dates(table, options) if "date" in table.columns else None
    for index, row in enumerate(table.rows):
        rows = groups[_key(row, confidence, horizon)]
        day = days[index] if days else str(len(rows) + 1)
        if (earlier := rows.setdefault(day, row)) is not row:
            cure = "Remove one, or tell them apart by a book, method or confidence column."
            raise InputError(f"{day} has an outcome already, on line {earlier.line}. {cure}", row.place)

    record, warnings = [], []
    for key, rows in groups.items():
        dates = sorted(rows) if days else list(rows)
        var, es, pnl, actual = np.array([[_figure(rows[day], name) for day in dates] for name in _FIGURES])
        if (var < 0).any() and not (var > 0).any() and not (es > var).any():
            var, es = 0.0 - var, 0.0 - es
            warnings.append(
                f"{table.name}: VaR is never positive, so it is read as a level of P&L: −100 is a loss of 100."
            )
        elif (es < 0).any() and not (es > 0).any() and (var > 0).any():
            raise InputError("VaR is positive but ES is negative. Write both as positive losses.", table.name)
        record.append(Series(*key, tuple(dates), var, es, pnl if "pnl" in table.columns else actual, actual))
    books = sorted(dict.fromkeys(key[0] for key in groups), key=str.casefold)
    warnings += [
        f'{table.name}: "{one}" and "{other}" are scored as two books. If they are one, spell them alike.'
        for one, other in pairwise(books)
        if one.casefold() == other.casefold()
    ]
    return record, list(dict.fromkeys(warnings))


def _key(row: TableRow, confidence: float | None, horizon: int) -> ForecastKey:
    level, bars = row.number("confidence"), row.number("horizon")
    level = confidence if level is None else float(f"{level / 100:.15g}") if 50 <= level < 100 else level
    if level is None:
        raise InputError("The confidence level is not given. Add a confidence column, or --confidence 0.99.", row.place)
    try:
        check_confidence(level)
    except InputError as error:
        raise InputError(error.message, row.place) from None
    if bars is not None and not (1 <= bars <= MAX_MAGNITUDE and bars.is_integer()):
        raise InputError(f"horizon {bars:g} must be a whole number of bars, 1 or more.", row.place)
    return _name(row, "book") or DEFAULT_BOOK, _name(row, "method") or "external", level, int(bars or horizon)


def _name(row: TableRow, key: str) -> str:
    """The cell's text, without the apostrophe that keeps a spreadsheet from reading it as a formula."""
    text = row.text(key)
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def _dates(table: Table, options: FileOptions) -> list[str]:
    """Each row's date in ISO 8601, which sorts by time. The time of day is kept only if it differs between rows."""
    column, lines = from_texts([row.text("date") for row in table.rows]), np.array([row.line for row in table.rows])
    year = date.today().year + 1
    times = read_times(column, date_style([(column, lines)], options, table.grid.place, year), year)
    if not times.readable.all():
        row = table.rows[int(np.argmin(times.readable))]
        raise InputError(f'date "{row.text("date")}" is not a date. Write it like 2024-06-14.', row.place)
    if np.ptp(times.wall % DAY):
        return [iso(instant) for instant in times.instants(ZoneInfo(options.timezone or "UTC")).tolist()]
    return [to_date(wall).isoformat() for wall in times.wall.tolist()]


def _figure(row: TableRow, key: str) -> float:
    figure = row.number(key)
    if figure is not None and abs(figure) > MAX_MAGNITUDE:
        raise InputError(f"{key} {figure:g} is over the limit of {MAX_MAGNITUDE:g}. Correct it.", row.place)
    return np.nan if figure is None else figure
