"""Warnings about files, and how repeats of one kind become one line."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

_APART = 2  # up to this many warnings of one kind keep their own lines
_LISTED = 12
_DETAILS = re.compile(r'"[^"]*"|[-+]?\d[\d.,:T+e-]*')
_WHERE = re.compile(r"(?:line|row) \d+|\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d)?")


class Note(NamedTuple):
    """A warning, with the symbol that it is about if there is one.

    Without a `kind`, it is of one kind with those that differ from it only in symbols, numbers and quoted text.
    """

    message: str
    symbol: str = ""
    kind: str = ""


def folded(notes: Iterable[Note]) -> list[str]:
    """The first warning of each kind, with a count of the others and where they are."""
    kinds: defaultdict[str, list[Note]] = defaultdict(list)
    for note in dict.fromkeys(notes):
        general = re.sub(rf"(?<!\w){re.escape(note.symbol)}(?!\w)", "", note.message) if note.symbol else note.message
        kinds[note.kind or _DETAILS.sub("", general)].append(note)
    lines = []
    for first, *others in kinds.values():
        if len(others) < _APART:
            lines += [note.message for note in (first, *others)]
            continue
        places = [place for place in dict.fromkeys(map(_place, others)) if place]
        listed = ", ".join(places[:_LISTED]) + (" and others" if len(places) > _LISTED else "")
        lines.append(f"{first.message} There are {len(others):,} more like this{': ' * bool(listed)}{listed}.")
    return lines


def _place(note: Note) -> str:
    found = _WHERE.search(note.message)
    return f"{note.symbol} ({found[0]})" if note.symbol and found else note.symbol or (found[0] if found else "")
