"""Avro, through fastavro, which gives logical decimals and timestamps as Python's own types."""

import json
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from io import BytesIO
from pathlib import Path
from typing import Any

from fastavro import parse_schema, schemaless_reader, schemaless_writer

from streamrisk.wire.mapping.template import as_array
from streamrisk.wire.schemas.schema import MappedNames, SchemaLanguage, SchemaText, as_count, as_real, as_string
from streamrisk.wire.text import decode_text
from streamrisk.wire.timestamps import NANOS_IN, ExactNanos

_UNITS = {"timestamp-millis": "ms", "timestamp-micros": "us", "timestamp-nanos": "ns"}


class AvroSchema:
    def __init__(self, schema: SchemaText, names: MappedNames) -> None:
        self._names = names
        self._named: dict[str, Any] = {}
        try:
            for each in {each.name: each for each in _in_order(schema)}.values():
                parsed = parse_schema(json.loads(each.text, object_hook=self._under_mapped_name), self._named)
            self._schema = parse_schema(self._expanded(parsed, set()))
        except Exception as error:  # fastavro raises errors of many kinds
            raise ValueError(f"{type(error).__name__}: {error}") from None

    def _under_mapped_name(self, part: dict[str, Any]) -> dict[str, Any]:
        """A field that has been renamed keeps its old name as an alias. It is read under the one that is mapped."""
        is_field = "name" in part and "type" in part and part["type"] not in ("record", "enum", "fixed")
        if is_field and part["name"] not in self._names.steps:
            part["name"] = next((old for old in part.get("aliases", ()) if old in self._names.steps), part["name"])
        return part

    def _expanded(self, part: Any, defined: set[str]) -> Any:
        """Defines each named type where it is first used, so that the schema needs no other."""
        if isinstance(part, list):
            return [self._expanded(each, defined) for each in part]
        if isinstance(part, str):
            return self._expanded(self._named[part], defined) if part in self._named and part not in defined else part
        if part["type"] in ("record", "enum", "fixed"):
            if part["name"] in defined:
                return part["name"]
            defined.add(part["name"])
        part = {key: value for key, value in part.items() if not key.startswith("__")}
        if "fields" in part:
            part["fields"] = [each | {"type": self._expanded(each["type"], defined)} for each in part["fields"]]
        return part | {key: self._expanded(part[key], defined) for key in ("items", "values") if key in part}

    def read(self, body: bytes) -> Any:
        stream = BytesIO(body)
        try:
            message = schemaless_reader(stream, self._schema, None)
        except Exception as error:
            raise ValueError(str(error) or type(error).__name__) from None
        if stream.tell() != len(body):
            raise ValueError("bytes are left over")
        return message

    def write(self, message: dict[str, Any]) -> bytes:
        stream = BytesIO()
        try:
            schemaless_writer(stream, self._schema, self._fitted(message, self._schema))
        except (TypeError, ArithmeticError, LookupError) as error:
            raise ValueError(str(error)) from None
        return stream.getvalue()

    def _fitted(self, value: Any, schema: Any) -> Any:
        """Gives a template's value the type that the schema wants. It makes up no value for any other field."""
        if isinstance(schema, list):
            for branch in schema[:-1]:
                with suppress(ValueError, TypeError, ArithmeticError):
                    return self._fitted(value, branch)
            return self._fitted(value, schema[-1]) if schema[-1] != "null" else self._fitted(value, schema[0])
        schema = self._named.get(schema, {"type": schema}) if isinstance(schema, str) else schema
        kind, logical, unit = schema["type"], schema.get("logicalType"), self._names.unit
        if kind == "array":
            return [self._fitted(each, schema["items"]) for each in as_array(value)]
        if isinstance(value, dict) != (kind in ("record", "map")) or kind == "null":
            raise ValueError(f"the mapping does not fit a field of type {kind}")
        if kind == "map":
            return {key: self._fitted(each, schema["values"]) for key, each in value.items()}
        if kind == "record":
            return dict(self._fields(value, schema["fields"]))
        if logical in _UNITS and isinstance(value, ExactNanos):
            return value // NANOS_IN[_UNITS[logical]]
        if logical == "decimal":
            return Decimal(str(value)).normalize()
        if kind in ("int", "long", "float", "double"):
            return as_count(value, unit) if kind in ("int", "long") else as_real(value, unit)
        return value if kind == "boolean" else as_string(value)

    def _fields(self, given: dict[str, Any], fields: list[dict[str, Any]]) -> Iterator[tuple[str, Any]]:
        for field in fields:
            name, kind = field["name"], field["type"]
            if name in given:
                yield name, self._fitted(given[name], kind)
            elif "default" not in field:
                if not (isinstance(kind, list) and "null" in kind):
                    raise ValueError(f'the schema\'s field "{name}" has no default, and a tick has no value for it')
                yield name, None


def _in_order(schema: SchemaText) -> Iterator[SchemaText]:
    for reference in schema.references:
        yield from _in_order(reference)
    yield schema


def _from_file(path: str, message_type: str, names: MappedNames) -> AvroSchema:
    return AvroSchema(SchemaText(path, decode_text(Path(path).read_bytes())), names)


LANGUAGE = SchemaLanguage("AVRO", AvroSchema, _from_file)
