"""The instruments file."""

import re
from collections.abc import Mapping
from itertools import islice
from typing import Any

from streamrisk.files.cells.numbers import is_gap, parse_number
from streamrisk.files.cells.vocabulary import INSTRUMENT_COLUMNS, plain
from streamrisk.files.config.convert import convert
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.grids.grid import Grid
from streamrisk.files.symbols import match_symbols
from streamrisk.files.table import Table, TableRow, find_table, table_grids
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.instruments import Instrument, column_key, major_unit
from streamrisk.model.size_limits import MAX_ATTRIBUTES, MAX_NAME
from streamrisk.risk.instruments.registry import KINDS

_NUMBERS = ("multiplier", "beta", "strike", "volatility", "rate", "dividend_yield", "coupon", "face", "dv01")
_SYMBOLS = ("symbol", "proxy", "underlying", "volatility_symbol", "yield_symbol", "calendar")
_CHOICES = {
    "type": {str(name): kind.aliases for name, kind in KINDS.items()},
    "right": {"call": "c calloption", "put": "p putoption"},
    "model": {"black-scholes": "bs bsm blackscholesmerton", "black-76": "black b76"},
    "shock": {"relative": "rel", "absolute": "abs"},
    "quote": {"percent": "pct percentage"},
    "exercise": {"european": "e euro", "american": "a amer"},
    "settlement": {"cash": "c", "physical": "p delivery deliverable"},
    "curve_type": {"zero": "zerorates spot", "par": "paryield paryields"},
    "frequency": {
        "1": "annual annually yearly",
        "2": "semiannual semiannually halfyearly",
        "4": "quarterly",
        "12": "monthly",
    },
}
_TERMS = ("underlying", "right", "strike", "expiry", "coupon", "exercise", "settlement", "model")
_TENOR = re.compile(r"(\d[\d.,]*)([ym]?)\s*[:=]\s*([^\s;|,]+)[\s;|,]*", re.IGNORECASE)


def read_instruments(
    source: Tabular, options: FileOptions, described: Mapping[str, Instrument] = {}
) -> tuple[Instrument, ...]:
    """`described` are the instruments as the positions file gives them. They fill the cells that a row leaves empty."""
    return instruments_in(table_grids(source, options, "instruments"), options, described)[1]


def instruments_in(
    grids: list[Grid], options: FileOptions, described: Mapping[str, Instrument] = {}
) -> tuple[Table, tuple[Instrument, ...]]:
    others = [key for key in INSTRUMENT_COLUMNS if key != "symbol"]
    try:
        table = find_table(grids, options, INSTRUMENT_COLUMNS, [("symbol",), others])
    except InputError:
        table = find_table(grids, options, INSTRUMENT_COLUMNS, [("symbol",)])
    table.refuse_misspelt(INSTRUMENT_COLUMNS)
    table.drop_remarks()
    instruments: dict[str, Instrument] = {}
    spellings = match_symbols((row.text("symbol") for row in table.rows), described)
    further = _further_columns(table)
    for row in table.rows:
        try:
            symbol = row.text("symbol")
            fields = _completed(_fields(row), described.get(spellings.get(symbol, symbol)))
            instrument = convert(
                {**fields, "place": row.place, "attributes": _attributes(row, further)}, Instrument, lambda _: ""
            )
            KINDS[instrument.type].validate(instrument)
        except InputError as error:
            raise InputError(error.message, error.place or row.place, key=error.key) from None
        if (earlier := instruments.setdefault(instrument.symbol, instrument)) is not instrument:
            raise InputError(f'"{instrument.symbol}" is also at {earlier.place}. Keep one of the rows.', row.place)
    return table, tuple(instruments.values())


def _further_columns(table: Table) -> dict[str, int]:
    """The index of each column that is no term. One that cannot be told from another is left out."""
    keys = [column_key(header)[:MAX_NAME] for header in table.headers]
    taken = {"", *INSTRUMENT_COLUMNS}
    free = (at for at, key in enumerate(keys) if at not in table.columns.values() and key not in taken)
    return {keys[at]: at for at in islice((at for at in free if keys.count(keys[at]) == 1), MAX_ATTRIBUTES)}


