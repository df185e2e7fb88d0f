"""Finds where a price table starts, and what each of its columns is called."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse, islice, zip_longest

from streamrisk.files.cells.dates import is_clock, is_date
from streamrisk.files.cells.numbers import is_gap, is_number
from streamrisk.files.cells.vocabulary import PRICE_COLUMNS, plain
from streamrisk.files.grids.grid import Grid, Line
from streamrisk.model.errors import InputError
from streamrisk.model.size_limits import MAX_NAME

NO_ROWS = "rows"  # the error key for a table that has a header but no rows
PRICED = ("adjusted", "close", "last", "bid", "ask")
_FIELDS = (*PRICED, "range")
_NEARBY = 6  # rows
_MOST_TITLES = 72  # rows
_SAMPLE = 25  # how many cells of a column are sampled to tell its kind
_LETTERS = {"t": "time", "o": "open", "h": "high", "l": "low", "c": "close", "v": "volume", "T": "ticker"}
_DECIMAL = re.compile(r"-?\d+[.,]\d+")
_PRICE = re.compile(r"\d+[.,]\d+")
_TICKER = re.compile(r"[A-Z^][A-Z\d.=-]{0,9}|[a-z]{1,5}")
_NANO_CLOCK = re.compile(r"\d{15}")
_BLOOMBERG = re.compile(r"[A-Z\d/.]+( [A-Z]{2})? (?i:equity|index|curncy|comdty|govt|corp)")
_LABELLED = re.compile(r"(?:symbol|ticker|security|instrument)\s*[:=]\s*(\S.*)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Field:
    """A column, with its name, the symbol that the header gives it, and its first non-missing cells."""

    index: int
    name: str
    role: str
    symbol: str
    cells: list[str]

    @property
    def is_ticker(self) -> bool:
        return bool(re.fullmatch("[A-Z]{1,4}", self.name))

    def mostly(self, test: Callable[[str], object]) -> bool:
        # A wide table has thousands of columns, and for nearly all of them the first three cells agree and decide it.
        passed = [bool(test(cell)) for cell in self.cells[:3]]
        if any(passed) and not all(passed):
            passed += [bool(test(cell)) for cell in self.cells[3:]]
        return any(passed) and 2 * sum(passed) >= len(passed)


@dataclass(frozen=True)
class Header:
    """A table's header. `names` are empty strings if it has none.

    `sample` holds the first data rows, and `start` is the line at which the data begins.
    """

    names: list[str]
    symbols: list[str]
    titles: list[Line]
    sample: list[Line]
    start: int

    @cached_property
    def fields(self) -> list[Field]:
        columns = zip_longest(self.names, *(row.cells for row in self.sample), fillvalue="")
        fields = [
            Field(index, name, PRICE_COLUMNS.role(name), symbol, list(islice(filterfalse(is_gap, cells), _SAMPLE)))
            for index, (symbol, (name, *cells)) in enumerate(zip(self.symbols, columns, strict=False))
        ]
        tickers = set() if any(self.symbols) else _tickers_like_keywords(fields)
        return [replace(field, role="") if field.index in tickers else field for field in fields]

    def ranked(self, role: str) -> list[Field]:
        """The columns of a role, the preferred one first."""
        return [self.fields[index] for index in PRICE_COLUMNS.ranked(self.names, role) if self.fields[index].role]


def _tickers_like_keywords(fields: list[Field]) -> set[int]:
    """In a wide table, a column of prices is a symbol whatever its name.

    A table is wide if it has only dates and numbers, and most of its other names look like tickers.
    """
    date, *columns = fields
    if not date.mostly(is_written_date) or any(not is_number(field.cells[0]) for field in columns[:50] if field.cells):
        return set()
    others = [field.name for field in columns if not field.role and _TICKER.fullmatch(field.name)]
    keywords = [field for field in columns if field.role]
    if len(others) < max(2, len(keywords)) or not keywords:
        return set()
    # A symbol's own close comes before the indicators that are made from it.
    if (
        columns[0].role in (*PRICED, "range")
        and columns[0].name.isupper() == date.name.isupper()
        and not columns[0].is_ticker
    ):
        return set()
    is_upper = 2 * sum(map(str.isupper, others)) > len(others)
    alike = [
        field
        for field in keywords
        if field.name.isalpha() and (field.name.isupper() if is_upper else field.name.islower())
    ]
    return {field.index for field in alike if field.mostly(_PRICE.fullmatch) and "volum" not in field.name.lower()}


def is_stamp(cell: str) -> bool:
    """Whether a cell could be a date in any style."""
    return is_date(cell) or (cell[:1] != "0" and is_date(cell, ("epoch", "serial")))


def is_written_date(cell: str) -> bool:
    """Whether a cell is a date that could hardly be a plain number."""
    return is_date(cell) and (not is_number(cell) or bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", cell)))


def with_dates_in_a_column(grid: Grid) -> Grid:
    """The grid, transposed if its dates run along a row."""
    for index, row in enumerate(grid.head[: 3 * _NEARBY]):
        cells = row.cells[:_SAMPLE]
        dates = [at for at, cell in enumerate(cells) if is_written_date(cell)]
        if len(dates) < 2 or not dates[0] or len(dates) < sum(map(bool, cells[dates[0] :])):
            continue
        below = [cell for line in grid.head[index + 1 : index + 3] for cell in line.cells[:_SAMPLE]]
        if any(map(is_number, below)) and not any(map(is_written_date, below)):
            columns = list(zip_longest(*(each.cells for each in list(grid.rows())[index:]), fillvalue=""))
            labels = (PRICE_COLUMNS.ranked(cells[: dates[0]], "symbol") or [0])[0]
            days = (Line(at + 1, list(columns[at])) for at in range(dates[0], len(columns)))
            transposed = grid.with_rows([Line(labels + 1, ["date", *columns[labels][1:]]), *days])
            transposed.unit = "column"
            return transposed
    return grid


def find_header(grid: Grid) -> Header:
    first = grid.header_rows or _first_data_row(grid)
    above, below = grid.head[:first], grid.head[first:]
    if not below:
        raise InputError("There are no rows under the header.", grid.name, key=NO_ROWS)
    sample = list(islice(filter(_is_data, below), 2 * _SAMPLE)) or below
    sample = [row for row in sample if 2 * len(row.cells) > len(sample[0].cells)]
    width = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    named = _name_row(above[-_NEARBY:], sample[0], declared=bool(grid.header_rows))
    if named is None:
        return Header([""] * width, [_as_name(_titled_symbol(above))] * width, above, sample, below[0].number)
    names = [_as_name(cell) for cell in named.cells]
    # Single letters are taken for tickers, unless o, h, l and c are all present.
    if {"o", "h", "l", "c"} <= set(names):
        names = [_LETTERS.get(name, name) for name in names]
    # R leaves out the name of the first column.
    if width == len(names) + 1 == len(sample[0].cells) and _lacks_first_name(names, sample[0]):
        names.insert(0, "")
    # Rows may end in more separators than the header does.
    if not any(sample[0].cells[len(names) :]):
        names += [""] * (width - len(names))
    symbol_row = _symbol_row(above, named, declared=bool(grid.header_rows))
    others = [row for row in above if row is not named and row is not symbol_row]
    # A row between the header and the first good row may be a bad row, and is then reported as one.
    last = max(named.number, symbol_row.number if symbol_row else 0)
    titles = [row for row in others if row.number < last]
    for row in others[len(titles) :]:
        if (_repeats_one_field(row) or not any(row.cells[1:])) and PRICE_COLUMNS.role(row.cells[0]) == "time":
            names[0], last = row.cells[0], row.number
    if symbol_row is None:
        return Header(names, [_as_name(_titled_symbol(titles))] * len(names), titles, sample, last + 1)
    symbols = [_as_name(cell) for cell in symbol_row.cells] + [""] * len(names)
    # pandas writes the names of the header's rows over the index, which may be the rows' numbers.
    if _lists_symbols(symbol_row) and PRICE_COLUMNS.role(names[0]) in PRICED:
        names[0] = symbols[0] = ""
    # A merged cell, or a label over a group of columns, is written only in the first of them.
    for index in range(1, len(names)):
        if symbols[index] and not names[index] and PRICE_COLUMNS.role(names[index - 1]) != "time":
            names[index] = names[index - 1]
        symbols[index] = symbols[index] or symbols[index - 1]
    return Header(names, symbols[: len(names)], titles, sample, last + 1)


def _repeats_one_field(row: Line) -> bool:
    """Whether a row repeats one unknown field name.

    Bloomberg writes one under its symbols, and has too many to list.
    """
    fields = set(row.cells[1:])
    return len(fields) == 1 and not any(PRICE_COLUMNS.role(name) or "volume" in plain(name) for name in fields)


def _as_name(cell: str) -> str:
    return " ".join("".join(each if each.isprintable() else " " for each in cell[:MAX_NAME]).split())


def _is_data(row: Line) -> bool:
    cells = [cell for cell in row.cells if cell][: 4 * _SAMPLE]
    stamps = (at for at, cell in enumerate(cells) if is_stamp(cell) or is_clock(cell) or _NANO_CLOCK.fullmatch(cell))
    stamp = next(stamps, None)
    if stamp is None or not any(is_number(cell) for index, cell in enumerate(cells) if index != stamp):
        return False
    # A header of tickers like 600519 and 000001 is all numbers too.
    labelled = not row.cells[0] or PRICE_COLUMNS.role(row.cells[0]) in ("time", "symbol")
    return not (labelled and is_number(cells[stamp]))


def _is_named(row: Line) -> bool:
    roles = [PRICE_COLUMNS.role(cell) for cell in row.cells if cell]
    return len(roles) > 1 and ("time" in roles or len(set(roles) & {*_FIELDS, "symbol", "identifier"}) > 1)


def _first_data_row(grid: Grid) -> int:
    rows = grid.head
    firsts = list(islice((index for index, row in enumerate(rows) if _is_data(row)), 3))
    named = [index for index, row in enumerate(rows[:_MOST_TITLES]) if index not in firsts and _is_named(row)]
    if not firsts:
        return named[-1] + 1 if named else min(1, len(rows) - 1)
    first = firsts[0]
    if not any(first - _NEARBY <= index < first for index in named):
        # A title such as "Generated, 2020-04-10, 30" looks like data, but the header comes after it.
        first = next((index for index in firsts if any(first < header < index for header in named)), first)
    while first and _is_gap_row(rows[first - 1]):
        first -= 1
    # If the first good row is far below the header, the rows between are bad rows and not part of the header.
    last_named = max((index for index in named if index < first), default=first)
    return last_named + 1 if first - last_named > _NEARBY else first


def _is_gap_row(row: Line) -> bool:
    return is_stamp(row.cells[0]) and all(map(is_gap, row.cells[1:])) and len(row.cells) > 1


def _field_count(row: Line) -> int:
    return sum(PRICE_COLUMNS.role(cell) in _FIELDS for cell in row.cells[1:])


def _lists_symbols(row: Line) -> bool:
    """Whether a row is like "Ticker,AAPL,LOW", and not a header like "Ticker,Date,Close"."""
    return PRICE_COLUMNS.role(row.cells[0]) == "symbol" and not any(
        PRICE_COLUMNS.role(cell) == "time" or (PRICE_COLUMNS.role(cell) in PRICED and not cell.isupper())
        for cell in row.cells[1:]
    )


def _labels(row: Line) -> list[str]:
    """A header row's non-empty cells, except the first, which is above the dates."""
    return [cell for cell in row.cells[1:] if cell]


