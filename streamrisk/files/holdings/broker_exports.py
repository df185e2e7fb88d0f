"""Reshapes brokers' exports and headerless lists, so that their columns can be found by name."""

import re
from itertools import pairwise

from streamrisk.files.cells.numbers import is_number
from streamrisk.files.cells.vocabulary import POSITION_COLUMNS, Vocabulary
from streamrisk.files.grids.grid import Grid, Line
from streamrisk.model.errors import InputError

_SYMBOL_OR_ISIN = re.compile(r"\w+ ?/ ?ISIN")
_LOCAL_VALUE = re.compile(r"([A-Z]{3})(?: .*)?")
_ACCOUNT = re.compile(
    r"(?:\.\.\.|\u2026|[X*]{3}-?)\d{3,}|^(?:account|konto|depot|compte|cuenta|conto|rekening)\b", re.IGNORECASE
)
_HEADERS = Vocabulary(POSITION_COLUMNS)


def as_plain_list(grid: Grid) -> Grid:
    return _with_accounts(_with_header(_from_degiro(_open_positions(grid))))


def is_statement(grid: Grid) -> bool:
    """Whether this is an Interactive Brokers statement, in which each row starts with the name of its table."""
    return grid.head[0].cells[1:2] == ["Header"]


def is_bare_list(grid: Grid) -> bool:
    """Whether the rows are symbol,quantity or book,symbol,quantity, with no header."""
    rows = [row.cells for row in grid.head]
    alike = len(rows[0]) in (2, 3) and all(len(cells) == len(rows[0]) and is_number(cells[-1]) for cells in rows)
    return alike and not (len(rows[0]) == 3 and all(is_number(cells[1]) for cells in rows))


def is_degiro(grid: Grid) -> bool:
    """Whether this is a DEGIRO export, which has the same columns in every language.

    They are the product, the symbol or ISIN, the quantity, the close, and a local value that starts with its currency.
    """
    header, *rows = (row.cells for row in grid.head)
    valued = all(len(cells) > 4 and _LOCAL_VALUE.fullmatch(cells[4]) for cells in rows)
    return len(header) > 4 and bool(_SYMBOL_OR_ISIN.fullmatch(header[1])) and valued


def _from_degiro(grid: Grid) -> Grid:
    if not is_degiro(grid):
        return grid
    header, *rows = grid.rows()
    rows = [Line(number, [*cells[:4], *(cell[:3] for cell in cells[4:5]), cells[-1]]) for number, cells in rows]
    names = ["product", "symbol", "quantity", "price", "currency", "value"]
    return grid.with_rows([Line(header.number, names), *rows])


def _open_positions(grid: Grid) -> Grid:
    if not is_statement(grid):
        return grid
    section = (row for row in grid.rows() if row.cells[0].lower().endswith("open positions"))
    table = grid.with_rows(Line(number, cells[2:]) for number, cells in section if cells[1:2] in (["Header"], ["Data"]))
    if not table.head:
        raise InputError("This statement has no Open Positions. Export it with that section.", grid.name)
    return table


def _with_accounts(grid: Grid) -> Grid:
    """Turns account titles into a column. Schwab lists each account under its name and a repeat of the header."""
    header = next((row.cells for row in grid.head if {"symbol", "quantity"} <= set(map(_HEADERS.role, row.cells))), [])
    if not header or "book" in map(_HEADERS.role, header):
        return grid
    titles = {
        above.number: above.cells[0]
        for above, row in pairwise(grid.rows())
        if row.cells == header and not any(above.cells[1:]) and _ACCOUNT.search(above.cells[0])
    }
    if len(set(titles.values())) < 2:
        return grid
    rows, account, width = [], "", len(header)
    for number, cells in grid.rows():
        if number in titles:
            # A slash would make the account a sub-book.
            account = " ".join(titles[number].replace("/", "-").split())
        else:
            added = "account" if cells == header else account
            rows.append(Line(number, [*cells[:width], *[""] * (width - len(cells)), added, *cells[width:]]))
    return grid.with_rows(rows)


def _with_header(grid: Grid) -> Grid:
    if not is_bare_list(grid):
        return grid
    return grid.with_rows([Line(0, ["book", "symbol", "quantity"][-len(grid.head[0].cells) :]), *grid.rows()])
