"""Chooses the columns of a price table: which hold times, symbols and prices."""

import re
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise, takewhile

from msgspec import structs

from streamrisk.files.cells.conventions import STYLES
from streamrisk.files.cells.dates import is_clock, read_times
from streamrisk.files.cells.numbers import decimal_mark, is_number, parse_number
from streamrisk.files.cells.vocabulary import column_named, plain
from streamrisk.files.grids.arrow import from_texts
from streamrisk.files.grids.grid import Grid
from streamrisk.files.prices.detect.clocks import CLOCK_NAMES, counted_clock, may_be_dates
from streamrisk.files.prices.detect.contracts import is_expiry, option_symbols, options_own_prices, term_columns
from streamrisk.files.prices.detect.header import PRICED, Field, Header, find_header, is_stamp, is_written_date
from streamrisk.files.prices.detect.headerless import guess_names, has_default_names
from streamrisk.files.prices.detect.labels import holds_labels, is_named_for_labels
from streamrisk.files.prices.detect.order_book import TradeRows, trade_rows
from streamrisk.files.prices.detect.series import PriceSeries, choose_series
from streamrisk.files.prices.detect.vendors import VendorLayout, vendor_layout, with_vendor_names
from streamrisk.files.symbols import date_in
from streamrisk.files.transactions import Likeness, likeness_of
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.file_options import FileOptions

_COLUMN_OPTIONS = ("date_column", "time_column", "symbol_column", "price_column")
_SUFFIXES = ("symsuffix", "sctysrs", "series")
_SERIES_CODE = re.compile("EQ|BE|BZ|BL|SM|ST")
_DATE_PARTS = (
    ("year", "yyyy", "jahr", "annee", "ano", "anno", "jaar", "rok"),
    ("month", "mm", "monat", "mois", "mes", "mese", "maand", "miesiac"),
    ("day", "dd", "tag", "jour", "dia", "giorno", "dag", "dzien"),
    ("hour", "hh", "stunde", "heure", "hora", "ora", "uur", "godzina"),
    ("minute", "minuto", "minuut", "minuta"),
    ("second", "sekunde", "seconde", "segundo", "secondo", "sekunda"),
)
_PACKED_CLOCK = re.compile(r"\d{1,9}(?:[.,]\d+)?|(?!19|20)\d{14}|\d{15}")
_JUMP = 0.05  # a relative price change between consecutive ticks that suggests a different symbol
_PRICE = re.compile(r"[1-9]\d{0,3}[.,]\d+")
_DATE_PART = re.compile(r"\d{1,4}|[^\W\d]{3,12}")
_LONG_EPOCH = re.compile(r"1\d{12}(\d{3}){0,2}")
_CUT_SHORT = re.compile(r"\d\d:\d\d[.,]\d|\d[.,]\d+E\+\d\d|#{4,}")
_NAME_IT = "Name the column with --{}-column, or in the settings under [files]."
_UNSUPPORTED = "This layout is not supported. Give a table with dates and prices."
_ZONE_WORDS = {"gmt": "UTC", "utc": "UTC", "eet": "EET", "cet": "CET", "local": ""}
# Columns that identify a vendor whose times are always in one zone: TAQ, then Dukascopy.
_VENDOR_ZONES = dict.fromkeys(("symroot", "timem", "salecondition", "quotecondition"), "America/New_York")
_VENDOR_ZONES |= {"askvolume": "UTC"}


@dataclass(frozen=True)
class Plan:
    header: Header
    series: tuple[PriceSeries, ...]
    clock: int | None
    symbol: int | None
    suffix: int | None  # the column of a suffix to the symbol, such as a share class
    terms: tuple[int, ...]  # the columns of a contract's expiry, strike and right
    label: int | None  # the column that says what each row's value is
    wanted_label: str  # the label that the user chose
    date_parts: tuple[int, ...]  # year, month, day and so on, where each has a column
    day: date | None  # from the file's name, where there is no date column
    zone: str  # the time zone that the header states or implies
    guessed: bool  # whether the column names were guessed, because the table has no header
    unused_options: tuple[str, ...]
    clock_unit: int  # the nanoseconds in one count since midnight, or 0 if the time of day is written out
    trades: TradeRows | None  # among an order book's messages
    vendor: VendorLayout | None
    remarks: tuple[str, ...]

    @property
    def has_whole_prices(self) -> bool:
        return _are_whole(self.header, self.series)

    @property
    def is_ohlc(self) -> bool:
        return any(field.role == "range" for field in self.header.fields)


