"""Ticks and instructions as JSON. A document is a message or a body: one object, an array, or JSON lines.

Nothing here raises for bad input. What cannot be read becomes a dead letter, and its neighbours count.
"""

import re
from codecs import BOM_UTF8
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pyarrow as pa

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.connections import TickFields
from streamrisk.model.events import Instruction, Ticks
from streamrisk.model.records import DeadLetter, Rejection
from streamrisk.model.settings import Settings
from streamrisk.model.size_limits import MAX_NAME
from streamrisk.wire.timestamps import UNREADABLE, Stamp, StampReader

T = TypeVar("T")

MAX_NESTING = 64
MAX_DAMAGED = 10_000  # objects in one document
_KEPT_OF_PAYLOAD = 500

_UNDECODABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
_STRING = rb'"(?:[^"\\]++|\\.)*+"?'
# Python and others write these words, which JSON lacks.
_NOT_FINITE = re.compile(rb"(" + _STRING + rb")|(-?Infinity|NaN)")
_STEPS = bytes(1 if byte in b"[{" else 255 for byte in range(256))
_NOT_BRACKETS = bytes(byte for byte in range(256) if byte not in b"[]{}")
_NAME = re.compile(rf"[^\x00-\x1f\x7f]{{1,{MAX_NAME}}}")
_parts_of = msgspec.json.Decoder(list[msgspec.Raw]).decode


def dead_letter(reason: Rejection, detail: str, payload: bytes) -> DeadLetter:
    text = payload[:_KEPT_OF_PAYLOAD].decode(errors="replace")
    return DeadLetter(reason=reason, detail=detail[:_KEPT_OF_PAYLOAD], payload=text)


def _depth(document: bytes) -> int:
    return int(np.frombuffer(document.translate(_STEPS, _NOT_BRACKETS), np.int8).cumsum(dtype=np.int32).max(initial=0))


def _few_brackets(document: bytes) -> bool:
    return document.count(b"{") + document.count(b"[") <= MAX_NESTING


def _too_deep(document: bytes) -> bool:
    if _few_brackets(document) or _depth(document) <= MAX_NESTING:
        return False
    return _depth(re.sub(_STRING, b"", document)) > MAX_NESTING


class _Documents(Generic[T]):
    """Reads the objects of one kind in a document."""

    def __init__(self, kind: Any, *, strict: bool) -> None:
        self.one: msgspec.json.Decoder[T] = msgspec.json.Decoder(kind, strict=strict)
        self._array: msgspec.json.Decoder[list[T]] = msgspec.json.Decoder(list[kind], strict=strict)

    def read(self, document: bytes) -> tuple[list[T], list[DeadLetter]]:
        document = document.removeprefix(BOM_UTF8).strip()
        if not _too_deep(document):
            with suppress(*_UNDECODABLE):
                return (self._array.decode if document.startswith(b"[") else self.one.decode_lines)(document), []
        found, letters = [], []
        for part in _split(document):
            try:
                if _too_deep(part):
                    raise msgspec.DecodeError(f"JSON is nested more than {MAX_NESTING} deep")
                found.append(self.one.decode(part))
            except _UNDECODABLE as error:
                reason: Rejection = "non-finite" if str(error).startswith("Number out of range") else "malformed"
                letters.append(dead_letter(reason, str(error), part))
                if len(letters) > MAX_DAMAGED:
                    detail = f"Over {MAX_DAMAGED:,} of its objects cannot be read, so none counts. The last: {error}"
                    return [], [dead_letter("malformed", detail, document)]
        return found, letters


def _split(document: bytes) -> Iterable[bytes]:
    """The elements of an array, a lone value, or else the lines, each of which may be an array."""
    if b"NaN" in document or b"Infinity" in document:
        document = _NOT_FINITE.sub(lambda match: match[1] or b'"%b"' % match[2], document)
    with suppress(*_UNDECODABLE):
        if document.startswith(b"["):
            return map(bytes, _parts_of(document))
        msgspec.json.decode(document, type=msgspec.Raw)
        return [document]
    lines = [stripped for line in document.split(b"\n") if (stripped := line.strip())]
    if len(lines) == 1:
        return lines
    return (part for line in lines for part in (_split(line) if line.startswith(b"[") else [line]))


_messages: _Documents[Instruction] = _Documents(Instruction, strict=True)


def decode_instructions(document: bytes) -> tuple[list[Instruction], list[DeadLetter]]:
    """Trades and other instructions, each with its kind in the field `type`."""
    return _messages.read(document)


def localised(message: Instruction, zone: ZoneInfo) -> Instruction:
    """A timestamp without an offset is in `zone`, which should be the `TickDecoder`'s."""
    if message.timestamp is None or message.timestamp.tzinfo:
        return message
    return msgspec.structs.replace(message, timestamp=message.timestamp.replace(tzinfo=zone))


@dataclass(frozen=True)
class Decoded:
    """`origins` gives the index of each tick's document, and each letter comes with that of its own."""

    ticks: Ticks
    origins: IntArray
    letters: list[tuple[int, DeadLetter]]


