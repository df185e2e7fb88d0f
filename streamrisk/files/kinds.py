"""Tells from a table's first rows whether it holds prices, positions or instruments."""

from typing import Literal

from streamrisk.files.cells.vocabulary import INSTRUMENT_COLUMNS, POSITION_COLUMNS, PRICE_COLUMNS, Vocabulary, plain
from streamrisk.files.grids.grid import Grid, Line
from streamrisk.files.holdings.broker_exports import is_bare_list, is_degiro, is_statement
from streamrisk.files.prices.detect.header import PRICED, is_stamp, is_written_date
from streamrisk.model.file_options import FileOptions

_POSITIONS = Vocabulary(POSITION_COLUMNS)
_INSTRUMENTS = Vocabulary(INSTRUMENT_COLUMNS)


def table_kind(grid: Grid, options: FileOptions) -> Literal["prices", "positions", "instruments"]:
    if is_statement(grid) or is_degiro(grid) or options.quantity_column:
        return "positions"
    for index, row in enumerate(grid.head[:100]):
        # Above a column of dates, "Ticker" starts a row of symbols, even if they look like column names.
        if _POSITIONS.role(row.cells[0]) == "symbol" and all(is_written_date(each.cells[0]) for each in grid.head[-2:]):
            return "prices"
        held = {_POSITIONS.role(cell) for cell in row.cells}
        if "symbol" in held and held & {"quantity", "value", "weight"}:
            return "prices" if _are_trades_or_bars(row.cells, grid.head[index + 1 :]) else "positions"
        listed = {_INSTRUMENTS.role(cell) for cell in row.cells} - {""}
        priced = {PRICE_COLUMNS.role(cell) for cell in row.cells} & {"time", "close"}
        if "symbol" in listed and len(listed) > 1 and not priced and not any(map(is_stamp, row.cells)):
            return "instruments"
    return "positions" if is_bare_list(grid) and not any(map(is_stamp, grid.head[-1].cells[:-1])) else "prices"


def _are_trades_or_bars(names: list[str], rows: list[Line]) -> bool:
    """Whether a table of symbols and quantities holds trades or bars, rather than positions.

    Positions have a book or a weight, or else list each symbol once and have no time of day.
    """

    def cells(columns: list[int]) -> list[str]:
        return [cell for row in rows for at in columns for cell in row.cells[at:][:1] if cell]

    held = {_POSITIONS.role(name) for name in names}
    priced = {PRICE_COLUMNS.role(name) for name in names if _POSITIONS.role(name) in ("", "price")}
    stamps, symbols = cells(PRICE_COLUMNS.ranked(names, "time")), cells(_POSITIONS.ranked(names, "symbol")[:1])
    if {"book", "quantity"} <= held:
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
