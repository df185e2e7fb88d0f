"""Converts one price table to bars. Daily rows keep their dates, and anything finer is resampled."""

from calendar import FRIDAY, SUNDAY
from dataclasses import dataclass, field
from datetime import time
from functools import lru_cache
from typing import get_args

import numpy as np

from streamrisk.files.cells.dates import read_times, to_date
from streamrisk.files.cells.numbers import is_number
from streamrisk.files.grids.arrow import from_texts
from streamrisk.files.grids.skips import FAULTS, Skip, Skipped, Tally
from streamrisk.files.notes import Note
from streamrisk.files.prices.batch import Quotes
from streamrisk.files.prices.pricing import UNSETTLED
from streamrisk.files.prices.reader import QuoteReader
from streamrisk.model.arrays import BoolArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import DateOrder
from streamrisk.model.sub_bars import sub_bar_grid
from streamrisk.model.times import DAY, HOUR, to_datetime

# Rows of one symbol that are this far apart are daily, whatever their time of day.
_DAILY_SPACING = 19 * HOUR
_EARLIEST_EVE = 13 * HOUR  # midnight in Sydney's summer, as a UTC time of day
_FAULTS_SHOWN = 5


@dataclass
class Extent:
    """The number of prices of each symbol, and its earliest and latest price."""

    counts: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))
    ends: Quotes | None = None
    rows: int = 0

    def add(self, quotes: Quotes) -> None:
        self.rows += len(np.unique(quotes.lines))
        counts = np.bincount(quotes.codes, minlength=len(self.counts))
        counts[: len(self.counts)] += self.counts
        both = quotes if self.ends is None else Quotes.joined([self.ends, quotes])
        both = both[np.lexsort((both.instants, both.codes))]
        edges = np.concatenate([[True], both.codes[1:] != both.codes[:-1], [True]])
        self.counts, self.ends = counts, both[edges[:-1] | edges[1:]]


@dataclass(frozen=True)
class Bars:
    """A table's prices, each with the close of its bar. If a symbol has several in one bar, the last one is used."""

    reader: QuoteReader
    quotes: Quotes
    closes: IntArray
    resampled: bool
    tally: Tally
    notes: list[Note]
    within: Quotes  # of resampled rows, the last price in each sub-bar


def read_bars(reader: QuoteReader, calendar: Calendar, extent: Extent | None = None) -> Bars:
    """Reads a whole table. Memory grows with the number of bars, not with the number of ticks."""
    tally = Tally()
    tally.add([Skipped.of_rows("title", reader.plan.header.titles)] if reader.plan.header.titles else [])
    parts: list[Quotes] = []
    # Whether the rows are a day apart is unknown until a symbol has two.
    daily: bool | None = None if calendar.daily else False
    backwards, count = None, 0
    for quotes, skipped in reader.read():
        tally.add(skipped)
        if not len(quotes):
            continue
        if backwards is None:
            backwards = runs_backwards(quotes.instants) and not quotes.dated.all()
        quotes = quotes[::-1] if backwards else quotes
        count += len(quotes)
        if extent is not None:
            extent.add(quotes)
        if daily is not False and (spaced := _is_daily(quotes)) is not None:
            daily = spaced
        parts.append(quotes if daily is not False or quotes.dated.all() else _last_in_each(quotes, calendar))
    _refuse_if_many_unreadable(reader, tally, count)
    quotes = Quotes.joined(parts[::-1] if backwards else parts)
    del parts
    if daily is None:
        daily = _is_daily(quotes)
    resampled = not daily and not quotes.dated.all()
    within = _last_in_each(quotes, calendar) if resampled else quotes[:0]
    if resampled:
        quotes = _last_in_each(within, calendar, sub_bar=False)
    closes = _daily_closes(quotes, calendar) if daily else closes_of(quotes, calendar)
    notes = _notes(reader, quotes, tally, calendar, resampled=resampled)
    if daily and (eves := _stamped_the_day_before(quotes)).any():
        closes[eves] = closes_on(quotes.walls[eves] + DAY, calendar)
        message = "its rows run from Sunday to Thursday evening, so each is taken for the start of the next day's bar."
        notes.append(Note(f"{reader.grid.name}: {message}"))
    return Bars(reader, quotes, closes, resampled, tally, notes, within)


def runs_backwards(instants: IntArray) -> bool:
    """Whether the rows are newest first. A stray row or two do not make them so."""
    falls, rises = np.count_nonzero(instants[1:] < instants[:-1]), np.count_nonzero(instants[1:] > instants[:-1])
    return bool(falls > 2 * rises)


def closes_on(walls: IntArray, calendar: Calendar) -> IntArray:
    """The daily close on the date of each of these times."""
    if not len(walls):
        return walls
    days = walls // DAY
    first = int(days.min())
    closes = np.bincount(days - first)
    for day in np.flatnonzero(closes).tolist():
        closes[day] = _close_on(calendar, first + day)
    return closes[days - first]


@lru_cache(maxsize=1 << 16)
def _close_on(calendar: Calendar, day: int) -> int:
    """Cached, because the files of a folder have the same dates."""
    return calendar.close_on(to_date(day * DAY))


def closes_of(quotes: Quotes, calendar: Calendar) -> IntArray:
    closes = np.empty(len(quotes), np.int64)
    closes[quotes.dated] = closes_on(quotes.walls[quotes.dated], calendar)
    closes[~quotes.dated] = calendar.closes_of(quotes.instants[~quotes.dated])
    return closes


