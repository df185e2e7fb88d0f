"""Infers the column names of a price table that has no header from the columns' contents."""

import re

import numpy as np

from streamrisk.files.cells.dates import is_clock
from streamrisk.files.cells.numbers import decimal_mark, is_number, parse_number
from streamrisk.files.prices.detect.header import Field, Header, is_stamp, is_written_date
from streamrisk.files.prices.detect.labels import holds_labels
from streamrisk.model.arrays import FloatArray
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.size_limits import MAX_MAGNITUDE

_WIDEST_SPREAD = 0.02
_CODE = re.compile(r"\d{4,6}")
_DEFAULT_NAME = re.compile(r"(V|X|_c|[Cc]olumn[ _]?|[Ff]ield_?|)(\d\d?)")
_FLAGS = ("true", "false", "buy", "sell")
_PACKED_CLOCK = re.compile(r"[0-2]\d[0-5]\d([0-5]\d)?")
# The most likely pattern comes first. A trade id may have ten digits, like a time in seconds, but not thirteen.
_NUMERIC_TIMES = tuple(map(re.compile, (r"1\d{12}(\d{3}){0,2}", r"(19|20)\d{6}", r"[12]\d{9}(\.\d+)?")))


def has_default_names(header: Header) -> bool:
    """Whether all the names, including the time column's, are defaults such as 0,1,2 from pandas or V1,V2 from R."""
    fields = header.fields[_numbers_rows(header) :]
    found = [each for field in fields if (each := _DEFAULT_NAME.fullmatch(field.name))]
    numbers = [int(each[2]) for each in found]
    return len(found) == len(fields) > 1 and numbers[0] <= 1 and numbers == sorted(set(numbers))


def guess_names(header: Header, options: FileOptions, place: str, clock: int | None) -> list[str]:
    """Guesses a name for each column, and leaves it empty if it is not needed. `clock` counts from midnight."""
    names: dict[Field, str] = {}
    if not options.price_column and (tables := _side_by_side(header)):
        return _names_side_by_side(header, tables, place)
    numeric = [field for field in header.fields if field.mostly(is_number)]
    if _numbers_rows(header):
        names[header.fields[0]] = ""
    if time := _time(header, numeric, names) if clock is None else header.fields[clock]:
        names[time] = "timestamp"
        names |= dict.fromkeys(_clock(header, time, numeric), "time")
        names |= dict.fromkeys(_symbol(header, time, numeric, names), "symbol")
        free = [field for field in numeric if field not in names]
        if free and not options.price_column:
            intraday = (
                clock is not None or sum(map(bool, names.values())) > 1 or sum(map(str.isdigit, time.cells[0])) > 8
            )
            if not (found := _prices(header, free, time, intraday=intraday)):
                cure = "Add a header, or give --price-column NUMBER."
                raise InputError(f"There is no header, and several columns could be prices. {cure}", place)
            names |= zip(free, found, strict=False)
    return [names.get(field, "") for field in header.fields]


def holds_ohlc(header: Header, fields: list[Field]) -> bool:
    """Whether these four columns behave as an open, a high, a low and a close do."""
    return _is_ohlc(_numbers(header, fields))


def _numbers_rows(header: Header) -> bool:
    """Whether the first column is the index that pandas and R write before the named ones."""
    first = header.fields[0]
    unnamed = first.name in ("", "Unnamed: 0") and any(header.names[1:])
    return unnamed and first.mostly(lambda cell: cell.isdigit() and len(cell) < 8)


def _side_by_side(header: Header) -> list[Field]:
    """The date column of each table, if several tables stand side by side.

    Two other kinds of date column are ruled out: an expiry, whose values repeat, and a tick's second timestamp, which
    has no empty column before it.
    """
    dates = [field for field in header.fields[:-1] if field.mostly(is_written_date)]
    dates = [field for field in dates if 2 * len(set(field.cells)) > len(field.cells)]
    dates = [field for field in dates if header.fields[field.index + 1].mostly(is_number)]
    apart = all(":" not in field.cells[0] or not header.fields[field.index - 1].cells for field in dates[1:])
    return dates if len(dates) > 1 and apart and not dates[0].index else []


def _names_side_by_side(header: Header, dates: list[Field], place: str) -> list[str]:
    """Names the columns of side-by-side tables.

    Bloomberg's formulas write no header, but their symbols are often above.
    """
    prices = [field for field in header.fields if field.cells and field not in dates]
    above = header.titles[-1].cells if header.titles else []
    symbols = [" ".join(filter(None, above[field.index : field.index + 2])) for field in dates]
    if not len(prices) == len(dates) == len(set(symbols) - {""}) == sum(map(bool, above)):
        cure = "Add one that names each price column for its symbol, like Date,AAPL,,Date,IBM."
        raise InputError(f"{len(dates)} tables stand side by side, with no header. {cure}", place)
    names = dict.fromkeys(dates, "date") | dict(zip(prices, symbols, strict=True))
    return [names.get(field, "") for field in header.fields]


