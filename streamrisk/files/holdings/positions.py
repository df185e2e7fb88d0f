"""Reads positions from streamrisk's own format, a fund's holdings file or a broker's export."""

import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from streamrisk.files.cells.numbers import is_gap, is_number
from streamrisk.files.cells.vocabulary import POSITION_COLUMNS, Vocabulary, is_summary, plain
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.grids.grid import Grid, Line, ListGrid
from streamrisk.files.grids.skips import Skipped, Tally
from streamrisk.files.holdings.broker_exports import as_plain_list
from streamrisk.files.holdings.instruments import currency_code
from streamrisk.files.table import Table, TableRow, find_table, table_grids
from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.instruments import Instrument, Position

_SIZES = ("quantity", "value", "weight")
_LONG = ("long", "l", "buy", "b", "bought", "kauf", "achat", "compra", "")
_SHORT = ("short", "s", "sell", "sold", "shortsell", "sellshort", "verkauf", "vente", "venta")
_CASH = ("cash", "forex", "geldmarkt", "barmittel", "liquidit", "efectivo")
_DATE = re.compile(r"\d[-./]\d+[-./]\d")
_HEADERS = Vocabulary(POSITION_COLUMNS)
# Weights whose absolute values add up to more than this are read as percentages, not fractions.
_MOST_LEVERAGE = 20


@dataclass
class PositionsFile:
    """The positions, and what the file says about each symbol: its currency, multiplier, type and price."""

    table: Table
    positions: tuple[Position, ...] = ()
    instruments: dict[str, Instrument] = field(default_factory=dict)
    prices: dict[str, float] = field(default_factory=dict)
    unsized: set[str] = field(default_factory=set)  # futures, options and bonds with no multiplier
    tally: Tally = field(default_factory=Tally)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_export(self) -> bool:
        """Whether this is another program's report, in which not every row is a position."""
        figures = self.table.columns.keys() & {*_SIZES, "price"}
        foreign = bool(self.table.unknown) or "price" in figures
        return len(figures) > 1 and foreign and plain(self.table.header("book")) != "book"

    def capitals(self, known: Collection[str] = ()) -> dict[str, str]:
        """Maps lower-case symbols not in `known` to upper case, if the file is an export or uses upper case."""
        symbols = {position.symbol for position in self.positions}
        customary = self.is_export or any(symbol.isupper() for symbol in symbols)
        return {symbol: symbol.upper() for symbol in symbols if customary and symbol.islower() and symbol not in known}


def read_positions(source: "Tabular | Mapping[str, float]", options: FileOptions) -> PositionsFile:
    """Reads a table of positions. A mapping or a Series is taken as quantities by symbol."""
    if isinstance(source, Mapping):
        pairs = [("symbol", "quantity"), *source.items()]
        lines = (Line(number, [str(symbol).strip(), str(size)]) for number, (symbol, size) in enumerate(pairs))
        return holdings_in([ListGrid("positions", "", "mapping", lines, ".")], FileOptions())
    if getattr(source, "ndim", 2) == 1:
        source = _series_as_frame(source)
    return holdings_in(table_grids(source, options, "positions"), options)


def holdings_in(grids: list[Grid], options: FileOptions) -> PositionsFile:
    given = {"symbol": options.symbol_column, "quantity": options.quantity_column, "book": options.book_column}
    # symbol_column is shared with the price files, and may be meant for those.
    if not any(plain(cell) == plain(given["symbol"]) for grid in grids for row in grid.head for cell in row.cells):
        given["symbol"] = ""
    grids = [as_plain_list(grid) for grid in grids]
    holdings = PositionsFile(find_table(grids, options, POSITION_COLUMNS, [("symbol",), _SIZES], given))
    if not holdings.is_export:
        holdings.table.refuse_misspelt({key: POSITION_COLUMNS[key] for key in ("book", "currency", "multiplier")})
    _Reader(holdings).read()
    if not holdings.positions:
        raise InputError("There are no positions under the header. Add a row for each.", holdings.table.name)
    if plain(holdings.table.header("quantity")) == "amount" and not options.quantity_column:
        message = 'the column "amount" is read as a quantity. If it is money, name it "value".'
        holdings.warnings.append(f"{holdings.table.name}: {message}")
    holdings.table.refuse_garbled()
    return holdings


def _series_as_frame(series: Any) -> Any:
    """Converts a Series that is indexed by symbol, or by book and symbol."""
    size = series.name if series.name in _SIZES else "quantity"
    return series.rename(size).rename_axis(["book", "symbol"][-series.index.nlevels :]).reset_index()


