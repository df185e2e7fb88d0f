"""Reads the objects in a JSON document, which is a message or a request's body: one object, an array, or JSON lines.

Nothing here raises for bad input. An unreadable object becomes a dead letter, and the others are still accepted.
"""

import re
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from streamrisk.model.records import DeadLetter, Rejection
from streamrisk.wire.codec import MESSAGE_BYTES, dead_letter

T = TypeVar("T")

MAX_NESTING = 64
MAX_DAMAGED = 10_000  # objects in one document

UNDECODABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
_STRING = rb'"(?:[^"\\]++|\\.)*+"?'
# Python and others write NaN and Infinity, which are not valid JSON.
_NOT_FINITE = re.compile(rb"(" + _STRING + rb")|(-?Infinity|NaN)")
_STEPS = bytes(1 if byte in b"[{" else 255 for byte in range(256))
_NOT_BRACKETS = bytes(byte for byte in range(256) if byte not in b"[]{}")
_parts_of = msgspec.json.Decoder(list[msgspec.Raw]).decode


def _depth(document: bytes) -> int:
    return int(np.frombuffer(document.translate(_STEPS, _NOT_BRACKETS), np.int8).cumsum(dtype=np.int32).max(initial=0))


def has_few_brackets(document: bytes) -> bool:
    return document.count(b"{") + document.count(b"[") <= MAX_NESTING


def too_deep(document: bytes, most: int = MAX_NESTING) -> bool:
    if has_few_brackets(document) or _depth(document) <= most:
        return False
    return _depth(re.sub(_STRING, b"", document)) > most


def with_quoted_non_finite(document: bytes) -> bytes:
    if b"NaN" in document or b"Infinity" in document:
        return _NOT_FINITE.sub(lambda match: match[1] or b'"%b"' % match[2], document)
    return document


class Documents(Generic[T]):
    """Reads the objects of one kind in a document. If that fails, each object is passed through `rewrite` first."""

    def __init__(self, kind: Any, *, strict: bool, rewrite: Callable[[bytes], bytes] = bytes) -> None:
        self._rewrite = rewrite
        self.one: msgspec.json.Decoder[T] = msgspec.json.Decoder(kind, strict=strict)
        self._array: msgspec.json.Decoder[list[T]] = msgspec.json.Decoder(list[kind], strict=strict)

    def read(self, document: bytes) -> tuple[list[T], list[DeadLetter]]:
        document = document.removeprefix(BOM_UTF8).strip()
        if not too_deep(document):
            with suppress(*UNDECODABLE):
                return (self._array.decode if document.startswith(b"[") else self.one.decode_lines)(document), []
        found, letters = [], []
        for part in _split(document):
            try:
                if too_deep(part):
                    raise msgspec.DecodeError(f"JSON is nested more than {MAX_NESTING} deep")
                found.append(self.one.decode(self._rewrite(part)))
            except UNDECODABLE as error:
                reason: Rejection = "non-finite" if str(error).startswith("Number out of range") else "malformed"
                letters.append(dead_letter(reason, str(error), part))
                if len(letters) > MAX_DAMAGED:
                    detail = f"Over {MAX_DAMAGED:,} of its objects cannot be read, so none counts. The last: {error}"
                    return [], [dead_letter("malformed", detail, document)]
        return found, letters


def _split(document: bytes) -> Iterable[bytes]:
    """Splits a document into the elements of an array, a single value, or else lines, each of which may be an array."""
    document = with_quoted_non_finite(document)
    with suppress(*UNDECODABLE):
        if document.startswith(b"["):
            return map(bytes, _parts_of(document))
        msgspec.json.decode(document, type=msgspec.Raw)
        return [document]
    lines = [stripped for line in document.split(b"\n") if (stripped := line.strip())]
    if len(lines) == 1:
        return lines
    return (part for line in lines for part in (_split(line) if line.startswith(b"[") else [line]))


def json_lines(lines: Sequence[bytes], most: int) -> Iterator[bytes]:
    """Joins lines into messages of at most `most` lines and `MESSAGE_BYTES` bytes each."""
    start = size = 0
    for index, line in enumerate(lines):
        if index > start and (index - start == most or size + len(line) > MESSAGE_BYTES):
            yield b"\n".join(lines[start:index])
            start, size = index, 0
        size += len(line) + 1
    if lines:
        yield b"\n".join(lines[start:])
