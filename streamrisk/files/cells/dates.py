"""Parses columns of dates and times."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from statistics import median_high
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamrisk.files.cells.stamps import Shape, Span, Style, clock_shape, stamp_shape
from streamrisk.files.grids.arrow import (
    Column,
    as_text,
    characters,
    distinct,
    from_characters,
    from_texts,
    present,
    texts_of,
    values,
)
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.times import DAY, HOUR, MINUTE, SECOND

_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)
_FIRST_YEAR, _END_YEAR = 1800, 2200
_MONTH_STARTS = np.arange(f"{_FIRST_YEAR}-01", f"{_END_YEAR}-02", dtype="M8[M]").astype("M8[D]").astype(np.int64)
_EARLIEST, _LATEST = int(_MONTH_STARTS[0]) * DAY, int(_MONTH_STARTS[-1]) * DAY
_SERIAL_1970 = 25_569
_UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}


@dataclass(frozen=True)
class Times:
    """Nanoseconds since 1970. `wall` is the time as it is written, and `offset` is how far that is ahead of UTC."""

    readable: BoolArray
    wall: IntArray
    offset: IntArray
    timed: BoolArray  # whether the cell has a time of day
    zoned: BoolArray  # whether the cell states its UTC offset or zone

    @classmethod
    def blank(cls, count: int) -> "Times":
        flags = np.zeros((3, count), np.bool_)
        return cls(flags[0], np.zeros(count, np.int64), np.zeros(count, np.int64), flags[1], flags[2])

    def instants(self, zone: tzinfo) -> IntArray:
        """The times in UTC. A time that states no offset is read in `zone`, and a date with no time is unchanged."""
        instants = self.wall - self.offset
        local = np.flatnonzero(self.readable & self.timed & ~self.zoned)
        instants[local] -= _offsets(self.wall[local], zone)
        return instants


def is_date(cell: str, styles: Iterable[Style] = ("ymd", "dmy")) -> bool:
    """Whether a cell has the shape of a date. Its numbers may be out of range."""
    shape = cell.encode("utf-8", "replace").translate(_ZEROED).decode("latin-1")
    return any(stamp_shape(shape, style) for style in styles)


def is_clock(cell: str) -> bool:
    return ":" in cell and bool(clock_shape(re.sub(r"\d", "0", cell), 6))


def to_date(wall: int) -> date:
    return date(1970, 1, 1) + timedelta(days=int(wall) // DAY)


def read_times(column: Column, style: Style, latest_year: int) -> Times:
    """Parses a column. A two-digit year is read as the latest year up to `latest_year` that ends in those digits."""
    if pa.types.is_timestamp(column.type):
        return _typed(column)
    column = as_text(column)
    if len(column) and str(column[0]).endswith("Z") and (times := _iso_in_utc(column)):
        return times
    times = Times.blank(len(column))
    for shape, rows, digits in _by_shape(column, lambda text: stamp_shape(text, style)):
        if shape.count != (0, 0):
            wall, readable = _serials(shape, digits) if style == "serial" else _epochs(shape, digits)
            times.readable[rows], times.wall[rows] = readable, wall
            times.timed[rows], times.zoned[rows] = style == "epoch" or bool((wall % DAY).any()), style == "epoch"
        else:
            times.wall[rows], times.readable[rows] = _days(shape, digits, latest_year)
            if shape.timed:
                _add_clock(times, shape, rows, digits)
    return times


def joined_parts(parts: Sequence[Column]) -> Column:
    """Timestamps as text, from columns of the year, the month and any finer parts down to the second."""
    texts = [[cell.strip().zfill(2) for cell in texts_of(part)] for part in parts]
    # An hour without minutes would not parse as a time of day.
    form = "".join(("{}", "-{}", "-{}", " {}", ":{}", ":{}")[: len(parts)]) + (":00" if len(parts) == 4 else "")
    return from_texts([form.format(*cells) for cells in zip(*texts, strict=True)])


def add_clocks(times: Times, column: Column) -> None:
    """Adds a column of times of day to the dates in `times`, in place. An empty cell leaves its date unchanged."""
    column = as_text(column)
    lengths = np.diff(characters(column)[0])
    whole = [len(re.split("[.,]", cell)[0]) for cell in texts_of(column.slice(0, 1000)) if cell[:1].isdigit()]
    packed = next((size for size in (4, 6, 9, 12) if median_high(whole or [0]) <= size), 15)
    known = lengths == 0
    times.wall[~known] -= times.wall[~known] % DAY
    for shape, rows, digits in _by_shape(column, lambda text: clock_shape(text, packed)):
        known[rows] = True
        if shape.count != (0, 0):
            times.wall[rows] += _day_fraction(shape, digits)
            times.readable[rows] &= _number(digits, shape.count) == 0
            times.timed[rows] = True
        else:
            times.wall[rows] += _number(digits, shape.day) * DAY
            _add_clock(times, shape, rows, digits)
    times.readable[~known] = False


def add_counts(times: Times, counts: FloatArray, unit: int) -> None:
    """Adds times of day that are counted from midnight, in units of this many nanoseconds, in place."""
    is_time = (counts >= 0) & (counts <= DAY / unit)
    times.wall[:] += np.rint(np.where(is_time, counts, 0) * unit).astype(np.int64) - times.wall % DAY
    times.readable[:] &= is_time
    times.timed[:] = True


def _typed(column: Column) -> Times:
    counts, unit = values(column, np.int64), _UNITS[column.type.unit]
    readable = present(column) & (counts >= _EARLIEST // unit) & (counts < _LATEST // unit)
    instants = np.where(readable, counts, 0) * unit
    offset = np.zeros_like(instants)
    # The local time matters only where it may be a midnight that stands for a date.
    if column.type.tz not in (None, "UTC") and readable.all() and not (instants % (15 * MINUTE)).any():
        import pyarrow.compute as pc

        offset = values(pc.local_timestamp(column), np.int64) * unit - instants
    return Times(readable, instants + offset, offset, readable.copy(), np.full(len(column), column.type.tz is not None))


def _iso_in_utc(column: Column) -> Times | None:
    """A fast path for ISO 8601 in UTC, the usual form of a tick's time. None if Arrow cannot parse the column."""
    try:
        return _typed(column.cast(pa.timestamp("ns", "UTC")))
    except pa.ArrowInvalid:
        return None