def _is_merged(row: Line) -> bool:
    """Whether a row is like ",Close,,,Volume,,", with each field once over all its symbols."""
    roles = [PRICE_COLUMNS.role(label) for label in _labels(row)]
    return "" in row.cells[1:] and all(roles) and bool({"adjusted", "close"} & set(roles))


def _is_figure(cell: str) -> bool:
    return bool(_DECIMAL.fullmatch(cell)) or is_written_date(cell)


def _name_row(above: Sequence[Line], data: Line, *, declared: bool) -> Line | None:
    """Picks the header row that names fields or, if none does, the one that most likely names symbols."""
    rows = [row for row in above if declared or 2 * len(_labels(row)) >= max(len(_labels(data)), 1) or _is_merged(row)]
    # Tenors and delivery months head the columns of a curve, though they look like data.
    curve = [row for row in above[-1:] if PRICE_COLUMNS.role(row.cells[0]) == "time" and len(_labels(row)) > 1]
    rows = [row for row in rows if row in curve or not any(map(_is_figure, row.cells))]
    if fields := [row for row in rows if 3 * _field_count(row) >= len(_labels(row)) > 0]:
        return max(reversed(fields), key=lambda row: (not _lists_symbols(row), _field_count(row)))

    def likelihood(row: Line) -> tuple[bool, ...]:
        labels = _labels(row)
        ticker_like = not any(re.search(r"[\s\[]", label) for label in labels)
        return len(set(labels)) == len(labels), _lists_symbols(row), _is_named(row), ticker_like

    return max(reversed(rows), key=likelihood, default=None)


