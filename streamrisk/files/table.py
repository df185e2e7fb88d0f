"""Small tables whose columns are known by name: positions, instruments, flows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from functools import cached_property

import numpy as np

from streamrisk.files.cells.conventions import date_style, find_decimal
from streamrisk.files.cells.dates import read_times, to_date
from streamrisk.files.cells.numbers import is_gap, is_number, parse_number
from streamrisk.files.cells.vocabulary import Vocabulary, column_named, is_summary, plain
from streamrisk.files.formats.detect import Tabular, open_grids
from streamrisk.files.grids.arrow import from_texts
from streamrisk.files.grids.grid import Grid, Line
from streamrisk.files.grids.text import GARBLED_CURE, is_garbled
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.file_options import DecimalMark, FileOptions
from streamrisk.model.instrument_columns import misspelling_of
from streamrisk.model.size_limits import MAX_MAGNITUDE

MAX_TABLE_ROWS = 1_000_000
_MOST_TITLES = 100
# The dates in these tables are usually in the future, so the year 45 means 2045.
_LATEST_YEAR = 2089


@dataclass(frozen=True)
class TableRow:
    table: "Table" = field(repr=False)
    line: int
    cells: list[str]

    @property
    def place(self) -> str:
        return self.table.grid.place(self.line)

    @property
    def is_remark(self) -> bool:
        """Whether this is a comment, a footer, a row of units or a total, in a table whose rows have several cells."""
        filled = [cell for cell in self.cells if cell]
        if is_summary(filled[0]) and all(map(is_number, filled[1:])):
            return not filled[0].isupper() or filled[0] != self.text("symbol")
        units = all(is_gap(cell) or (cell[0] + cell[-1] in ("()", "[]") and not is_number(cell)) for cell in filled)
        return units or filled[0].startswith(("# ", "```")) or (len(filled) == 1 and " " in filled[0])

    def text(self, key: str) -> str:
        """The cell's text, or an empty string if the cell or the whole column is missing."""
        index = self.table.columns.get(key, len(self.cells))
        return self.cells[index] if index < len(self.cells) else ""

    def number(self, key: str) -> float | None:
        """The cell's number, or None if it is missing. A per cent sign in the cell or its header divides it by 100."""
        cell = self.text(key)
        if is_gap(cell):
            return None
        number = parse_number(cell, self.table.decimal)
        if number is None or not math.isfinite(number):
            example = "1,234.5" if self.table.decimal == "." else "1.234,5"
            raise InputError(f'{key} "{cell}" is not a number. Write it like {example}.', self.place, key=key)
        return float(Decimal(repr(number)) / 100) if "%" in cell + self.table.header(key) else number

    def figure(self, key: str) -> float | None:
        """The cell's number as it is written, or None if it has none. For columns that a row can do without."""
        number = parse_number(cell, self.table.decimal) if is_number(cell := self.text(key)) else None
        return number if number is not None and abs(number) <= MAX_MAGNITUDE else None

    def date(self, key: str) -> date | None:
        """The cell's date, or None if it is missing. The order of day and month is inferred from the whole column."""
        cell = self.text(key)
        if is_gap(cell):
            return None
        if (day := self.table.dates(key).get(cell)) is None:
            raise InputError(f'{key} "{cell}" is not a date. Write it like 2030-06-15.', self.place, key=key)
        return day


