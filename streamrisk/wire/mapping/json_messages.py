"""JSON messages of any shape."""

from codecs import BOM_UTF8
from typing import Any

import msgspec

from streamrisk.wire.json_documents import UNDECODABLE, too_deep, with_quoted_non_finite
from streamrisk.wire.mapping.selection import MessageFormat, UnreadableError

# Far below Python's limit on recursion, so that what is readable does not depend on who calls.
DEEPEST = 256

_decode_lines = msgspec.json.Decoder().decode_lines


def is_json(message: bytes) -> bool:
    """Whether it begins like an object or an array. A websocket also carries words, such as "pong"."""
    return message[:64].removeprefix(BOM_UTF8).lstrip().startswith((b"{", b"["))


class JsonFormat:
    """A document is one value, or JSON lines."""

    schemas = None

    def read(self, document: bytes) -> list[Any]:
        if len(document) > DEEPEST and too_deep(document, DEEPEST):
            raise UnreadableError(f"JSON is nested more than {DEEPEST} deep")
        try:
            return _decode_lines(with_quoted_non_finite(document.removeprefix(BOM_UTF8)))
        except UNDECODABLE as error:
            raise UnreadableError(str(error)) from None


def as_json(encoding: MessageFormat, document: bytes) -> bytes:
    """A readable message, for a dead letter. One of Avro or Protobuf is decoded."""
    if isinstance(encoding, JsonFormat):
        return document
    values = encoding.read(document)
    try:
        return b"\n".join(msgspec.json.encode(value, enc_hook=str) for value in values)
    except (TypeError, ValueError, OverflowError, RecursionError):  # such as a map whose keys are not text
        return ascii(values).encode()
