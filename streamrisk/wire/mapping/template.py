"""A mapping in reverse: the message in which it would find a given tick."""

from collections.abc import Mapping
from typing import Any

from streamrisk.model.mappings import TickFields
from streamrisk.wire.mapping.paths import FieldPath
from streamrisk.wire.mapping.selection import FieldSelector
from streamrisk.wire.timestamps import ExactNanos


class MessageTemplate:
    """Its messages have dicts throughout. The schema tells a format's writer which of them are arrays."""

    def __init__(self, fields: TickFields, aliases: Mapping[str, str]) -> None:
        self._selector = FieldSelector(fields)
        self._theirs = {ours: theirs for theirs, ours in aliases.items()}

    def their_name(self, symbol: str) -> str:
        return self._theirs.get(symbol, symbol)

    def message(self, instant: int, symbol: str, price: float, figures: tuple[str, ...]) -> dict[str, Any]:
        """The price is written to each of the fields `figures`."""
        message: dict[str, Any] = {}
        selector = self._selector
        element = _part(message, selector.each.steps) if selector.each else message
        for test in selector.tests:
            _put(element if test.is_of_element else message, test.path, test.wanted[0])
        values = {"timestamp": ExactNanos(instant), "symbol": self.their_name(symbol)} | dict.fromkeys(figures, price)
        for key, path in selector.paths.items():
            if key in values:
                _put(message if path.is_rooted else element, path, values[key])
        return message


def _part(whole: dict[str, Any], steps: tuple[str, ...]) -> dict[str, Any]:
    for step in steps:
        if not isinstance(whole.get(step), dict):
            whole[step] = {}
        whole = whole[step]
    return whole


def _put(whole: dict[str, Any], path: FieldPath, value: object) -> None:
    if path.steps:
        _part(whole, path.steps[:-1])[path.steps[-1]] = value


def as_array(given: Any) -> list[Any]:
    """A part of a template, for a field that is an array: its elements by index, or else the one element of `each`."""
    if isinstance(given, dict) and given.keys() == set(map(str, range(len(given)))):
        return [given[str(index)] for index in range(len(given))]
    return [given]
