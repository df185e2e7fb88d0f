"""The fast way to select from JSON: a mapping becomes msgspec types that hold only its fields.

A document that does not fit those types is left to `FieldSelector`, which defines what a mapping means.
"""

from collections.abc import Callable, Sequence
from itertools import chain, compress
from typing import Any

import msgspec
import numpy as np

from streamrisk.model.arrays import IntArray
from streamrisk.wire.json_documents import UNDECODABLE, too_deep
from streamrisk.wire.mapping.json_messages import DEEPEST
from streamrisk.wire.mapping.paths import FieldPath, ValueTest, index_of
from streamrisk.wire.mapping.selection import FieldColumns, FieldSelector

Getter = Callable[[Sequence[Any]], list[Any]]  # gives one part of each of these messages or elements

_HIGHEST_INDEX = 64
# So many messages stay in the processor's cache from their decoding until their last field is read.
_BLOCK = 512
_NUMBERS = ("price", "bid", "ask")


class _NoProjectionError(Exception):
    """The mapping needs more than fixed types can say."""


class _Nothing:
    """msgspec does not know this type, so no value fits it."""


class _Shape:
    """An object or an array with the parts that the mapping reads."""

    def __init__(self) -> None:
        self.parts: dict[str, _Shape] = {}
        self.absent: set[str] = set()  # names that send a document the slow way
        self.element: _Shape | None = None  # set for the array of `each`
        self.kind: Any = None  # set for a single value

    def at(self, path: FieldPath) -> tuple["_Shape", Getter]:
        shape, attributes = self, []
        for step, names in zip(path.steps, path.names, strict=True):
            shape.absent.update(name for name, _ in names[:-1])
            shape.parts.setdefault(step, _Shape())
            attributes.append(f"part{list(shape.parts).index(step)}")
            shape = shape.parts[step]
        if not attributes:
            raise _NoProjectionError
        # This is several times faster than `attrgetter`. The names are made above, and hold nothing of the user's.
        return shape, eval(f"lambda values: [value.{'.'.join(attributes)} for value in values]")

    def value(self, path: FieldPath, kind: Any = Any) -> Getter:
        shape, getter = self.at(path)
        if shape.kind not in (None, kind):
            raise _NoProjectionError
        shape.kind = kind
        return getter

    def typed(self) -> tuple[Any, Any]:
        """The type, and the default that stands for a part that is missing."""
        if (self.kind is not None) + bool(self.parts) + bool(self.element) != 1:
            raise _NoProjectionError
        if self.kind is not None:
            return self.kind, None
        if self.element:
            return tuple[self.element.typed()[0], ...], ()  # type: ignore[misc]
        fields = {step: (f"part{at}", *shape.typed()) for at, (step, shape) in enumerate(self.parts.items())}
        if all(index_of(step) is None for step in fields):
            fields |= {name: (f"absent{at}", _Nothing | None, None) for at, name in enumerate(sorted(self.absent))}
            options: dict[str, Any] = {"rename": {field[0]: name for name, field in fields.items()}}
        elif fields.keys() <= set(map(str, range(_HIGHEST_INDEX))):
            steps = map(str, range(max(map(int, fields)) + 1))
            fields = {step: fields.get(step, (f"skipped{step}", Any, None)) for step in steps}
            options = {"array_like": True}
        else:
            raise _NoProjectionError
        kind = msgspec.defstruct("Part", list(fields.values()), frozen=True, gc=False, **options)
        return kind, kind()


class JsonProjection:
    def __init__(self, selector: FieldSelector, reserved: str) -> None:
        root = _Shape()
        root.absent.add(reserved)
        element, self._each = root, None
        if selector.each:
            array, self._each = root.at(selector.each)
            element = array.element = _Shape()
        self._message_tests = [(test, root.value(test.path)) for test in selector.tests if not test.is_of_element]
        self._element_tests = [(test, element.value(test.path)) for test in selector.tests if test.is_of_element]
        self._getters = {
            key: (
                path.is_rooted,
                (root if path.is_rooted else element).value(path, float | None if key in _NUMBERS else Any),
            )
            for key, path in selector.paths.items()
        }
        # An array at the top may be one message or several.
        if reserved in root.parts or any(index_of(step) is not None for step in root.parts):
            raise _NoProjectionError
        self._decode = msgspec.json.Decoder(root.typed()[0], strict=False).decode

    @classmethod
    def of(cls, selector: FieldSelector, reserved: str) -> "JsonProjection | None":
        """A message with a field named `reserved` does not fit."""
        try:
            return cls(selector, reserved)
        except _NoProjectionError:
            return None

    def select(self, documents: Sequence[bytes]) -> tuple[FieldColumns, list[int]]:
        """Also returns the indexes of the documents that do not fit."""
        values: dict[str, Any] = {key: [] for key in self._getters}
        origins, misfits = [np.zeros(0, np.int64)], []
        for start in range(0, len(documents), _BLOCK):
            messages, unfit = self._decoded(documents[start : start + _BLOCK])
            places = np.arange(start, start + len(messages) + len(unfit))
            origins.append(self._add_rows(values, messages, np.delete(places, unfit) if unfit else places))
            misfits += [start + at for at in unfit]
        return FieldColumns(np.concatenate(origins), values), misfits

    def _add_rows(self, values: dict[str, list[Any]], messages: list[Any], origins: IntArray) -> IntArray:
        """Returns the origin of each new row."""
        if (kept := _passing(self._message_tests, messages)) is not None:
            messages, origins = list(compress(messages, kept)), origins[kept]
        elements = messages
        if self._each:
            arrays = self._each(messages)
            try:
                elements = [only for (only,) in arrays]
            except ValueError:
                elements = list(chain.from_iterable(arrays))
                places = np.repeat(np.arange(len(arrays)), list(map(len, arrays)))
                messages, origins = [messages[at] for at in places.tolist()], origins[places]
        if (kept := _passing(self._element_tests, elements)) is not None:
            messages, elements, origins = list(compress(messages, kept)), list(compress(elements, kept)), origins[kept]
        for key, (is_rooted, getter) in self._getters.items():
            values[key] += getter(messages if is_rooted else elements)
        return origins

    def _decoded(self, documents: Sequence[bytes]) -> tuple[list[Any], list[int]]:
        if max(map(len, documents)) > 2 * DEEPEST:
            documents = [b"" if too_deep(document, DEEPEST) else document for document in documents]
        messages: list[Any] = []
        misfits: list[int] = []
        decoded = map(self._decode, documents)
        while len(messages) + len(misfits) < len(documents):
            try:
                # After an error the list keeps what it has, and the iterator goes on with the next document.
                messages.extend(decoded)
            except UNDECODABLE:
                misfits.append(len(messages) + len(misfits))
        return messages, misfits


def _passing(tests: Sequence[tuple[ValueTest, Getter]], values: Sequence[Any]) -> list[bool] | None:
    """Whether each value passes all the tests, or None if all do."""
    verdicts = [found for test, getter in tests if (found := test.verdicts(getter(values))) is not None]
    return np.logical_and.reduce(verdicts).tolist() if verdicts else None