def _by_shape(
    column: Column, shape_of: Callable[[str], Shape | None]
) -> Iterator[tuple[Shape, IntArray | slice, NDArray[np.uint8]]]:
    """Yields each recognised shape, the rows that have it, and their bytes as a matrix."""
    starts, data = characters(column)
    texts, codes = distinct(from_characters(starts, data.translate(_ZEROED)))
    raw = np.frombuffer(data, np.uint8)
    order = np.argsort(codes, kind="stable")
    edges = np.searchsorted(codes[order], np.arange(len(texts) + 1))
    for code, text in enumerate(texts):
        if shape := shape_of(text.encode().decode("latin-1")):
            rows = order[edges[code] : edges[code + 1]]
            cells = np.lib.stride_tricks.sliding_window_view(raw, len(text.encode()))
            yield (
                (shape, slice(None), raw.reshape(len(column), -1))
                if len(texts) == 1
                else (shape, rows, cells[starts[rows]])
            )


def _number(digits: NDArray[np.uint8], span: Span) -> IntArray:
    number = np.zeros(len(digits), np.int64)
    for position in range(*span):
        number *= 10
        number += digits[:, position] & 15
    return number


def _billionths(shape: Shape, digits: NDArray[np.uint8]) -> IntArray:
    start, end = shape.fraction[0], min(shape.fraction[1], shape.fraction[0] + 9)
    return _number(digits, (start, end)) * int(10 ** (9 - (end - start)))


