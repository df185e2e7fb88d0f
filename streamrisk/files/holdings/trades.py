"""Reads a list of transactions, as trades or as the positions that they add up to."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import structs

from streamrisk.files.cells.conventions import date_style
from streamrisk.files.cells.dates import is_clock, read_times, to_date
from streamrisk.files.cells.numbers import is_gap, is_number, parse_number
from streamrisk.files.cells.vocabulary import TRADE_AMOUNTS, TRADE_COLUMNS, Vocabulary, plain
from streamrisk.files.grids.arrow import from_texts
from streamrisk.files.grids.grid import Grid, Line
from streamrisk.files.grids.skips import Skipped, Tally
from streamrisk.files.holdings.brokers.layouts import layout_of
from streamrisk.files.holdings.holding import FileHolding, describe, find_details, is_nameless
from streamrisk.files.holdings.listings import instrument_of
from streamrisk.files.holdings.market_value import match_value
from streamrisk.files.holdings.positions_file import PositionsFile
from streamrisk.files.notes import Note
from streamrisk.files.table import Table, TableRow, find_table
from streamrisk.files.transactions import action_column, action_of, date_column, is_header, likeness_of
from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.events import Trade
from streamrisk.model.file_contents import digest_of
from streamrisk.model.file_options import FileOptions
from streamrisk.model.instruments import Instrument
from streamrisk.model.times import to_datetime

_DONE = ("", "live", "amended", "filled", "executed", "done", "complete", "completed", "booked", "settled")
_NOT_DONE = re.compile("cancel|reject|expired|failed|void")
_TRADE_WORDS = re.compile("trade|fill|execution|blotter", re.IGNORECASE)
# Interactive Brokers may list each order, its executions, and the lots that it closed. The first kind present is read.
_LEVELS = ("execution", "trade", "order")
_MONEY = re.compile("(net|total|principal)?amount|total|netcash|proceeds")


@dataclass
class TradeList:
    """`instruments` are the contracts and foreign shares whose terms the list gives."""

    table: Table
    trades: list[Trade] = field(default_factory=list)
    instruments: dict[str, Instrument] = field(default_factory=dict)
    tally: Tally = field(default_factory=Tally)
    notes: list[Note] = field(default_factory=list)


def is_trade_list(grid: Grid) -> bool:
    """Where trades or ticks are expected. A name such as fills.csv counts too, unless the table is a market's tape."""
    if layout := layout_of(grid):
        export = layout.read(grid)
        return bool(export.trades) and not export.holdings
    likeness, header = likeness_of(grid)
    if likeness or header is None:
        return bool(likeness)
    names = set(map(plain, header.cells))
    is_tape = bool(names & {"size", "volume", "amount"})
    has_ids = "id" in names and bool(names & {*TRADE_COLUMNS["timestamp"], *TRADE_COLUMNS["date"]})
    return not is_tape and (has_ids or bool(_TRADE_WORDS.search(grid.stem.lower().replace("trader", ""))))


def trade_table(grids: list[Grid], options: FileOptions) -> Table:
    given = {"symbol": options.symbol_column, "quantity": options.quantity_column, "book": options.book_column}
    table = find_table(grids, options, TRADE_COLUMNS, [("symbol",), ("quantity",)], given)
    # A broker's "Booked" or "Amount" is no misspelling of "book".
    is_own = all(name.islower() for name in table.unknown)
    if is_own or not any(
        re.match(r"[-(]?\$?\d", cell) for name in table.unknown for cell in table.cells(table.headers.index(name))[:1]
    ):
        table.unknown = [name for name in table.unknown if plain(name) not in TRADE_AMOUNTS]
        table.refuse_misspelt({key: TRADE_COLUMNS[key] for key in ("book", "side", "price", "replaces", "timestamp")})
    for row in table.rows:
        if is_header(row.cells):
            raise InputError("A second table starts here, with other columns. Give it a file of its own.", row.place)
    table.drop_remarks()
    if (index := action_column(table.headers, [row.cells for row in table.rows])) is not None:
        table.columns["side"] = index
    elif plain(table.header("side")) in ("type", "typ", "tradetype"):
        del table.columns["side"]
    if not table.columns.keys() & {"date", "timestamp"}:
        index = date_column(table.headers, [row.cells for row in table.rows[:100]])
        table.columns |= {} if index is None else {"timestamp": index}
    amounts = Vocabulary({"value": TRADE_AMOUNTS}).ranked(table.headers, "value")
    for index in (index for index in amounts if index != table.columns["quantity"]):
        table.columns.setdefault("value", index)
    find_details(table)
    return table


