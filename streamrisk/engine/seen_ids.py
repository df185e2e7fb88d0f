"""The ids of the latest instructions, so that each is applied once, and one that is used again is noticed."""

from collections import OrderedDict

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.events import Instruction, Trade
from streamrisk.model.file_contents import as_first_stored, digest_of
from streamrisk.model.records import Stored
from streamrisk.model.size_limits import MAX_EVENT_IDS

# These say when, by whom and by which route, but not what.
_NOT_CONTENT = ("id", "timestamp", "user", "comment", "sender", "request_book")


def key_of(instruction: Instruction) -> str:
    """Each kind of instruction has its own ids, because they come from different systems."""
    return f"{instruction.tag}:{instruction.id}"


def content_of(instruction: Instruction) -> str:
    """A short digest. It is stored, so a field that a later release adds must not count while it has its default."""
    fields = as_first_stored(instruction, "sorted")
    if isinstance(instruction, Trade):
        # The back office repeats the gateway's fill without the order's id.
        del fields["order"]
    given = {name: value for name, value in fields.items() if name not in _NOT_CONTENT and value is not None}
    return digest_of(_as_floats(given))[:12]


def _as_floats(value: object) -> object:
    if isinstance(value, dict):
        return {key: _as_floats(item) for key, item in value.items()}
    return float(value) if type(value) is int else value


def conflict_of(instruction: Instruction, earlier: str | None) -> str | None:
    """`earlier` is the content that came with its id before. A store of format 1 kept none."""
    if not earlier or earlier == content_of(instruction):
        return None
    cure = 'To amend a trade, send a new id with "replaces".' if isinstance(instruction, Trade) else "Give it a new id."
    return f'The id "{instruction.id}" has been used before, for another {instruction.tag}. {cure}'


def stored_content(value: bytes | None) -> str | None:
    """From a field of the section "ids"."""
    return None if value is None else value.partition(b" ")[2].decode()


class SeenIds:
    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        numbered = sorted((int(value.partition(b" ")[0]), key, value) for key, value in stored.get("ids", {}).items())
        self.contents = OrderedDict((key, stored_content(value)) for _, key, value in numbered)
        self._next = numbered[-1][0] + 1 if numbered else 0

    def __contains__(self, instruction: Instruction) -> bool:
        return key_of(instruction) in self.contents

    def conflict(self, instruction: Instruction) -> str | None:
        return conflict_of(instruction, self.contents.get(key_of(instruction)))

    def add(self, instruction: Instruction) -> None:
        self.contents[key_of(instruction)] = content = content_of(instruction)
        self._changes.write("ids", key_of(instruction), f"{self._next} {content}".encode())
        self._next += 1
        if len(self.contents) > MAX_EVENT_IDS:
            self._changes.write("ids", self.contents.popitem(last=False)[0], None)