def _day_fraction(shape: Shape, digits: NDArray[np.uint8]) -> IntArray:
    """The fraction of a day in nanoseconds, rounded to the millisecond, which is all that a spreadsheet keeps."""
    return (_billionths(shape, digits) * (DAY // SECOND) + 500_000) // 1_000_000 * 1_000_000


def _serials(shape: Shape, digits: NDArray[np.uint8]) -> tuple[IntArray, BoolArray]:
    days = _number(digits, shape.count)
    return (days - _SERIAL_1970) * DAY + _day_fraction(shape, digits), (days >= 10_000) & (days < 80_000)


def _epochs(shape: Shape, digits: NDArray[np.uint8]) -> tuple[IntArray, BoolArray]:
    """Parses Unix times. The number of digits tells the unit, from seconds to nanoseconds."""
    start, end = shape.count
    places = (end - start - 9) // 3 * 3
    seconds, unit = _number(digits, (start, end - places)), int(10 ** (9 - places))
    readable = seconds < _LATEST // SECOND
    rest = _number(digits, (end - places, end)) * unit + _billionths(shape, digits) * unit // SECOND
    return np.where(readable, seconds, 0) * SECOND + rest, readable


def _days(shape: Shape, digits: NDArray[np.uint8], latest_year: int) -> tuple[IntArray, BoolArray]:
    year, month = _number(digits, shape.year), _number(digits, shape.month) + shape.named_month
    if shape.year[1] - shape.year[0] == 2:
        year = latest_year - (latest_year - year) % 100
    readable = (year >= _FIRST_YEAR) & (year < _END_YEAR) & (month >= 1) & (month <= 12)
    index = np.where(readable, (year - _FIRST_YEAR) * 12 + month - 1, 0)
    first, length = _MONTH_STARTS[index], _MONTH_STARTS[index + 1] - _MONTH_STARTS[index]
    day = length if shape.day == (0, 0) else _number(digits, shape.day)
    return (first + day - 1) * DAY, readable & (day >= 1) & (day <= length)


def _add_clock(times: Times, shape: Shape, rows: IntArray | slice, digits: NDArray[np.uint8]) -> None:
    hour, minute, second = (_number(digits, span) for span in (shape.hour, shape.minute, shape.second))
    readable = (hour <= (12 if shape.half else 24)) & (minute < 60) & (second <= 60)
    if shape.half:
        hour = hour % 12 + (12 if shape.half == "p" else 0)
    clock = hour * HOUR + minute * MINUTE + second * SECOND + _billionths(shape, digits)
    times.wall[rows] += clock
    times.timed[rows] = True
    if shape.sign:
        times.offset[rows] = (
            shape.sign * (_number(digits, shape.east) * 60 + _number(digits, shape.east_minutes)) * MINUTE
        )
    elif shape.zone:
        times.offset[rows] = _offsets(times.wall[rows], ZoneInfo(shape.zone))
    times.zoned[rows] = bool(shape.sign or shape.zone)
    times.readable[rows] &= readable & (clock <= DAY + SECOND) & (np.abs(times.offset[rows]) <= 15 * HOUR)


def _offsets(wall: IntArray, zone: tzinfo) -> IntArray:
    """The zone's UTC offset at each local time. In the hour that repeats when clocks go back, row order decides."""
    quarters, index = np.unique(wall // (15 * MINUTE), return_inverse=True)
    moments = [datetime(1970, 1, 1, tzinfo=UTC) + timedelta(minutes=15 * quarter) for quarter in quarters.tolist()]
    offsets = [[moment.replace(tzinfo=zone, fold=fold).utcoffset() for moment in moments] for fold in (0, 1)]
    first, second = np.array(offsets, "m8[ns]").astype(np.int64)[:, index]
    repeated = np.flatnonzero(first > second)
    for day in np.unique(wall[repeated] // DAY):
        rows = repeated[wall[repeated] // DAY == day]
        steps = np.diff(wall[rows])
        turns = np.flatnonzero(steps < -20 * MINUTE if steps.any() else steps == 0)
        if len(turns) == 1:
            first[rows[turns[0] + 1 :]] = second[rows[turns[0] + 1 :]]
    return np.asarray(first)
