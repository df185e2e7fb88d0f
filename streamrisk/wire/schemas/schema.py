"""What a language of schemas must provide."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, NamedTuple, Protocol

from streamrisk.model.mappings import MessageFields, TimeUnit, TradeFields
from streamrisk.wire.timestamps import NANOS_IN, ExactNanos


class SchemaText(NamedTuple):
    """A schema, and those that it refers to, each under the name by which it is imported."""

    name: str
    text: str
    references: Sequence["SchemaText"] = ()


class MappedNames(NamedTuple):
    """What a mapping reads. `measured` are the last steps of the paths to prices, quantities and times."""

    steps: frozenset[str]
    measured: frozenset[str]
    unit: TimeUnit

    @classmethod
    def of(cls, fields: MessageFields) -> "MappedNames":
        cancel = fields.cancel if isinstance(fields, TradeFields) else {}
        paths = [*fields.paths.values(), *fields.where, *cancel, fields.each]
        measured = [path for key, path in fields.paths.items() if key not in ("symbol", "id", "book", "side")]
        steps = frozenset(step for path in paths for step in path.split("."))
        return cls(steps, frozenset(path.rpartition(".")[2] for path in measured), fields.timestamp_unit)


class CompiledSchema(Protocol):
    """Both methods raise `ValueError` for a message that does not fit."""

    def read(self, body: bytes) -> Any: ...

    def write(self, message: dict[str, Any]) -> bytes:
        """`message` is from a `MessageTemplate`."""


class SchemaLanguage(NamedTuple):
    """Both functions raise `ValueError` for a schema that is not valid."""

    registry_type: str
    from_registry: Callable[[SchemaText, MappedNames], CompiledSchema]
    from_file: Callable[[str, str, MappedNames], CompiledSchema]  # takes the path and the message's type


def as_count(value: Any, unit: TimeUnit) -> int:
    """A template's value for a field of whole numbers. A time gets the mapping's unit, or else milliseconds."""
    if isinstance(value, ExactNanos):
        return value // NANOS_IN.get(unit, NANOS_IN["ms"])
    if (number := Decimal(str(value))) != number.to_integral_value():
        raise ValueError(f"{value} is not a whole number")
    return int(number)


def as_real(value: Any, unit: TimeUnit) -> float:
    return value / NANOS_IN.get(unit, NANOS_IN["s"]) if isinstance(value, ExactNanos) else float(value)


def as_string(value: Any) -> str:
    if not isinstance(value, ExactNanos):
        return str(value).lower() if isinstance(value, bool) else str(value)
    seconds, nanos = divmod(value, NANOS_IN["s"])
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{f'{nanos:09}'.rstrip('0') or 0}Z"
