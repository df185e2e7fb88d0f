"""What one row of a positions file says about the thing that it holds."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from streamrisk.files.cells.numbers import is_gap, is_number, parse_number, price_in_32nds
from streamrisk.files.cells.vocabulary import CURRENCY, CURRENCY_CODES, DETAIL_COLUMNS, Vocabulary, plain
from streamrisk.files.holdings.classes import AssetClass, class_of, is_named_for_cash
from streamrisk.files.holdings.instruments import currency_code
from streamrisk.files.table import Table, TableRow
from streamrisk.model.errors import InputError
from streamrisk.model.instruments import major_unit
from streamrisk.model.option_symbols import OptionTerms, option_terms
from streamrisk.risk.instruments.currencies import CURRENCY_PAIR

# TWS follows its description of an option with the OCC's symbol and the multiplier.
_BRACKETED = re.compile(r".*\[(.+?)(?: (\d+))?\]")
_MONEY_FUND = re.compile(r"[A-Z]{3}XX|.*\*\*")
_RIGHTS: dict[str, Any] = {"c": "call", "call": "call", "p": "put", "put": "put"}
_SIGNS = {"€": "EUR", "£": "GBP", "$": "USD"}
_DOLLARS = ("USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN", "TWD", "CLP", "COP", "ARS", "BRL")
_MONEY = re.compile(rf"[€£]|\b(?:{'|'.join(CURRENCY_CODES)})\b")
_PENCE = re.compile(r"(?i:.*\bpence\b.*)|.*\(p\).*")
_BOND_NAME = re.compile(r"\d ?%|\b(treas\w*|bills?|cd)\b", re.IGNORECASE)
_FACE = re.compile("par|face|nominal|principal")


@dataclass
class FileHolding:
    """`price` and `value` are the file's. `multiplier` is None until it is known."""

    row: TableRow
    symbol: str
    kind: AssetClass
    currency: str
    quantity: float | None
    price: float | None
    value: float | None
    multiplier: float | None
    option: OptionTerms | None = None
    terms: dict[str, Any] = field(default_factory=dict)  # a bond's coupon and maturity, or a future's expiry
    currency_is_guessed: bool = False
    rate: float = 1.0  # turns quantity × price × multiplier into the currency of `value`
    is_rate_implied: bool = False  # whether `rate` is only what is left over, since the file gives no exchange rate

    @property
    def is_on_a_future(self) -> bool:
        label = plain(self.row.text("class"))
        return self.option is not None and (label == "fop" or "future" in label or self.option.root.startswith("/"))

    @property
    def value_currency(self) -> str:
        """Empty if `value` is in the file's own base currency, which it does not name."""
        named = _MONEY.search(self.row.table.header("value") + self.row.text("value"))
        stated = _SIGNS.get(named[0], named[0]) if named else currency_code(self.row.text("report_currency"))
        currency, unit = major_unit(self.currency)
        return stated or (self.currency if self.rate == 1 else currency if self.rate == unit else "")


def find_details(table: Table) -> None:
    """Adds the optional columns to a table of holdings or trades, some of them by their content."""
    table.also_find(DETAIL_COLUMNS)
    columns, names = table.columns, [plain(name) for name in table.headers]
    for index in (index for index, name in enumerate(names) if name in ("type", "typ", "kind", "category")):
        words = set(table.cells(index))
        if words and {plain(word) for word in words} & _RIGHTS.keys():
            columns.setdefault("right", index)
        # At Fidelity the type is that of the account: Cash, Margin or Short.
        if set(map(class_of, words)) - {"", "cash"}:
            columns.setdefault("class", index)
    # DEGIRO gives each price's currency in a column without a name.
    after = columns.get("price", len(names)) + 1
    if names[after : after + 1] == [""] and set(table.cells(after)) <= set(CURRENCY_CODES):
        columns.setdefault("currency", after)
    # A fund gives the market's currency, and beside it the one that it reports in.
    for index in Vocabulary({"currency": CURRENCY}).ranked(table.headers, "currency")[1:2]:
        if names[index] in ("currency", "wahrung", "devise") and len(set(table.cells(index))) == 1:
            columns["report_currency"] = index


