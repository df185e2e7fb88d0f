"""The table of layouts that must be cut or reshaped before their columns can be found by name.

Any other export, such as E*TRADE's, tastytrade's, TWS's or a fund's, is one table with titles, headings and totals.
"""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from streamrisk.files.cells.numbers import is_number
from streamrisk.files.cells.vocabulary import POSITION_COLUMNS, Vocabulary
from streamrisk.files.grids.grid import Grid, Line
from streamrisk.files.holdings.brokers import interactive_brokers, thinkorswim
from streamrisk.files.holdings.brokers.export import Export

_SYMBOL_OR_ISIN = re.compile(r"\w+ ?/ ?ISIN")
_LOCAL_VALUE = re.compile(r"([A-Z]{3})(?: (.*))?")
ACCOUNT_TITLE = re.compile(
    r"(?:\.\.\.|\u2026|[X*]{3}-?)\d{3,}|^[A-Z]\d{8}$|^(?:account|konto|depot|compte|cuenta|conto|rekening)\b",
    re.IGNORECASE,
)
_HEADERS = Vocabulary(POSITION_COLUMNS)


class BrokerLayout(NamedTuple):
    name: str
    matches: Callable[[Grid], bool]
    read: Callable[[Grid], Export]
    sections: str = "positions"  # what it calls its holdings


def _is_degiro(grid: Grid) -> bool:
    """The columns are the same in every language: product, symbol or ISIN, quantity, close, local value and value."""
    header, *rows = (row.cells for row in grid.head)
    valued = all(len(cells) > 4 and _LOCAL_VALUE.fullmatch(cells[4]) for cells in rows)
    return len(header) > 4 and bool(_SYMBOL_OR_ISIN.fullmatch(header[1])) and valued


def _read_degiro(grid: Grid) -> Export:
    """The local value follows its currency, in the same cell or in the next. Cash has only a product and a value."""
    header, *rows = grid.rows()
    lines = [Line(header.number, ["product", "symbol", "quantity", "price", "currency", "value"])]
    for number, cells in rows:
        product, symbol, quantity, price, local, *rest = [*cells, *[""] * (6 - len(cells))]
        value = local[4:] or (rest[0] if len(rest) > 1 else "")
        lines.append(Line(number, [product, symbol or product * (not quantity), quantity, price, local[:3], value]))
    return Export([grid.with_rows(lines)])


LAYOUTS = (
    BrokerLayout("Flex query", interactive_brokers.is_flex, interactive_brokers.read_flex, "Open Positions"),
    BrokerLayout("statement", interactive_brokers.is_statement, interactive_brokers.read_statement, "Open Positions"),
    BrokerLayout("position statement", thinkorswim.is_position_statement, thinkorswim.read_position_statement),
    BrokerLayout("account statement", thinkorswim.is_account_statement, thinkorswim.read_account_statement),
    BrokerLayout("portfolio", _is_degiro, _read_degiro),
)


def layout_of(grid: Grid) -> BrokerLayout | None:
    return next((layout for layout in LAYOUTS if layout.matches(grid)), None)


def as_plain_list(grid: Grid) -> Grid:
    """For a table of none of the `LAYOUTS`."""
    if is_bare_list(grid):
        return grid.with_rows([Line(0, ["book", "symbol", "quantity"][-len(grid.head[0].cells) :]), *grid.rows()])
    return _with_accounts(grid)


def is_bare_list(grid: Grid) -> bool:
    """Whether the rows are symbol,quantity or book,symbol,quantity, with no header."""
    rows = [row.cells for row in grid.head]
    alike = len(rows[0]) in (2, 3) and all(len(cells) == len(rows[0]) and is_number(cells[-1]) for cells in rows)
    return alike and not (len(rows[0]) == 3 and all(is_number(cells[1]) for cells in rows))


def _with_accounts(grid: Grid) -> Grid:
    """Turns account titles into a column. Schwab lists each account under its name and a repeat of the header."""
    header = next((row.cells for row in grid.head if {"symbol", "quantity"} <= set(map(_HEADERS.role, row.cells))), [])
    if not header or "book" in map(_HEADERS.role, header):
        return grid
    titles = {
        above.number: above.cells[0]
        for above, row in pairwise(grid.rows())
        if row.cells == header and not any(above.cells[1:]) and ACCOUNT_TITLE.search(above.cells[0])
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
