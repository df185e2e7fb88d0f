"""The settings file, and the flags and arguments that override it."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from streamrisk.files.config.convert import KeyPath, convert
from streamrisk.files.config.toml import parse_toml
from streamrisk.files.grids.text import decode, encoding_of, is_garbled
from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings

_LARGEST = 1 << 24


def load_settings(path: Path | None, overrides: Mapping[str, Any] | None = None) -> tuple[Settings, dict[str, str]]:
    """The settings, and the place of each key in the file, by paths such as "risk.window" and "limits.0.book".

    `overrides` has the shape of the file, and replaces it key by key. Paths in the file are relative to the file;
    those in `overrides` are left as they are.
    """
    document: dict[str, Any] = {}
    places: dict[str, str] = {}
    if path is not None:
        path = path / "streamrisk.toml" if path.is_dir() else path
        document, places = parse_toml(_read(path), str(path))
        _resolve_paths(document, path.parent)
        _join_dotted_names(document)
    for key, given in (overrides or {}).items():
        _override(document, places, key, given)

    if isinstance(currency := document.get("currency"), str) and currency.islower():
        document["currency"] = currency.upper()
    risk = document.get("risk")
    table = risk.get("correlation") if isinstance(risk, dict) else None
    if isinstance(risk, dict) and _is_path(table):
        del risk["correlation"]
    settings = convert(document, Settings, lambda keys: _locate(keys, places))
    if _is_path(table):
        from streamrisk.files.config.correlation import read_correlation

        matrix = read_correlation(str(table), settings.files)
        settings = replace(settings, risk=replace(settings.risk, correlation=matrix))
    return settings, {key: place for key, place in places.items() if place}


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except FileNotFoundError:
        disguised = Path(f"{path}.txt")
        cure = f"There is a {disguised.name}: rename it." if disguised.exists() else "`streamrisk init` writes one."
        raise InputError(f"There is no such settings file. {cure}", str(path)) from None
    except OSError as error:
        raise InputError(f"The settings cannot be read: {error.strerror}.", str(path)) from None
    if len(data) > _LARGEST:
        raise InputError("This is too large for a settings file. Give the path of streamrisk.toml.", str(path))
    text = decode(data)
    for number, line in enumerate(text.split("\n"), 1) if encoding_of(data) == "cp1252" else ():
        if is_garbled(line.partition("#")[0]):
            raise InputError(
                "This text is not UTF-8, and cannot be read. Save the file as UTF-8.", f"{path}, line {number}"
            )
    return text


def _locate(keys: KeyPath, places: Mapping[str, str]) -> str:
    """The file and line of a key or, if the key is missing, of its section."""
    for depth in range(len(keys), 0, -1):
        if (path := ".".join(keys[:depth])) in places:
            return places[path]
    # A check that spans sections, such as that of a limit's scenario, reports only the last part of its key.
    return next((place for path, place in places.items() if path.split(".")[-1:] == list(keys)), "")


def _is_path(correlation: object) -> bool:
    """Whether a correlation is given as the path of a table, and not as a number."""
    return isinstance(correlation, Path) or (isinstance(correlation, str) and bool(correlation.strip("0123456789.-% ")))


def _resolve_paths(document: dict[str, Any], folder: Path) -> None:
    def resolved(given: object) -> object:
        if isinstance(given, list):
            return [resolved(item) for item in given]
        if not isinstance(given, str) or given in ("", "-"):
            return given
        path = Path(given.replace("\\", "/"))
        return str(Path.home().joinpath(*path.parts[1:]) if path.parts[:1] == ("~",) else folder / path)

    document.setdefault("data_dir", Settings().data_dir)
    for key in document.keys() & {"positions", "instruments", "history", "data_dir"}:
        document[key] = resolved(document[key])
    for section in _sections(document):
        for key, given in section.items():
            if key.endswith("_file") or key == "schema" or (key == "correlation" and _is_path(given)):
                section[key] = resolved(given)


def _sections(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The tables that hold settings, and not those that hold the user's own names."""
    for value in list(document.values()):
        for section in value if isinstance(value, list) else [value]:
            if isinstance(section, dict):
                yield section
                yield from _sections({key: section[key] for key in ("trades", "fields") if key in section})


def _join_dotted_names(document: dict[str, Any]) -> None:
    """TOML reads `arg.channel = "trades"` as a table within a table, but in a path or a symbol the dot is meant."""

    def joined(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in table.items():
            yield from joined(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]

    for section in _sections(document):
        for key in ("where", "cancel", "aliases"):
            if isinstance(section.get(key), dict):
                section[key] = dict(joined(section[key], ""))


def _override(document: dict[str, Any], places: dict[str, str], key: str, given: object) -> None:
    """Applies one override and clears the key's location, so that an error in it does not point at the file."""
    if isinstance(given, Mapping) and isinstance(document.get(key, {}), dict):
        document[key] = {**document.get(key, {}), **given}
        replaced = [f"{key}.{inner}" for inner in given]
    else:
        document[key] = given
        replaced = [key]
    for path in replaced:
        places.update({inner: "" for inner in (path, *places) if f"{inner}.".startswith(f"{path}.")})
