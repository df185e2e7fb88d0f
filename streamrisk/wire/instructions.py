"""Instructions as JSON."""

from zoneinfo import ZoneInfo

import msgspec

from streamrisk.model.events import Instruction
from streamrisk.model.records import DeadLetter
from streamrisk.wire.json_documents import Documents

_INSTRUCTIONS: Documents[Instruction] = Documents(Instruction, strict=True)


def decode_instructions(document: bytes) -> tuple[list[Instruction], list[DeadLetter]]:
    """Trades and other instructions, each with its kind in the field `type`."""
    return _INSTRUCTIONS.read(document)


def localised(message: Instruction, zone: ZoneInfo) -> Instruction:
    """A timestamp without an offset is in `zone`, which should be that of `message_zone`."""
    if message.timestamp is None or message.timestamp.tzinfo:
        return message
    return msgspec.structs.replace(message, timestamp=message.timestamp.replace(tzinfo=zone))
