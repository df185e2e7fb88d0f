"""Times of day that are counted from midnight, and how they are told from those that are written like 93000."""

import re
from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamrisk.files.cells.dates import Times, add_clocks
from streamrisk.files.cells.numbers import read_numbers
from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.grids.grid import Grid
from streamrisk.files.prices.detect.header import PRICED, Field, Header, is_written_date
from streamrisk.model.times import DAY, HOUR, MINUTE, SECOND

CLOCK_NAMES = ("time", "timem", "czas", "zeit", "uhrzeit", "heure", "hora", "ora", "tijd", "время")
_UNITS = {"s": SECOND, "ms": SECOND // 1000, "us": 1000, "ns": 1}
_NAMED = re.compile(
    r"(?:time(?:in)?)?(?:(?P<s>sec(?:ond)?s)|(?P<ms>ms|millis(?:econds)?)|(?P<us>micros(?:econds)?)"
    r"|(?P<ns>nanos(?:econds)?))(?:(?:since|after|from|past)midnight|ofday)?"
)
# An epoch has 9, 10, 12, 13 or more than 14 digits.
_COUNT = re.compile(r"(0|[1-9]\d{0,7}|[1-9]\d{10}|[1-9]\d{13})([.,]\d+)?")
_ENOUGH_TIMES = 60


class CountedClock(NamedTuple):
    field: Field
    unit: int  # nanoseconds


def counted_clock(grid: Grid, header: Header, day: date | None) -> CountedClock | None:
    """`day` is the date in the file's name. Without one, the dates must be in another column."""
    counts = [field for field in header.fields[:20] if field.cells and all(map(_COUNT.fullmatch, field.cells))]
    # In a wide table, MS and TIME are tickers.
    has_prices = any(field.role in PRICED or not field.name for field in header.fields)
    counts = [
        field for field in counts if has_prices or not (field.name.isupper() or re.search("[.,]", field.cells[0]))
    ]
    for field in counts:
        if found := _NAMED.fullmatch(plain(field.name)):
            is_part_of_a_time = any(plain(name).startswith("minute") for name in header.names)
            return None if is_part_of_a_time else CountedClock(field, _UNITS[str(found.lastgroup)])
    is_bare = not any(header.names)
    names = (*CLOCK_NAMES, "timestamp") if day else CLOCK_NAMES
    found_fields = [
        field
        for field in counts
        if (field.role and plain(field.name) in names) or (day and is_bare and not field.index)
    ]
    is_dated = day or any(field not in found_fields for field in header.ranked("time"))
    if not (found_fields and is_dated) or may_be_dates(found_fields[0].cells, day or date.min):
        return None
    return _if_counted(grid, header, found_fields[0])


def may_be_dates(cells: list[str], day: date) -> bool:
    """Whether numbers in a file that is named for this day are like 20240313, or are Excel's serials of about then."""
    serial = (day - date(1899, 12, 30)).days
    if all(cell.isdecimal() and len(cell) == 5 for cell in cells):
        steps = {abs(int(after) - int(before)) for before, after in pairwise(cells)}
        return {3} <= steps <= {1, 2, 3, 4} or 0 <= serial - int(cells[0]) < 400
    return all(map(is_written_date, cells))


def _if_counted(grid: Grid, header: Header, field: Field) -> CountedClock | None:
    column = next(grid.blocks(header.start, len(header.names))).columns[field.index]
    numbers = read_numbers(column, "," if "," in "".join(field.cells) else ".")[0]
    rows = np.flatnonzero(np.isfinite(numbers))
    largest = numbers[rows].max(initial=0)
    unit = next((unit for unit in _UNITS.values() if largest * unit <= DAY), 0)
    if not unit or largest < 1:
        return None
    packed = Times.blank(len(column))
    packed.readable[:] = True
    add_clocks(packed, column)
    if packed.readable[rows].mean() < 0.9 or not field.name:
        return CountedClock(field, unit)
    # Many times that all fit 93000 cannot be counts. A few are taken for counts if only that gives a market's hours: a
    # start on the half hour, or one after 04:00.
    first = rows[np.argmin(numbers[rows])]
    as_counted, as_packed = (
        (t % (30 * MINUTE) < MINUTE, t >= 4 * HOUR) for t in (numbers[first] * unit, packed.wall[first])
    )
    is_few = len(np.unique(packed.wall[rows] // SECOND)) < _ENOUGH_TIMES
    is_likelier = as_counted > as_packed and as_counted[1]
    return CountedClock(field, unit) if is_few and is_likelier else None
