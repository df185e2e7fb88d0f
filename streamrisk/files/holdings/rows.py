"""Finds the rows of a table that are positions, among its titles, headings, lots, totals and notes."""

import math
import re
from collections.abc import Iterator

from streamrisk.files.cells.dates import is_date
from streamrisk.files.cells.numbers import is_gap, is_number
from streamrisk.files.cells.vocabulary import POSITION_COLUMNS, Vocabulary, is_summary, plain
from streamrisk.files.grids.grid import Line
from streamrisk.files.grids.skips import Skipped, Tally
from streamrisk.files.holdings.brokers.layouts import ACCOUNT_TITLE
from streamrisk.files.holdings.classes import AssetClass, class_of
from streamrisk.files.holdings.holding import FileHolding, describe, is_nameless
from streamrisk.files.table import Table, TableRow
from streamrisk.model.errors import InputError

SIZES = ("quantity", "value", "weight")
_DATE = re.compile(r"\d[-./]\d+[-./]\d")
_HEADERS = Vocabulary(POSITION_COLUMNS)


class PositionRows:
    """Once `holdings` has been read, `left_out` has the rows that need a warning, and `rest` those of later tables."""

    def __init__(self, table: Table, tally: Tally, base: str, *, is_export: bool) -> None:
        self.sizes = [key for key in SIZES if key in table.columns]
        self.has_books = any(row.text("book") and self._is_sized(row) for row in table.rows)
        self.left_out: list[tuple[TableRow, str]] = []
        self.totals: list[TableRow] = []
        self.rest: list[TableRow] = []
        self._table, self._tally, self._base, self._is_export = table, tally, base, is_export
        self._sums: list[list[float]] = [[], []]  # the sizes since the start, and since the last total
        self._last_sized = max((row.line for row in table.rows if self._is_sized(row)), default=0)
        self._has_summaries = any(plain(row.text("detail")) != "lot" for row in table.rows)

    def holdings(self) -> Iterator[FileHolding]:
        table = self._table
        self._tally.add([Skipped.of_rows("title", table.titles)] if table.titles else [])
        heading = next(map(_heading, (row.cells for row in table.titles[-1:])), None) or ""
        for index, row in enumerate(table.rows):
            if self._is_header(row):
                self.rest = table.rows[index:]
                return
            if self._is_export and (found := _heading(row.cells)) is not None:
                heading, reason = found, "heading"
            else:
                reason = self._why_no_holding(row)
            if not reason:
                try:
                    holding = describe(row, heading, self._base)
                except InputError as error:
                    raise InputError(error.message, error.place or row.place, key=error.key) from None
                if not (reason := self._why_left_out(row, holding)):
                    table.check_width(row)
                    for run in self._sums:
                        run.append(row.figure(self.sizes[0]) or 0.0)
                    yield holding
                    continue
            self._tally.add([Skipped.of_rows(reason, [Line(row.line, row.cells)])])

    def _is_sized(self, row: TableRow) -> bool:
        return any(is_number(row.text(key)) for key in self.sizes)

    def _is_header(self, row: TableRow) -> bool:
        roles = set() if self._is_sized(row) else {_HEADERS.role(cell) for cell in row.cells}
        # An export may go on with tables of anything.
        is_other = self._is_export and len(roles - {""}) > 2 and not any(map(is_number, row.cells))
        return is_other or ("symbol" in roles and bool(roles & set(SIZES)))

    def _why_no_holding(self, row: TableRow) -> str:
        """The reason to skip a row that cannot be a position, or else an empty string."""
        symbol = row.text("symbol")
        is_dated = self._is_export and bool(_DATE.search(symbol)) and is_date(symbol)
        if is_dated or (plain(row.text("detail")) == "lot" and self._has_summaries):
            return "a lot of the position above"
        if any(map(_is_total_label, row.cells)) if is_nameless(symbol) else self._is_total(row):
            self.totals.append(row)
            self._sums[1] = []
            return "total"
        return ""

    def _why_left_out(self, row: TableRow, holding: FileHolding) -> str:
        """The same for a row that might have been a position. Unless it is plainly a note, it gets a warning."""
        symbol, nameless = row.text("symbol"), is_nameless(holding.symbol)
        if holding.kind == "cash" and holding.quantity is not None and not row.cells[0].startswith("#"):
            return ""
        figures = any(map(is_number, row.cells))
        if self._is_export and not figures and len(set(map(_HEADERS.role, row.cells)) - {""}) > 1:
            return "heading"
        if not self._is_sized(row) and (nameless or _is_prose(symbol)) and not (figures and self._is_export):
            # Among the positions, "gold bars" with no quantity is more likely a mistake than a note.
            if nameless or symbol.startswith("#") or row.line > self._last_sized:
                return "note"
            reason = f"no {self.sizes[0]}"
        elif row.text("book").startswith("#") and row.text("book") == row.cells[0]:
            reason = "commented out"
        elif self._is_export and (nameless or is_gap(row.text(self.sizes[0]))):
            reason = "no symbol" if nameless else f"no {self.sizes[0]}"
        else:
            return ""
        self.left_out.append((row, reason))
        return reason

    def _is_total(self, row: TableRow) -> bool:
        """Whether a row is a total. TOTAL and SUM may be tickers, so it must add up or look unlike the other rows."""
        symbol, key = row.text("symbol"), self.sizes[0]
        if not _is_total_label(symbol):
            return False
        label = "total" in symbol.lower()
        if not is_number(row.text(key)):
            return (label and not row.text("book")) or not symbol.isupper()
        if any(math.isclose(row.figure(key) or 0.0, sum(run), rel_tol=1e-4) for run in self._sums if len(run) > 1):
            return True
        return label and not row.text("book") and (self.has_books or not symbol.isupper() or " " in symbol)


def _is_total_label(cell: str) -> bool:
    return is_summary(cell) or plain(cell) == "overalltotals"


def _heading(cells: list[str]) -> AssetClass | None:
    """The class that a row such as "Bonds" or "Core Account" heads. None if the row is no heading."""
    filled = [cell for cell in cells if cell]
    if len(filled) != 1 or len(filled[0].split()) > 5:
        return None
    # CASH and OPT are tickers.
    kind = "" if filled[0].isupper() and len(filled[0]) < 5 else class_of(filled[0])
    return kind if kind or ACCOUNT_TITLE.search(filled[0]) else None


def _is_prose(cell: str) -> bool:
    words = cell.split()
    worded = len(words) > 3 or (
        len(words) > 1 and any(word.islower() or word.endswith(":") or _DATE.search(word) for word in words)
    )
    return worded or cell.startswith(("#", "*")) or not any(map(str.isalnum, cell))