class TickDecoder:
    """A tick has a price, or a bid and an ask whose mid is its price. Other fields are ignored."""

    def __init__(self, settings: Settings, fields: TickFields | None = None) -> None:
        self._fields = fields or TickFields()
        self.zone = ZoneInfo(settings.files.timezone or settings.clock.timezone)
        self._stamps = StampReader(self._fields.timestamp_unit, Calendar(settings.clock), self.zone)
        figures = [(name, float | None, None) for name in ("price", "bid", "ask")]
        row = msgspec.defstruct(
            "Tick",
            [("timestamp", Stamp), ("symbol", str), *figures],
            rename=msgspec.structs.asdict(self._fields),
            gc=False,
        )
        # Not strict, because many feeds quote their numbers.
        self._documents: _Documents[Any] = _Documents(row, strict=False)
        # Arrow imports pandas on first use, which would stall the first tick.
        pa.array([], pa.string())

    def decode(self, documents: Sequence[bytes]) -> Decoded:
        """A document's ticks do not depend on which others are decoded with it."""
        rows, origins, letters = self._rows(documents)
        stamps = self._stamps.read([row.timestamp for row in rows])
        prices = _prices(rows)
        names = pa.array([row.symbol for row in rows], pa.string()).dictionary_encode()
        ticks = Ticks(tuple(names.dictionary.to_pylist()), names.indices.to_numpy().copy(), stamps, prices)
        named = np.array([_NAME.fullmatch(symbol) is not None for symbol in ticks.symbols], np.bool_)
        good = named[ticks.codes] & (stamps != UNREADABLE) & np.isfinite(prices)
        if good.all():
            return Decoded(ticks, origins, letters)
        letters += [(int(origins[i]), self._reject(rows[i], int(stamps[i]))) for i in np.flatnonzero(~good)]
        letters.sort(key=lambda entry: entry[0])
        return Decoded(_without_unused_symbols(ticks[good]), origins[good], letters)

    def _rows(self, documents: Sequence[bytes]) -> tuple[list[Any], IntArray, list[tuple[int, DeadLetter]]]:
        # One object a document is the usual case. Joining them for one call would let two broken halves pass as one.
        if max(map(len, documents), default=0) <= 2 * MAX_NESTING or all(map(_few_brackets, documents)):
            with suppress(*_UNDECODABLE):
                return list(map(self._documents.one.decode, documents)), np.arange(len(documents)), []
        rows, counts, letters = [], [], []
        for index, document in enumerate(documents):
            found, rejected = self._documents.read(document)
            rows += found
            counts.append(len(found))
            letters += [(index, letter) for letter in rejected]
        return rows, np.repeat(np.arange(len(documents)), counts), letters

    def _reject(self, row: Any, instant: int) -> DeadLetter:
        fields = self._fields
        given = zip(row.__struct_encode_fields__, msgspec.structs.astuple(row), strict=True)
        payload = msgspec.json.encode({name: _visible(value) for name, value in given if value is not None})
        if instant == UNREADABLE:
            cure = 'Write it like "2013-10-07T13:30:00.123Z", between 1900 and 2199.'
            return dead_letter("malformed", f"{fields.timestamp} is not a time. {cure}", payload)
        if not _NAME.fullmatch(row.symbol):
            detail = f"{fields.symbol} must have 1 to {MAX_NAME} characters, and no control character."
            return dead_letter("malformed", detail, payload)
        if row.price is None and None in (row.bid, row.ask):
            return dead_letter("malformed", f"It needs {fields.price}, or {fields.bid} and {fields.ask}.", payload)
        if row.price is None and row.bid > row.ask:
            return dead_letter("crossed-quote", "The bid is above the ask.", payload)
        if row.price is None and row.bid <= 0 <= row.ask:
            return dead_letter(
                "non-positive", "The bid is not above zero, so the mid is no price. Send a price.", payload
            )
        return dead_letter("non-finite", "The price is not a finite number.", payload)


def _visible(value: Stamp) -> Stamp:
    """JSON would turn NaN into null."""
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _prices(rows: Sequence[Any]) -> FloatArray:
    """NaN where a row has neither a price nor a sound quote."""
    prices = np.array([row.price for row in rows], np.float64)
    if quoted := [index for index in np.flatnonzero(np.isnan(prices)).tolist() if rows[index].price is None]:
        bids = np.array([rows[index].bid for index in quoted], np.float64)
        asks = np.array([rows[index].ask for index in quoted], np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            prices[quoted] = np.where((bids <= asks) & ((bids > 0) | (asks < 0)), (bids + asks) / 2, np.nan)
    return prices


def _without_unused_symbols(ticks: Ticks) -> Ticks:
    used, codes = np.unique(ticks.codes, return_inverse=True)
    return Ticks(tuple(ticks.symbols[code] for code in used), codes.astype(np.int32), ticks.timestamps, ticks.prices)