class Table:
    """`columns` gives the index of each key that was found, and `unknown` are the other headers."""

    def __init__(self, grid: Grid, options: FileOptions, header: Line, columns: dict[str, int]) -> None:
        self.grid = grid
        self.name = grid.name
        self.headers = header.cells
        self.header_line = header.number
        self.columns = columns
        self.unknown = [name for index, name in enumerate(header.cells) if name and index not in columns.values()]
        self.titles = [row for row in grid.head if row.number < header.number]
        self.rows: list[TableRow] = []
        self.options = options
        self._dates: dict[str, dict[str, date]] = {}
        self._undatable: dict[str, InputError] = {}
        for row in grid.rows():
            if row.number > header.number and not _repeats(row, header):
                self.rows.append(TableRow(self, *row))
            if len(self.rows) > MAX_TABLE_ROWS:
                raise too_many_rows(grid)

    def header(self, key: str) -> str:
        return self.headers[self.columns[key]] if key in self.columns else ""

    def also_find(self, columns: Mapping[str, Sequence[str]]) -> None:
        """Adds optional columns. One that has a key already may get a second, as an ISIN that is also the symbol."""
        vocabulary = Vocabulary(columns)
        for key in columns:
            for index in vocabulary.ranked(self.headers, key)[:1]:
                self.columns.setdefault(key, index)

    def cells(self, index: int) -> list[str]:
        """The cells of a column that are not missing."""
        return [cell for row in self.rows for cell in row.cells[index : index + 1] if not is_gap(cell)]

    def refuse_misspelt(self, columns: Mapping[str, Sequence[str]]) -> None:
        """Rejects a header that looks like a misspelling of one of `columns`. Other unknown columns are allowed.

        A misspelt column would silently leave a default in force.
        """
        absent = {
            plain(name): key for key, names in columns.items() if key not in self.columns for name in (key, *names)
        }
        known = {plain(name) for names in columns.values() for name in names}
        for header in self.unknown:
            if plain(header) not in known and (meant := misspelling_of(plain(header), absent)):
                message = f'The column "{header}" is unknown. Did you mean "{meant}"? If not, rename it.'
                raise InputError(message, self.grid.place(self.header_line))

    def refuse_garbled(self) -> None:
        """Rejects books and symbols decoded in the wrong code page, since they would not match other files."""
        if self.options.encoding or not self.grid.form.startswith("cp1252"):
            return
        for row in self.rows:
            for name in filter(is_garbled, (row.text("book"), row.text("symbol"))):
                raise InputError(f'"{name}" seems to be in another code page than cp1252. {GARBLED_CURE}', row.place)

    def drop_remarks(self) -> None:
        """Drops comments, footers and totals, and rejects any row that is too long or garbled."""
        self.refuse_garbled()
        self.rows = [row for row in self.rows if not row.is_remark]
        for row in self.rows:
            self.check_width(row)

    def check_width(self, row: TableRow) -> None:
        if any(row.cells[len(self.headers) :]):
            message = "This row has more cells than the header. Put quotes round a cell that holds the separator."
            raise InputError(message, row.place)

    @cached_property
    def decimal(self) -> DecimalMark:
        def cells() -> Iterator[tuple[int, str]]:
            keys = [key for key in self.columns if key not in ("symbol", "book")]
            return ((row.line, row.text(key)) for row in self.rows for key in keys)

        return find_decimal(self.grid, self.options, cells, whole_numbers=True)

    def dates(self, key: str) -> dict[str, date]:
        if key in self._undatable:
            raise self._undatable[key].with_traceback(None)
        if key not in self._dates:
            rows = [row for row in self.rows if not is_gap(row.text(key))]
            cells = [row.text(key) for row in rows]
            column, lines = from_texts(cells), np.array([row.line for row in rows])
            try:
                style = date_style([(column, lines)], self.options, self.grid.place, _LATEST_YEAR)
            except InputError as error:
                self._undatable[key] = error  # a reader that can do without the dates asks again for each row
                raise
            times = read_times(column, style, _LATEST_YEAR)
            self._dates[key] = {cells[row]: to_date(times.wall[row]) for row in np.flatnonzero(times.readable)}
        return self._dates[key]


def too_many_rows(grid: Grid) -> InputError:
    return InputError(f"There are more than {MAX_TABLE_ROWS:,} rows. Is this the right file?", grid.name)


def read_table(
    source: Tabular,
    options: FileOptions,
    columns: Mapping[str, Sequence[str]],
    required: Sequence[Sequence[str]] = (),
    *,
    name: str = "DataFrame",
) -> Table:
    """`columns` gives each key's other names, the preferred one first. Each group in `required` needs one of its keys.

    Titles, blank rows, remarks and repeats of the header are left out. A row with too many cells is refused.
    """
    table = find_table(table_grids(source, options, name), options, columns, required)
    table.drop_remarks()
    return table


