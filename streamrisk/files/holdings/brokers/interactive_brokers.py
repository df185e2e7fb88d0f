"""Interactive Brokers' statements, in any language, and its Flex queries."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from streamrisk.files.cells.numbers import is_number
from streamrisk.files.cells.vocabulary import CURRENCY_CODES, POSITION_COLUMNS, Vocabulary, plain
from streamrisk.files.grids.grid import Grid, Line
from streamrisk.files.holdings.brokers.export import Balance, Export, Section, cash_table
from streamrisk.files.holdings.classes import class_of
from streamrisk.files.table import MAX_TABLE_ROWS, too_many_rows

_HEADERS = Vocabulary(POSITION_COLUMNS)
# A Flex section's code in CSV, and its element in XML.
_POSITIONS, _TRADES = ("POST", "OpenPosition"), ("TRNT", "Trade", "TradeConfirm")
_CASH_REPORT, _CURRENCIES = ("CRTT", "CashReportCurrency"), ("FXPO", "FxPosition")
_ACCOUNTS = ("ACCT", "AccountInformation")
_FLEX_MARKS = ("BOF", "BOA", "BOS", "EOS", "EOA", "EOF", "MSG")
_ENDING_CASH = re.compile("endingcash|endbarsaldo|efectivofinal|(soldede)?tresorerie(finale|defin.*)")
# The columns of a statement's open positions, counted from the quantity. They are the same in every language.
_FROM_QUANTITY = {"quantity": 0, "multiplier": 1, "price": 4, "value": 5}


def is_statement(grid: Grid) -> bool:
    """Each row of a statement starts with the name of its section."""
    return any(row.cells[1:2] == ["Header"] for row in grid.head[:5]) and grid.form != "XML"


def is_flex(grid: Grid) -> bool:
    # BOA and BOS may be tickers, so a section must start, with its code and then its header.
    starts = [(row.cells, below.cells) for row, below in pairwise(grid.head[:12]) if row.cells[0] in ("BOS", "HEADER")]
    return grid.form == "XML" or any(
        re.fullmatch("[A-Z]{4}", "".join(cells[1:2])) and (cells[0] == "HEADER" or not any(map(is_number, below)))
        for cells, below in starts
    )


def read_statement(grid: Grid) -> Export:
    sections = _sections(grid, _prefixed(grid.rows()))
    listed = [each for each in sections if each.rows and "DataDiscriminator" in each.header.cells[:1]]
    is_summed = {each.title for each in listed if any(row.cells[:1] == ["Summary"] for row in each.rows)}
    held = [each for each in sections if each.title in is_summed or each.title.lower().endswith("open positions")]
    traded = [each for each in sections if each.title == "Trades" or _has_orders(each)]
    cash = list(_forex_balances(sections)) or _ending_cash(sections) or list(_cash_in_net_value(sections))
    is_unread = not cash and any(_with_english_names(each) is not each for each in held)
    return Export(
        holdings=[*(_with_english_names(each).grid(grid) for each in held), *cash_table(grid, cash if held else ())],
        trades=[each.grid(grid) for each in traded],
        remarks=[f"{grid.name}: no cash balance was found in this language. Export it in English."] * is_unread,
    )


def read_flex(grid: Grid) -> Export:
    sections = _sections(grid, _prefixed(grid.rows()) if grid.form == "XML" else _bracketed(grid.rows()))
    held = [each.grid(grid) for each in sections if each.title in _POSITIONS]
    cash = cash_table(grid, _flex_cash(sections) if held else ())
    return Export([*held, *cash], [each.grid(grid) for each in sections if each.title in _TRADES])


def _prefixed(rows: Iterable[Line]) -> Iterator[tuple[str, bool, Line]]:
    """Yields each row's section, whether it is a header, and its cells."""
    for number, cells in rows:
        if cells[1:2] in (["Header"], ["Data"]):
            yield cells[0], cells[1] == "Header", Line(number, cells[2:])


def _bracketed(rows: Iterable[Line]) -> Iterator[tuple[str, bool, Line]]:
    """The same for a Flex CSV, whose sections are marked by a row before them, or at the start of each row."""
    title, is_first = "", False
    for number, cells in rows:
        if cells[0] in ("HEADER", "DATA") and len(cells) > 2:
            yield cells[1], cells[0] == "HEADER", Line(number, cells[2:])
        elif cells[0] in _FLEX_MARKS:
            title, is_first = "".join(cells[1:2]), cells[0] == "BOS"
        else:
            yield title, is_first, Line(number, cells)
            is_first = False


def _sections(grid: Grid, rows: Iterable[tuple[str, bool, Line]]) -> list[Section]:
    """Rows under equal headers are one section, wherever they stand."""
    sections: dict[tuple[str, ...], Section] = {}
    current: dict[str, Section] = {}
    for count, (title, is_header, row) in enumerate(rows):
        if count > MAX_TABLE_ROWS:
            raise too_many_rows(grid)
        if is_header:
            current[title] = sections.setdefault((title, *row.cells), Section(title, row))
        elif title in current:
            current[title].rows.append(row)
    return [section for section in sections.values() if section.rows]


