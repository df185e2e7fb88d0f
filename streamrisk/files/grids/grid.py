"""A table of uninterpreted cells, with the same interface for every file format."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamrisk.files.grids.arrow import Column, from_texts, texts_of
from streamrisk.model.arrays import IntArray
from streamrisk.model.file_options import DecimalMark

BLOCK_CELLS = 1 << 18
_HEAD_ROWS = 150
_HEAD_CELLS = 20_000
_PADDING = "\0 \t\r\n\u00a0\u2007\u200b\u200e\u200f\u202f\u3000\ufeff"
_AS_TEXT = re.compile(r"=\"(.*)\"|'(.*)'|'([^']+)")


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Block:
    """A batch of rows, stored by column. `overlong` holds the rows that had more cells than there are columns."""

    columns: Sequence[Column]
    lines: IntArray
    overlong: Sequence[Line] = field(default_factory=tuple)

    @classmethod
    def of(cls, rows: Iterable[Line], width: int) -> "Block":
        fitting: list[Line] = []
        overlong: list[Line] = []
        for row in rows:
            (overlong if any(row.cells[width:]) else fitting).append(row)
        padded = [row.cells[:width] + [""] * (width - len(row.cells)) for row in fitting]
        columns = [from_texts(cells) for cells in zip(*padded, strict=True)] or [from_texts([])] * width
        return cls(columns, np.array([row.number for row in fitting], np.int64), overlong)


def tidy(cell: str) -> str:
    """A cell without its padding, and without the marks by which a spreadsheet keeps 0700 as text."""
    cell = cell.strip(_PADDING)
    if cell[:1] in ("=", "'") and (marked := _AS_TEXT.fullmatch(cell)):
        return marked[marked.lastindex or 0].strip(_PADDING)
    return cell


class Grid(ABC):
    """A table's cells. `decimal` is set if the format fixes the mark, and `header_rows` if it names its columns."""

    unit = "line"
    separator = ""
    decimal: DecimalMark | None = None
    header_rows: int | None = None

    def __init__(self, name: str, stem: str, form: str) -> None:
        self.name = name
        self.stem = stem
        self.form = form
        self.share_read: Callable[[], float] = lambda: 1.0

    @abstractmethod
    def rows(self) -> Iterator[Line]:
        """Yields every row that is not blank, with `tidy` applied to its cells."""

    def blocks(self, start: int, width: int) -> Iterator[Block]:
        """Yields the rows from line `start` in blocks. Cells may be untidied or not text, and rows may be blank."""
        rows = (row for row in self.rows() if row.number >= start)
        while some := list(islice(rows, max(1, BLOCK_CELLS // width))):
            yield Block.of(some, width)

    @cached_property
    def head(self) -> list[Line]:
        """The first rows, enough of them to detect the layout."""
        head, cells = [], 0
        for row in islice(self.rows(), _HEAD_ROWS):
            head.append(row)
            cells += len(row.cells)
            if cells > _HEAD_CELLS and len(head) >= 20:
                break
        return head

    def with_rows(self, rows: Iterable[Line]) -> "Grid":
        """A grid with the same name and format, holding these rows instead."""
        grid = ListGrid(self.name, self.stem, self.form, rows, self.decimal)
        grid.unit, grid.separator = self.unit, self.separator
        return grid

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}" if line > 0 else self.name


class ListGrid(Grid):
    """Rows of text that are held in memory."""

    unit = "row"

    def __init__(self, name: str, stem: str, form: str, rows: Iterable[Line], decimal: DecimalMark | None) -> None:
        super().__init__(name, stem, form)
        self.decimal = decimal
        self._rows = [row for row in rows if any(row.cells)]

    def rows(self) -> Iterator[Line]:
        return iter(self._rows)


class TypedGrid(Grid):
    """Columns that carry their own names and types. The header's rows are numbered 0."""

    unit = "row"

    def __init__(
        self, name: str, stem: str, form: str, header: list[list[str]], blocks: Callable[[], Iterator[Block]]
    ) -> None:
        super().__init__(name, stem, form)
        self.header_rows = len(header)
        self._header = header
        self._blocks = blocks

    def rows(self) -> Iterator[Line]:
        yield from (Line(0, [tidy(name) for name in names]) for names in self._header)
        for block in self._blocks():
            for first in range(0, len(block.lines), 50):
                columns = [texts_of(column.slice(first, 50)) for column in block.columns]
                for line, *cells in zip(block.lines[first : first + 50].tolist(), *columns, strict=True):
                    if any(cells):
                        yield Line(line, [tidy(cell) for cell in cells])

    def blocks(self, start: int, width: int) -> Iterator[Block]:
        return self._blocks()
