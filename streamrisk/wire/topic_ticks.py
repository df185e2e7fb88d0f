"""The codecs of the ticks topic. Whatever we write there, the topic's own decoder reads back."""

from functools import partial

import numpy as np

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError
from streamrisk.model.events import Ticks
from streamrisk.model.mappings import KEY, RECEIVED
from streamrisk.model.settings import Settings
from streamrisk.wire.codec import Arrival, Outgoing, TickCodec, TickDecoder
from streamrisk.wire.json_documents import json_lines
from streamrisk.wire.json_ticks import JsonTickDecoder, encode_ticks
from streamrisk.wire.mapping.template import MessageTemplate
from streamrisk.wire.mapping.ticks import OWN_PREFIX, MappedTickDecoder
from streamrisk.wire.schemas.formats import binary_format
from streamrisk.wire.timestamps import NANOS_IN

# A schema may hold a price in 32 bits.
_PRICE_TOLERANCE = 2.0**-23


def _json_decoder(settings: Settings, kafka: KafkaSettings) -> TickDecoder:
    if kafka.fields.is_flat and not kafka.aliases:
        return JsonTickDecoder(settings, kafka.fields)
    return MappedTickDecoder(settings, kafka.fields, kafka.aliases)


def _json_messages(kafka: KafkaSettings, ticks: Ticks, most: int) -> list[Outgoing]:
    is_literal = kafka.fields.is_literal and not kafka.aliases
    lines = encode_ticks(ticks, kafka.fields if is_literal else None)
    bodies = lines if most == 1 else list(json_lines(lines, most))
    if not is_literal:
        bodies = [b"%b[%b]}" % (OWN_PREFIX, body.replace(b"\n", b",")) for body in bodies]
    return list(map(Outgoing, bodies or [b"[]"]))


def _binary_decoder(settings: Settings, kafka: KafkaSettings) -> TickDecoder:
    return MappedTickDecoder(settings, kafka.fields, kafka.aliases, binary_format(kafka, kafka))


class _SchemaEncoder:
    """Writes each tick as one message of the topic's own schema, because other programs read that topic too."""

    def __init__(self, settings: Settings, kafka: KafkaSettings) -> None:
        self._kafka = kafka
        self._format = binary_format(kafka, kafka)
        self._decoder = MappedTickDecoder(settings, kafka.fields, kafka.aliases, self._format)
        self._template = MessageTemplate(kafka.fields, kafka.aliases)

    def __call__(self, ticks: Ticks, most: int) -> list[Outgoing]:
        faults: list[ValueError] = []
        for figures in (("price",), ("bid", "ask")):
            try:
                if self._kafka.fields.paths.keys() >= set(figures):
                    return self._checked(ticks, self._messages(ticks, figures)) if len(ticks) else []
            except ValueError as error:
                faults.append(error)
        raise InputError(
            f'The ticks cannot be written to "{self._kafka.ticks_topic}" in its {self._kafka.format} schema: '
            f"{str(faults[0]).rstrip('.')}. Nothing was sent. Send them through the topic's own producer."
        )

    def _messages(self, ticks: Ticks, figures: tuple[str, ...]) -> list[Outgoing]:
        write, fields, template = self._format.writer(), self._kafka.fields, self._template
        keys = [template.their_name(name).encode() if fields.symbol == KEY else None for name in ticks.symbols]
        return [
            Outgoing(
                write(template.message(instant, ticks.symbols[code], price, figures)),
                keys[code],
                instant // NANOS_IN["ms"] if fields.timestamp == RECEIVED else None,
            )
            for instant, code, price in zip(
                ticks.timestamps.tolist(), ticks.codes.tolist(), ticks.prices.tolist(), strict=True
            )
        ]

    def _checked(self, ticks: Ticks, messages: list[Outgoing]) -> list[Outgoing]:
        """A time may lose what is finer than a millisecond. Nothing else may change on the way."""
        arrivals = [Arrival(each.key, each.timestamp or -1) for each in messages]
        decoded = self._decoder.decode([each.value for each in messages], arrivals)
        back = decoded.ticks
        if decoded.letters or len(back) != len(ticks):
            raise ValueError(decoded.letters[0][1].detail if decoded.letters else "the mapping would pass them over")
        same_names = np.array(back.symbols)[back.codes] == np.array(ticks.symbols)[ticks.codes]
        same_times = np.abs(back.timestamps - ticks.timestamps) < NANOS_IN["ms"]
        same_prices = np.isclose(back.prices, ticks.prices, rtol=_PRICE_TOLERANCE, atol=0)
        for name, same in (("symbol", same_names), ("time", same_times), ("price", same_prices)):
            if not same.all():
                raise ValueError(f"the {name} of {encode_ticks(ticks[~same][:1])[0].decode()} would change")
        return messages


JSON_TICKS = TickCodec(_json_decoder, lambda settings, kafka: partial(_json_messages, kafka))
SCHEMA_TICKS = TickCodec(_binary_decoder, _SchemaEncoder)