def _has_orders(section: Section) -> bool:
    kinds = {row.cells[0] for row in section.rows if row.cells}
    return section.header.cells[:1] == ["DataDiscriminator"] and bool(kinds & {"Order", "Trade"})


def _with_english_names(section: Section) -> Section:
    names, cells = list(section.header.cells), section.rows[0].cells
    if {"symbol", "class", "currency", *_FROM_QUANTITY} <= set(map(_HEADERS.role, names)) or len(names) < 10:
        return section
    currency = next((at for at, cell in enumerate(cells) if cell in CURRENCY_CODES), 2)
    symbol = currency + 1 + bool(re.fullmatch(r"D?U[\d*]{5,}", "".join(cells[currency + 1 : currency + 2])))
    quantity = next((at for at in range(symbol + 1, len(cells)) if is_number(cells[at])), len(names))
    places = {"asset class": currency - 1, "currency": currency, "symbol": symbol}
    for name, at in (places | {name: quantity + step for name, step in _FROM_QUANTITY.items()}).items():
        if at < len(names) and _HEADERS.role(name) not in map(_HEADERS.role, names):
            names[at] = name
    return Section(section.title, Line(section.header.number, names), section.rows)


def _forex_balances(sections: list[Section]) -> Iterator[Balance]:
    """Such a row has the base currency, the currency that is held, and its quantity. Its value comes later."""
    for section in sections:
        names = [_HEADERS.role(name) for name in section.header.cells]
        for number, cells in section.rows:
            codes = [at for at, cell in enumerate(cells[:3]) if cell in CURRENCY_CODES]
            amount = "".join(cells[codes[-1] + 1 :][:1]) if codes else ""
            is_titled = section.title == "Forex Balances"
            is_alike = codes == [1, 2] and names[0] in ("class", "") and 8 <= len(names) <= 11
            if is_number(amount) and (is_titled or is_alike):
                yield Balance(number, "", cells[codes[-1]], amount)


def _ending_cash(sections: list[Section]) -> list[Balance]:
    """A cash report lists each currency, and their sum in the base currency. With one currency it has only the sum."""
    rows = [row for each in sections for row in each.rows if len(row.cells) > 2 and is_number(row.cells[2])]
    ending = [row for row in rows if _ENDING_CASH.fullmatch(plain(row.cells[0]))]
    each = [Balance(number, "", cells[1], cells[2]) for number, cells in ending if cells[1] in CURRENCY_CODES]
    return each or [Balance(number, "", _base_currency(sections), cells[2]) for number, cells in ending[:1]]


def _cash_in_net_value(sections: list[Section]) -> Iterator[Balance]:
    """The net asset value has a row for each class: prior total, long, short, total and change."""
    rows = (row for each in sections if len(each.header.cells) == 6 for row in each.rows if len(row.cells) > 5)
    for number, cells in rows:
        if class_of(cells[0]) == "cash" and all(map(is_number, cells[1:6])):
            yield Balance(number, "", _base_currency(sections), cells[4])
            return


def _base_currency(sections: list[Section]) -> str:
    """It is the only currency among the fields of the account's information."""
    values = (row.cells[1] for each in sections if len(each.header.cells) == 2 for row in each.rows if row.cells[1:])
    return next((value for value in values if value in CURRENCY_CODES), "")


def _flex_cash(sections: list[Section]) -> list[Balance]:
    def records(titles: tuple[str, ...]) -> Iterator[tuple[int, str, dict[str, str]]]:
        for section in (each for each in sections if each.title in titles):
            for number, cells in section.rows:
                fields = dict(zip(map(plain, section.header.cells), cells, strict=False))
                fields.setdefault("currency", fields.get("currencyprimary", ""))
                yield number, fields.get("accountid") or fields.get("clientaccountid", ""), fields

    # A query that is broken out by day repeats each balance, and the last one stands.
    found = {
        (account, fields["fxcurrency"]): Balance(number, account, fields["fxcurrency"], fields["quantity"])
        for number, account, fields in records(_CURRENCIES)
        if {"fxcurrency", "quantity"} <= fields.keys() and plain(fields.get("levelofdetail", "")) != "lot"
    }
    found |= {
        (account, fields["currency"]): Balance(number, account, fields["currency"], fields["endingcash"])
        for number, account, fields in records(_CASH_REPORT)
        if "endingcash" in fields
    }
    bases = {account: fields["currency"] for _, account, fields in records(_ACCOUNTS)}
    itemised = {account for account, currency in found if currency != "BASE_SUMMARY"}
    return [
        each if each.currency != "BASE_SUMMARY" else each._replace(currency=bases.get(each.account, ""))
        for each in found.values()
        if each.currency != "BASE_SUMMARY" or each.account not in itemised
    ]
