"""Protobuf messages as dicts of the fields that a mapping reads."""

from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError, EncodeError
from google.protobuf.message_factory import GetMessageClass

from streamrisk.model.errors import did_you_mean
from streamrisk.model.times import SECOND
from streamrisk.wire.mapping.template import as_array
from streamrisk.wire.schemas.proto_files import file_from_path, file_from_registry
from streamrisk.wire.schemas.schema import MappedNames, SchemaLanguage, SchemaText, as_count, as_real, as_string
from streamrisk.wire.timestamps import ExactNanos

Converter = Callable[[Any], Any]

_WRAPPERS = [f"google.protobuf.{kind}Value" for kind in ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32")]
_WRAPPERS += ["google.protobuf.StringValue", "google.protobuf.BoolValue", "google.type.Decimal"]


def _confluent_decimal(value: Any) -> dict[str, Any]:
    number = Decimal(str(value))
    scale = max(0, -int(number.as_tuple().exponent))
    unscaled = int(number.scaleb(scale))
    return {"value": unscaled.to_bytes(unscaled.bit_length() // 8 + 1, signed=True), "scale": scale}


def _money(value: Any) -> dict[str, Any]:
    units, rest = divmod(Decimal(str(value)), 1)
    return {"units": int(units), "nanos": int(rest * SECOND)}


# The messages that stand for one value: how it is read, and the fields that it is written to.
_SINGLE_VALUES: dict[str, tuple[Converter, Converter | None]] = {
    "google.protobuf.Timestamp": (
        lambda time: ExactNanos(time.seconds * SECOND + time.nanos),
        lambda nanos: {"seconds": nanos // SECOND, "nanos": nanos % SECOND},
    ),
    "confluent.type.Decimal": (
        lambda number: float(f"{int.from_bytes(number.value, signed=True)}e{-number.scale}") if number.value else None,
        _confluent_decimal,
    ),
    "google.type.Money": (lambda money: (money.units * SECOND + money.nanos) / SECOND, _money),
    **dict.fromkeys(_WRAPPERS, (lambda wrapper: wrapper.value, None)),
}


class ProtobufSchema:
    """With a `message` type, there is no framing. Otherwise each body begins with its type's place in the file."""

    def __init__(self, file: Any, names: MappedNames, message: Any = None) -> None:
        self._file, self._names, self._message = file, names, message
        self._converters: dict[str, Converter] = {}
        self._readers: dict[bytes, tuple[Any, Converter]] = {}

    def read(self, body: bytes) -> Any:
        places, start = ([], 0) if self._message else _type_places(body)
        try:
            if not (reader := self._readers.get(body[:start])):
                kind = self._message or self._type_at(places)
                reader = self._readers[body[:start]] = (GetMessageClass(kind).FromString, self._converter(kind))
            return reader[1](reader[0](body[start:]))
        except (DecodeError, IndexError) as error:
            raise ValueError(str(error)) from None

    def _type_at(self, places: list[int]) -> Any:
        kind = list(self._file.message_types_by_name.values())[places[0]]
        for place in places[1:]:
            kind = kind.nested_types[place]
        return kind

    def _mapped_name(self, field: Any) -> str | None:
        return next((name for name in (field.name, field.json_name) if name in self._names.steps), None)

    def _converter(self, kind: Any) -> Converter:
        if kind.full_name in _SINGLE_VALUES and self._names.steps.isdisjoint(kind.fields_by_name):
            return _SINGLE_VALUES[kind.full_name][0]
        if kind.full_name not in self._converters:
            getters: list[tuple[str, Converter]] = []
            # It is registered first, because a type may contain itself.
            self._converters[kind.full_name] = lambda message: {name: get(message) for name, get in getters}
            getters += [(name, self._getter(each, name)) for each in kind.fields if (name := self._mapped_name(each))]
        return self._converters[kind.full_name]

    def _getter(self, field: Any, mapped_name: str) -> Converter:
        name = field.name
        if field.message_type and field.message_type.GetOptions().map_entry:
            entry = self._value_converter(field.message_type.fields_by_name["value"])
            return lambda message: {str(key): entry(value) for key, value in getattr(message, name).items()}
        convert = self._value_converter(field)
        if field.is_repeated:
            return lambda message: list(map(convert, getattr(message, name)))
        if field.has_presence and not field.has_default_value:
            return lambda message: convert(getattr(message, name)) if message.HasField(name) else None
        if field.enum_type or field.type == FieldDescriptor.TYPE_BOOL:
            return lambda message: convert(getattr(message, name))
        if mapped_name in self._names.measured or field.type == FieldDescriptor.TYPE_STRING:
            # Here a value that was never set reads as zero or as empty, and an unknown price must not count as zero.
            return lambda message: getattr(message, name) or None
        return lambda message: getattr(message, name)

    def _value_converter(self, field: Any) -> Converter:
        if field.message_type:
            return self._converter(field.message_type)
        names = {value.number: value.name for value in field.enum_type.values} if field.enum_type else {}
        return (lambda number: names.get(number, number)) if names else (lambda value: value)

    def write(self, message: dict[str, Any]) -> bytes:
        """In a registry's schema, it writes the first type that has all the fields."""
        kinds = [self._message] if self._message else list(self._file.message_types_by_name.values())
        for place, kind in enumerate(kinds):
            if message.keys() <= set(map(self._mapped_name, kind.fields)):
                try:
                    body: bytes = GetMessageClass(kind)(**self._fitted(message, kind)).SerializeToString()
                except (TypeError, ArithmeticError, AttributeError, LookupError, EncodeError) as error:
                    raise ValueError(str(error)) from None
                return (b"" if self._message else b"\x02" + _varint(place) if place else b"\0") + body
        raise ValueError(f"no message of the schema has the fields {', '.join(message)}")

    def _fitted(self, value: Any, kind: Any) -> Any:
        if kind.full_name in _SINGLE_VALUES and not isinstance(value, dict):
            write = _SINGLE_VALUES[kind.full_name][1]
            return write(value) if write else {"value": self._fitted_field(value, kind.fields_by_name["value"])}
        fitted = {}
        for field in kind.fields:
            if (name := self._mapped_name(field)) in value:
                given = as_array(value[name]) if field.is_repeated else [value[name]]
                elements = [self._fitted_field(each, field) for each in given]
                fitted[field.name] = elements if field.is_repeated else elements[0]
        return fitted

    def _fitted_field(self, value: Any, field: Any) -> Any:
        if field.message_type:
            return self._fitted(value, field.message_type)
        if field.cpp_type in (FieldDescriptor.CPPTYPE_DOUBLE, FieldDescriptor.CPPTYPE_FLOAT):
            return as_real(value, self._names.unit)
        if field.cpp_type in (FieldDescriptor.CPPTYPE_ENUM, FieldDescriptor.CPPTYPE_BOOL):
            return value
        is_text = field.cpp_type == FieldDescriptor.CPPTYPE_STRING
        return as_string(value) if is_text else as_count(value, self._names.unit)


def _type_places(body: bytes) -> tuple[list[int], int]:
    """Reads a count and so many places, as zigzag varints. A count of zero means the file's first message."""
    if body[:1] == b"\0":
        return [0], 1
    numbers: list[int] = []
    number = shift = 0
    for at, byte in enumerate(body[:64]):
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            if number & 1:
                break
            numbers.append(number >> 1)
            number = shift = 0
            if len(numbers) > max(numbers[0], 1):
                return numbers[1:], at + 1
    raise ValueError("it does not say which of the schema's messages it is")


def _varint(place: int) -> bytes:
    return bytes([place << 1] if place < 64 else [(place << 1) & 0x7F | 0x80, place >> 6])


def _from_registry(schema: SchemaText, names: MappedNames) -> ProtobufSchema:
    return ProtobufSchema(file_from_registry(schema), names)


def _from_file(path: str, message_type: str, names: MappedNames) -> ProtobufSchema:
    file = file_from_path(Path(path))
    kinds = dict(file.message_types_by_name)
    if not message_type and len(kinds) == 1:
        return ProtobufSchema(file, names, *kinds.values())
    for full_name in (message_type, f"{file.package}.{message_type}"):
        try:
            return ProtobufSchema(file, names, file.pool.FindMessageTypeByName(full_name))
        except KeyError:
            continue
    cure = f"Set message_type to one of its messages: {', '.join(kinds) or 'it has none'}."
    raise ValueError(f"it does not show which message the topic has. {cure}{did_you_mean(message_type, kinds)}")


LANGUAGE = SchemaLanguage("PROTOBUF", _from_registry, _from_file)