def _is_daily(quotes: Quotes) -> bool | None:
    if quotes.dated.all():
        return True
    order = np.lexsort((quotes.instants, quotes.codes))
    steps = np.diff(quotes.instants[order])[np.diff(quotes.codes[order]) == 0]
    if not steps.any():
        return None
    # A repeated row is a duplicate, but where most times repeat the rows are trades.
    return bool((steps[steps > 0] >= _DAILY_SPACING).all() and np.count_nonzero(steps) > len(steps) / 4)


def _daily_closes(quotes: Quotes, calendar: Calendar) -> IntArray:
    """The close of each daily row, by its date as written.

    The exception is a timestamp with a zone that is exactly a close or a local midnight, which gets that day's close.
    """
    closes = closes_on(quotes.walls, calendar)
    stamped = np.flatnonzero(quotes.zoned & ~quotes.dated)
    instants, index = np.unique(quotes.instants[stamped], return_inverse=True)
    local = [to_datetime(instant).astimezone(calendar.zone) for instant in instants.tolist()]
    midnights = np.array([calendar.close_on(each.date()) if each.time() == time() else 0 for each in local], np.int64)
    exact = np.where(calendar.closes_of(instants) == instants, instants, midnights)[index]
    closes[stamped] = np.where(exact != 0, exact, closes[stamped])
    return closes


def _stamped_the_day_before(quotes: Quotes) -> BoolArray:
    """Marks daily rows that are stamped on the evening before their trading day, from Sunday to Thursday.

    In UTC, midnight east of Greenwich falls on the previous day, and so does the start of an FX trading day.
    """
    clocks, weekdays = quotes.walls % DAY, (quotes.walls // DAY + 3) % 7
    late = quotes.zoned & ~quotes.dated & (clocks >= _EARLIEST_EVE) & (clocks % (HOUR // 2) == 0)
    sundays, fridays = (quotes.codes[late & (weekdays == day)] for day in (SUNDAY, FRIDAY))
    return np.asarray(late & np.isin(quotes.codes, np.setdiff1d(sundays, fridays)))


def _last_in_each(quotes: Quotes, calendar: Calendar, *, sub_bar: bool = True) -> Quotes:
    """Each symbol's last price in each sub-bar, or else in each bar."""
    closes = closes_of(quotes, calendar)
    times = np.where(quotes.dated, closes, quotes.instants)
    order = np.lexsort((times, closes, quotes.codes))
    periods = closes + sub_bar_grid(calendar).places(times, closes) if sub_bar else closes
    last = np.append((np.diff(periods[order]) != 0) | (np.diff(quotes.codes[order]) != 0), True)
    return quotes[order[last]]


def _refuse_if_many_unreadable(reader: QuoteReader, tally: Tally, count: int) -> None:
    """Rejects a table with many unreadable rows. A few are typos, but many mean that its layout was misread."""
    faults = tally.faults()
    if faults and (not count or tally.fault_count > max(4, count / 10)):
        reason = max(FAULTS, key=lambda each: tally.counts[each])
        first = next(skip for skip in faults if skip.reason == reason)
        message = f"{first.describe()}. In all {tally.fault_count:,} of {tally.fault_count + count:,} cannot be read."
        raise InputError(f"{message} {_cure(first, reader)}", reader.grid.place(first.line))
    if not count:
        cure = (
            "Its messages are all orders. Give its trades or quotes." if reader.plan.trades else "Check the download."
        )
        raise InputError(f"There are no prices in this file. {cure}", reader.grid.name)


def _cure(skip: Skip, reader: QuoteReader) -> str:
    """Names an option only if that would make the cell readable."""
    if skip.reason == "unreadable price" and is_number(skip.cell):
        return f"Correct it, or give --decimal {'.' if reader.decimal == ',' else ','}"
    for order in get_args(DateOrder) if skip.reason == "unreadable date" else ():
        if order != reader.style and read_times(from_texts([skip.cell]), order, 2089).readable[0]:
            return f"Correct it, or give --date-order {order}."
    return FAULTS[skip.reason]


def _notes(reader: QuoteReader, quotes: Quotes, tally: Tally, calendar: Calendar, *, resampled: bool) -> list[Note]:
    name = reader.grid.name
    faults = tally.faults()
    notes = [
        Note(f"{reader.grid.place(skip.line)}: skipped: {skip.describe()}. {FAULTS[skip.reason]}", skip.symbol)
        for skip in faults[:_FAULTS_SHOWN]
    ]
    if tally.fault_count > _FAULTS_SHOWN:
        notes.append(Note(f"{name}: {tally.fault_count:,} were skipped in all. `streamrisk inspect` shows them."))
    notes += [
        Note(f"{name} has no such column as {key} names, and is read without it.") for key in reader.plan.unused_options
    ]
    notes += [Note(f"{name}: {remark}") for remark in reader.remarks]
    if unsettled := [skip for skip in tally.examples if skip.reason == UNSETTLED]:
        message = f"a row whose close and settlement are 0 is taken for a gap ({tally.counts[UNSETTLED]:,} in all)."
        notes.append(Note(f"{reader.grid.place(unsettled[0].line)}: {message}", unsettled[0].symbol))
    if reader.labels:
        notes += [Note(f"{name}: {warning}") for warning in reader.labels.warnings]
    if not calendar.daily and quotes.dated.any():
        notes.append(Note(f"{name} has daily rows, but the bar is shorter: each day's return counts as one bar's."))
    if resampled and not (quotes.dated | quotes.zoned).all() and not reader.zone_is_known:
        notes.append(
            Note(f"{name}: its times state no zone, and are read in {reader.zone.key}. --timezone sets another.")
        )
    return notes
