"""Converts between Arrow and numpy directly through the buffers.

pyarrow's own conversions import pandas, which takes longer than reading most files.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from streamrisk.model.arrays import BoolArray, IntArray

Column: TypeAlias = Any  # a pyarrow.Array, which has no type stubs


def values(column: Column, dtype: DTypeLike) -> NDArray[Any]:
    """A read-only view of a fixed-width column. The value at a null is arbitrary."""
    if not len(column):
        return np.empty(0, dtype)
    return np.frombuffer(column.buffers()[1], dtype, column.offset + len(column))[column.offset :]


def present(column: Column) -> BoolArray:
    return _bits(column, 0) if column.null_count else np.ones(len(column), np.bool_)


def truths(column: Column) -> BoolArray:
    """A boolean column, with null as false."""
    return _bits(column, 1) & present(column) if len(column) else np.empty(0, np.bool_)


def _bits(column: Column, buffer: int) -> BoolArray:
    bits = np.unpackbits(np.frombuffer(column.buffers()[buffer], np.uint8), bitorder="little")
    return bits[column.offset : column.offset + len(column)].view(np.bool_)


def characters(column: Column) -> tuple[NDArray[np.int32], bytes]:
    """Returns the start offset of each cell of a text column, with one more for the end, and the column's bytes."""
    if not len(column):
        return np.zeros(1, np.int32), b""
    _, offsets, data = column.buffers()
    starts = np.frombuffer(offsets, np.int32, column.offset + len(column) + 1)[column.offset :]
    return starts - starts[0], data[int(starts[0]) : int(starts[-1])].to_pybytes() if data else b""


def from_characters(starts: NDArray[np.int32], data: bytes) -> Column:
    return pa.Array.from_buffers(pa.string(), len(starts) - 1, [None, pa.py_buffer(starts), pa.py_buffer(data)])


def from_texts(texts: Sequence[str]) -> Column:
    encoded = [text.encode("utf-8", "replace") for text in texts]
    return from_characters(np.cumsum([0, *map(len, encoded)], dtype=np.int32), b"".join(encoded))


def take(column: Column, rows: IntArray) -> Column:
    indices = np.ascontiguousarray(rows, np.int64)
    return column.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(indices)]))


def distinct(column: Column) -> tuple[list[str], NDArray[np.int32]]:
    """The distinct cells as text, and each row's index among them. A null is empty text."""
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    texts = texts_of(encoded.dictionary)
    codes = values(encoded.indices.cast(pa.int32()), np.int32)
    if encoded.null_count:
        return [*texts, ""], np.where(present(encoded), codes, np.int32(len(texts)))
    return texts, codes


def texts_of(column: Column) -> list[str]:
    """Cells as a person would type them: a whole number has no point, and a null is empty."""
    if pa.types.is_floating(column.type):
        return [number_text(number) for number in column.to_pylist()]
    try:
        cells = column.cast(pa.string()).to_pylist()
    except (pa.ArrowException, UnicodeDecodeError):
        cells = [None] * len(column)
    return [cell or "" for cell in cells]


def as_text(column: Column) -> Column:
    plain = pa.types.is_string(column.type) or pa.types.is_large_string(column.type) or pa.types.is_integer(column.type)
    return column.cast(pa.string()) if plain else from_texts(texts_of(column))


def number_text(number: float | None) -> str:
    if number is None or number != number:
        return ""
    return f"{number:.0f}" if abs(number) < 1e19 and number == int(number) else repr(number)
