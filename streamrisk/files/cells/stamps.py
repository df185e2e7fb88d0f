"""Finds the positions of the year, month, day and time fields in the text of a timestamp.

The text is passed as a shape, with every digit replaced by 0. A column of a million timestamps has only a handful of
shapes, so each is analysed once here, and `dates` then extracts the digits of all its rows together.
"""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from streamrisk.files.cells.vocabulary import plain
from streamrisk.model.file_options import DateOrder

Span = tuple[int, int]
Style = DateOrder | Literal["epoch", "serial"]

_NONE = (0, 0)
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari styczen stycznia",
    "february februar fevrier febrero febbraio fevereiro februari luty lutego",
    "march marz maerz mrz mars marzo marco maart mrt marts marzec marca",
    "april avril abril aprile kwiecien kwietnia",
    "may mai mayo maggio maio mei maj maja",
    "june juni juin junio giugno junho czerwiec czerwca",
    "july juli juillet julio luglio julho lipiec lipca",
    "august aout agosto augustus augusti sierpien sierpnia",
    "september septembre septiembre settembre setembro wrzesien wrzesnia",
    "october oktober octobre octubre ottobre outubro pazdziernik pazdziernika",
    "november novembre noviembre novembro listopad listopada",
    "december dezember decembre diciembre dicembre dezembro desember grudzien grudnia",
)
_WEEKDAYS = (
    " monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag samstag"
    " sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves viernes sabado domingo"
    " lunedi martedi mercoledi giovedi venerdi sabato domenica maandag dinsdag woensdag donderdag vrijdag"
)
_FILLERS = {"", "st", "nd", "rd", "th", "er", "of", "de", "at", "t", "d", "m", "r", "年", "月", "日"}
_ZONE_NAMES = {
    -8: "pst",
    -7: "pdt mst",
    -6: "cst mdt",
    -5: "est cdt",
    -4: "edt",
    0: "z utc gmt ut wet",
    1: "bst cet mez",
    2: "cest mesz eet",
    3: "eest msk",
    8: "hkt sgt",
    9: "jst kst",
    10: "aest",
    11: "aedt",
}
_HOURS_EAST = {name: hours for hours, names in _ZONE_NAMES.items() for name in names.split()}
_AFTER_CLOCK = (
    r"(?: ?(?P<half>[AaPp])\.? ?[Mm]\b\.?)? ?(?:Uhr)?(?P<zone>[A-Za-z][A-Za-z_/]*)? ?"
    r"(?:(?P<sign>[-+])(?P<east>00?)(?::?(?P<east_minutes>00))?(?!0))?(?: ?[(\[][^0]*[)\]]| [A-Z]{3,4}$)?"
)
_CLOCK = re.compile(
    r"(?<!0)(?P<hour>00?):(?P<minute>00)(?::(?P<second>00)(?:[.,:](?P<fraction>0+))?)?(?!0)" + _AFTER_CLOCK
)
# kdb and pandas write a time of day as a duration: 0D09:30:00, 0 days 09:30:00.
_DAYS = re.compile(r"\s*(?:(0)(?:D| days? ))?")
_DOTTED_CLOCK = re.compile(
    r"(?<=0 )(?P<hour>00?)\.(?P<minute>00)\.(?P<second>00)(?:[.,](?P<fraction>0+))?" + _AFTER_CLOCK + "$"
)
_PACKED_CLOCK = re.compile(
    r"(?:(?<=^0{8})|(?<=^0{4}-00-00)(?=[ T]))[ T_;-]?(?P<hour>00)(?P<minute>00)(?:(?P<second>00)[. ]?(?P<fraction>0*))?"
    + _AFTER_CLOCK
    + "$"
)


@dataclass(frozen=True)
class Shape:
    """The byte range of each field's digits. An absent field has an empty range, which reads as 0."""

    year: Span = _NONE
    month: Span = _NONE
    named_month: int = 0
    day: Span = _NONE  # if absent, the last day of the month is used
    hour: Span = _NONE
    minute: Span = _NONE
    second: Span = _NONE
    fraction: Span = _NONE
    half: str = ""  # "a" for a.m., "p" for p.m.
    sign: int = 0  # the sign of the offset from UTC
    east: Span = _NONE
    east_minutes: Span = _NONE
    zone: str = ""
    count: Span = _NONE  # the whole part of a Unix time or an Excel serial date; `fraction` then follows it

    @property
    def timed(self) -> bool:
        return self.hour != _NONE


