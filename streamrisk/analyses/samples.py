"""Shows what a mapping makes of sample messages, with the decoder that the monitor uses."""

import base64
import binascii
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec

from streamrisk.files.grids.sources import find_sources
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.model.times import iso
from streamrisk.wire.codec import Arrival, TickDecoder
from streamrisk.wire.json_documents import UNDECODABLE
from streamrisk.wire.mapping.json_messages import is_json
from streamrisk.wire.mapping.ticks import MappedTickDecoder
from streamrisk.wire.mapping.trades import TradeDecoder
from streamrisk.wire.registry import CODECS, trade_decoder
from streamrisk.wire.text import decode_text, encode_text

# Before a message there may be its time of receipt in seconds and a colon, and then its Kafka key and a tab.
_LINE = re.compile(r"(?:(\d{9,10}(?:\.\d+)?): )?(?:([^\t{\[]*)\t)?(.*)", re.DOTALL)
_MESSAGES = re.compile(r"^ *(\d{9,10}(\.\d+)?: )?([^\t\n{\[]*\t)?[{\[]", re.MULTILINE)
_FIRST_LIKELY_YEAR = 1980
_NOT_JSON = "It is no JSON object or array."


class SampleMessage(NamedTuple):
    line: int
    value: bytes
    arrival: Arrival


@dataclass(frozen=True)
class SampleReader:
    """One mapping of the settings. On a websocket, text such as "pong" is passed over."""

    name: str
    format: str
    decoder: TickDecoder | TradeDecoder
    is_websocket: bool = False


def mapping_names(settings: Settings) -> list[str]:
    """A websocket source goes by its name, and Kafka by the names of its topics."""
    kafka = settings.kafka
    topics = [kafka.ticks_topic, *([kafka.trades.topic] if kafka.trades else [])] if kafka else []
    return [*(source.name for source in settings.sources if source.type == "websocket"), *topics]


def sample_reader(settings: Settings, name: str | None) -> SampleReader:
    """Without a name, it is the only websocket source, or else the ticks topic."""
    names, kafka = mapping_names(settings), settings.kafka
    sockets = {source.name: source for source in settings.sources if source.type == "websocket"}
    if not names:
        raise InputError("The settings have no mapping. Give -c SETTINGS with a websocket source or [kafka].")
    if (name is None and len(sockets) > 1) or name not in (None, *names):
        hint = did_you_mean(name or "", names)
        raise InputError(f"Say whose messages these are, with --source and one of {', '.join(names)}.{hint}")
    if source := sockets.get(name := name or names[0]):
        return SampleReader(name, "json", MappedTickDecoder(settings, source.fields, source.aliases), True)
    assert kafka
    if kafka.trades and name == kafka.trades.topic:
        return SampleReader(name, kafka.trades.format, trade_decoder(settings, kafka, kafka.trades))
    return SampleReader(name, kafka.format, CODECS[kafka.format].decoder(settings, kafka))


def likelihood(paths: Sequence[str], settings: Settings) -> Literal["no", "maybe", "yes"]:
    """Whether the files are messages. A table of prices can be JSON too, so the settings decide as well."""
    kafka, named = settings.kafka, [settings.positions, settings.instruments, *settings.history]
    is_named = not {Path(path).resolve() for path in paths}.isdisjoint(Path(path).resolve() for path in named)
    if is_named or "-" in paths or not mapping_names(settings):
        return "no"
    if not _MESSAGES.search(decode_text(find_sources(paths, settings.files.max_inflation)[0].start())):
        return "maybe" if kafka and kafka.format != "json" else "no"
    is_mapped = bool(kafka and (kafka.format != "json" or kafka.aliases or not kafka.fields.is_flat))
    return "yes" if is_mapped or any(source.type == "websocket" for source in settings.sources) else "maybe"


def inspect_samples(paths: Sequence[str], settings: Settings, reader: SampleReader) -> dict[str, Any]:
    """Has an entry for each message, with its ticks or trades, its dead letters, or why it was passed over."""
    messages = []
    hints: dict[str, None] = {}
    for source in find_sources(paths, settings.files.max_inflation):
        data = b"".join(source.pieces())
        samples = list(_json_samples(data)) if reader.format == "json" else _binary_samples(data)
        for sample, outcome in zip(samples, _outcomes(reader, samples), strict=True):
            messages.append({"file": source.name, "line": sample.line, **outcome})
            if isinstance(reader.decoder, MappedTickDecoder) and not outcome["ticks"]:
                hints |= dict.fromkeys(reader.decoder.hints(sample.value))
    if not messages:
        raise InputError("There are no messages. Put one on each line.", ", ".join(paths))
    what = "trades" if isinstance(reader.decoder, TradeDecoder) else "ticks"
    return {
        "kind": "messages",
        "source": reader.name,
        "format": reader.format,
        what: [row for message in messages for row in message[what]],
        "passed_over": sum(bool(message["passed_over"]) for message in messages),
        "rejected": sum(len(message["rejected"]) for message in messages),
        "messages": messages,
        "warnings": [*([] if any(each[what] for each in messages) else hints), *_odd_times(messages, what)],
    }


