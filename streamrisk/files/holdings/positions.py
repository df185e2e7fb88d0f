"""Reads positions from streamrisk's own format, a fund's holdings file, a broker's export or a list of transactions."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

from msgspec.structs import replace

from streamrisk.files.cells.vocabulary import POSITION_COLUMNS, Vocabulary, plain
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.grids.grid import Grid, Line, ListGrid
from streamrisk.files.grids.skips import Skipped
from streamrisk.files.holdings.brokers.layouts import as_plain_list, layout_of
from streamrisk.files.holdings.holding import FileHolding, find_details
from streamrisk.files.holdings.listings import instrument_of, separate_listings
from streamrisk.files.holdings.market_value import match_value
from streamrisk.files.holdings.positions_file import FilePrice, PositionsFile
from streamrisk.files.holdings.rows import SIZES, PositionRows
from streamrisk.files.holdings.totals import file_totals, unread_values
from streamrisk.files.holdings.trades import book_of, netted, trade_table
from streamrisk.files.notes import Note
from streamrisk.files.table import Table, TableRow, find_table, table_grids
from streamrisk.files.transactions import action_column, action_of, likeness_of
from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.instruments import Position

_HEADERS = Vocabulary(POSITION_COLUMNS)
# Weights whose absolute values add up to more than this are read as percentages, unless their net sum is 1.
_MOST_LEVERAGE = 20


def read_positions(source: "Tabular | Mapping[str, float]", options: FileOptions, base: str = "USD") -> PositionsFile:
    """A mapping or a Series is taken as quantities by symbol. `base` is the currency of a row that names none."""
    if isinstance(source, Mapping):
        pairs = [("symbol", "quantity"), *source.items()]
        lines = (Line(number, [str(symbol).strip(), str(size)]) for number, (symbol, size) in enumerate(pairs))
        return holdings_in([ListGrid("positions", "", "mapping", lines, ".")], FileOptions(), base)
    if getattr(source, "ndim", 2) == 1:
        source = _series_as_frame(source)
    return holdings_in(table_grids(source, options, "positions"), options, base)


def holdings_in(grids: list[Grid], options: FileOptions, base: str = "USD") -> PositionsFile:
    layout = layout_of(grids[0])
    export = layout.read(grids[0]) if layout else None
    if layout and export and not export.holdings:
        cure = " It lists trades, which `streamrisk load` and `replay --events` take." * bool(export.trades)
        raise InputError(
            f"This {layout.name} has no {layout.sections}. Export it with that section.{cure}", grids[0].name
        )
    if not export and len(grids) == 1 and likeness_of(grids[0])[0] and not options.quantity_column:
        table = trade_table(grids, options)
        file = PositionsFile(table, is_export=True)
        return _completed(file, netted(table, file, base))
    if export:
        tables = [_table([grid], options, is_named=False) for grid in export.holdings]
    else:
        tables = [_table([as_plain_list(grid) for grid in grids], options, is_named=True)]
    file = PositionsFile(tables[0], is_export=bool(export) or _is_export(tables[0]))
    file.remarks += map(Note, export.remarks if export else ())
    if not file.is_export:
        tables[0].refuse_misspelt({key: POSITION_COLUMNS[key] for key in ("book", "currency", "multiplier")})
    if plain(tables[0].header("quantity")) == "amount" and not options.quantity_column:
        message = 'the column "amount" is read as a quantity. If it is money, name it "value".'
        file.losses.append(Note(f"{tables[0].name}: {message}"))
    return _completed(file, _holdings(file, tables, base))


def _series_as_frame(series: Any) -> Any:
    """Converts a Series that is indexed by symbol, or by book and symbol."""
    size = series.name if series.name in SIZES else "quantity"
    return series.rename(size).rename_axis(["book", "symbol"][-series.index.nlevels :]).reset_index()


def _table(grids: list[Grid], options: FileOptions, *, is_named: bool) -> Table:
    """With `is_named`, the columns are the user's own, and the options may name them."""
    given = {"symbol": options.symbol_column, "quantity": options.quantity_column, "book": options.book_column}
    # symbol_column may be meant for the price files. A number is, unless no column here is known to hold symbols.
    names = {plain(cell) for grid in grids for row in grid.head for cell in row.cells}
    is_needed = given["symbol"].isdecimal() and "symbol" not in map(_HEADERS.role, names)
    if not is_needed and (given["symbol"].isdecimal() or plain(given["symbol"]) not in names):
        given["symbol"] = ""
    return find_table(grids, options, POSITION_COLUMNS, [("symbol",), SIZES], given if is_named else None)


def _is_export(table: Table) -> bool:
    figures = table.columns.keys() & {*SIZES, "price"}
    return len(figures) > 1 and (bool(table.unknown) or "price" in figures) and plain(table.header("book")) != "book"


