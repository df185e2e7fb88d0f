"""The ids of the latest instructions, so that each is applied once."""

from collections import OrderedDict

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.events import Instruction
from streamrisk.model.records import Stored
from streamrisk.model.size_limits import MAX_EVENT_IDS


def _key(instruction: Instruction) -> str:
    """Each kind of instruction has its own ids: they come from different systems."""
    return f"{instruction.tag}:{instruction.id}"


class SeenIds:
    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        numbered = sorted((int(number), key) for key, number in stored.get("ids", {}).items())
        self._keys = OrderedDict.fromkeys(key for _, key in numbered)
        self._next = numbered[-1][0] + 1 if numbered else 0

    def __contains__(self, instruction: Instruction) -> bool:
        return _key(instruction) in self._keys

    def add(self, instruction: Instruction) -> None:
        self._keys[_key(instruction)] = None
        self._changes.write("ids", _key(instruction), b"%d" % self._next)
        self._next += 1
        if len(self._keys) > MAX_EVENT_IDS:
            self._changes.write("ids", self._keys.popitem(last=False)[0], None)
