"""Converts plain values to the model's structs, with errors that a person can act on.

The conversion is driven by the structs' annotations alone, so a new setting needs no change here.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime, time
from decimal import Decimal
from os import PathLike
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin

import msgspec
from msgspec import Struct

from streamrisk.model.errors import InputError, did_you_mean

S = TypeVar("S", bound=Struct)
KeyPath = tuple[str, ...]
Locate = Callable[[KeyPath], str]

_EXPECTED: dict[Any, str] = {
    int: "a whole number",
    float: "a number, like 0.99 or 100000",
    bool: "true or false",
    str: "text in quotes",
    date: "a date, like 2008-09-15",
    datetime: "a time, like 2008-09-15T16:00:00Z",
}


def convert(given: object, kind: type[S], locate: Locate) -> S:
    """Builds a `kind`. For errors, `locate` maps a key path such as ("limits", "0", "book") to its file and line."""
    return cast(S, _Converter(kind, locate).value(given, kind, ()))


def _is_struct(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Struct)


def _choices(kind: Any) -> tuple[Any, ...]:
    return get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


def _is_table(kind: Any) -> bool:
    return _is_struct(kind) or (get_origin(kind) or kind) in (dict, Mapping)


def _is_list(kind: Any) -> bool:
    return get_origin(kind) in (tuple, list)


def _spelling(word: str) -> str:
    return re.sub(r"[\s_-]+", "", word).casefold()


def _key(path: KeyPath) -> str:
    return next((part for part in reversed(path) if not part.isdigit()), "settings")


class _Converter:
    def __init__(self, root: type[Struct], locate: Locate) -> None:
        self._root = root
        self._locate = locate

    def value(self, given: Any, kind: Any, path: KeyPath) -> Any:
        if kind is Any:
            return given
        if hasattr(given, "tolist"):
            given = given.tolist()
        choices = [choice for choice in _choices(kind) if choice is not NoneType]
        if given is None and len(choices) < len(_choices(kind)):
            return None
        if len(choices) > 1:
            shape = (isinstance(given, Mapping), isinstance(given, list | tuple))
            choices = [choice for choice in choices if (_is_table(choice), _is_list(choice)) == shape] or choices[:1]
        if len(choices) > 1:
            return self._plain(given, kind, path)
        (kind,) = choices
        if _is_struct(kind):
            return given if isinstance(given, kind) else self._struct(given, kind, path)
        if _is_list(kind):
            return self._list(given, kind, path)
        if _is_table(kind) and get_args(kind):
            if not isinstance(given, Mapping):
                raise self._error(f"{_key(path)} must be a table, like {{ NAME = value }}.", path)
            return {str(key): self.value(item, get_args(kind)[1], (*path, str(key))) for key, item in given.items()}
        return (
            self._choice(given, get_args(kind), path) if get_origin(kind) is Literal else self._plain(given, kind, path)
        )

    def _struct(self, given: Any, kind: type[Struct], path: KeyPath) -> Struct:
        if not isinstance(given, Mapping):
            brackets = f"[[{_key(path)}]]" if path and path[-1].isdigit() else f"[{_key(path)}]"
            raise self._error(f"{_key(path)} must be a section. Write {brackets} on a line, and its keys below.", path)
        fields = {field.encode_name: field for field in msgspec.structs.fields(kind)}
        for key in given:
            if key not in fields:
                raise self._unknown(str(key), fields, path)
        for key, field in fields.items():
            if field.required and key not in given:
                raise self._error(f"This {_key(path)} entry has no {key}. Add a line {key} = ...", path)
        values = {fields[key].name: self.value(item, fields[key].type, (*path, key)) for key, item in given.items()}
        try:
            return kind(**values)
        except InputError as error:
            raise self._error(error.message, (*path, error.key)) from None

    def _unknown(self, key: str, known: Iterable[str], path: KeyPath) -> InputError:
        where = f" in [{_key(path)}]" if path else ""
        cure = did_you_mean(key, known)
        sections = list(self._sections_with(key))
        if sections and _spelling(key) not in {_spelling(name).removesuffix("s") for name in known}:
            cure = f" It belongs {' or '.join(sections)}.{cure}"
        cure = cure or f" The keys are {', '.join(known)}."
        return self._error(f'"{key}" is not a setting{where}.{cure}', (*path, key))

    def _sections_with(self, key: str) -> Iterable[str]:
        for field in msgspec.structs.fields(self._root):
            if field.encode_name == key:
                yield "at the top, above the first section"
            for section in filter(_is_struct, (field.type, *get_args(field.type))):
                if key in section.__struct_encode_fields__:
                    yield f"in [[{field.name}]]" if _is_list(field.type) else f"in [{field.name}]"

    def _list(self, given: Any, kind: Any, path: KeyPath) -> Any:
        items = list(given) if isinstance(given, list | tuple) else [given]
        kinds = get_args(kind)
        if get_origin(kind) is list or kinds[-1] is Ellipsis:
            kinds = kinds[:1] * len(items)
        if len(items) != len(kinds):
            raise self._error(f"{_key(path)} must be a list of {len(kinds)} values.", path)
        listed = isinstance(given, list | tuple)
        paths = [(*path, str(index)) if listed else path for index in range(len(items))]
        return get_origin(kind)(self.value(*each) for each in zip(items, kinds, paths, strict=True))

    def _choice(self, given: Any, choices: tuple[Any, ...], path: KeyPath) -> Any:
        for choice in choices:
            if _spelling(str(choice)) == _spelling(str(given)):
                return choice
        hint = did_you_mean(str(given), map(str, choices))
        listing = ", ".join(f'"{choice}"' for choice in choices)
        raise self._error(f'{_key(path)} cannot be "{given}".{hint} The choices are {listing}.', path)

    def _plain(self, given: Any, kind: Any, path: KeyPath) -> Any:
        base = get_args(kind)[0] if get_origin(kind) is Annotated else kind
        try:
            return msgspec.convert(_coerce(given, base), kind, strict=False)
        except msgspec.ValidationError as error:
            if isinstance(error.__cause__, InputError):
                raise self._error(error.__cause__.message, (*path, error.__cause__.key)) from None
            # The value stays out of the message where it could be a secret.
            shown = f', not "{given}"' if kind in (int, float, date) and isinstance(given, str | float) else ""
            message = f"must be {_EXPECTED[kind]}{shown}." if kind in _EXPECTED else f"is not valid: {error}."
            raise self._error(f"{_key(path)} {message}", path) from None

    def _error(self, message: str, path: KeyPath) -> InputError:
        return InputError(message, self._locate(path), key=_key(path))


def _coerce(given: Any, kind: Any) -> Any:
    """Coerces a value of the wrong type whose meaning is clear, such as "99%" for a float."""
    if kind is str and isinstance(given, time):
        return given.isoformat("seconds" if given.second else "minutes")
    if kind is str and (isinstance(given, PathLike | date) or type(given) is int):
        return str(given)
    if kind is date and isinstance(given, datetime):
        return given.date()
    if kind in (int, float) and isinstance(given, str):
        text = re.sub(r"^([+-]?)\.", r"\g<1>0.", given.strip().replace("_", "")).removeprefix("+")
        percent = re.fullmatch(r"(-?\d{1,9}(?:\.\d+)?)\s*%", text)
        return float(Decimal(percent[1]) / 100) if percent and kind is float else text
    return given