def make_plan(grid: Grid, options: FileOptions) -> Plan:
    header, day = find_header(grid), date_in(grid.stem)
    guessed = not any(header.names) or (has_default_names(header) and not options.price_column)
    if (vendor := vendor_layout(grid, header)) and vendor.names:
        header = with_vendor_names(grid, header, vendor)
    counted = None if options.date_column else counted_clock(grid, header, day)
    if guessed and not (vendor and vendor.names):
        header = replace(header, names=guess_names(header, options, grid.name, counted and counted.field.index))
    trades = trade_rows(header)
    remarks = [] if trades or options.price_column else _refuse_transactions(grid)
    labels = [] if trades else _labels(header, options)
    is_column = options.price_column.isdecimal() or plain(options.price_column) in map(plain, header.names)
    wanted_label = options.price_column if labels and not is_column else ""
    options = structs.replace(options, price_column="") if wanted_label else options
    unused = _meant_for_other_files(header, options)
    options = structs.replace(options, **dict.fromkeys(unused, ""))
    fields = header.fields

    def given(key: str) -> list[Field]:
        wanted = getattr(options, key)
        return [fields[column_named(wanted, header.names, key, grid.name)]] if wanted else []

    if not options.price_column and "issnapshot" in map(plain, header.names):
        raise InputError("These are the levels of an order book, and not prices. Give its trades or quotes.", grid.name)
    counts = [fields[counted.field.index]] if counted else []
    times = given("date_column") or _times(header, day, counts)
    parts = _date_parts(header)
    dating = [] if times else parts
    times = times or dating[:1]
    clock = given("time_column") or counts or _clock(header, times)
    symbol = (
        given("symbol_column") or option_symbols(header, grid.name) or _symbol(header, dating or times, clock, labels)
    )
    # The file's name can give the date of a day's ticks or closes, but must not replace dates that are unreadable.
    if not times and not (day and (clock or (symbol and not header.ranked("time")))):
        raise _no_dates(grid, header, has_clock=bool(clock))
    free = [field for field in fields if field not in (*times, *parts, *clock, *symbol, *labels)]
    try:
        series = choose_series(header, free, [field.index for field in times], options.price_column, long=bool(symbol))
    except InputError as error:
        if error.key:
            raise InputError(error.message, grid.name, key=error.key) from None
        has_numbers = any(field.mostly(is_number) for field in free)
        raise _error(grid, header, error.message, _NAME_IT.format("price") if has_numbers else _UNSUPPORTED) from None
    if symbol and not options.price_column:
        series = tuple(options_own_prices(header, free, each) for each in series)
    is_scaled = bool(vendor and vendor.scale != 1 and _are_whole(header, series))
    suffix = [field for field in free if symbol and plain(field.name) in _SUFFIXES]
    return Plan(
        header=header,
        series=series,
        clock=clock[0].index if clock else None,
        symbol=symbol[0].index if symbol else None,
        suffix=suffix[0].index if suffix else None,
        terms=term_columns(header, free, [*(dating or times), *symbol]) if symbol else (),
        # With bid and ask columns, the header already says what each value is.
        label=labels[0].index if labels and not series[0].quote else None,
        wanted_label=wanted_label,
        date_parts=tuple(field.index for field in dating),
        day=None if times else day,
        zone=vendor.zone if vendor and vendor.zone and is_scaled else _zone(fields, [*times, *clock]),
        guessed=guessed,
        unused_options=unused,
        clock_unit=counted.unit if counted and clock == counts else 0,
        trades=trades,
        vendor=vendor if is_scaled or not vendor else vendor._replace(scale=1.0),
        remarks=tuple(remarks),
    )


def _are_whole(header: Header, series: tuple[PriceSeries, ...]) -> bool:
    cells = [cell for index in series[0].columns for cell in header.fields[index].cells]
    return bool(cells) and all(cell.lstrip("-").isdigit() for cell in cells)