@lru_cache(maxsize=4096)
def stamp_shape(text: str, style: Style) -> Shape | None:
    """The shape of a timestamp, or None if it is not one in this style. `text` has one character for each byte."""
    if len(text) > 80:
        return None
    if style in ("epoch", "serial") and (found := re.fullmatch(r"\s*(0+)(?:[.,](0+))?\s*", text)):
        fits = len(found[1]) == 5 if style == "serial" else len(found[1]) in (9, 10, 12, 13, 15, 16, 18, 19)
        return Shape(count=found.span(1), fraction=found.span(2) if found[2] else _NONE) if fits else None
    clock = _CLOCK.search(text) or _PACKED_CLOCK.search(text) or _DOTTED_CLOCK.search(text)
    if clock and clock.re is _PACKED_CLOCK:
        style = "ymd"
    shape = _clock(clock) if clock else Shape()
    if clock:
        text = text[: clock.start()].ljust(clock.end()) + text[clock.end() :]
    return shape and _with_date(shape, text, style)


@lru_cache(maxsize=4096)
def clock_shape(text: str, digits: int) -> Shape | None:
    """The shape of a time of day with no date.

    A time without colons is read as HHMM[SS...], `digits` wide, whose leading zeros may have been dropped.
    """
    if found := re.fullmatch(r"\s*(0+)(?:[.,](0+))?\s*", text):
        start, end = found.span(1)
        if len(found[1]) == 1 and found[2]:
            return Shape(count=(start, end), fraction=found.span(2))
        edges = [min(end, max(start, end - digits + taken)) for taken in (0, 2, 4, 6)]
        hour, minute, second = pairwise(edges)
        fraction = found.span(2) if found[2] else (edges[3], end)
        return Shape(hour=hour, minute=minute, second=second, fraction=fraction) if end - start <= digits else None
    clock = _CLOCK.search(text)
    if not clock or text[clock.end() :].strip() or not (before := _DAYS.fullmatch(text[: clock.start()])):
        return None
    shape = _clock(clock)
    return replace(shape, day=before.span(1)) if shape and before[1] else shape


def _clock(found: re.Match[str]) -> Shape | None:
    zone = _zone(found["zone"]) if found["zone"] and not found["sign"] else ""
    if zone is None:
        return None
    names = ("hour", "minute", "second", "fraction", "east", "east_minutes")
    hour, minute, second, fraction, east, east_minutes = (found.span(name) if found[name] else _NONE for name in names)
    return Shape(
        hour=hour,
        minute=minute,
        second=second,
        fraction=fraction,
        half=(found["half"] or "").lower(),
        sign={"+": 1, "-": -1}.get(found["sign"], 0),
        east=east,
        east_minutes=east_minutes,
        zone=zone,
    )


def _zone(word: str) -> str | None:
    if word.lower() in _HOURS_EAST:
        hours = _HOURS_EAST[word.lower()]
        return f"Etc/GMT{-hours:+d}" if hours else "UTC"
    try:
        return ZoneInfo("America/New_York" if word == "ET" else word).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def _with_date(shape: Shape, text: str, style: Style) -> Shape | None:
    words = [
        plain(word.encode("latin-1").decode("utf-8", "replace")) for word in re.findall(r"[A-Za-z\x80-\xff]+", text)
    ]
    months = list(filter(None, map(_month, words)))
    if not all(word in _FILLERS or _month(word) or _is_weekday(word) for word in words) or re.search(r"[%$:(]", text):
        return None
    spans = [found.span() for found in re.finditer("0+", text)]
    widths = [end - start for start, end in spans]
    if months:
        return _with_named_month(replace(shape, named_month=months[-1]), spans, widths)
    if widths == [4, 2] and re.search(r"0[-/M]0", text):
        return replace(shape, year=spans[0], month=spans[1])
    order = "ymd" if widths[:1] == [4] else style
    if order in ("epoch", "serial"):
        return None
    if widths in ([6], [8]) and not text.strip(" 0"):
        sizes = [widths[0] - 4 if part == "y" else 2 for part in order]
        spans = [(spans[0][0] + sum(sizes[:index]), spans[0][0] + sum(sizes[: index + 1])) for index in range(3)]
    if len(spans) != 3:
        return None
    year, month, day = (spans[order.index(part)] for part in "ymd")
    if year[1] - year[0] not in (2, 4) or month[1] - month[0] > 2 or day[1] - day[0] > 2:
        return None
    return replace(shape, year=year, month=month, day=day)


def _with_named_month(shape: Shape, spans: list[Span], widths: list[int]) -> Shape | None:
    if widths == [4]:
        return replace(shape, year=spans[0])
    if len(widths) == 2 and widths[0] == 4 and widths[1] <= 2:
        return replace(shape, year=spans[0], day=spans[1])
    if len(widths) == 2 and widths[0] <= 2 and widths[1] in (2, 4):
        return replace(shape, day=spans[0], year=spans[1])
    return None


@lru_cache(maxsize=1024)
def _month(word: str) -> int:
    """The month that a name or its first letters stand for, or 0."""
    numbered = enumerate(_MONTH_NAMES, 1)
    months = [number for number, names in numbered if any(name.startswith(word) for name in names.split())]
    return months[0] if len(word) >= 3 and len(months) == 1 else 0


def _is_weekday(word: str) -> bool:
    return len(word) >= 2 and f" {word}" in _WEEKDAYS