def describe(row: TableRow, heading: AssetClass, base: str) -> FileHolding:
    """`heading` is the class that heads the row's section."""
    symbol, kind = row.text("symbol"), class_of(row.text("class"))
    holding = FileHolding(
        row,
        symbol,
        kind or (heading if heading in ("future", "bond") else ""),
        currency_code(row.text("currency")),
        row.figure("quantity"),
        _price(row),
        market_value(row),
        row.number("multiplier") or None,
    )
    if _is_cash(holding, heading):
        return _as_cash(holding, base)
    holding.kind = "" if kind == "cash" else holding.kind
    if holding.currency in ("", "GBP") and (_PENCE.fullmatch(row.table.header("price")) or _in_pence(row)):
        holding.currency, holding.currency_is_guessed = "GBp", True
    if not holding.currency and (sign := re.search(r"(?<![A-Z])[$€£]", row.text("price") + row.table.header("price"))):
        holding.currency = "" if sign[0] == "$" and base in _DOLLARS else _SIGNS[sign[0]]
        holding.currency_is_guessed = True
    if not _describe_option(holding):
        _describe_other_contract(holding)
    if holding.kind in ("future", "bond"):
        holding.price = price_in_32nds(row.text("price")) or holding.price
    return holding


def market_value(row: TableRow) -> float | None:
    value = row.figure("value")
    return value and value * (1000 if re.search(r"\(.?'?000s?\)|thousands", row.table.header("value")) else 1)


def has_face_quantity(holding: FileHolding) -> bool:
    return bool(_FACE.match(plain(holding.row.table.header("quantity"))))


def is_nameless(symbol: str) -> bool:
    return not symbol.strip("-\u2013\u2014 ") or symbol.upper() == "N/A"


def _price(row: TableRow) -> float | None:
    price, bid, ask = (row.figure(key) for key in ("price", "bid", "ask"))
    return _in_pence(row) or (abs(bid) + abs(ask)) / 2 if price is None and bid is not None and ask else price


def _in_pence(row: TableRow) -> float | None:
    cell = row.text("price")
    return parse_number(cell[:-1], row.table.decimal) if cell.endswith("p") and is_number(cell[:-1]) else None


def _is_cash(holding: FileHolding, heading: AssetClass) -> bool:
    row, symbol, price = holding.row, holding.symbol, holding.price
    is_code = bool(re.fullmatch("[A-Z]{3}", symbol))
    if is_code and symbol == holding.currency and (holding.kind != "share" or price in (None, 1)):
        return True
    if (pair := CURRENCY_PAIR.fullmatch(symbol)) and set(pair.groups()) <= set(CURRENCY_CODES):
        return False
    names = [symbol, row.text("description")]
    # CASH is also a ticker, and so a name counts only for a row that has no other price than 1.
    is_unpriced = price == 1 or holding.quantity is None or is_number(names[1])
    if holding.kind == "cash":
        # A fund of bills, such as SGOV, may be classed as cash, but has a price of its own. A fund quotes cash at 100.
        is_at_par = price in (None, 1, 100) or is_nameless(symbol) or "weight" in row.table.columns
        is_currency = symbol in CURRENCY_CODES or (is_code and price is None and plain(row.text("class")) != "currency")
        return (holding.value is not None and is_at_par) or is_currency or price == 1 or is_named_for_cash(symbol)
    if heading == "cash" and (is_unpriced or (price is None and symbol in CURRENCY_CODES)):
        return holding.value is not None or holding.quantity is not None
    is_named = any(map(is_named_for_cash, names)) or bool(_MONEY_FUND.fullmatch(symbol))
    is_named |= is_nameless(symbol) and price == 1
    has_details = "price" in row.table.columns
    return is_named and is_unpriced and has_details and (holding.value is not None or price == 1)


