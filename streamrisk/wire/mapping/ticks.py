"""Ticks from messages of any shape and format."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.events import Ticks
from streamrisk.model.mappings import TickFields
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.wire.codec import DecodedTicks, Envelope
from streamrisk.wire.json_ticks import JsonTickDecoder
from streamrisk.wire.mapping.json_messages import JsonFormat, as_json
from streamrisk.wire.mapping.paths import as_text
from streamrisk.wire.mapping.projection import JsonProjection
from streamrisk.wire.mapping.selection import FieldColumns, FieldSelector, MessageFormat, UnreadableError
from streamrisk.wire.mapping.values import SymbolNames, as_floats, as_number
from streamrisk.wire.tick_checks import as_sent, checked_ticks, mids, rejection
from streamrisk.wire.timestamps import StampReader, message_zone

# On a JSON topic of another shape, our own ticks travel as {"streamrisk":[...]}, and the mapping does not apply.
_OWN_FIELD = "streamrisk"
OWN_PREFIX = b'{"%b":' % _OWN_FIELD.encode()
_FIGURES = ("price", "bid", "ask")


class MappedTickDecoder:
    """Without an `encoding`, the messages are JSON."""

    def __init__(
        self, settings: Settings, fields: TickFields, aliases: Mapping[str, str], encoding: MessageFormat | None = None
    ) -> None:
        self._fields, self._encoding = fields, encoding or JsonFormat()
        self.schemas = self._encoding.schemas
        self._selector = FieldSelector(fields)
        self._projection = None if encoding else JsonProjection.of(self._selector, _OWN_FIELD)
        self._is_json = encoding is None
        self._own = JsonTickDecoder(settings)
        self._name = SymbolNames(fields, aliases)
        self._stamps = StampReader(fields.timestamp_unit, Calendar(settings.clock), message_zone(settings))

    def decode(self, documents: Sequence[bytes], envelopes: Sequence[Envelope] = ()) -> DecodedTicks:
        fast, rest = self._projection.select(documents) if self._projection else (None, list(range(len(documents))))
        own = {at for at in rest if documents[at].startswith(OWN_PREFIX)} if self._is_json else set()
        columns = self._selector.select(self._encoding, ((at, documents[at]) for at in rest if at not in own))
        if fast:
            columns = fast.merged(columns) if rest else fast
        self._selector.add_envelopes(columns, envelopes)
        decoded = self._ticks(columns, documents)
        if not own:
            return decoded
        bodies = [document[len(OWN_PREFIX) : -1] if at in own else b"" for at, document in enumerate(documents)]
        return _interleaved(decoded, self._own.decode(bodies))

    def why_passed_over(self, document: bytes) -> str:
        """For a document that gives neither a tick nor a dead letter."""
        values = self._encoding.read(document) if document else []
        messages = [message for value in values for message in self._selector.messages(value)]
        if not messages:
            return "It is empty."
        if not any(self._selector.matches(values)):
            return self._selector.why_no_match(messages[0])
        return f"It has no {' or '.join(path for key, path in self._fields.paths.items() if key in _FIGURES)}."

    def hints(self, document: bytes) -> list[str]:
        """How to mend the paths that find nothing in this document."""
        try:
            return list(self._selector.hints(self._encoding.read(document) if document else []))
        except UnreadableError:
            return []

    def _ticks(self, columns: FieldColumns, documents: Sequence[bytes]) -> DecodedTicks:
        prices = self._prices(columns)
        if unpriced := {at for at in np.flatnonzero(np.isnan(prices)).tolist() if self._is_no_tick(columns.row(at))}:
            kept = [at for at in range(len(prices)) if at not in unpriced]
            columns, prices = columns.taken(kept), prices[kept]
        symbols, codes = self._symbols(columns.values["symbol"])
        stamps = self._stamps.read(columns.values["timestamp"])

        def reject(at: int) -> DeadLetter:
            row = {key: as_number(value) if key in _FIGURES else value for key, value in columns.row(at).items()}
            letter, origin = rejection(self._fields, row, int(stamps[at]), symbols[codes[at]]), int(columns.origins[at])
            is_alone = np.count_nonzero(columns.origins[max(at - 1, 0) : at + 2] == origin) == 1
            if not (is_alone or isinstance(self._encoding, JsonFormat)):
                return letter
            return as_sent(letter, as_json(self._encoding, documents[origin]), is_alone=bool(is_alone))

        ticks = Ticks(symbols, codes, stamps, prices)
        return checked_ticks(DecodedTicks(ticks, columns.origins, columns.letters), reject)

    def _is_no_tick(self, row: Mapping[str, Any]) -> bool:
        """A message without a price is a damaged tick only if it has the rest of one."""
        return all(row.get(key) is None for key in _FIGURES) and None in (row["symbol"], row["timestamp"])

    def _prices(self, columns: FieldColumns) -> FloatArray:
        values, nothing = columns.values, [None] * len(columns.origins)
        given = as_floats(values.get("price", nothing))
        prices = np.array(given, np.float64)
        if quoted := [at for at in np.flatnonzero(np.isnan(prices)).tolist() if given[at] is None]:
            sides = (as_floats([values.get(key, nothing)[at] for at in quoted]) for key in ("bid", "ask"))
            prices[quoted] = mids(*(np.array(side, np.float64) for side in sides))
        return prices

    def _symbols(self, values: Sequence[Any]) -> tuple[tuple[str, ...], NDArray[np.int32]]:
        try:
            texts = pa.array(values, pa.string())
        except (pa.ArrowException, TypeError, UnicodeError, OverflowError):
            texts = pa.array([as_text(value) for value in values], pa.string())
        theirs = texts.dictionary_encode(null_encoding="encode")
        index: dict[str, int] = {}
        codes = [index.setdefault(self._name(name), len(index)) for name in theirs.dictionary.to_pylist()]
        return tuple(index), np.array(codes, np.int32)[theirs.indices.to_numpy()]


def _interleaved(one: DecodedTicks, other: DecodedTicks) -> DecodedTicks:
    origins = np.concatenate([one.origins, other.origins])
    order = np.argsort(origins, kind="stable")
    letters = sorted(one.letters + other.letters, key=lambda entry: entry[0])
    return DecodedTicks(Ticks.joined([one.ticks, other.ticks])[order], origins[order], letters)
