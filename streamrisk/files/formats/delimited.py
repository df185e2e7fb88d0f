"""Reads delimited text. Arrow parses well-formed chunks, and the `csv` module handles those that Arrow rejects."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from streamrisk.files.grids.grid import Block, Grid, Line, tidy

_SEPARATORS = ",;\t|^~"
_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}
# If a cell still contains one of these, the line was split at the wrong character.
_UNSPLIT = re.compile(r'[;\t|"]|(?<!\d),(?! )|,(?![\d ])')
_QUOTED_LINES = 50
_RETRY_BYTES = 1 << 15


class DelimitedGrid(Grid):
    """A grid over delimited text. `texts` yields chunks of whole lines in valid UTF-8."""

    def __init__(
        self, name: str, stem: str, encoding: str, texts: Callable[[], Iterator[bytes]], separator: str
    ) -> None:
        self._texts = texts
        self.separator = separator
        super().__init__(name, stem, f"{encoding} text with {_NAMES.get(separator, separator)}")

    def rows(self) -> Iterator[Line]:
        for first, _, text in self._chunks(1):
            yield from self._split(text, first)

    def blocks(self, start: int, width: int) -> Iterator[Block]:
        for first, count, text in self._chunks(start):
            yield self._parse_with_arrow(text, first, count, width) or _joined(list(self._retried(text, first, width)))

    def _chunks(self, start: int) -> Iterator[tuple[int, int, bytes]]:
        """Yields each chunk's first line number, line count and text, beginning at line `start`."""
        first = 1
        for text in self._texts():
            if first < start:
                *skipped, text = text.split(b"\n", start - first)
                first += len(skipped)
            if count := _count_lines(text):
                yield first, count, text
                first += count

    def _retried(self, text: bytes, first: int, width: int) -> Iterator[Block]:
        """Parses a rejected chunk again in small parts, so that one bad row does not slow all of it."""
        start = 0
        while start < len(text):
            end = text.find(b"\n", start + _RETRY_BYTES) + 1 or len(text)
            part, count = text[start:end], text.count(b"\n", start, end)
            yield self._parse_with_arrow(part, first, count, width) or Block.of(self._split(part, first), width)
            start, first = end, first + count

    def _parse_with_arrow(self, text: bytes, first: int, count: int, width: int) -> Block | None:
        """Parses a chunk with Arrow. Returns None unless each line is one row of `width` cells."""
        if self.separator == " " or (b'"' in text and (text.count(b'"') % 2 or f'{self.separator} "'.encode() in text)):
            return None
        names = [str(index) for index in range(width)]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(text),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
                arrow_csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != count:
            return None
        return Block([column.chunk(0) for column in table.combine_chunks().columns], np.arange(first, first + count))

    def _split(self, text: bytes, first: int) -> Iterator[Line]:
        return _split_lines(text.decode().split("\n"), first, self.separator)


def find_separator(start: str) -> str:
    """The character that splits the first lines most cleanly, unless Excel's `sep=;` line declares one."""
    if declared := re.match(r'"?sep=([,;\t|^~])"?[,;\t]*\n', start, re.IGNORECASE):
        return declared[1]
    lines = [line[:2000] for line in islice(filter(str.strip, start.split("\n")), 100)]

    def score(separator: str) -> int:
        rows = (row.cells for row in _split_lines(lines, 1, separator) if len(row.cells) > 1)
        return sum(-1 if _UNSPLIT.search(cell) else 1 for cells in rows for cell in cells if cell)

    found = [separator for separator in _SEPARATORS if separator in start] or [","]
    best = max(found, key=score) if len(found) > 1 else found[0]
    figures = [line for line in lines if re.search(r"\d", line)]
    # In "2020-01-02  1,505.19" the comma is a thousands separator, not a delimiter.
    split = sum(best in re.sub(r"(?<=\s)(\d{1,3})(,\d{3})+", "", line) for line in figures)
    spaced = sum(bool(re.search(r"\s[-$]?\d[\d,.]*\s*$", line)) for line in figures)
    return " " if spaced > 2 * split else best


def _count_lines(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _split_lines(lines: list[str], first: int, separator: str) -> Iterator[Line]:
    """Splits lines into cells. A quoted cell may span lines, but an unclosed quote does not consume later lines."""
    index = 0
    while index < len(lines):
        if not lines[index]:
            index += 1
            continue
        line, used = lines[index].strip(" ") if separator == " " else lines[index], 1
        if '"' in line:
            cells, used = _quoted([line, *lines[index + 1 : index + _QUOTED_LINES]], separator)
        else:
            cells = line.split(None if separator == " " else separator)
        cells = [tidy(cell) for cell in cells]
        if any(cells):
            yield Line(first + index, cells)
        index += used


def _quoted(lines: list[str], separator: str) -> tuple[list[str], int]:
    """The first row's cells, and how many lines it takes."""
    for strict, text in ((True, lines), (False, lines[:1])):
        reader = csv.reader(_ended(text), delimiter=separator, skipinitialspace=True, strict=strict)
        try:
            return next(reader), reader.line_num
        except csv.Error:
            continue
    return lines[0].split(separator), 1


def _ended(lines: Iterable[str]) -> Iterator[str]:
    return (f"{line}\n" for line in lines)


def _joined(blocks: list[Block]) -> Block:
    columns = [pa.concat_arrays(parts) for parts in zip(*(block.columns for block in blocks), strict=True)]
    overlong = [row for block in blocks for row in block.overlong]
    return Block(columns, np.concatenate([block.lines for block in blocks]), overlong)