def _is_prose(cell: str) -> bool:
    words = cell.split()
    worded = len(words) > 3 or (
        len(words) > 1 and any(word.islower() or word.endswith(":") or _DATE.search(word) for word in words)
    )
    return worded or cell.startswith(("#", "*")) or not any(map(str.isalnum, cell))


class _Reader:
    def __init__(self, holdings: PositionsFile) -> None:
        self._holdings = holdings
        self._table = table = holdings.table
        self._positions: list[Position] = []
        self._since_total = 0
        self._listings: dict[str, dict[tuple[str, str], str]] = {}
        self._sizes = [key for key in _SIZES if key in table.columns]
        self._has_books = any(row.text("book") and self._is_sized(row) for row in table.rows)
        self._last_sized = max((row.line for row in table.rows if self._is_sized(row)), default=0)
        # Whatever its name, a column that says only long or short gives the sign.
        for index in range(len(table.headers)):
            words = {plain(cell) for row in table.rows if self._is_sized(row) for cell in row.cells[index:][:1]}
            if words - {""} == {"long", "short"} and index != table.columns.get("book"):
                table.columns.setdefault("side", index)

    def read(self) -> None:
        table, tally = self._table, self._holdings.tally
        tally.add([Skipped.of_rows("title", table.titles)] if table.titles else [])
        for index, row in enumerate(table.rows):
            if self._starts_other_table(row):
                tally.add(
                    [Skipped.of_rows("another table", [Line(each.line, each.cells) for each in table.rows[index:]])]
                )
                break
            if reason := self._why_no_position(row):
                tally.add([Skipped.of_rows(reason, [Line(row.line, row.cells)])])
                continue
            table.check_width(row)
            try:
                self._add(row)
            except InputError as error:
                raise InputError(error.message, error.place or row.place, key=error.key) from None
        self._holdings.positions = tuple(self._with_weights_as_shares())

    def _is_sized(self, row: TableRow) -> bool:
        return any(is_number(row.text(key)) for key in self._sizes)

    def _starts_other_table(self, row: TableRow) -> bool:
        """Whether this row heads a table that can be ignored, such as a broker's transactions or a fund's reserves.

        Any other second table raises an error, since it may hold more positions.
        """
        if self._is_sized(row):
            return False
        roles = {_HEADERS.role(cell) for cell in row.cells}
        if "symbol" not in roles or not roles & set(_SIZES):
            return False
        if any(re.search("tradedate|transaction|rundate|settlement", plain(cell)) for cell in row.cells):
            return True
        if "weight" in self._sizes and self._holdings.is_export and self._table.header("symbol") not in row.cells:
            message = f'a table with no "{self._table.header("symbol")}" starts here. It and all below are left out.'
            self._holdings.warnings.append(f"{row.place}: {message}")
            return True
        raise InputError("A second table starts here, with other columns. Join the two, or remove one.", row.place)

    def _why_no_position(self, row: TableRow) -> str:
        """The reason to skip a row, or an empty string if it must be a position.

        Skipping a row that might have been a position also adds a warning.
        """
        symbol, sized = row.text("symbol"), self._is_sized(row)
        nameless = not symbol.strip("-\u2013\u2014 ") or symbol.upper() == "N/A"
        if plain(row.text("detail")) == "lot":
            return "a lot of the position above"
        if any(map(is_summary, row.cells)) if nameless else self._is_total(row):
            self._since_total = len(self._positions)
            return "total"
        figures = any(map(is_number, row.cells))
        if not sized and (nameless or _is_prose(symbol)) and not (figures and self._holdings.is_export):
            # Among the positions, "gold bars" with no quantity is more likely a mistake than a note.
            if nameless or symbol.startswith("#") or row.line > self._last_sized:
                return "note"
            reason = f"no {self._sizes[0]}"
        elif row.text("book").startswith("#") and row.text("book") == row.cells[0]:
            reason = "commented out"
        elif self._holdings.is_export and (nameless or is_gap(row.text(self._sizes[0]))):
            reason = "no symbol" if nameless else f"no {self._sizes[0]}"
        else:
            return ""
        self._holdings.warnings.append(f"{row.place}: left out ({reason}): {', '.join(filter(None, row.cells[:6]))}.")
        return reason

    def _is_total(self, row: TableRow) -> bool:
        """Whether a row is a total. TOTAL and SUM may be tickers, so it must add up or look unlike the other rows."""
        symbol, key = row.text("symbol"), self._sizes[0]
        if not is_summary(symbol):
            return False
        label = "total" in symbol.lower()
        if not is_number(row.text(key)):
            return (label and not row.text("book")) or not symbol.isupper()
        runs = (self._positions, self._positions[self._since_total :])
        sums = [sum(getattr(position, key) or 0.0 for position in run) for run in runs if len(run) > 1]
        if any(math.isclose(row.number(key) or 0.0, each, rel_tol=1e-4) for each in sums):
            return True
        return label and not row.text("book") and (self._has_books or not symbol.isupper() or " " in symbol)

    def _add(self, row: TableRow) -> None:
        # Fidelity marks its money market funds with stars.
        symbol = row.text("symbol").rstrip("*" if self._holdings.is_export else "")
        if not symbol:
            raise InputError("The symbol is missing. Add it, or remove the row.")
        symbol = self._listing(row, symbol) if self._holdings.is_export else symbol
        book = "/".join(part.strip() for part in row.text("book").strip("/").split("/"))
        if self._has_books and not book:
            raise InputError(f'The book of "{symbol}" is missing, though other rows have one. Add it.')
        sizes = ((key, row.number(key)) for key in self._sizes)
        key, size = next(((key, size) for key, size in sizes if size is not None), ("", None))
        if size is None:
            raise InputError(f'"{symbol}" has no {" or ".join(self._sizes)}. Add it, or remove the row.')
        if (side := plain(row.text("side"))) not in (*_LONG, *_SHORT):
            raise InputError(f'The side "{row.text("side")}" is unknown. Write "long" or "short".')
        sized = {key: -abs(size) if side in _SHORT else size}
        self._positions.append(Position(book or DEFAULT_BOOK, symbol, place=row.place, **sized))
        self._note_instrument(row, symbol)

    def _listing(self, row: TableRow, ticker: str) -> str:
        """The symbol for this listing of a ticker.

        A fund lists both Merck of New York and Merck of Frankfurt as MRK, so the later one gets a suffix.
        """
        # A broker's exchange is where the shares were bought, and may differ for one company.
        exchange = row.text("exchange") if "weight" in self._sizes else ""
        currency, known = currency_code(row.text("currency")), self._listings.setdefault(ticker, {})
        if known and (currency, exchange) not in known and (currency or exchange):
            ending = plain(exchange).upper() if any(currency == each for each, _ in known) else currency
            known[currency, exchange] = symbol = f"{ticker}.{ending or len(known) + 1}"
            message = f'{ticker} is listed above in another currency or on another exchange. This one is "{symbol}".'
            self._holdings.warnings.append(f"{row.place}: {message}")
        return known.setdefault((currency, exchange), ticker)

    def _note_instrument(self, row: TableRow, symbol: str) -> None:
        if is_number(row.text("price")):
            with suppress(InputError):
                self._holdings.prices[symbol] = row.number("price") or 0.0
        currency, multiplier, kind = (
            currency_code(row.text("currency")),
            row.number("multiplier"),
            plain(row.text("class")),
        )
        if not multiplier and re.search("^(fut|opt|bonds?$|fixedincome|anleihe)|options?$", kind):
            self._holdings.unsized.add(symbol)
        cash = bool(re.fullmatch("[A-Z]{3}", symbol)) and (kind.startswith(_CASH) or symbol == currency)
        if not (currency or cash or multiplier):
            return
        instrument = Instrument(
            symbol=symbol,
            type="cash" if cash else "future" if kind.startswith("fut") else "share",
            currency=symbol if cash else currency,
            multiplier=multiplier or 1.0,
            place=row.place,
        )
        earlier = self._holdings.instruments.setdefault(symbol, instrument)
        if replace(earlier, place=row.place) != instrument:
            message = f'"{symbol}" has another currency or multiplier at {earlier.place}.'
            raise InputError(f"{message} Give each listing a symbol of its own.")

    def _with_weights_as_shares(self) -> list[Position]:
        weights = [position.weight for position in self._positions if position.weight is not None]
        if weights and "%" in self._table.header("weight") and math.isclose(sum(weights), 0.01, rel_tol=0.1):
            message = (
                "the header says per cent, and so the weights add up to 1%. If they are shares of 1, remove the %."
            )
            self._holdings.warnings.append(f"{self._table.name}: {message}")
        if sum(map(abs, weights)) <= _MOST_LEVERAGE:
            return self._positions
        message = f"the weights add up to {sum(weights):g}, and are read as per cent."
        self._holdings.warnings.append(f"{self._table.name}: {message}")
        return [each if each.weight is None else replace(each, weight=each.weight / 100) for each in self._positions]
