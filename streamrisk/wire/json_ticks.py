"""Ticks as JSON."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.connections import KafkaSettings, TickFields
from streamrisk.model.events import Ticks
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.model.size_limits import MAX_NAME
from streamrisk.wire.codec import DecodedTicks, TickCodec, dead_letter
from streamrisk.wire.json_documents import MAX_NESTING, UNDECODABLE, Documents, has_few_brackets, json_lines
from streamrisk.wire.timestamps import NANOS_IN, UNREADABLE, Stamp, StampReader, message_zone

_NAME = re.compile(rf"[^\x00-\x1f\x7f]{{1,{MAX_NAME}}}")


class JsonTickDecoder:
    """A tick has a price, or a bid and an ask whose mid is its price. Other fields are ignored."""

    def __init__(self, settings: Settings, fields: TickFields | None = None) -> None:
        self._fields = fields or TickFields()
        self._stamps = StampReader(self._fields.timestamp_unit, Calendar(settings.clock), message_zone(settings))
        figures = [(name, float | None, None) for name in ("price", "bid", "ask")]
        row = msgspec.defstruct(
            "Tick",
            [("timestamp", Stamp), ("symbol", str), *figures],
            rename=msgspec.structs.asdict(self._fields),
            gc=False,
        )
        # Decoding is not strict, because many feeds send their numbers as strings.
        self._documents: Documents[Any] = Documents(row, strict=False)
        # Arrow imports pandas on first use, which would stall the first tick.
        pa.array([], pa.string())

    def decode(self, documents: Sequence[bytes]) -> DecodedTicks:
        rows, origins, letters = self._rows(documents)
        stamps = self._stamps.read([row.timestamp for row in rows])
        prices = _prices(rows)
        names = pa.array([row.symbol for row in rows], pa.string()).dictionary_encode()
        ticks = Ticks(tuple(names.dictionary.to_pylist()), names.indices.to_numpy().copy(), stamps, prices)
        named = np.array([_NAME.fullmatch(symbol) is not None for symbol in ticks.symbols], np.bool_)
        good = named[ticks.codes] & (stamps != UNREADABLE) & np.isfinite(prices)
        if good.all():
            return DecodedTicks(ticks, origins, letters)
        letters += [(int(origins[i]), self._reject(rows[i], int(stamps[i]))) for i in np.flatnonzero(~good)]
        letters.sort(key=lambda entry: entry[0])
        return DecodedTicks(_without_unused_symbols(ticks[good]), origins[good], letters)

    def _rows(self, documents: Sequence[bytes]) -> tuple[list[Any], IntArray, list[tuple[int, DeadLetter]]]:
        # Usually each document is one object. They are decoded separately, because joining them for one call would let
        # two broken halves pass as one object.
        if max(map(len, documents), default=0) <= 2 * MAX_NESTING or all(map(has_few_brackets, documents)):
            with suppress(*UNDECODABLE):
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
    """Turns NaN and infinity into text, because JSON would encode them as null."""
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _prices(rows: Sequence[Any]) -> FloatArray:
    """Returns each row's price or mid, and NaN where it has neither a price nor a valid quote."""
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


def encode_ticks(ticks: Ticks, fields: TickFields | None = None) -> list[bytes]:
    """Encodes each tick as one JSON object.

    Timestamps are numbers if `fields` sets a unit in which all of them are whole, and ISO 8601 otherwise.
    """
    fields = fields or TickFields()
    scale = NANOS_IN.get(fields.timestamp_unit)
    if scale and not (ticks.timestamps % scale).any():
        stamps = (ticks.timestamps // scale).tolist()
    else:
        unit = next(unit for unit in ("ms", "us", "ns") if not (ticks.timestamps % NANOS_IN[unit]).any())
        instants = ticks.timestamps.astype("datetime64[ns]").astype(f"datetime64[{unit}]")
        stamps = np.datetime_as_string(instants, timezone="UTC").tolist()
    # JSON would turn a price that is not finite into null, and the monitor should learn what was wrong with it.
    prices = [price if price - price == 0 else str(price) for price in ticks.prices.tolist()]
    return [
        msgspec.json.encode({fields.timestamp: stamp, fields.symbol: ticks.symbols[code], fields.price: price})
        for stamp, code, price in zip(stamps, ticks.codes.tolist(), prices, strict=True)
    ]


def _topic_decoder(settings: Settings, kafka: KafkaSettings) -> JsonTickDecoder:
    return JsonTickDecoder(settings, kafka.fields)


def _topic_messages(kafka: KafkaSettings, ticks: Ticks, most: int) -> list[bytes]:
    lines = encode_ticks(ticks, kafka.fields)
    return (lines if most == 1 else list(json_lines(lines, most))) or [b"[]"]


JSON_TICKS = TickCodec(_topic_decoder, _topic_messages)