def _refuse_transactions(grid: Grid) -> list[str]:
    """Returns a warning if the table could be either an account's transactions or a market's ticks."""
    likeness, header = likeness_of(grid)
    if header and likeness == Likeness.CERTAIN:
        message = (
            "This is a list of transactions, and not a history of prices. `load` and `replay --events` take it as "
            "trades. If it is a market's tape after all, name its prices with --price-column."
        )
        raise InputError(message, grid.place(header.number))
    return ["it is read as a market's trades. If it lists your own transactions, it is no history."] * bool(likeness)


def _meant_for_other_files(header: Header, options: FileOptions) -> tuple[str, ...]:
    """The column options to ignore for this table.

    Options apply to every file, but a table in streamrisk's own format needs none and may lack the columns they name.
    """
    if header.names[0] not in ("date", "timestamp"):
        return ()
    given = {key: wanted for key in _COLUMN_OPTIONS if (wanted := getattr(options, key)) and not wanted.isdigit()}
    present = [plain(name) for name in header.names]
    absent = (key for key, wanted in given.items() if not any(plain(wanted) in name for name in present))
    return tuple(key for key in absent if not did_you_mean(given[key], header.names))


def _labels(header: Header, options: FileOptions) -> list[Field]:
    """Finds the label column, if there is one.

    A table of OHLC bars has none, since its rows hold several values. If there is no other symbol column, a column
    named "variable" may well hold the symbols.
    """
    if any(not field.is_ticker for field in header.ranked("range")):
        return []
    has_symbols = bool(options.symbol_column or header.ranked("symbol") or header.ranked("identifier"))
    chosen = plain(options.symbol_column)
    free = [field for field in header.fields if not chosen or chosen not in (plain(field.name), str(field.index + 1))]
    return [field for field in free if holds_labels(field) or (has_symbols and is_named_for_labels(field))][:1]


def _times(header: Header, day: date | None, counts: list[Field]) -> list[Field]:
    """Finds the time column, or several of them where tables stand side by side. `counts` hold only times of day."""
    named = [field for field in header.ranked("time") if field.mostly(is_stamp) and field not in counts]
    fields = [field for field in header.fields if field not in counts]
    if len(named) > 1 or (day and named and not may_be_dates(named[0].cells, day)):
        named = [field for field in named if not _is_packed_clock(field)]
    first = header.fields[0]
    found = (
        named
        or [field for field in fields if field.mostly(is_written_date) and not is_expiry(field)]
        or [field for field in fields if field.mostly(_LONG_EPOCH.fullmatch) and field.mostly(is_stamp)][:1]
        or ([first] if not first.role and first.mostly(is_stamp) and not day else [])
    )
    if not found:
        return []
    # pandas numbers the repeats of a name: Date, Date.1.
    stem = plain(found[0].name).rstrip("0123456789")
    twins = sorted(field.index for field in found if plain(field.name).rstrip("0123456789") == stem)
    if len(twins) > 1 and all(index + 1 not in twins for index in twins):
        return [header.fields[index] for index in twins]
    timed = [field for field in named if any(":" in cell or (len(cell) > 8 and cell.isdigit()) for cell in field.cells)]
    return (timed or found)[:1]


def _date_parts(header: Header) -> list[Field]:
    """The year and month columns, and as many of the finer parts as there are."""
    found = (_named(header.fields, names) for names in _DATE_PARTS)
    parts = [each[0] for each in takewhile(lambda each: each and each[0].mostly(_DATE_PART.fullmatch), found)]
    return parts if len(parts) > 1 else []


def _named(fields: list[Field], names: tuple[str, ...]) -> list[Field]:
    return [field for name in names for field in fields if plain(field.name) == name]


def _is_packed_clock(field: Field) -> bool:
    """Whether a column holds times of day like 93000, which as numbers could be dates."""
    return field.role == "time" and plain(field.name) in CLOCK_NAMES and field.mostly(_PACKED_CLOCK.fullmatch)


def _clock(header: Header, times: list[Field]) -> list[Field]:
    beside = [field for time in times for field in header.fields[time.index + 1 : time.index + 2]]
    others = [field for field in (*header.ranked("time"), *beside) if field not in times and len(times) < 2]
    wide = not any(field.role in PRICED for field in header.fields)
    # In a wide table ORA is a share, and not the Italian for time.
    others = [field for field in others if not (wide and field.is_ticker and field.mostly(_PRICE.fullmatch))]
    return [field for field in others if field.mostly(is_clock) or _is_packed_clock(field)][:1]


