"""A slice is the part of a book whose instruments have given values in columns of the instruments file."""

import unicodedata
from collections.abc import Mapping
from typing import get_args

from streamrisk.model.books import check_name
from streamrisk.model.errors import did_you_mean, require
from streamrisk.model.instruments import InstrumentType, column_key

# As the settings give it: by column, one value or several.
WrittenSlice = Mapping[str, str | tuple[str, ...]]
# The same in one spelling and order, so that equal slices compare equal. It is empty for a whole book.
SliceSelection = tuple[tuple[str, tuple[str, ...]], ...]


def value_key(value: str) -> str:
    """Values are compared without regard to case, spacing or the way in which an accent is encoded."""
    return " ".join(unicodedata.normalize("NFKC", value).split()).casefold()


def _each(values: str | tuple[str, ...]) -> tuple[str, ...]:
    return (values,) if isinstance(values, str) else tuple(values)


def selection_of(written: WrittenSlice) -> SliceSelection:
    pairs = ((column_key(name), tuple(sorted({*map(value_key, _each(values))}))) for name, values in written.items())
    return tuple(sorted(pairs))


def slice_text(written: WrittenSlice) -> str:
    """Such as "currency=EUR,sector=banks|insurers"."""
    parts = (f"{column_key(name)}={'|'.join(sorted(_each(values)))}" for name, values in written.items())
    return ",".join(sorted(parts))


def check_slice(written: WrittenSlice) -> None:
    selection = selection_of(written)
    require(len(dict(selection)) == len(written), "slice", "names one column twice. Give its values as one list.")
    for column, values in selection:
        is_whole = bool(column and values and all(values))
        require(is_whole, "slice", 'needs a column and a value. Write it like { sector = "energy" }.')
        for name in (column, *values):
            check_name(name, "slice")
        for value in values if column == "type" else ():
            hint = (
                did_you_mean(value, get_args(InstrumentType)) or f" Choose among {', '.join(get_args(InstrumentType))}."
            )
            require(value in get_args(InstrumentType), "slice", f'has the type "{value}", which is none.{hint}')


def with_new_name(written: WrittenSlice, old: str, new: str) -> dict[str, str | tuple[str, ...]]:
    """A slice that names a symbol also takes in its new name."""
    return {
        name: (*_each(values), new)
        if column_key(name) in ("symbol", "underlying") and value_key(old) in map(value_key, _each(values))
        else values
        for name, values in written.items()
    }
