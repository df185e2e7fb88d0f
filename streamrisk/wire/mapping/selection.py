"""Picks the fields of a mapping out of decoded messages, as columns."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from streamrisk.model.arrays import IntArray
from streamrisk.model.mappings import KEY, RECEIVED, ROOT, MessageFields
from streamrisk.model.records import DeadLetter
from streamrisk.wire.codec import Envelope, SchemaFetcher, dead_letter
from streamrisk.wire.mapping.paths import FieldPath, ValueTest, as_text, index_of
from streamrisk.wire.timestamps import ExactNanos


class UnreadableError(ValueError):
    """A message is not in its topic's format."""


class MessageFormat(Protocol):
    @property
    def schemas(self) -> SchemaFetcher | None: ...

    def read(self, document: bytes) -> list[Any]:
        """The document's messages, as dicts, lists and single values. Raises `UnreadableError`."""


@dataclass
class FieldColumns:
    """A row for each tick or trade, with None for a value that is missing. `origins` gives each row's document."""

    origins: IntArray
    values: dict[str, Sequence[Any]]
    letters: list[tuple[int, DeadLetter]] = field(default_factory=list)

    def row(self, at: int) -> dict[str, Any]:
        return {key: column[at] for key, column in self.values.items()}

    def taken(self, rows: Sequence[int]) -> "FieldColumns":
        values: dict[str, Sequence[Any]] = {key: [each[at] for at in rows] for key, each in self.values.items()}
        return FieldColumns(self.origins[np.array(rows, np.int64)], values, self.letters)

    def merged(self, other: "FieldColumns") -> "FieldColumns":
        """The rows of both, in the order of their documents."""
        origins = np.concatenate([self.origins, other.origins])
        values: dict[str, Sequence[Any]] = {key: [*each, *other.values[key]] for key, each in self.values.items()}
        both = FieldColumns(origins, values, self.letters + other.letters)
        return both.taken(np.argsort(origins, kind="stable").tolist()) if 0 < len(self.origins) < len(origins) else both


class FieldSelector:
    def __init__(self, fields: MessageFields) -> None:
        self._fields = fields
        self.each = FieldPath(fields.each) if fields.each else None
        self.tests = [ValueTest(path, wanted, fields.each) for path, wanted in fields.where.items()]
        self.paths = {key: FieldPath(path) for key, path in fields.paths.items() if path not in (KEY, RECEIVED)}
        from_root = [path for path in self.paths.values() if path.is_rooted or not self.each]
        from_root += [test.path for test in self.tests if not test.is_of_element]
        from_root += [self.each] if self.each else []
        is_plain = all(len(path.steps) == 1 and not path.is_rooted for path in self.paths.values())
        self._plain_names = [path.steps[0] for path in self.paths.values()] if is_plain else []
        self._is_positional = any(path.steps and index_of(path.steps[0]) is not None for path in from_root)

    def messages(self, value: Any) -> list[Any]:
        """An array is a list of messages, unless the mapping reads the array itself."""
        if type(value) is not list or self._fields.each == ROOT:
            return [value]
        return value if not self._is_positional or all(type(each) is dict for each in value) else [value]

    def matches(self, values: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Each element that passes the filter, with its message. Without `each`, the element is the message."""
        for value in values:
            for message in (value,) if type(value) is dict else self.messages(value):
                for element in self.each.elements(message) if self.each else (message,):
                    if not self.tests or all(test.holds(message, element) for test in self.tests):
                        yield message, element

    def row(self, message: Any, element: Any) -> list[Any]:
        if self._plain_names and type(element) is dict:
            return list(map(element.get, self._plain_names))
        return [path.find(message if path.is_rooted else element) for path in self.paths.values()]

    def select(self, encoding: MessageFormat, documents: Iterable[tuple[int, bytes]]) -> FieldColumns:
        rows, origins, letters = [], [], []
        for index, document in documents:
            try:
                for message, element in self.matches(encoding.read(document) if document else ()):
                    rows.append(self.row(message, element))
                    origins.append(index)
            except UnreadableError as error:
                letters.append((index, dead_letter("malformed", str(error), document)))
        columns = list(zip(*rows, strict=True)) or [()] * len(self.paths)
        return FieldColumns(np.array(origins, np.int64), dict(zip(self.paths, columns, strict=True)), letters)

    def add_envelopes(self, columns: FieldColumns, envelopes: Sequence[Envelope]) -> None:
        """Adds the columns that are from the key or the time of receipt."""
        for key, path in self._fields.paths.items():
            if path in (KEY, RECEIVED):
                read = _key if path == KEY else _received
                columns.values[key] = [read(envelopes[at]) if envelopes else None for at in columns.origins.tolist()]

    def hints(self, values: Sequence[Any]) -> Iterator[str]:
        """For each path that finds nothing in these messages, another spelling that does."""
        each, messages = self._fields.each, [message for value in values for message in self.messages(value)]
        pairs = [(m, element) for m in messages for element in (self.each.elements(m) if self.each else [m])]

        def finds(text: str) -> bool:
            path = FieldPath(text)
            return any(path.find(message if path.is_rooted else element) is not None for message, element in pairs)

        for key, text in [("each", each), *(("where", path) for path in self._fields.where)]:
            if text != (plain := _dotted(text)) and any(next(FieldPath(plain).elements(m), 0) for m in messages):
                yield f'In {key}, write "{plain}" for "{text}".'
        for key, text in self._fields.paths.items():
            if key in self.paths and not finds(text):
                plain = _dotted(text)
                inner = re.sub(rf"^(\$\.)?{re.escape(each.removeprefix('$.'))}\.(0\.)?", "", plain) if each else plain
                if better := next(filter(finds, (plain, inner, f"{ROOT}.{plain}")), None):
                    why = "a path starts at an element of each" if better != plain else "an index follows a dot"
                    yield f'Write {key} = "{better}", because {why}.'

    def why_no_match(self, message: Any) -> str:
        """For a message that `matches` finds nothing in."""
        elements = list(self.each.elements(message)) if self.each else [message]
        for test in self.tests:
            if (elements or not test.is_of_element) and not test.holds(message, next(iter(elements), None)):
                found = test.path.find(elements[0] if test.is_of_element else message)
                wanted = " or ".join(f'"{as_text(value)}"' for value in test.wanted)
                fault = "is missing" if found is None else f'is "{str(as_text(found) or found)[:60]}"'
                return f"where: {test.text} {fault}, and must be {wanted}."
        return f"each: {self._fields.each} is missing or empty."


def _dotted(path: str) -> str:
    return re.sub(r"\[\*?\]", "", re.sub(r"\[[\"']?([^\]\"'*]+)[\"']?\]", r".\1", path)).lstrip(".")


def _key(envelope: Envelope) -> str | None:
    try:
        return None if envelope.key is None else envelope.key.decode()
    except UnicodeDecodeError:
        return ""


def _received(envelope: Envelope) -> ExactNanos | None:
    """Kafka gives −1 for a record without a time."""
    return ExactNanos(round(envelope.timestamp * 1000) * 1000) if envelope.timestamp >= 0 else None
