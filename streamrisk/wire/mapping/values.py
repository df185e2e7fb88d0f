"""Turns the values that a mapping finds into numbers and symbols."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import msgspec

from streamrisk.model.mappings import MessageFields
from streamrisk.wire.mapping.paths import as_text


def as_number(value: Any) -> Any:
    """A float if the value is a number or a number as text, and None for empty text. Any other value is unchanged."""
    try:
        return None if value == "" else msgspec.convert(_plain(value), float | None, strict=False)
    except (msgspec.ValidationError, OverflowError):
        return value


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        # JSON's own grammar has no "+1", ".5" or "007.5", but feeds that write numbers as text do.
        return float(value) if re.fullmatch(r" *[+-]?(\d+\.?\d*|\.\d+) *", value, re.ASCII) else value
    return float(value) if isinstance(value, Decimal) else value


def as_floats(values: Sequence[Any]) -> Sequence[float | None]:
    """None where a value is missing, and NaN where it is not a number."""
    try:
        return msgspec.convert(values, list[float | None], strict=False)
    except (msgspec.ValidationError, OverflowError):
        return [each if each is None or isinstance(each, float) else float("nan") for each in map(as_number, values)]


class SymbolNames:
    """Finds our name for a feed's symbol. It is empty if the value cannot be a symbol."""

    def __init__(self, fields: MessageFields, aliases: Mapping[str, str]) -> None:
        self._pattern = re.compile(fields.symbol_pattern) if fields.symbol_pattern else None
        self._aliases = aliases

    def __call__(self, value: object) -> str:
        text = as_text(value) or ""
        if self._pattern:
            found = self._pattern.search(text[:1000])
            text = (found and found[1]) or ""
        return self._aliases.get(text, text)