def book_of(row: TableRow) -> str:
    return "/".join(part.strip() for part in row.text("book").strip("/").split("/"))


def trades_in(grids: list[Grid], options: FileOptions, calendar: Calendar, base: str = "USD") -> TradeList:
    """A row without an id gets one from its content, so that loading it twice counts it once."""
    if layout := layout_of(grids[0]):
        if not (sections := layout.read(grids[0]).trades):
            raise InputError(f"This {layout.name} has no trades. Export it with that section.", grids[0].name)
        tables = [trade_table([section], options) for section in sections]
    else:
        tables = [trade_table(grids, options)]
    found, repeats = TradeList(tables[0]), Counter[str]()
    for table in tables:
        traded = list(_traded(table, found.tally, base))
        times = _timestamps(table, [holding.row for holding in traded], calendar)
        for holding, timestamp in zip(traded, times, strict=True):
            try:
                trade = _trade(holding, timestamp)
                instrument = instrument_of(holding)
            except InputError as error:
                raise InputError(error.message, error.place or holding.row.place) from None
            if not holding.row.text("id"):
                repeats[digest := digest_of(trade)] += 1
                trade = structs.replace(trade, id=f"row-{digest}-{repeats[digest]}")
            found.trades.append(trade)
            if holding.multiplier and instrument.type in ("option", "future"):
                found.instruments.setdefault(instrument.symbol, instrument)
    if count := found.tally.counts["not a trade"]:
        message = f"rows that move only cash, such as dividends, fees and deposits, are left out ({count:,} in all)."
        found.notes.append(Note(f"{found.table.name}: {message}"))
    return found


def netted(table: Table, file: PositionsFile, base: str) -> list[FileHolding]:
    """What the purchases and sales add up to. A trade's price is no market price, so none is kept."""
    groups: dict[tuple[str, str], list[FileHolding]] = {}
    for holding in _traded(table, file.tally, base):
        if holding.row.text("replaces"):
            raise _not_nettable("this trade amends another", holding.row)
        groups.setdefault((book_of(holding.row), holding.symbol), []).append(holding)
        file.rows_used += 1
    holdings = []
    for first, *others in groups.values():
        sizes = [each.quantity or 0.0 for each in (first, *others)]
        first.quantity, first.price = float(f"{math.fsum(sizes):.12g}"), None
        holdings += [first] if abs(first.quantity) > 1e-9 * max(map(abs, sizes)) else []
    if not holdings:
        raise InputError(
            "This is a list of transactions, and they net to nothing. Give the positions export.", table.name
        )
    message = (
        f"this is a list of transactions. Its {file.rows_used:,} purchases and sales are netted, so the positions lack "
        "the cash and whatever was held before the first of them."
    )
    file.remarks.append(Note(f"{table.name}: {message}"))
    return holdings


def _traded(table: Table, tally: Tally, base: str) -> Iterator[FileHolding]:
    """The purchases and sales, each with a signed quantity. Any other row that changes a holding is an error."""
    levels = {plain(row.text("detail")) for row in table.rows}
    level = next((level for level in _LEVELS if level in levels), None)
    _refuse_unsigned(table)
    for row in table.rows:
        action = action_of(row.text("side"))
        reason = "another level of detail" if level and plain(row.text("detail")) != level else _why_no_trade(row)
        if reason:
            tally.add([Skipped.of_rows(reason, [Line(row.line, row.cells)])])
            continue
        try:
            quantity, holding = row.number("quantity"), describe(row, "", base)
        except InputError as error:
            raise InputError(error.message, error.place or row.place, key=error.key) from None
        if quantity is None:
            raise InputError("The quantity is missing. Add it, or remove the row.", row.place)
        if action == "buy" and quantity < 0:
            raise InputError("This purchase has a negative quantity. Correct the side or the sign.", row.place)
        if not row.text("side") and quantity > 0 and plain(table.header("side")) in ("side", "buysell", "bs"):
            raise InputError('The side is missing. Write "buy" or "sell".', row.place)
        if "book" in table.columns and not row.text("book"):
            raise InputError("The book is missing. Add it.", row.place)
        if holding.kind == "cash":
            holding.symbol, holding.price = row.text("symbol"), row.figure("price")
            holding.kind = "cash" if holding.symbol == holding.currency else ""
        holding.quantity = -abs(quantity) if action == "sell" else quantity
        if is_nameless(holding.symbol):
            raise InputError("The symbol is missing. Add it, or remove the row.", row.place)
        _reconcile(holding, base)
        yield holding


