"""The value that an instrument has in a column of the instruments file, and the instruments that a slice selects."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import BoolArray
from streamrisk.model.errors import did_you_mean
from streamrisk.model.instruments import Instrument, column_key, major_unit
from streamrisk.model.slices import SliceSelection, value_key
from streamrisk.risk.instruments.currencies import CURRENCY_PAIR
from streamrisk.risk.instruments.reference_data import ReferenceData

# The columns that have a meaning of their own. An empty cell there says that the term does not apply.
TERMS = frozenset(Instrument.__struct_fields__) - {"place", "attributes", "curve", "foreign_curve"}


class SliceMask(NamedTuple):
    """By instrument."""

    members: BoolArray
    unclassified: BoolArray  # those that may be members, but have no value in a column


def _currencies(reference: ReferenceData, symbol: str) -> list[str]:
    """An FX pair, or a contract on one, is a position in each of the pair's currencies that is not the base."""
    row = reference[symbol]
    pair = reference[row.underlying] if reference.kind(symbol).has_underlying else row
    named = CURRENCY_PAIR.fullmatch(row.underlying) if row.type == "fx-forward" else None
    both = (pair.underlying, pair.currency) if pair.type == "fx" else named.groups() if named else ()
    return [code for code in both if code != reference.base] or [major_unit(row.currency)[0]]


def value_in(reference: ReferenceData, symbol: str, column: str) -> str | None:
    """It is empty where the column does not apply, and None where a value is missing.

    An option without a value has its underlying's, and cash needs none. Whatever has no underlying is its own.
    """
    row = reference[symbol]
    if column == "currency":
        return _currencies(reference, symbol)[0]
    if column == "underlying":
        return row.underlying if row.underlying and row.type != "fx" else symbol
    if column in TERMS:
        term = getattr(row, column)
        return "" if term is None else f"{term:.15g}" if isinstance(term, float) else str(term)
    if own := next((value for name, value in row.attributes.items() if column_key(name) == column), "").strip():
        return own
    if reference.kind(symbol).has_underlying:
        return value_in(reference, row.underlying, column)
    return "" if row.type == "cash" else None


class _Column(dict[str, str | None]):
    """The `value_key` of each symbol that has been asked for. `known` are those of the listed and quoted symbols."""

    def __init__(self, reference: ReferenceData, column: str) -> None:
        self._reference, self._column = reference, column
        self.known = {value for symbol in (*reference.listed, *reference.quoted) if (value := self[symbol])}
        # A cross, such as EURGBP in a firm that counts dollars, is in the slices of both its currencies.
        listed = reference.listed if column == "currency" else ()
        self.second = {symbol: value_key(code) for symbol in listed for code in _currencies(reference, symbol)[1:]}
        self.known.update(self.second.values())

    def __missing__(self, symbol: str) -> str | None:
        value = value_in(self._reference, symbol, self._column)
        return self.setdefault(symbol, value and value_key(value))


_column = lru_cache(64)(_Column)


def no_such_column(reference: ReferenceData, column: str) -> str | None:
    """The message if no instrument has a value in this column."""
    if column in TERMS or _column(reference, column).known:
        return None
    known = {*TERMS, *(column_key(name) for row in reference.listed.values() for name in row.attributes)} - {column}
    return f'No instrument has a column "{column}".{did_you_mean(column, known) or " Add it to the instruments file."}'


def selects_nothing(reference: ReferenceData, selection: SliceSelection, held: Sequence[str]) -> str | None:
    """The message if a slice names a column or a value that no listed, quoted or `held` instrument has."""
    for name, wanted in selection:
        if missing := no_such_column(reference, name):
            return missing
        column = _column(reference, name)
        for value in wanted:
            if name != "type" and value not in column.known and all(column[symbol] != value for symbol in held):
                hint = (
                    did_you_mean(value, sorted(column.known)) or " Correct the slice, or list an instrument that has."
                )
                return f'No instrument has the {name} "{value}".{hint}'
    return None


def slice_mask(reference: ReferenceData, selection: SliceSelection, symbols: Sequence[str]) -> SliceMask:
    members, possible = np.ones((2, len(symbols)), bool)
    for name, wanted in selection:
        column = _column(reference, name)
        values = [other if (other := column.second.get(s)) in wanted else column[s] for s in symbols]
        members &= np.array([value in wanted for value in values], bool)
        possible &= np.array([value is None or value in wanted for value in values], bool)
    return SliceMask(members, possible & ~members)
