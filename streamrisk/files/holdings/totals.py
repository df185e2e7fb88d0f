"""Sets a positions file's own total beside the value of what has been read from it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from streamrisk.files.cells.numbers import is_number
from streamrisk.files.cells.vocabulary import POSITION_COLUMNS, Vocabulary, plain
from streamrisk.files.grids.grid import Line
from streamrisk.files.holdings.holding import FileHolding, market_value
from streamrisk.files.holdings.market_value import own_value
from streamrisk.files.holdings.positions_file import FileTotal
from streamrisk.files.notes import Note
from streamrisk.files.table import Table, TableRow

_HEADERS = Vocabulary(POSITION_COLUMNS)


def file_totals(
    holdings: Sequence[FileHolding], left_out: Sequence[TableRow], total_rows: Sequence[TableRow], base: str
) -> tuple[list[FileTotal], list[Note]]:
    """By the currency of the values. The file's total is the one that it states, or else the sum of its rows."""
    if not any("value" in each.row.table.columns and "quantity" in each.row.table.columns for each in holdings):
        return [], []
    theirs: defaultdict[str, float] = defaultdict(float)
    ours: defaultdict[str, float] = defaultdict(float)
    # A fund gives all its values in one currency, whatever the market's currency of each row.
    is_converted = any(each.rate != 1 for each in holdings)
    shared = next((each.value_currency for each in holdings if each.rate != 1), "") or base
    for holding in holdings:
        value = own_value(holding)
        currency = shared if is_converted else holding.value_currency or base
        ours[currency] += value or 0.0
        theirs[currency] += (value or 0.0) if holding.value is None else holding.value
    for row in left_out:
        currency = row.text("currency") if row.text("currency") in theirs else next(iter(theirs))
        theirs[currency] += market_value(row) or 0.0
    notes = []
    stated = [(row, value) for row in total_rows if (value := market_value(row)) is not None]
    if len(stated) == len(theirs) == 1 and all(each.row.line < stated[0][0].line for each in holdings):
        ((row, total),), ((currency, summed),) = stated, theirs.items()
        theirs[currency] = total
        if abs(total - summed) > 0.005 * sum(abs(each.value or 0.0) for each in holdings) + 0.5:
            message = f"the file's total is {total:,.2f}, but its rows come to {summed:,.2f}. Is the export filtered?"
            notes.append(Note(f"{row.place}: {message}"))
    return [FileTotal(currency, total, ours[currency]) for currency, total in theirs.items()], notes


def unread_values(table: Table, lines: Sequence[Line]) -> Iterator[Note]:
    """Warns of each table among these skipped lines that has market values, and does not list transactions."""
    for header, below in pairwise(lines):
        columns = _HEADERS.ranked(header.cells, "value") if not any(map(is_number, header.cells)) else []
        is_dated = any("date" in plain(cell) for cell in header.cells)
        if columns and not is_dated and any(map(is_number, below.cells[columns[0] :][:1])):
            message = f"a table with values but no symbols is left out: {', '.join(filter(None, below.cells))[:120]}."
            yield Note(f"{table.grid.place(header.number)}: {message}", kind="table left out")
