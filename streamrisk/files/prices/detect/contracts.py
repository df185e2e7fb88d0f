"""Tables with a row for each contract, such as option chains."""

import re

from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.prices.detect.header import Field, Header
from streamrisk.model.errors import InputError
from streamrisk.model.option_symbols import option_terms

# The names of the columns that distinguish contracts on one symbol: expiry, strike and right.
_EXPIRY = re.compile(r"mmy|contractmonth|deliverymonth|strip|xprydt|exdate|(option)?exp(iry|iration|ire)?(date|dt)?")
_STRIKE = re.compile(r"(option)?strike(price|pr)?|strkpx|strkpric")
_RIGHT = re.compile(r"optiontype?|optntp|putcall|callput|right|contracttype|cp(flag)?")


def is_expiry(field: Field) -> bool:
    return bool(_EXPIRY.fullmatch(plain(field.name)))


def option_symbols(header: Header, place: str) -> list[Field]:
    """The column whose cells are options' own symbols. The column named "symbol" may then hold their underlying."""
    found = [field for field in header.fields[:200] if field.mostly(option_terms)]
    names = [re.sub(r"^(calls?|puts?|c|p)(?=bid)|\d+$", "", plain(name)) for name in header.names]
    if any(map(_STRIKE.fullmatch, names)) and names.count("bid") > 1:
        message = (
            "This option chain has calls and puts side by side, which is not supported. Give a row for each option."
        )
        raise InputError(message, place)
    return found[:1]


def term_columns(header: Header, free: list[Field], key: list[Field]) -> tuple[int, ...]:
    """The columns that distinguish a symbol's contracts.

    Empty unless a symbol has several contracts at one time, because a series that rolls from one contract to the next
    is a single series.
    """
    named = [[field for field in free if name.fullmatch(plain(field.name))] for name in (_EXPIRY, _STRIKE, _RIGHT)]
    named[2] += [field for field in free if field.mostly(lambda cell: cell.lower() in ("call", "put", "c", "p"))]
    terms = [field for fields in (named if named[1] else named[:1]) for field in fields[:1]]

    def count(fields: list[Field]) -> int:
        return len({tuple(cell for each in fields for cell in row.cells[each.index :][:1]) for row in header.sample})

    return tuple(field.index for field in terms) if count([*key, *terms]) > count(key) else ()