def _time(header: Header, numeric: list[Field], taken: dict[Field, str]) -> Field | None:
    written = [field for field in header.fields if field not in numeric]
    counted = [field for pattern in _NUMERIC_TIMES for field in numeric if field.mostly(pattern.fullmatch)]
    first = [field for field in numeric if field not in taken][:1]
    return next((field for field in (*written, *counted, *first) if field.mostly(is_stamp)), None)


def _clock(header: Header, time: Field, numeric: list[Field]) -> list[Field]:
    after = header.fields[time.index + 1 :]
    if after and after[0].mostly(is_clock):
        return after[:1]
    # 1530 could be a time of day or an opening price.
    packed = len(after) > 4 and after[0] in numeric and all(map(_PACKED_CLOCK.fullmatch, after[0].cells))
    return after[:1] if packed and not holds_ohlc(header, after[:4]) else []


def _symbol(header: Header, time: Field, numeric: list[Field], taken: dict[Field, str]) -> list[Field]:
    """Finds the symbol column, usually the text before the prices.

    Numeric tickers like 0700 come before a written date.
    """
    end = next((field.index for field in numeric if field.index > time.index and field not in taken), None)
    free = [field for field in header.fields[:end] if field.cells and field not in taken and not holds_labels(field)]
    texts = [field for field in free if field not in numeric and field.cells[0].lower() not in _FLAGS]
    codes = [field for field in free if field.index < time.index and field.mostly(str.isdigit)]
    after = [field for field in numeric if field.index > time.index and field not in taken][:2]
    coded = after[:1] if len(after) == 2 and _are_codes_and_prices(header, after) else []
    return (texts or ([] if is_number(time.cells[0]) else codes) or coded)[:1]


def _are_codes_and_prices(header: Header, fields: list[Field]) -> bool:
    """Whether rows like 7203,2510.5 are a ticker and its price, rather than a price and its volume.

    A ticker's prices stay close together, whereas the volumes traded at one price do not.
    """
    if not all(map(_CODE.fullmatch, fields[0].cells)):
        return False
    codes, prices = _numbers(header, fields).T
    groups = [prices[codes == code] for code in np.unique(codes)]
    level = all(0 < group.max() <= 1.25 * group.min() for group in groups)
    return level and 2 * len(groups) <= len(codes) and len(set(prices)) > 1 and not _is_quote(codes, prices)


def _prices(header: Header, free: list[Field], time: Field, *, intraday: bool) -> tuple[str, ...]:
    """Names the leading `free` columns. Returns no names if they would be a mere guess."""
    if free[0].index < time.index and len(free) > 2 and free[0].mostly(str.isdigit):
        return "", "price"  # Binance's trades: id, price, quantity, ..., time
    numbers = _numbers(header, free[:6])
    if len(free) >= 4 and _is_ohlc(numbers):
        return ("open", "high", "low", "close", "adj close" if len(free) == 6 and _is_adjusted(numbers) else "")
    if intraday and len(free) > 2 and _is_quote(numbers[:, 1], numbers[:, 2]):
        return ("price",)
    if intraday and len(free) > 1 and _is_quote(numbers[:, 0], numbers[:, 1]):
        return ("bid", "ask") if numbers[:, 0].sum() <= numbers[:, 1].sum() else ("ask", "bid")
    with_volume = len(free) == 2 and all(map(str.isdigit, free[1].cells))
    return ("price",) if len(free) == 1 or with_volume or (intraday and len(free) <= 3) else ()


def _numbers(header: Header, fields: list[Field]) -> FloatArray:
    """The rows of the sample that have a number in each of these columns."""
    last = max(field.index for field in fields)
    rows = [[row.cells[field.index] for field in fields] for row in header.sample if len(row.cells) > last]
    mark = decimal_mark(cell for row in rows for cell in row) or "."
    numbers = np.array([[parse_number(cell, mark) for cell in row] for row in rows], np.float64)
    numbers = numbers.reshape(-1, len(fields))
    return numbers[(np.abs(numbers) <= MAX_MAGNITUDE).all(axis=1)]


def _is_ohlc(numbers: FloatArray) -> bool:
    opens, high, low, close = numbers.T[:4]
    fits = (high >= np.maximum(opens, close)) & (low <= np.minimum(opens, close)) & (high - low <= np.abs(low))
    return bool(fits.sum() > 0.75 * len(fits))


def _is_adjusted(numbers: FloatArray) -> bool:
    """Whether the fifth column tracks the close from below, as Yahoo's adjusted close does and a volume does not."""
    close, fifth = numbers.T[3:5]
    ratios = fifth / np.where(close == 0, 1, close)
    return bool(0 < ratios.min() <= ratios.max() <= min(1, 1.1 * ratios.min()) and (fifth % 1).any())


def _is_quote(one: FloatArray, other: FloatArray) -> bool:
    spread = other - one
    one_sided = max((spread >= 0).sum(), (spread <= 0).sum()) > 0.9 * len(spread)
    return bool(one_sided and spread.any() and (np.abs(spread) <= _WIDEST_SPREAD * np.abs(one)).all())
