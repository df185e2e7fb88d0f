"""Trades from a user's own topic."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.calendar import Calendar
from streamrisk.model.connections import TradesSettings
from streamrisk.model.errors import InputError, require
from streamrisk.model.events import CancelTrade, Trade
from streamrisk.model.mappings import TradeFields
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.model.times import to_datetime
from streamrisk.wire.codec import Envelope, dead_letter
from streamrisk.wire.mapping.json_messages import JsonFormat, as_json
from streamrisk.wire.mapping.paths import ValueTest, as_text
from streamrisk.wire.mapping.selection import FieldColumns, FieldSelector, MessageFormat, UnreadableError
from streamrisk.wire.mapping.values import SymbolNames, as_number
from streamrisk.wire.tick_checks import NOT_A_TIME, shown
from streamrisk.wire.timestamps import UNREADABLE, StampReader, message_zone

# The numbers are those of FIX.
_SIGNS = {
    **dict.fromkeys(("buy", "b", "bot", "bought", "buytocover", "1"), 1),
    **dict.fromkeys(("sell", "s", "sld", "sold", "short", "sellshort", "shortsell", "2", "5", "6"), -1),
}


class TradeDecoder:
    """A field whose path the user has set must be there, since a trade without it would be booked wrongly."""

    def __init__(self, settings: Settings, topic: TradesSettings, encoding: MessageFormat | None = None) -> None:
        self._topic, self._fields, self._encoding = topic, topic.fields, encoding or JsonFormat()
        self.schemas = self._encoding.schemas
        fields, usual = topic.fields, TradeFields().paths
        self._selector = FieldSelector(fields)
        self._cancels = FieldSelector(replace(fields, where=fields.cancel)) if fields.cancel else None
        self._cancel_tests = [ValueTest(path, wanted, fields.each) for path, wanted in fields.cancel.items()]
        self._name = SymbolNames(fields, topic.aliases)
        self._stamps = StampReader(fields.timestamp_unit, Calendar(settings.clock), message_zone(settings))
        chosen = {key for key in ("side", "price", "book") if fields.paths.get(key, usual[key]) != usual[key]}
        self._needed = ["id", "timestamp", "symbol", "quantity", *sorted(chosen - ({"book"} if topic.book else set()))]

    def decode(self, document: bytes, envelope: Envelope) -> tuple[list[Trade | CancelTrade], list[DeadLetter]]:
        """Never raises for bad input. A cancellation need not pass `where`."""
        try:
            values = self._encoding.read(document) if document else []
        except UnreadableError as error:
            return [], [dead_letter("malformed", str(error), document)]
        found = [(each, False) for each in self._selector.matches(values) if not self._is_cancel(*each)]
        found += [(each, True) for each in (self._cancels.matches(values) if self._cancels else ())]
        instructions, letters = [], []
        for match, is_cancel in found:
            row = self._row(*match, envelope)
            if not self._fields.where and all(row[key] is None for key in ("symbol", "quantity")) and not is_cancel:
                continue
            try:
                instructions.append(self._cancel(row) if is_cancel else self._trade(row))
            except InputError as error:
                own = shown({path: row[key] for key, path in self._fields.paths.items()})
                payload = as_json(self._encoding, document) if len(found) == 1 else own
                letters.append(dead_letter("malformed", error.message, payload))
        return instructions, letters

    def why_passed_over(self, document: bytes) -> str:
        """For a document that gives neither a trade nor a dead letter."""
        values = self._encoding.read(document) if document else []
        messages = [message for value in values for message in self._selector.messages(value)]
        if messages and not any(self._selector.matches(values)):
            return self._selector.why_no_match(messages[0])
        return f"It has no {self._fields.symbol} and no {self._fields.quantity}."

    def _is_cancel(self, message: Any, element: Any) -> bool:
        return bool(self._cancel_tests) and all(test.holds(message, element) for test in self._cancel_tests)

    def _row(self, message: Any, element: Any, envelope: Envelope) -> dict[str, Any]:
        values = zip(self._selector.paths, self._selector.row(message, element), strict=True)
        columns = FieldColumns(np.zeros(1, np.int64), {key: [value] for key, value in values})
        self._selector.add_envelopes(columns, [envelope])
        return {key: None if value == "" else value for key, value in columns.row(0).items()}

    def _cancel(self, row: dict[str, Any]) -> CancelTrade:
        self._require(row, ["id", "timestamp"])
        own = self._text(row, "id") or ""
        return CancelTrade(id=own, timestamp=self._time(row), trade=self._text(row, "replaces") or own)

    def _trade(self, row: dict[str, Any]) -> Trade:
        self._require(row, self._needed)
        quantity, price = as_number(row["quantity"]), as_number(row.get("price"))
        require(isinstance(quantity, float), self._fields.quantity, "is not a number.")
        require(price is None or isinstance(price, float), self._fields.price, "is not a number.")
        if side := self._text(row, "side"):
            sign = _SIGNS.get(re.sub(r"[\s_-]", "", side.lower()).split("side")[-1])
            require(sign is not None, self._fields.side, f'is "{side[:40]}", which is neither a buy nor a sale.')
            require(sign == -1 or not quantity < 0, self._fields.quantity, "is negative, but the trade is a buy.")
            quantity = abs(quantity) * sign
        return Trade(
            id=self._text(row, "id") or "",
            timestamp=self._time(row),
            book=self._text(row, "book") or self._topic.book or DEFAULT_BOOK,
            symbol=self._name(row["symbol"]),
            quantity=quantity,
            price=price,
            replaces=self._text(row, "replaces"),
        )

    def _require(self, row: dict[str, Any], keys: Sequence[str]) -> None:
        for key in keys:
            require(row[key] is not None, self._fields.paths[key], "is missing.")

    def _text(self, row: dict[str, Any], key: str) -> str | None:
        text = as_text(row.get(key))
        require(text is not None or row.get(key) is None, self._fields.paths.get(key, key), "must be text or a number.")
        return text

    def _time(self, row: dict[str, Any]) -> Any:
        instant = int(self._stamps.read([row["timestamp"]])[0])
        require(instant != UNREADABLE, self._fields.timestamp, NOT_A_TIME)
        return to_datetime(instant)