def _attributes(row: TableRow, columns: Mapping[str, int]) -> dict[str, str]:
    cells = {key: _one_line(row.cells[at]) for key, at in sorted(columns.items()) if at < len(row.cells)}
    return {key: cell for key, cell in cells.items() if cell == "NA" or not is_gap(cell)}


def _one_line(cell: str) -> str:
    """A column of remarks may hold anything, and must not make the file unreadable."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", cell).split())[:MAX_NAME]


def currency_code(cell: str) -> str:
    """Normalises a currency to upper case, except for a minor unit such as GBp, which differs from GBP only by case."""
    code = {"$": "USD", "€": "EUR", "£": "GBP", "pence": "GBp"}.get(cell, cell)
    if is_gap(code):
        return ""
    if not re.fullmatch(r"[A-Za-z0-9]{2,10}", code):
        raise InputError(f'currency "{cell}" is not a code. Write it like "USD", or "GBp" for pence.', key="currency")
    return code if major_unit(code)[1] != 1 else code.upper()


def _fields(row: TableRow) -> dict[str, Any]:
    if not row.text("symbol"):
        raise InputError("The symbol is missing. Add it, or remove the row.")
    fields: dict[str, Any] = {key: row.number(key) for key in _NUMBERS}
    fields |= {
        key: row.text(key) for key in _SYMBOLS if row.text(key) == "NA" or key == "symbol" or not is_gap(row.text(key))
    }
    for key, choices in _CHOICES.items():
        if not is_gap(cell := row.text(key)):
            fields[key] = next((choice for choice, words in choices.items() if plain(cell) in words.split()), cell)
    if row.text("frequency")[:1].isdigit():
        fields["frequency"] = row.number("frequency")
    if "american" in plain(row.text("type")):
        fields.setdefault("exercise", "american")
    if plain(row.text("type")) == "bondfuture" and fields["dv01"] is None:
        raise InputError("A bond future needs its dv01: the gain of one contract if rates fall a basis point.")
    right = plain(row.text("type")).removesuffix("option")
    if right in ("call", "put") and plain(fields.setdefault("right", right)) != right:
        raise InputError(f'The type is "{right}", but the right is "{fields["right"]}". Make them agree.')
    fields |= {"currency": currency_code(row.text("currency")), "expiry": row.date("expiry")}
    fields |= {key: _curve(row, key) for key in ("curve", "foreign_curve")}
    return {key: value for key, value in fields.items() if value is not None}


def _completed(fields: dict[str, Any], described: Instrument | None) -> dict[str, Any]:
    """Adds the type, and what the positions file says. A row that gives an expiry is taken to give all the terms."""
    # A row with a strike or a coupon implies its type, so it must not default to a share.
    kind = fields.get("type") or next((name for name, each in KINDS.items() if each.implied_by in fields), None)
    if described is None:
        return {"type": kind or "share", **fields}
    has_yield = bool(fields.keys() & {"yield_symbol", "curve"})
    kind = kind or ("share" if described.type == "bond" and not has_yield else described.type)
    terms = {}
    if kind == described.type and "expiry" not in fields:
        terms = {key: getattr(described, key) for key in _TERMS if getattr(described, key)}
    # The file's multiplier may only undo a price in per cent or in pence, which a row can say in its own way.
    if described.multiplier == 0.01 and (kind == "bond" or major_unit(fields["currency"])[1] != 1):
        terms["multiplier"] = 1 / fields.get("face", 100) if kind == "bond" else 1.0
    elif kind != "fx":
        terms["multiplier"] = described.multiplier
    return {"type": kind, **terms, **fields}


def _curve(row: TableRow, key: str) -> list[tuple[float, str]] | None:
    cell = row.text(key)
    if is_gap(cell):
        return None
    points = [
        (parse_number(years.replace(",", "."), "."), unit, symbol) for years, unit, symbol in _TENOR.findall(cell)
    ]
    if _TENOR.sub("", cell) or any(years is None for years, _, _ in points):
        raise InputError(f'{key} "{cell}" cannot be read. Write years:symbol pairs, like "1:USD1Y 5:USD5Y".')
    return [((years or 0) / (12 if unit.lower() == "m" else 1), symbol) for years, unit, symbol in points]
