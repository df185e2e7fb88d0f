"""Ticks as JSON."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.events import Ticks
from streamrisk.model.mappings import TickFields
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.wire.codec import DecodedTicks, Envelope
from streamrisk.wire.json_documents import MAX_NESTING, UNDECODABLE, Documents, has_few_brackets
from streamrisk.wire.tick_checks import as_sent, checked_ticks, mids, rejection
from streamrisk.wire.timestamps import NANOS_IN, Stamp, StampReader, message_zone


class JsonTickDecoder:
    """Reads flat objects. A tick has a price, or a bid and an ask whose mid is its price. Other fields are ignored."""

    schemas = None

    def __init__(self, settings: Settings, fields: TickFields | None = None) -> None:
        self._fields = fields or TickFields()
        self._stamps = StampReader(self._fields.timestamp_unit, Calendar(settings.clock), message_zone(settings))
        figures = [(name, float | None, None) for name in ("price", "bid", "ask")]
        row = msgspec.defstruct(
            "Tick", [("timestamp", Stamp), ("symbol", str), *figures], rename=self._fields.paths, gc=False
        )
        # Decoding is not strict, because many feeds send their numbers as strings.
        self._documents: Documents[Any] = Documents(row, strict=False)
        # Arrow imports pandas on first use, which would stall the first tick.
        pa.array([], pa.string())

    def decode(self, documents: Sequence[bytes], envelopes: Sequence[Envelope] = ()) -> DecodedTicks:
        rows, origins, letters = self._rows(documents)
        stamps = self._stamps.read([row.timestamp for row in rows])
        names = pa.array([row.symbol for row in rows], pa.string()).dictionary_encode()
        ticks = Ticks(tuple(names.dictionary.to_pylist()), names.indices.to_numpy().copy(), stamps, _prices(rows))

        def reject(at: int) -> DeadLetter:
            letter = rejection(self._fields, msgspec.structs.asdict(rows[at]), int(stamps[at]), rows[at].symbol)
            document = documents[int(origins[at])].strip()
            # Of a batch of ticks, the letter has only its own.
            is_alone = document.startswith(b"{") and b"\n" not in document
            return as_sent(letter, document, is_alone=True) if is_alone else letter

        return checked_ticks(DecodedTicks(ticks, origins, letters), reject)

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


def _prices(rows: Sequence[Any]) -> FloatArray:
    """Returns each row's price or mid, and NaN where it has neither a price nor a valid quote."""
    prices = np.array([row.price for row in rows], np.float64)
    if quoted := [index for index in np.flatnonzero(np.isnan(prices)).tolist() if rows[index].price is None]:
        bids = np.array([rows[index].bid for index in quoted], np.float64)
        asks = np.array([rows[index].ask for index in quoted], np.float64)
        prices[quoted] = mids(bids, asks)
    return prices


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