def _reconcile(trade: FileHolding, base: str) -> None:
    """The amount can show a multiplier, but it includes fees, and its sign is that of the cash."""
    quantity, price, amount = trade.quantity or 0.0, trade.price, abs(trade.value or 0.0)
    # tastytrade's price is the cash for one contract: it has a sign, it is multiplied out, and it is 0 for a future.
    if not price and (stated := re.search(r"@ ?(\d[\d.]*\d)$", trade.row.text("description"))):
        price = parse_number(stated[1], ".")
    elif price and price < 0 and (trade.value or 0.0) < 0 < quantity:
        price = -price
    trade.price, trade.value = price, math.copysign(amount, quantity) or None
    match_value(trade, base)
    is_multiplied = bool(price and amount) and math.isclose(abs(quantity * (price or 0.0)), amount, rel_tol=0.03)
    trade.price = price / trade.multiplier if price and is_multiplied and trade.option and trade.multiplier else price


def _why_no_trade(row: TableRow) -> str:
    side, status = row.text("side"), plain(row.text("status"))
    action, has_size = action_of(side), bool(row.figure("quantity")) and not is_nameless(row.text("symbol"))
    if _NOT_DONE.match(status) and not row.text("id"):
        is_filled_part = has_size and plain(row.table.header("quantity")).startswith("filled")
        return "" if is_filled_part else "not filled"
    if status not in _DONE:
        cure = 'Remove the row, or send a "cancel" for the trade.'
        raise InputError(f'The status is "{row.text("status")}". {cure}', row.place)
    if action in ("buy", "sell"):
        # A dividend that is reinvested may have one row for its cash and another for its shares.
        return "not a trade" if is_gap(row.text("quantity")) and "invest" in side.lower() else ""
    if plain(side) in ("", "trade"):
        return "" if has_size or not is_nameless(row.text("symbol")) else "not a trade"
    # E*TRADE lists a reinvestment as a dividend that costs money.
    if "div" in plain(side) and has_size and row.figure("price") and (row.figure("value") or 0) < 0:
        return ""
    if action == "income" or (action != "event" and not has_size):
        return "not a trade"
    raise _not_nettable(f'the side "{side}" is neither a purchase nor a sale', row)


def _refuse_unsigned(table: Table) -> None:
    """Without sides, money that flows both ways shows that some of the positive quantities are sales."""
    if "side" in table.columns or any((row.figure("quantity") or 0) < 0 for row in table.rows):
        return
    rows = [row for row in table.rows if row.figure("quantity")]
    for index in (at for at, name in enumerate(table.headers) if _MONEY.fullmatch(plain(name))):
        cells = [cell for row in rows for cell in row.cells[index : index + 1] if is_number(cell)]
        if len({cell.startswith(("-", "(")) for cell in cells}) > 1:
            raise _not_nettable("no column says which rows are sales", rows[0])


def _not_nettable(why: str, row: TableRow) -> InputError:
    cure = "Give the positions export instead, or correct or remove the row."
    return InputError(f"This is a list of transactions, and {why}. {cure}", row.place)


def _trade(holding: FileHolding, timestamp: datetime | None) -> Trade:
    row = holding.row
    if not (row.text("id") or timestamp):
        raise InputError("This trade has neither an id nor a time, so a repeat could not be told from it. Add one.")
    return Trade(
        id=row.text("id") or "row",
        timestamp=timestamp,
        book=book_of(row) or DEFAULT_BOOK,
        symbol=holding.symbol,
        quantity=holding.quantity or 0.0,
        price=row.number("price") if holding.price is None else holding.price,
        replaces=row.text("replaces") or None,
    )


def _timestamps(table: Table, traded: list[TableRow], calendar: Calendar) -> list[datetime | None]:
    """A date without a time stands for that day's close."""
    options = table.options
    cells = [
        time if (time := row.text("timestamp")) and not is_clock(time) else f"{row.text('date')} {time}".strip()
        for row in traded
    ]
    # Interactive Brokers writes 20250317;100020, and Schwab "03/18/2025 as of 03/17/2025".
    cells = [re.sub(r"^(\d{8});(\d{6})$", r"\1 \2", cell.rpartition(" as of ")[2]) for cell in cells]
    rows = [row for row, cell in zip(traded, cells, strict=True) if cell]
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