def table_grids(source: Tabular, options: FileOptions, name: str) -> list[Grid]:
    files = list(open_grids([source], options, name))
    if len(files) > 1:
        raise InputError(f"This holds {len(files)} tables, where one is wanted. Name one file.", str(source))
    return files[0]


def find_table(
    grids: list[Grid],
    options: FileOptions,
    columns: Mapping[str, Sequence[str]],
    required: Sequence[Sequence[str]],
    given: Mapping[str, str] | None = None,
) -> Table:
    """The table under the first header that has what is required. `given` names columns that the user chose."""
    vocabulary = Vocabulary({key: (*names, key) for key, names in columns.items()})
    chosen = {key: wanted for key, wanted in (given or {}).items() if wanted}
    tables: list[Table] = []
    near_misses: list[tuple[Grid, Line, dict[str, int]]] = []
    for grid in grids:
        for at, row in enumerate(grid.head[:_MOST_TITLES]):
            found = _columns(row, grid.head[at + 1 : at + 20], vocabulary, list(columns), chosen)
            if found and all(found.keys() & set(group) for group in required):
                _refuse_repeats(grid, row, found)
                tables.append(Table(grid, options, row, found))
                break
            if not at or not any(map(is_number, row.cells)):
                near_misses.append((grid, row, found))
    if len(tables) > 1:
        sheets = " and ".join(table.name for table in tables[:3])
        raise InputError(f"Several sheets hold such a table: {sheets}. Choose one with --sheet.", key="sheet")
    if tables:
        return tables[0]
    grid, row, found = max(near_misses, key=lambda miss: (len(miss[2]), sum(map(bool, miss[1].cells))))
    for key, wanted in chosen.items():
        column_named(wanted, row.cells, f"{key}_column", grid.place(row.number))
    missing = next((group for group in required if not found.keys() & set(group)), list(columns))
    raise InputError(_no_column(missing, row, has_option=missing[0] in (given or {})), grid.place(row.number))


def _no_column(missing: Sequence[str], header: Line, *, has_option: bool) -> str:
    near = next((cell for cell in header.cells if did_you_mean(cell, missing)), "")
    cure = f'Is "{near}" meant to be it?' if near else "Add a header row that names it."
    option = f" --{missing[0]}-column takes another name." if has_option else ""
    has = ", ".join(cell[:30] for cell in header.cells[:12] if cell)
    return f"There is no {' or '.join(missing)} column: this row has {has}. {cure}{option}"


def _columns(
    row: Line, below: list[Line], vocabulary: Vocabulary, keys: list[str], chosen: Mapping[str, str]
) -> dict[str, int]:
    def fits(key: str, index: int) -> bool:
        """Whether a column's cells suit the key. "Holding" heads quantities in one file, and companies in another."""
        cells = [cell for line in below for cell in line.cells[index:][:1] if not is_gap(cell)]
        return key != "quantity" or plain(row.cells[index]) == key or not cells or any(map(is_number, cells))

    found = {}
    for key, wanted in chosen.items():
        try:
            found[key] = column_named(wanted, row.cells, key, "")
        except InputError:
            return {}
    for key in keys:
        free = [
            index for index in vocabulary.ranked(row.cells, key) if index not in found.values() and fits(key, index)
        ]
        if free and key not in found:
            found[key] = free[0]
    # A frame or a Parquet file keeps its symbols in an index without a name.
    if "symbol" in keys and "symbol" not in found and found and not row.cells[0] and row.number <= 1:
        found["symbol"] = 0
    return found


def _repeats(row: Line, header: Line) -> bool:
    starts_alike = row.cells[0].lower() == header.cells[0].lower()
    return starts_alike and plain(" ".join(row.cells)) == plain(" ".join(header.cells))


def _refuse_repeats(grid: Grid, header: Line, found: Mapping[str, int]) -> None:
    for index in found.values():
        name = header.cells[index]
        if name and sum(cell.casefold() == name.casefold() for cell in header.cells) > 1 and plain(name) != "currency":
            raise InputError(f'Two columns are named "{name}". Rename or remove one.', grid.place(header.number))
