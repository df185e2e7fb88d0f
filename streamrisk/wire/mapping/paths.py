"""Paths into a decoded message, and conditions on the values at their ends."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

from streamrisk.model.mappings import ROOT, Condition

_INDEX = re.compile(r"-?\d{1,6}", re.ASCII)


def index_of(step: str) -> int | None:
    return int(step) if _INDEX.fullmatch(step) else None


class FieldPath:
    """Its steps are names and indexes, with dots between them. A name with dots of its own is found first."""

    def __init__(self, text: str) -> None:
        self.is_rooted = text == ROOT or text.startswith(f"{ROOT}.")
        self.steps = steps = tuple(text.split(".")[self.is_rooted :])
        # From each step: the names that may stand there, longest first, each with the step that follows it.
        self.names = [
            [(".".join(steps[start:stop]), stop) for stop in range(len(steps), start, -1)]
            for start in range(len(steps))
        ]
        self._indexes = [index_of(step) for step in steps]

    def find(self, value: Any, start: int = 0) -> Any:
        """The value at the path, or None."""
        if start == len(self.steps):
            return value
        if type(value) is dict:
            for name, following in self.names[start]:
                if (inner := value.get(name)) is not None and (found := self.find(inner, following)) is not None:
                    return found
        elif type(value) is list and (index := self._indexes[start]) is not None and -len(value) <= index < len(value):
            return self.find(value[index], start + 1)
        return None

    def elements(self, value: Any, start: int = 0) -> Iterator[Any]:
        """The elements of the array at the path, or the one value there. An array on the way is gone through."""
        if start == len(self.steps):
            yield from value if type(value) is list else [value]
        elif type(value) is dict:
            for name, following in self.names[start]:
                if value.get(name) is not None:
                    yield from self.elements(value[name], following)
                    return
        elif type(value) is list:
            index = self._indexes[start]
            for inner in value if index is None else value[index : index + 1 or None]:
                yield from self.elements(inner, start + (index is not None))


def as_text(value: object) -> str | None:
    """A single value as it is written, so that 7 and "7" are the same symbol, id or channel."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float | Decimal):
        return str(value).removesuffix(".0")
    if isinstance(value, bytes):
        with suppress(UnicodeDecodeError):
            return value.decode()
    return str(value) if isinstance(value, int | UUID) else None


class ValueTest:
    """One entry of `where`. A path that goes through `each` tests every element."""

    def __init__(self, path: str, condition: Condition, each: str) -> None:
        self.text = path
        self.wanted = condition if isinstance(condition, tuple) else (condition,)
        inner = path.removeprefix(f"{ROOT}.")
        prefix = "" if each == ROOT else f"{each.removeprefix(f'{ROOT}.')}."
        rest = inner.removeprefix(prefix)
        self.is_of_element = bool(each) and inner.startswith(prefix) and index_of(rest.partition(".")[0]) is None
        self.path = FieldPath(rest if self.is_of_element else path)
        choices = (".*".join(map(re.escape, str(as_text(value)).split("*"))) for value in self.wanted)
        self._pattern = re.compile("|".join(choices), re.DOTALL)

    def accepts(self, value: object) -> bool:
        text = as_text(value)
        return text is not None and self._pattern.fullmatch(text) is not None

    def holds(self, message: Any, element: Any) -> bool:
        return self.accepts(self.path.find(element if self.is_of_element else message))

    def verdicts(self, values: Sequence[Any]) -> list[bool] | None:
        """Whether each value is accepted, or None if all are. A feed has few channels, so each is judged once."""
        if values and type(values[0]) is str and values.count(values[0]) == len(values):
            return None if self.accepts(values[0]) else [False] * len(values)
        try:
            distinct = set(values)
        except TypeError:
            return list(map(self.accepts, values))
        if not set(map(type, distinct)) <= {str, type(None)}:
            return list(map(self.accepts, values))
        accepted = set(filter(self.accepts, distinct))
        return None if accepted == distinct else list(map(accepted.__contains__, values))
