"""Tells from a table's first rows whether it holds prices, positions, instruments or trades."""

import re
from typing import Literal

from streamrisk.files.cells.numbers import is_gap, is_number
from streamrisk.files.cells.vocabulary import INSTRUMENT_COLUMNS, POSITION_COLUMNS, PRICE_COLUMNS, Vocabulary, plain
from streamrisk.files.grids.grid import Grid, Line
from streamrisk.files.holdings.brokers.layouts import is_bare_list, layout_of
from streamrisk.files.holdings.trades import is_trade_list
from streamrisk.files.prices.detect.header import PRICED, is_stamp, is_written_date
from streamrisk.files.transactions import Likeness, likeness_of
from streamrisk.model.file_options import FileOptions

_SHORTEST_TAPE = 100  # rows
_POSITIONS = Vocabulary(POSITION_COLUMNS)
_INSTRUMENTS = Vocabulary(INSTRUMENT_COLUMNS)


def table_kind(grid: Grid, options: FileOptions) -> Literal["prices", "positions", "instruments", "trades"]:
    if layout_of(grid):
        return "trades" if is_trade_list(grid) else "positions"
    if options.quantity_column:
        return "positions"
    # A market's tape is long, and an account's list of one day's trades seldom is.
    likeness = likeness_of(grid)[0]
    if likeness == Likeness.CERTAIN or (likeness and len(grid.head) < _SHORTEST_TAPE):
        return "trades"
    kind: Literal["prices", "instruments"] = "prices"
    for index, row in enumerate(grid.head[:100]):
        # Above a column of dates, "Ticker" starts a row of symbols, even if they look like column names.
        if _POSITIONS.role(row.cells[0]) == "symbol" and all(is_written_date(each.cells[0]) for each in grid.head[-2:]):
            return "prices"
        held = {_POSITIONS.role(cell) for cell in row.cells}
        if "symbol" in held and held & {"quantity", "value", "weight"}:
            if _is_wide(row, grid.head[index + 1 :]):
                return "prices"
            return "prices" if _are_trades_or_bars(row.cells, grid.head[index + 1 :]) else "positions"
        listed = {_INSTRUMENTS.role(cell) for cell in row.cells} - {""}
        priced = {PRICE_COLUMNS.role(cell) for cell in row.cells} & {"time", "close"}
        if "symbol" in listed and len(listed) > 1 and not priced and not any(map(is_stamp, row.cells)):
            # E*TRADE describes its filter in such a table, above the positions.
            kind = "prices" if _is_wide(row, grid.head[index + 1 :]) else "instruments"
    if kind == "instruments":
        return kind
    return "positions" if is_bare_list(grid) and not any(map(is_stamp, grid.head[-1].cells[:-1])) else "prices"


def _is_wide(header: Line, rows: list[Line]) -> bool:
    """Whether there are only dates and prices under a header whose tickers, such as SYM and QTY, look like names."""
    cells = [cell for row in rows[:5] for cell in row.cells[1:] if not is_gap(cell)]
    is_dated = bool(cells) and all(is_written_date(row.cells[0]) for row in rows[:5])
    symbols = [
        cell for row in rows[:5] for at in _POSITIONS.ranked(header.cells, "symbol") for cell in row.cells[at:][:1]
    ]
    return is_dated and all(map(is_number, cells)) and not all(map(str.isdigit, symbols))


def _are_trades_or_bars(names: list[str], rows: list[Line]) -> bool:
    """Whether a table of symbols and quantities holds trades or bars, rather than positions.

    Positions have a book or a weight, or else list each symbol once and have no time of day.
    """

    def cells(columns: list[int]) -> list[str]:
        return [cell for row in rows for at in columns for cell in row.cells[at:][:1] if cell]

    held = {_POSITIONS.role(name) for name in names}
    priced = {PRICE_COLUMNS.role(name) for name in names if _POSITIONS.role(name) in ("", "price")}
    stamps, symbols = cells(PRICE_COLUMNS.ranked(names, "time")), cells(_POSITIONS.ranked(names, "symbol")[:1])
    stamps = stamps or [cell for row in rows[:5] for cell in row.cells if re.fullmatch(r"1\d{12}(\d{3}){0,2}", cell)]
    is_valued = any(re.match("marketvalue|currentvalue|cost|unreali", plain(name)) for name in names)
    if {"book", "quantity"} <= held or ({"quantity", "value"} <= held and is_valued):
        return False
    has_price = bool(priced & set(PRICED))
    if has_price and priced & {"range", "bid", "adjusted"} and "value" not in held and "weight" not in held:
        return True
    if not stamps or held & {"book", "weight"}:
        return False
    moving = len(set(symbols)) < len(symbols) or any(":" in stamp or len(stamp) > 12 for stamp in stamps)
    if "quantity" not in held:
        return has_price or len(set(stamps)) > 1
    return has_price and (moving or "range" in priced or bool({"volume", "size"} & set(map(plain, names))))
