"""Instructions as JSON."""

from zoneinfo import ZoneInfo

import msgspec

from streamrisk.model.events import Instruction
from streamrisk.model.records import DeadLetter
from streamrisk.wire.json_documents import Documents

_INSTRUCTIONS: Documents[Instruction] = Documents(Instruction, strict=True)


def decode_instructions(document: bytes) -> tuple[list[Instruction], list[DeadLetter]]:
    """Decodes trades and other instructions, each of which names its kind in the field `type`."""
    return _INSTRUCTIONS.read(document)


def localised(instruction: Instruction, zone: ZoneInfo) -> Instruction:
    """Puts a timestamp without an offset in `zone`, which should come from `message_zone`."""
    if instruction.timestamp is None or instruction.timestamp.tzinfo:
        return instruction
    return msgspec.structs.replace(instruction, timestamp=instruction.timestamp.replace(tzinfo=zone))
