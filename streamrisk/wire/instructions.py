"""Instructions as JSON."""

from zoneinfo import ZoneInfo

import msgspec

from streamrisk.model.errors import InputError
from streamrisk.model.events import Instruction
from streamrisk.model.instrument_columns import with_attributes
from streamrisk.model.records import DeadLetter
from streamrisk.wire.json_documents import Documents


def _with_attributes(part: bytes) -> bytes:
    if b'"instrument"' not in part or not isinstance(message := msgspec.json.decode(part), dict):
        return part
    try:
        return msgspec.json.encode(with_attributes(message))
    except InputError as error:
        raise msgspec.ValidationError(error.message) from None


_INSTRUCTIONS: Documents[Instruction] = Documents(Instruction, strict=True, rewrite=_with_attributes)


def decode_instructions(document: bytes) -> tuple[list[Instruction], list[DeadLetter]]:
    """Decodes trades and other instructions, each of which names its kind in the field `type`."""
    return _INSTRUCTIONS.read(document)


def localised(instruction: Instruction, zone: ZoneInfo) -> Instruction:
    """Puts each of the instruction's times that has no offset in `zone`, which should be that of `message_zone`."""
    times = {name: getattr(instruction, name, None) for name in ("timestamp", "until")}
    naive = {name: time.replace(tzinfo=zone) for name, time in times.items() if time and not time.tzinfo}
    return msgspec.structs.replace(instruction, **naive) if naive else instruction