def _as_cash(holding: FileHolding, base: str) -> FileHolding:
    """The quantity becomes the amount of the currency."""
    row, quantity, value = holding.row, holding.quantity, holding.value
    if is_number(row.text("description")):
        # Fidelity leaves out the description of cash, which moves every later cell one to the left.
        shifted = TableRow(row.table, row.line, ["", *row.cells])
        quantity, value = shifted.figure("quantity"), shifted.figure("value")
    is_code = bool(re.fullmatch("[A-Z]{3}", holding.symbol)) and (holding.symbol in CURRENCY_CODES or value is None)
    named = [code for code in re.findall(r"(?<![A-Z])[A-Z]{3}(?![A-Z])", holding.symbol) if code in CURRENCY_CODES]
    currency = holding.symbol if is_code else holding.currency or "".join(named[:1])
    if not currency and "$" in row.text("value") + row.table.header("value") and base not in _DOLLARS:
        currency = "USD"
    cash = FileHolding(row, currency or base, "cash", currency or base, value, 1.0, value, 1.0)
    is_converted = cash.value_currency != cash.currency or (cash.currency != base and "weight" in row.table.columns)
    if quantity is not None and (value is None or is_code or is_converted or holding.price == 1):
        cash.quantity, cash.rate = quantity, value / quantity if value and quantity else 1.0
    elif value is not None and is_converted and (rate := row.figure("fx_rate")):
        cash.quantity, cash.rate = value * rate, 1 / rate
    return cash


def _describe_option(holding: FileHolding) -> bool:
    """An option keeps its symbol if that is its own. If it is listed under its underlying, it gets the OCC's."""
    row = holding.row
    if (bracketed := _BRACKETED.fullmatch(holding.symbol)) and option_terms(bracketed[1]):
        holding.symbol = bracketed[1]
        holding.multiplier = holding.multiplier or (float(bracketed[2]) if bracketed[2] else None)
    own = option_terms(holding.symbol)
    terms = own or option_terms(row.text("contract")) or option_terms(row.text("description"))
    right, strike = _RIGHTS.get(plain(row.text("right"))), row.figure("strike")
    if not terms and right and strike and strike > 0 and (expiry := row.date("expiry")):
        terms = OptionTerms(row.text("underlying") or holding.symbol, expiry, right, strike)
    if not terms:
        return False
    if not own and (is_nameless(holding.symbol) or holding.symbol in (terms.root, _underlying(row), _root(terms))):
        holding.symbol = terms.occ_symbol
    holding.kind, holding.option = "option", terms._replace(root=_underlying(row) or _root(terms))
    holding.price = None if holding.price is None else abs(holding.price)
    return True


def _underlying(row: TableRow) -> str:
    cell = row.text("underlying")
    return "" if is_nameless(cell) or is_number(cell) else cell


def _root(terms: OptionTerms) -> str:
    """Weekly and evening options on an index have roots of their own."""
    return {"SPXW": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"}.get(terms.root, terms.root)


def _describe_other_contract(holding: FileHolding) -> None:
    row, expiry = holding.row, _optional_date(holding.row)
    coupon = row.figure("coupon")
    if not holding.kind and re.fullmatch(r"/[A-Z\d]{2,8}(:\w+)?", holding.symbol):
        holding.kind = "future"
    elif not holding.kind and expiry and coupon is not None:
        holding.kind = "bond"
    elif not holding.kind and not holding.symbol.isalpha() and _BOND_NAME.search(row.text("description")):
        holding.kind = "bond" if is_nameless(holding.symbol) or len(holding.symbol) in (9, 12) else ""
    if expiry and holding.kind in ("future", "bond"):
        holding.terms["expiry"] = expiry
    if holding.kind == "bond" and coupon is not None and 0 <= coupon < 100:
        holding.terms["coupon"] = coupon / (100 if _has_coupons_in_percent(row.table) else 1)
    if holding.kind == "bond" and is_nameless(holding.symbol) and not is_gap(row.text("identifier")):
        holding.symbol = row.text("identifier")


def _optional_date(row: TableRow) -> date | None:
    with suppress(InputError):
        return row.date("expiry")
    return None


def _has_coupons_in_percent(table: Table) -> bool:
    rows = table.rows[:50]
    return "%" in table.header("coupon") or any(
        "%" in r.text("coupon") or (r.figure("coupon") or 0) > 0.25 for r in rows
    )
