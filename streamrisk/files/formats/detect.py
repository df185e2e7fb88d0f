"""Detects a source's format from its content, never from its name, and opens it as a grid."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pyarrow as pa

from streamrisk.files.formats.delimited import DelimitedGrid, find_separator
from streamrisk.files.formats.flex_xml import FlexGrid
from streamrisk.files.grids.arrow import Column, from_texts, number_text
from streamrisk.files.grids.grid import BLOCK_CELLS, Block, Grid, ListGrid, TypedGrid
from streamrisk.files.grids.sources import Source, find_sources
from streamrisk.files.grids.text import decode, encoding_of, utf8_lines
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions

if TYPE_CHECKING:
    import pandas as pd

Tabular: TypeAlias = "str | Path | pd.DataFrame | pd.Series[Any]"

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A header such as <TICKER>,<DATE> is not markup.
_MARKUP = re.compile(
    r"\s*<(?:!|\?xml|html|table|head|body|[\w:]+\s+[\w:]+=|\w+>\s*<\w+[^,;\t\n]*(?:</|/>|\n))", re.IGNORECASE
)
_TUPLE = re.compile(r"\('([^']*)', '([^']*)'\)")


def open_grids(
    tables: "Sequence[Tabular]", options: FileOptions, name: str = "DataFrame", besides: Collection[str] = ()
) -> Iterator[list[Grid]]:
    """Yields the grids of each file or DataFrame: one grid, or one for each sheet of a workbook.

    `name` is what messages call a DataFrame. Paths are resolved and standard input is read immediately, but each file
    is opened only when the iterator reaches it.
    """
    sources = find_sources([table for table in tables if isinstance(table, str | Path)], options.max_inflation, besides)
    frames = ([_frame_grid(table, name)] for table in tables if not isinstance(table, str | Path))
    return chain((_source_grids(source, options) for source in sources), frames)


def _source_grids(source: Source, options: FileOptions) -> list[Grid]:
    source.probe()
    start = source.start()
    if start.startswith(_WORKBOOKS):
        from streamrisk.files.formats.workbook import sheets

        grids = sheets(source, options)
    else:
        grids = [_parquet_grid(source) if start.startswith(b"PAR1") else _text_grid(source, start, options)]
    for grid in grids:
        if not isinstance(grid, ListGrid):
            grid.share_read = lambda: source.share_read
    if grids := [grid for grid in map(_unwrapped, grids) if grid.head]:
        return grids
    raise InputError("This file is empty.", source.name)


def _text_grid(source: Source, start: bytes, options: FileOptions) -> Grid:
    encoding = encoding_of(start, options.encoding)
    text = decode(start, encoding)

    def texts() -> Iterator[bytes]:
        return utf8_lines(source.pieces(), encoding)

    if _MARKUP.match(text):
        if "<FlexQueryResponse" in text:
            return FlexGrid(source, encoding)
        message = (
            "This is a web page or XML, and not a table. If it was a download, it failed; or save it as CSV. "
            "The only XML layout that is supported is an Interactive Brokers Flex query."
        )
        raise InputError(message, source.name)
    if text.startswith("%PDF") or len(re.findall(r"[\0-\x08\x0e-\x19]", text[:1000])) > 10 + len(text[:1000]) // 50:
        raise InputError("This is not a table. Give a CSV, Excel, Parquet or JSON file.", source.name)
    if re.match(r'\s*(?:[#/`].*\s*){0,5}(\{\s*["}]|\[\s*[\[{\]])', text[:2000]):
        from streamrisk.files.formats.records import json_grid

        return json_grid(source.name, source.stem, texts)
    separator = options.separator.replace("tab", "\t") or find_separator(text)
    return DelimitedGrid(source.name, source.stem, encoding, texts, separator)


def _unwrapped(grid: Grid) -> Grid:
    """Splits the rows again if each is a single cell, as when Excel opens and saves a CSV from another locale."""
    if grid.header_rows or not grid.head or any(any(row.cells[1:]) for row in grid.head):
        return grid
    separator = find_separator("\n".join(row.cells[0] for row in grid.head))

    def texts() -> Iterator[bytes]:
        lines: list[str] = []
        for row in grid.rows():
            lines += [""] * (row.number - len(lines) - 1) + [grid.separator.join(row.cells).rstrip(grid.separator)]
        yield "\n".join([*lines, ""]).encode()

    return DelimitedGrid(grid.name, grid.stem, f"{grid.form}, whose cells are", texts, separator)


def _parquet_grid(source: Source) -> Grid:
    # `pyarrow.parquet` is slow to import, and only needed here.
    from pyarrow.parquet import ParquetFile

    damaged = InputError("This Parquet file is damaged or cut short. Download or save it again.", source.name)

    def blocks() -> Iterator[Block]:
        try:
            with source.seekable() as file:
                reader, done = ParquetFile(file, buffer_size=1 << 20, pre_buffer=False), 0
                for batch in reader.iter_batches(max(256, BLOCK_CELLS // len(names)), use_threads=False):
                    batch.validate(full=True)
                    lines = np.arange(done + 1, done + 1 + batch.num_rows)
                    done += batch.num_rows
                    source.share_read = done / max(1, done, reader.metadata.num_rows)
                    yield Block([_plain(batch.column(index)) for index in order], lines)
        except (pa.ArrowException, OSError, UnicodeDecodeError):
            raise damaged from None

    try:
        with source.seekable() as file:
            schema = ParquetFile(file).schema_arrow
        # pandas writes its index last, where any other table has it first.
        first = (schema.pandas_metadata or {}).get("index_columns", [])
        order, stored = zip(*sorted(enumerate(schema.names), key=lambda column: column[1] not in first), strict=True)
        names = [re.sub(r"__index_level_\d+__", "", name) for name in stored]
    except (pa.ArrowException, OSError, ValueError):
        raise damaged from None
    # pandas stores a header of two rows as the text of tuples.
    labels = [found.groups() if (found := _TUPLE.fullmatch(name)) else name for name in names]
    return TypedGrid(source.name, source.stem, "Parquet", _header(labels), blocks)


def _frame_grid(table: Any, name: str) -> Grid:
    import pandas as pd

    if isinstance(table, pd.Series):
        table = table.to_frame("price" if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Give a path or a pandas DataFrame, and not {type(table).__name__}.", name)
    index = table.index
    counts_rows = index.names == [None] and pd.api.types.is_integer_dtype(index)
    levels = [] if counts_rows else [level for level, label in enumerate(index.names) if label not in table.columns]
    labels = [*(index.names[level] or "" for level in levels), *table.columns]
    cells = [*(index.get_level_values(level) for level in levels), *(column for _, column in table.items())]
    if not labels:
        raise InputError("This DataFrame has no columns.", name)
    columns = [_frame_column(pd.Series(column)) for column in cells]
    step = max(256, 4 * BLOCK_CELLS // len(columns))

    def blocks() -> Iterator[Block]:
        for first in range(0, len(table), step):
            lines = np.arange(first, min(first + step, len(table))) + 1
            yield Block([column.slice(first, step) for column in columns], lines)

    return TypedGrid(name, name, "DataFrame", _header(labels), blocks)


def _frame_column(cells: "pd.Series[Any]") -> Column:
    import pandas as pd

    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.end_time.dt.normalize()
    if cells.dtype != object:
        try:
            column = pa.array(cells, from_pandas=True)
            return _plain(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
        except pa.ArrowException:
            cells = cells.astype(object)
    texts = (number_text(float(cell)) if isinstance(cell, float) else str(cell) for cell in cells)
    return from_texts(["" if missing else text for text, missing in zip(texts, cells.isna(), strict=True)])


def _plain(column: Column) -> Column:
    """Converts a column to one of the text, number and time types that the cell parsers handle."""
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary_decode())
    if pa.types.is_null(column.type) or pa.types.is_nested(column.type):
        return from_texts([""] * len(column))
    # Casting through text keeps a 32-bit 182.1 from becoming 182.100006.
    if pa.types.is_float32(column.type) or pa.types.is_decimal(column.type):
        return column.cast(pa.string()).cast(pa.float64())
    return column


def _header(labels: Sequence[object]) -> list[list[str]]:
    tuples = [label if isinstance(label, tuple) else (label,) for label in labels]
    depth = max(map(len, tuples))
    return [[str(parts[level]) if level < len(parts) else "" for parts in tuples] for level in range(depth)]
