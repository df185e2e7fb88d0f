"""Parses TOML and records the line of each key, which `tomllib` does not keep."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from streamrisk.model.errors import InputError

# Each pair is a pattern that matches the faulty line, and the advice to give for it.
_COMMON_MISTAKES = (
    (r"[\u2018-\u201f«»]", 'It has curly quotes, as a word processor writes them. Use straight ones: "like this".'),
    (r"[\u00a0\u200b\u202f\ufeff]", "It has a no-break or invisible space. Type the spaces again."),
    (r'"[^"]*\\', "A backslash in double quotes starts an escape. Write paths with / or in single quotes."),
    (r"=\s*-?\d+(?:[, .]\d{3})*,\d+|=\s*-?\d+(?: \d{3})+", "Write numbers like 0.99 or 100000, with no comma."),
    (r"=\s*-?[\d.]+\s*%", "Write a percentage as a decimal: 99% is 0.99."),
    (r"=\s*-?\.\d", "Write a zero before the point: 0.99."),
    (r"=\s*(?:True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
    (r"=\s*(?:#.*)?$", "Give the key a value, or remove the line."),
    (r"=\s*\[?\s*[^\s\"'\[{]*[A-Za-z/:]", 'Put text in quotes: key = "text".'),
    (r"^\s*[\w-]+\s*:", "Write key = value, with an equals sign."),
)
_REPEATED = "This is given twice. Remove one; a section that repeats has double brackets, like [[limits]]."


def parse_toml(text: str, name: str) -> tuple[dict[str, Any], dict[str, str]]:
    """The document, and the place of each key by paths such as "risk.window" and "limits.0.book"."""
    lines = text.split("\n")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _explained(str(error), lines, name) from None
    except (RecursionError, ValueError):
        raise InputError("This is not valid TOML: a value is too long or too deeply nested.", name) from None
    places: dict[str, str] = {}
    for path, line in _key_lines(lines):
        places.setdefault(path, f"{name}, line {line}")
    return document, places


def _explained(problem: str, lines: list[str], name: str) -> InputError:
    cause, _, where = problem.partition(" (at ")
    found = re.match(r"line (\d+)", where)
    line = int(found[1]) if found else len("\n".join(lines).rstrip().split("\n"))
    if cause.startswith("Cannot"):
        cure = _REPEATED
    else:
        cures = (cure for pattern, cure in _COMMON_MISTAKES if re.search(pattern, lines[line - 1][:1000]))
        cure = next(cures, "Write key = value, and close each quote and bracket on this line and the one before.")
    return InputError(f"This is not valid TOML ({cause[:1].lower()}{cause[1:]}). {cure}", f"{name}, line {line}")


def _key_lines(lines: list[str]) -> Iterator[tuple[str, int]]:
    section = ""
    entries: dict[str, int] = {}
    for line, statement, parsed in _statements(lines):
        if not statement.startswith("["):
            yield from ((path, line) for path in _paths(parsed, section))
            continue
        section = ""
        node: Any = parsed
        while isinstance(node, dict) and node:
            ((key, node),) = node.items()
            section += key
            yield section, line
            if isinstance(node, list):
                entries[section] = entries.get(section, -1) + 1
            if section in entries:
                section += f".{entries[section]}"
                yield section, line
            section += "."


def _statements(lines: list[str]) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """Splits a valid document into statements, each the shortest run of lines that parses by itself."""
    start = 0
    for end, last in enumerate(lines, 1):
        if end - start > 1 and not any(closer in last for closer in ("]", "}", '"""', "'''")):
            continue
        statement = "\n".join(lines[start:end])
        try:
            parsed = tomllib.loads(statement)
        except tomllib.TOMLDecodeError:
            continue
        yield start + 1, statement.lstrip(), parsed
        start = end


def _paths(node: object, prefix: str) -> Iterator[str]:
    children = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, child in children:
        yield f"{prefix}{key}"
        yield from _paths(child, f"{prefix}{key}.")
