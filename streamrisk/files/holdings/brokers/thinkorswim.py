"""thinkorswim's account statement, and its position statement, whose rows are grouped by underlying."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import groupby

from streamrisk.files.cells.numbers import is_number, parse_number, price_in_32nds
from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.grids.grid import Grid, Line
from streamrisk.files.holdings.brokers.export import Balance, Export, Section, cash_table
from streamrisk.files.holdings.market_value import contract_size

_COLUMNS = ["symbol", "asset class", "quantity", "mark", "market value", "multiplier"]
_COLUMNS += ["underlying", "underlying price", "expiry", "strike", "right"]
_OPTION = re.compile(
    r"(?:1/)?(?P<size>\d+)\S* (?:\(.*?\) )?(?P<day>\d\d? [A-Z]{3} \d\d\b)?.*?(?P<strike>[\d.]+) (?P<right>CALL|PUT)"
)
_TICKER = re.compile(r"[/$]?[A-Z\d][A-Z\d./:]*")
_CONTRACT = re.compile(r"/[A-Z\d]+[FGHJKMNQUVXZ]\d\d?\b")
_HELD = ("Equities", "Options", "Futures", "Futures Options", "Others")


def is_position_statement(grid: Grid) -> bool:
    return any(row.cells[:2] == ["Instrument", "Qty"] and "Days" in row.cells for row in grid.head[:20])


def is_account_statement(grid: Grid) -> bool:
    return any(row.cells[0].startswith("Account Statement for") for row in grid.head[:5])


def read_position_statement(grid: Grid) -> Export:
    names: list[str] = []
    groups: list[list[tuple[int, dict[str, str]]]] = []
    cash = []
    for number, cells in grid.rows():
        fields = dict(zip(names, cells, strict=False))
        if cells[:2] == ["Instrument", "Qty"]:
            names = [plain(name) for name in cells]
        elif plain(cells[0]) == "cashsweepvehicle":
            cash.append(Balance(number, "", "", "".join(cells[1:2])))
        elif len(cells) > 2 and fields and (any(cells[2:]) or not cells[1]) and not cells[0].startswith("Subtotal"):
            # A company's name may look like a ticker, but then it follows a heading that has no quantity.
            follows_heading = bool(groups) and len(groups[-1]) == 1 and not groups[-1][0][1]["qty"]
            if _TICKER.fullmatch(cells[0]) and not (follows_heading and cells[1]):
                groups.append([])
            if groups and cells[0] and (not groups[-1] or cells[1]):
                groups[-1].append((number, fields))
    day = _statement_date(grid)
    rows = [row for group in groups for row in _holdings(group, day)]
    return Export([grid.with_rows([Line(0, _COLUMNS), *rows]), *cash_table(grid, cash)])


def _statement_date(grid: Grid) -> datetime | None:
    for day in (day for row in grid.head[:5] for day in re.findall(r" on (\d\d?/\d\d?/\d\d)\b", row.cells[0])):
        with suppress(ValueError):
            return datetime.strptime(day, "%m/%d/%y")
    return None


def _holdings(group: list[tuple[int, dict[str, str]]], today: datetime | None) -> Iterator[Line]:
    """A heading's own quantity repeats that of the shares or futures under it, if there are any."""
    ticker = group[0][1]["instrument"].partition(":")[0]
    options = [(number, row, found) for number, row in group[1:] if (found := _OPTION.fullmatch(row["instrument"]))]
    outright = [each for each in group[1:] if not _OPTION.fullmatch(each[1]["instrument"])] or group[:1]
    held = [(number, row) for number, row in outright if _number(row["qty"])]
    for number, row in held:
        is_future, contract = ticker.startswith("/"), _CONTRACT.findall(row["instrument"])
        symbol = contract[-1] if is_future and contract and len(held) > 1 else ticker
        kind, size, value = ("future", _point_value(row), "") if is_future else ("", "", row.get("netliq", ""))
        yield Line(number, [symbol, kind, row["qty"], row.get("mark", ""), value, size])
    for number, row, found in options:
        expiry = found["day"] or ""
        if not expiry and today and row["days"].isdecimal():
            expiry = f"{today + timedelta(days=int(row['days'][:5])):%Y-%m-%d}"
        spot = outright[0][1].get("mark", "") if len(outright) == 1 else ""
        figures = [row["qty"], row.get("mark", ""), row.get("netliq", ""), found["size"]]
        if _number(row["qty"]):
            yield Line(number, [ticker, "option", *figures, ticker, spot, expiry, found["strike"], found["right"]])


def _number(cell: str) -> float:
    return price_in_32nds(cell) or (parse_number(cell, ".") if is_number(cell) else None) or 0.0


def _point_value(row: dict[str, str]) -> str:
    """The open gain is the quantity times the move since the trade times the multiplier."""
    move = (_number(row.get("mark", "")) - _number(row.get("tradeprice", ""))) * _number(row["qty"])
    size = contract_size(_number(row.get("plopen", "")) / move, 0.005) if move else None
    return f"{size:g}" if size else ""


def read_account_statement(grid: Grid) -> Export:
    sections = list(_titled_sections(grid))
    held = [_with_class(each).grid(grid) for each in sections if each.title in _HELD]
    balances = [
        Balance(each.rows[-1].number, "", "", each.rows[-1].cells[at])
        for each in sections
        if each.title in ("Cash Balance", "Futures Statements")
        for at, name in enumerate(each.header.cells)
        if plain(name) == "balance" and is_number("".join(each.rows[-1].cells[at : at + 1]))
    ]
    trades = [_with_times(each).grid(grid) for each in sections if each.title == "Account Trade History"]
    return Export([*held, *cash_table(grid, balances if held else ())], trades)


def _titled_sections(grid: Grid) -> Iterator[Section]:
    title = ""
    for is_title, lines in groupby(grid.rows(), lambda row: not any(row.cells[1:])):
        first, *rest = lines
        if is_title:
            title = [first, *rest][-1].cells[0]
        elif rest:
            yield Section(title, first, rest)


def _with_class(section: Section) -> Section:
    header = Line(section.header.number, ["asset class", *section.header.cells])
    return Section(section.title, header, [Line(number, [section.title, *cells]) for number, cells in section.rows])


def _with_times(section: Section) -> Section:
    """Only the first leg of a spread has the time."""
    at, time, rows = [*section.header.cells, "Exec Time"].index("Exec Time"), "", []
    for number, cells in section.rows:
        time = "".join(cells[at : at + 1]) or time
        rows.append(Line(number, [*cells[:at], time, *cells[at + 1 :]]))
    return Section(section.title, section.header, rows)