def _holdings(file: PositionsFile, tables: list[Table], base: str) -> list[FileHolding]:
    """The holdings of these tables, and of those that follow them in the same file."""
    holdings: list[FileHolding] = []
    left_out: list[TableRow] = []
    totals: list[TableRow] = []
    for table in tables:
        table.refuse_garbled()
        find_details(table)
        file.losses += unread_values(table, table.titles)
        _find_side(table)
        rows = PositionRows(table, file.tally, base, is_export=file.is_export)
        found = [_signed(holding, has_books=rows.has_books) for holding in rows.holdings()]
        if table is not file.table and table.titles and {_key(each) for each in found} & set(map(_key, holdings)):
            message = "A second table starts here, and repeats holdings of the first. Remove one of the two."
            raise InputError(message, table.grid.place(table.header_line))
        holdings += found
        left_out += [row for row, _ in rows.left_out]
        totals += rows.totals
        for row, reason in rows.left_out:
            message = f"{row.place}: left out ({reason}): {', '.join(filter(None, row.cells[:6]))}."
            file.losses.append(Note(message, row.text("symbol").strip("- "), reason))
        tables += _later_table(file, table, rows.rest)
    holdings = _of_the_last_date(file, holdings)
    for holding in holdings:
        if fault := match_value(holding, base):
            kind = " ".join(re.findall("[a-z]{4,}", fault.replace(holding.symbol, "")))
            file.remarks.append(Note(f"{holding.row.place}: {fault}", holding.symbol, kind))
    file.totals, remarks = file_totals(holdings, left_out, totals if len(tables) == 1 else [], base)
    file.remarks += remarks
    return holdings


def _key(holding: FileHolding) -> tuple[str, str] | int:
    return id(holding) if holding.kind == "cash" else (holding.row.text("book"), holding.symbol)


def _later_table(file: PositionsFile, table: Table, rest: list[TableRow]) -> list[Table]:
    """In an export, a later table of holdings is read, and one of transactions is passed over."""
    if not rest:
        return []
    lines = [Line(row.line, row.cells) for row in rest]
    grid, roles = table.grid.with_rows(lines), set(map(_HEADERS.role, rest[0].cells))
    is_trades = bool(likeness_of(grid)[0]) or any(
        plain(cell).startswith(("tradedate", "transaction", "action")) for cell in rest[0].cells
    )
    if not file.is_export and not is_trades:
        raise InputError("A second table starts here, with other columns. Join the two, or remove one.", rest[0].place)
    # A fund lists its reserves without tickers.
    is_unlike = "weight" in table.columns and table.header("symbol") not in rest[0].cells
    if not is_trades and not is_unlike and {"symbol", "quantity"} <= roles:
        above = [Line(row.line, row.cells) for row in table.rows[: -len(rest)][-1:] if sum(map(bool, row.cells)) == 1]
        later = _table([grid], table.options, is_named=False)
        later.titles = above or [Line(rest[0].line, [""])]
        return [later]
    if not is_trades:
        message = (
            f'a table with no "{table.header("symbol")}" or no quantity starts here. It and all below are left out.'
        )
        file.losses.append(Note(f"{rest[0].place}: {message}"))
    else:
        file.losses += unread_values(table, lines)
    file.tally.add([Skipped.of_rows("another table", lines)])
    return []


def _find_side(table: Table) -> None:
    """Whatever its name, a column that says only long or short, or buy or sell, gives the sign."""
    sized = [row.cells for row in table.rows if any(row.figure(key) is not None for key in SIZES)]
    for index in range(len(table.headers)):
        words = {plain(cell) for cells in sized for cell in cells[index : index + 1]}
        if words - {""} == {"long", "short"} and index != table.columns.get("book"):
            table.columns.setdefault("side", index)
    if (index_found := action_column(table.headers, sized)) is not None:
        table.columns.setdefault("side", index_found)


def _signed(holding: FileHolding, *, has_books: bool) -> FileHolding:
    row = holding.row
    if not holding.symbol:
        raise InputError("The symbol is missing. Add it, or remove the row.", row.place)
    if has_books and not book_of(row) and holding.kind != "cash":
        raise InputError(f'The book of "{holding.symbol}" is missing, though other rows have one. Add it.', row.place)
    if holding.kind != "cash":
        holding.quantity = row.number("quantity")
    if _is_short(row):
        holding.quantity = holding.quantity and -abs(holding.quantity)
        holding.value = holding.value and -abs(holding.value)
    return holding


def _is_short(row: TableRow) -> bool:
    side = row.text("side")
    if plain(side) not in ("", "long", "l", "short") and action_of(side) not in ("buy", "sell"):
        raise InputError(f'The side "{side}" is unknown. Write "long" or "short".', row.place)
    return plain(side) == "short" or action_of(side) == "sell"