def _symbol(header: Header, times: list[Field], clock: list[Field], labels: list[Field]) -> list[Field]:
    priced = any(field.role in PRICED for field in header.fields)
    for field in (*header.ranked("symbol"), *header.ranked("identifier")):
        # The tickers NA and NAN look like missing values, and codes like 0700 look like prices. In a wide table, the
        # headers SYM and COIN are tickers.
        cells = (cell for row in header.sample for cell in row.cells[field.index :][:1])
        filled = field.cells or any(cell.isalpha() and cell.isupper() for cell in cells)
        codes = (priced or not field.is_ticker) and field.mostly(str.isdigit)
        codes |= priced and plain(field.name) in ("symbol", "ticker")
        if plain(field.name) == "series" and field.mostly(_SERIES_CODE.fullmatch):
            continue
        if filled and (codes or not field.mostly(is_number)) and field not in times:
            return [field]
    rows = [row.cells for row in header.sample if len(row.cells) >= len(header.fields)]
    texts = [
        field for field in header.fields if field.role in ("", "currency") and field not in (*times, *clock, *labels)
    ]
    texts = [field for field in texts if field.cells and not any(map(is_number, field.cells))]
    if not times or clock or any(":" in cell or len(cell) > 12 for cell in times[0].cells):
        prices = [field for role in PRICED for field in header.ranked(role)][:1]
        return [field for field in texts for price in prices if _sorts_prices(rows, field, price)][:1]
    # If no header is recognised, the symbol is the text column that distinguishes the rows of one date.
    days = [tuple(cells[each.index] for each in (*times, *labels)) for cells in rows]
    return [
        field
        for field in texts
        if len(set(days)) < len(days) == len(set(zip(days, (cells[field.index] for cells in rows), strict=True)))
    ][:1]


def _sorts_prices(rows: list[list[str]], label: Field, price: Field) -> bool:
    """Whether the price jumps where the label changes, and only there, which shows that the labels are symbols."""
    mark = decimal_mark(price.cells) or "."
    ticks = [(cells[label.index], parse_number(cells[price.index], mark)) for cells in rows]
    steps = list(pairwise((name, each) for name, each in ticks if each and each > 0))
    jumps = [(one != other, abs(after / before - 1) > _JUMP) for (one, before), (other, after) in steps]
    return jumps.count((True, True)) > max(1, jumps.count((True, False))) and (False, True) not in jumps


def _zone(fields: list[Field], times: list[Field]) -> str:
    words = (word for field in times for word in re.findall(r"[a-z]+", field.name.lower()))
    stated = [_ZONE_WORDS[word] for word in words if word in _ZONE_WORDS]
    implied = [_VENDOR_ZONES[name] for field in fields if (name := plain(field.name)) in _VENDOR_ZONES]
    return next(iter(stated + implied), "")


def _no_dates(grid: Grid, header: Header, *, has_clock: bool) -> InputError:
    def is_dated(field: Field) -> bool:
        column = from_texts(field.cells)
        return not is_expiry(field) and any(read_times(column, style, 2089).readable.all() for style in STYLES)

    if any(map(_CUT_SHORT.fullmatch, header.sample[0].cells)):
        cure = "A spreadsheet has cut the times short. Use the file as it was before it was saved again."
    elif not has_clock and any(field.mostly(is_stamp) and is_dated(field) for field in header.fields[:50]):
        cure = _NAME_IT.format("date")
    elif has_clock or (header.ranked("symbol") and not header.ranked("time")):
        cure = "If these are one day's prices, put that date in the file's name, like prices-2025-03-31.csv."
    else:
        cure = f"Write dates like 2025-03-31. {_UNSUPPORTED}"
    return _error(grid, header, "No column holds dates", cure)


def _error(grid: Grid, header: Header, problem: str, cure: str) -> InputError:
    row = header.sample[0]
    names = ", ".join(name[:30] for name in header.names[:12] if name)
    cells = ", ".join(cell[:30] for cell in row.cells[:12])
    found = f"The columns are {names}; this row has {cells}." if names else f"This row has {cells}."
    return InputError(f"{problem}. {found} {cure}", grid.place(row.number))