def _odd_times(messages: list[dict[str, Any]], what: str) -> Iterator[str]:
    """A number is a count since 1970, so a date such as 20231114, or a wrong unit, gives a time that is far off."""
    years = range(_FIRST_LIKELY_YEAR, time.gmtime().tm_year + 2)
    odd = [(each, row) for each in messages for row in each[what] if int(row["timestamp"][:4]) not in years]
    for message, row in odd[:1]:
        yield (
            f"{message['file']}, line {message['line']}: the time is read as {row['timestamp']}. A number counts from "
            '1970, in the unit of timestamp_unit. A date must be text, such as "2023-11-14".'
        )


def _outcomes(reader: SampleReader, samples: list[SampleMessage]) -> Iterator[dict[str, Any]]:
    decoder = reader.decoder
    values = [b"" if reader.is_websocket and not is_json(each.value) else each.value for each in samples]
    while decoder.schemas and (ready := decoder.schemas.ready(values)) < len(values):
        try:
            decoder.schemas.fetch(values[ready])
        except ConnectionError as error:
            raise InputError(str(error)) from None
    found: list[tuple[list[Any], list[DeadLetter]]] = [([], []) for _ in samples]
    if isinstance(decoder, TradeDecoder):
        what, found = "trades", [decoder.decode(each.value, each.arrival) for each in samples]
    else:
        what, decoded = "ticks", decoder.decode(values, [each.arrival for each in samples])
        for origin, (at, symbol, price) in zip(decoded.origins.tolist(), decoded.ticks.rows(), strict=True):
            found[origin][0].append({"timestamp": iso(at), "symbol": symbol, "price": price})
        for origin, letter in decoded.letters:
            found[origin][1].append(letter)
    for sample, value, (rows, letters) in zip(samples, values, found, strict=True):
        why = None if rows or letters else _NOT_JSON if value != sample.value else _why_passed_over(decoder, value)
        rejected = [{"reason": letter.reason, "detail": letter.detail} for letter in letters]
        yield {what: msgspec.to_builtins(rows), "rejected": rejected, "passed_over": why}


def _why_passed_over(decoder: TickDecoder | TradeDecoder, value: bytes) -> str:
    return decoder.why_passed_over(value) if isinstance(decoder, MappedTickDecoder | TradeDecoder) else "It is empty."


def _lines(text: str) -> Iterator[tuple[int, str, Arrival]]:
    now = time.time()
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and (parts := _LINE.fullmatch(line.strip())):
            key = encode_text(parts[2]) if parts[2] else None
            yield number, parts[3].strip(), Arrival(key, 1000 * (float(parts[1]) if parts[1] else now))


def _json_samples(data: bytes) -> Iterator[SampleMessage]:
    """One message on each line, or messages that are laid out over several lines and begin in the first column."""
    text, now = decode_text(data), Arrival(None, 1000 * time.time())
    blocks = re.split(r"(?m)^(?=[{\[])", text)
    if any("\n" in block.strip() for block in blocks) and all(_is_value(block) for block in blocks if block.strip()):
        line = 1
        for block in blocks:
            yield from [SampleMessage(line, encode_text(block.strip()), now)] * bool(block.strip())
            line += block.count("\n")
    elif "\n" in text.strip() and _is_value(text):
        yield SampleMessage(1, encode_text(text.strip()), now)
    else:
        yield from (SampleMessage(number, encode_text(value), arrival) for number, value, arrival in _lines(text))


def _is_value(text: str) -> bool:
    with suppress(*UNDECODABLE):
        return bool(msgspec.json.decode(encode_text(text), type=msgspec.Raw))
    return False


def _binary_samples(data: bytes) -> list[SampleMessage]:
    """One message on each line, in hexadecimal or base64. Any other file is one message."""
    lines = list(_lines(decode_text(data)))
    for decode in (bytes.fromhex, lambda text: base64.b64decode(text, validate=True)):
        with suppress(ValueError, binascii.Error):
            return [SampleMessage(number, decode(value), arrival) for number, value, arrival in lines]
    return [SampleMessage(1, data, Arrival(None, 1000 * time.time()))]
