"""Reads JSON with one record on each line, or one document that holds a list of records."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from pyarrow import json as arrow_json

from streamrisk.files.grids.arrow import from_texts, number_text
from streamrisk.files.grids.grid import Block, Grid, Line, ListGrid, TypedGrid
from streamrisk.model.errors import InputError

_KEYS_FROM = 20_000  # the number of lines sampled to find the keys and their types
_DATE_KEY = re.compile(r"\d{4}-\d\d|\d{9}")
_TYPES = {frozenset({str}): "string", frozenset({int}): "int64", frozenset({float}): "double"}


def json_grid(name: str, stem: str, texts: Callable[[], Iterator[bytes]]) -> Grid:
    """Opens JSON as a grid. `texts` yields chunks of whole lines in UTF-8."""
    lines = next(texts()).split(b"\n", _KEYS_FROM)[:-1]
    records = [record for line in lines if isinstance(record := _decoded(line), dict)]
    whole = lines[0].lstrip().startswith(b"[") or lines[0].strip() == b"{" or not records
    if whole or (len(records) == 1 and _holds_a_table(records[0])):
        return _document(name, stem, b"".join(texts()))
    kinds: dict[str, set[type]] = {}
    for record in records:
        for key, value in record.items():
            kinds.setdefault(key, set()).add(type(value))
    if not kinds:
        raise InputError("The JSON records are empty.", name)
    types = {key: frozenset(each - {type(None)} - ({int} if float in each else set())) for key, each in kinds.items()}
    schema = pa.schema([(key, _TYPES[each]) for key, each in types.items() if each in _TYPES])
    # Arrow needs each column to have one type. If a key has mixed types, the lines are decoded one by one instead.
    plain = all(each in _TYPES or each <= {bool, list, dict} for each in types.values())
    grid = TypedGrid(name, stem, "JSON lines", [list(kinds)], lambda: _blocks(texts(), list(kinds), plain and schema))
    grid.unit = "line"
    return grid


def _holds_a_table(record: dict[str, Any]) -> bool:
    return any(isinstance(value, list) for value in record.values()) or bool(_keyed_by_date(record))


def _keyed_by_date(document: dict[str, Any]) -> list[dict[str, Any]]:
    """The records of {date: {column: value}} or {column: {date: value}}, as pandas and Alpha Vantage write them."""
    parts = {key: part for key, part in document.items() if isinstance(part, dict) and part}
    if parts and all(map(_DATE_KEY.match, document)):
        return [{"date": day, **part} for day, part in parts.items()]
    records: dict[str, dict[str, Any]] = {}
    for column, part in parts.items():
        for day, value in part.items() if all(map(_DATE_KEY.match, part)) else ():
            records.setdefault(day, {"date": day}).update(value if isinstance(value, dict) else {column: value})
    return list(records.values())


def _decoded(text: bytes) -> Any:
    try:
        return msgspec.json.decode(text.rstrip(b", "))
    except (ValueError, RecursionError):
        # Python's encoder writes NaN for a missing value, although that is not valid JSON.
        return _decoded(text.replace(b"NaN", b"null")) if b"NaN" in text else None


def _text(value: object) -> str:
    return number_text(value) if isinstance(value, float) or value is None else str(value)


def _blocks(texts: Iterator[bytes], keys: list[str], schema: Any) -> Iterator[Block]:
    first = 1
    for text in texts:
        if schema and (block := _parse_with_arrow(text, first, keys, schema)):
            yield block
        else:
            yield _parse_each_line(text.split(b"\n"), first, keys)
        first += text.count(b"\n")


def _parse_with_arrow(text: bytes, first: int, keys: list[str], schema: Any) -> Block | None:
    """Parses a chunk with Arrow. Returns None unless each line is one record that fits the schema."""
    count = text.count(b"\n")
    if not text.startswith(b"{") or text.count(b"}\n{") != count - 1:
        return None
    try:
        table = arrow_json.read_json(
            pa.BufferReader(text),
            arrow_json.ReadOptions(use_threads=False, block_size=len(text) + 1),
            arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        ).combine_chunks()
        table.validate(full=True)
    except pa.ArrowException:
        return None
    if table.num_rows != count:
        return None
    columns = [table[key].chunk(0) if key in schema.names else from_texts([""] * count) for key in keys]
    return Block(columns, np.arange(first, first + count))


def _parse_each_line(lines: list[bytes], first: int, keys: list[str]) -> Block:
    def cells(line: bytes) -> list[str]:
        record = _decoded(line)
        if isinstance(record, dict):
            return [_text(record.get(key)) for key in keys]
        return [*[""] * len(keys), line.decode("utf-8", "replace")]

    return Block.of((Line(number, cells(line)) for number, line in enumerate(lines, first) if line.strip()), len(keys))


def _document(name: str, stem: str, text: bytes) -> Grid:
    document = _decoded(text) or [_decoded(line) for line in text.splitlines() if line.strip()]
    header: list[Any] = []
    if isinstance(document, dict):
        header = document["columns"] if isinstance(document.get("columns"), list) else []
        lists = [
            value for key, value in document.items() if isinstance(value, list) and key not in ("columns", "index")
        ]
        labels = document.get("index")
        document = max(lists, key=len, default=None) or _keyed_by_date(document) or None
        if isinstance(labels, list) and document and len(labels) == len(document) and isinstance(document[0], list):
            header, document = ["", *header], [[label, *row] for label, row in zip(labels, document, strict=True)]
    if isinstance(document, list) and all(isinstance(record, dict) for record in document):
        header = list({key: None for record in document for key in record})
        document = [[record.get(key) for key in header] for record in document]
    if not isinstance(document, list) or not all(isinstance(row, list) for row in document):
        raise InputError("This is not valid JSON that holds a list of records. Write one record on each line.", name)
    rows = (Line(number, [_text(value).strip() for value in row]) for number, row in enumerate([header, *document]))
    return ListGrid(name, stem, "JSON", rows, None)