def _of_the_last_date(file: PositionsFile, holdings: list[FileHolding]) -> list[FileHolding]:
    """A report that gives the holdings of several days must not have them added up."""
    dated = [each for each in holdings if each.row.text("as_of")]
    if len({(_key(each), each.row.text("as_of")) for each in dated}) == len(set(map(_key, dated))):
        return holdings
    days = {id(each): day for each in dated if (day := each.row.date("as_of"))}
    last: dict[str, date] = {}
    for each in sorted((each for each in dated if id(each) in days), key=lambda each: days[id(each)]):
        last[each.row.text("book")] = days[id(each)]
    old = {id(each) for each in dated if id(each) in days and days[id(each)] < last[each.row.text("book")]}
    earlier = [each.row for each in holdings if id(each) in old]
    file.tally.add([Skipped.of_rows("an earlier date", [Line(row.line, row.cells) for row in earlier])])
    file.remarks.append(
        Note(f"{file.table.name}: it gives the holdings of several days. Only each book's last day is read.")
    )
    return [each for each in holdings if id(each) not in old]


def _completed(file: PositionsFile, holdings: list[FileHolding]) -> PositionsFile:
    if not holdings:
        raise InputError("There are no positions under the header. Add a row for each.", file.table.name)
    for holding in holdings:
        # Fidelity marks some funds with stars.
        holding.symbol = holding.symbol.rstrip("*" if file.is_export else "") or holding.symbol
    for holding, message in separate_listings(holdings, is_export=file.is_export):
        file.losses.append(Note(f"{holding.row.place}: {message}", holding.symbol, "listing"))
    file.rows_used = file.rows_used or len(holdings)
    positions = []
    for holding in holdings:
        try:
            positions.append(_position(holding))
            _note_instrument(file, holding)
        except InputError as error:
            raise InputError(error.message, error.place or holding.row.place, key=error.key) from None
    file.positions = tuple(_with_weights_as_shares(file, positions))
    file.remarks += _repeated_over_dates(file, holdings)
    return file


def _position(holding: FileHolding) -> Position:
    row = holding.row
    keys = [key for key in SIZES if key in row.table.columns]
    sizes = ((key, holding.quantity if key == "quantity" else row.number(key)) for key in SIZES)
    key, size = next(((key, size) for key, size in sizes if size is not None), ("", None))
    if size is None:
        raise InputError(f'"{holding.symbol}" has no {" or ".join(keys)}. Add it, or remove the row.')
    sized = {key: -abs(size) if key != "quantity" and _is_short(row) else size}
    return Position(book_of(row) or DEFAULT_BOOK, holding.symbol, place=row.place, **sized)


def _note_instrument(file: PositionsFile, holding: FileHolding) -> None:
    symbol = holding.symbol
    if holding.price is not None and holding.kind != "cash":
        rate = holding.rate if holding.is_rate_implied else None
        file.prices[symbol] = FilePrice(holding.price, holding.row.figure("underlying_price"), rate)
    if holding.multiplier is None and holding.kind in ("future", "option", "bond"):
        file.unsized[symbol] = holding.kind
    if holding.currency_is_guessed:
        file.guessed_currencies.add(symbol)
    instrument = instrument_of(holding)
    if (instrument.type, instrument.currency, instrument.multiplier) == ("share", "", 1):
        return
    earlier = file.instruments.setdefault(symbol, instrument)
    if (earlier.currency, earlier.multiplier) != (instrument.currency, instrument.multiplier):
        message = f'"{symbol}" has another currency or multiplier at {earlier.place}.'
        raise InputError(f"{message} Give each listing a symbol of its own.")


def _repeated_over_dates(file: PositionsFile, holdings: list[FileHolding]) -> Iterator[Note]:
    """Rows under several dates are right to add up if they are lots or trades, but not if they are daily holdings."""
    index = next((at for at, name in enumerate(file.table.headers) if plain(name) in ("date", "datum")), None)
    dates: defaultdict[object, set[str]] = defaultdict(set)
    for holding in holdings if index is not None else ():
        dates[_key(holding)].update(holding.row.cells[index:][:1] if holding.row.table is file.table else ())
    if any(len(each) > 1 for each in dates.values()):
        message = "rows of one symbol under several dates are added up. If each date gives the whole holding"
        yield Note(f'{file.table.name}: {message}, name that column "as of".')


def _with_weights_as_shares(file: PositionsFile, positions: list[Position]) -> list[Position]:
    weights, table = [position.weight for position in positions if position.weight is not None], file.table
    if weights and "%" in table.header("weight") and math.isclose(sum(weights), 0.01, rel_tol=0.1):
        message = "the header says per cent, and so the weights add up to 1%. If they are shares of 1, remove the %."
        file.losses.append(Note(f"{table.name}: {message}"))
    if sum(map(abs, weights)) <= _MOST_LEVERAGE:
        return positions
    if math.isclose(sum(weights), 1, rel_tol=0.01) and sum(map(abs, weights)) < 90:
        message = f"the weights add up to 1, and are read as {sum(map(abs, weights)):g} times the capital in all."
        file.remarks.append(Note(f'{table.name}: {message} If they are per cent, name the column "weight (%)".'))
        return positions
    file.losses.append(Note(f"{table.name}: the weights add up to {sum(weights):g}, and are read as per cent."))
    return [each if each.weight is None else replace(each, weight=each.weight / 100) for each in positions]
