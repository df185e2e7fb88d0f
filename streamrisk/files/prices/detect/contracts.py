"""Tables with a row for each contract, such as option chains."""

import re
from dataclasses import replace

from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.prices.detect.header import PRICED, Field, Header
from streamrisk.files.prices.detect.series import PriceSeries
from streamrisk.model.errors import InputError
from streamrisk.model.option_symbols import option_terms

# The names of the columns that distinguish contracts on one symbol: expiry, strike and right.
_EXPIRY = re.compile(r"mmy|contractmonth|deliverymonth|strip|xprydt|exdate|(option)?exp(iry|iration|ire)?(date|dt)?")
_STRIKE = re.compile(r"(option)?strike(price|pr)?|strkpx|strkpric")
_RIGHT = re.compile(r"optiontype?|optntp|putcall|callput|right|contracttype|cp(flag)?")
_ROOTS = ("root", "optionroot", "underlyingsymbol", "underlying", "actsymbol")
_ONE_SIDES_BID = re.compile(r"(calls?|puts?|c|p)?bid(px|price|\d)?")


def is_expiry(field: Field) -> bool:
    return bool(_EXPIRY.fullmatch(plain(field.name)))


def option_symbols(header: Header, place: str) -> list[Field]:
    """The column whose cells are options' own symbols. The column named "symbol" may then hold their underlying."""
    found = [field for field in header.fields[:200] if field.mostly(option_terms)]
    names = [plain(name) for name in header.names]
    if _has_strikes(header) and sum(map(bool, map(_ONE_SIDES_BID.fullmatch, names))) > 1:
        message = (
            "This option chain has calls and puts side by side, which is not supported. Give a row for each option."
        )
        raise InputError(message, place)
    roots = [header.fields[names.index(name)] for name in _ROOTS if name in names]
    return (found or (roots if _has_strikes(header) and not header.ranked("symbol") else []))[:1]


def _has_strikes(header: Header) -> bool:
    return any(_STRIKE.fullmatch(plain(name)) for name in header.names)


def options_own_prices(header: Header, free: list[Field], series: PriceSeries) -> PriceSeries:
    """In a chain, an adjusted close is the underlying's, and an option that has not traded has only its quote."""
    best = {field.role: field.index for role in PRICED for field in header.ranked(role)[:1] if field in free}
    if not _has_strikes(header) or not {"bid", "ask"} <= best.keys():
        return series
    price = best.get("close", best.get("last")) if series.price == best.get("adjusted") else series.price
    return replace(series, price=price, quote=(best["bid"], best["ask"]), unadjusted=None)


def term_columns(header: Header, free: list[Field], key: list[Field]) -> tuple[int, ...]:
    """The columns that distinguish a symbol's contracts.

    Empty unless a symbol has several strikes, or several contracts at one time. A series that rolls from one future
    to the next is a single series.
    """
    named = [[field for field in free if name.fullmatch(plain(field.name))] for name in (_EXPIRY, _STRIKE, _RIGHT)]
    named[2] += [field for field in free if field.mostly(lambda cell: cell.lower() in ("call", "put", "c", "p"))]
    terms = [field for fields in (named if named[1] else named[:1]) for field in fields[:1]]

    def count(fields: list[Field]) -> int:
        return len({tuple(cell for each in fields for cell in row.cells[each.index :][:1]) for row in header.sample})

    return (
        tuple(field.index for field in terms) if count([*key, *terms]) > count(key) or count(named[1][:1]) > 1 else ()
    )
