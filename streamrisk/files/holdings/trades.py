"""Reads a table of trades."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import structs

from streamrisk.files.cells.conventions import date_style
from streamrisk.files.cells.dates import is_clock, read_times, to_date
from streamrisk.files.cells.vocabulary import IDENTIFIER, POSITION_COLUMNS, SYMBOL, Vocabulary, plain
from streamrisk.files.grids.arrow import from_texts
from streamrisk.files.grids.grid import Grid
from streamrisk.files.table import Table, TableRow, find_table
from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.events import Trade
from streamrisk.model.file_contents import digest_of
from streamrisk.model.file_options import FileOptions
from streamrisk.model.times import to_datetime

_TRADE_IDS = ("tradeid", "execid", "executionid", "fillid", "dealid", "transactionid", "traderef", "tradenumber")
_COLUMNS: Mapping[str, Sequence[str]] = {
    "id": (*_TRADE_IDS, "id", "ref", "reference"),
    "replaces": ("replaces", "amends"),
    "timestamp": ("timestamp", "datetime", "executiontime", "orderexecutiontime", "transacttime", "tradetime", "time"),
    "date": ("tradedate", "date", "datum"),
    "book": POSITION_COLUMNS["book"],
    "symbol": (*SYMBOL, *IDENTIFIER),
    "quantity": ("filledquantity", "filledqty", "lastqty", *POSITION_COLUMNS["quantity"]),
    "side": ("side", "buysell", "bs", "tradetype", "action", "direction", "transactiontype", "type"),
    "price": ("price", "tradeprice", "fillprice", "executionprice", "lastpx", "priceshare", "kurs"),
    "status": ("status",),
}
_HEADERS = Vocabulary(_COLUMNS)
_BUY = re.compile("(market|limit|stop)?(b|buy|bot|bought|kauf|achat|compra|buyto(open|close|cover)|cover)")
_SELL = re.compile("(market|limit|stop)?(s|sell|sld|sold|verkauf|vente|venta|sellto(open|close)|sellshort|shortsell)")
_DONE = ("", "live", "amended", "filled", "executed", "done", "complete", "completed", "booked", "settled")
_TRADE_WORDS = re.compile("trade|fill|execution|blotter", re.IGNORECASE)


def is_trade_list(grid: Grid, file_stem: str) -> bool:
    """Trades have ids of their own, or times and a book or a side. Ticks have neither a book nor such a name."""
    for index, row in enumerate(grid.head[:100]):
        roles, names = {_HEADERS.role(cell) for cell in row.cells}, set(map(plain, row.cells))
        if {"symbol", "quantity"} <= roles:
            times = {
                cell
                for at in _HEADERS.ranked(row.cells, "timestamp") + _HEADERS.ranked(row.cells, "date")
                for below in grid.head[index + 1 :]
                for cell in below.cells[at:][:1]
            }
            is_timed = any(":" in cell for cell in times) and "price" in roles
            has_ids = bool(names & {*_TRADE_IDS, "replaces"}) or ("id" in names and bool(times))
            is_tape = "book" not in roles and bool(names & {"size", "volume", "amount"})
            is_named = bool(_TRADE_WORDS.search(file_stem.lower().replace("trader", "")))
            return not is_tape and (has_ids or is_named or (is_timed and bool(roles & {"book", "side"})))
    return False


def trades_in(grids: list[Grid], options: FileOptions, calendar: Calendar) -> list[Trade]:
    """A row without an id gets one from its content, so that loading it twice counts it once."""
    given = {"symbol": options.symbol_column, "quantity": options.quantity_column, "book": options.book_column}
    table = find_table(grids, options, _COLUMNS, [("symbol",), ("quantity",)], given)
    table.refuse_misspelt({key: _COLUMNS[key] for key in ("book", "side", "price", "replaces", "timestamp")})
    table.drop_remarks()
    trades, repeats = [], Counter[str]()
    for row, timestamp in zip(table.rows, _timestamps(table, options, calendar), strict=True):
        try:
            trade = _trade(row, timestamp)
        except InputError as error:
            raise InputError(error.message, error.place or row.place) from None
        if not row.text("id"):
            repeats[digest := digest_of(trade)] += 1
            trade = structs.replace(trade, id=f"row-{digest}-{repeats[digest]}")
        trades.append(trade)
    return trades


def _trade(row: TableRow, timestamp: datetime | None) -> Trade:
    quantity, side = row.number("quantity"), plain(row.text("side"))
    if quantity is None:
        raise InputError("The quantity is missing. Add it, or remove the row.")
    if not (row.text("id") or timestamp):
        raise InputError("This trade has neither an id nor a time, so a repeat could not be told from it. Add one.")
    if plain(row.text("status")) not in _DONE:
        raise InputError(f'The status is "{row.text("status")}". Remove the row, or send a "cancel" for the trade.')
    if _SELL.fullmatch(side):
        quantity = -abs(quantity)
    elif _BUY.fullmatch(side) and quantity < 0:
        raise InputError("This purchase has a negative quantity. Correct the side or the sign.")
    elif not side and quantity > 0 and plain(row.table.header("side")) in ("side", "buysell", "bs"):
        raise InputError('The side is missing. Write "buy" or "sell".')
    elif side not in ("", "trade") and not _BUY.fullmatch(side):
        raise InputError(f'The side "{row.text("side")}" is unknown. Write "buy" or "sell", or remove the row.')
    if "book" in row.table.columns and not row.text("book"):
        raise InputError("The book is missing. Add it.")
    return Trade(
        id=row.text("id") or "row",
        timestamp=timestamp,
        book="/".join(part.strip() for part in row.text("book").strip("/").split("/")) or DEFAULT_BOOK,
        symbol=row.text("symbol"),
        quantity=quantity,
        price=row.number("price"),
        replaces=row.text("replaces") or None,
    )


def _timestamps(table: Table, options: FileOptions, calendar: Calendar) -> list[datetime | None]:
    """A date without a time stands for that day's close."""
    cells = [
        time if (time := row.text("timestamp")) and not is_clock(time) else f"{row.text('date')} {time}".strip()
        for row in table.rows
    ]
    rows = [row for row, cell in zip(table.rows, cells, strict=True) if cell]
    if not rows:
        return [None] * len(cells)
    column, latest = from_texts(list(filter(None, cells))), date.today().year + 1
    style = date_style([(column, np.array([row.line for row in rows]))], options, table.grid.place, latest)
    times = read_times(column, style, latest)
    for at in np.flatnonzero(~times.readable):
        raise InputError("The time cannot be read. Write it like 2024-06-14 10:30:00.", rows[at].place)
    instants = iter(
        to_datetime(instant if timed else calendar.close_on(to_date(wall)))
        for instant, wall, timed in zip(
            times.instants(ZoneInfo(options.timezone) if options.timezone else calendar.zone).tolist(),
            times.wall.tolist(),
            times.timed.tolist(),
            strict=True,
        )
    )
    return [next(instants) if cell else None for cell in cells]