def _lacks_first_name(names: list[str], data: Line) -> bool:
    if not data.cells[-1]:
        return False
    times = PRICE_COLUMNS.ranked(names, "time")
    return is_stamp(data.cells[times[0] + 1]) and not is_stamp(data.cells[times[0]]) if times else bool(names[0])


def _symbol_row(above: Sequence[Line], named: Line, *, declared: bool) -> Line | None:
    """The header row, above or below the field names, that gives each column's symbol."""
    if not _field_count(named):
        return None
    at = next(index for index, row in enumerate(above) if row is named)
    fields = [plain(cell) for cell in named.cells[1:] if PRICE_COLUMNS.role(cell) in PRICED]
    repeated = len(set(fields)) < len(fields)
    merged_over = above[at + 1] if _is_merged(named) and at + 1 < len(above) else None
    nearby = (*above[at + 1 : at + 2], *reversed(above[max(0, at - _NEARBY) : at]))
    for row in sorted(nearby, key=lambda row: not (repeated and any(map(_BLOOMBERG.fullmatch, row.cells[1:])))):
        labels = _labels(row)
        # Skip Bloomberg's second row of fields, and prose, which splits into more cells than the table has.
        if (2 * _field_count(row) > len(labels) and not _lists_symbols(row)) or len(labels) >= len(named.cells):
            continue
        says_so = PRICE_COLUMNS.role(row.cells[0]) in ("symbol", "identifier") and plain(row.cells[0]) != "name"
        over_all = len(labels) == len(named.cells) - 1 > 1 and len(set(labels)) == 1
        over_each = repeated and len(set(row.cells) - {""}) > 1 and not any(map(is_date, labels))
        under = row is merged_over and len(labels) > len(_labels(named))
        if over_each or under or (labels and (declared or says_so or over_all)):
            return row
    return None


def _titled_symbol(titles: Sequence[Line]) -> str:
    for row in titles:
        cells = [cell for cell in row.cells if cell]
        if labelled := _LABELLED.fullmatch(cells[0] if len(cells) == 1 else f"{cells[0].rstrip(':')}: {cells[-1]}"):
            return labelled[1]
        if len(cells) == 1 and _BLOOMBERG.fullmatch(cells[0]):
            return cells[0]
    return ""
