"""Parses numbers with either decimal mark, thousands separators, currency signs and accounting negatives."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamrisk.files.cells.vocabulary import CURRENCY_CODES
from streamrisk.files.grids.arrow import Column, as_text, distinct, present, take, truths, values
from streamrisk.files.grids.grid import tidy
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.file_options import DecimalMark

_GAP = re.compile(
    r"[-.–—?*]*|null|none|nil|nan|-nan|nat|<na>|n[./]? ?[adcv]\.?|k\. ?a\.|\\n|missing|no data|holiday|closed|#.*",
    re.IGNORECASE,
)
# Only real currency codes are accepted, so that symbols such as ESH4 and NAS100 do not parse as amounts.
_CODE = "|".join((*CURRENCY_CODES, "BTC", "ETH"))
_CURRENCY = rf"(?:[A-Z]{{0,3}}[$€£¥₹₩₽₺₪₿¢]|{_CODE}|GBp|kr\.?|zł|Kč|Ft|S?Fr\.?|lei|R(?=[ \d]))"
_NUMBER = re.compile(
    rf"(?P<before>(?:[-+( ]|{_CURRENCY}(?![A-Z]))*)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<power>[eE][-+]?\d+)?"
    rf"(?P<after>(?:[-)% ]|{_CURRENCY})*)",
    re.ASCII,
)
_LOOKALIKES = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '") | {
    code + 0xFEE0: code
    for code in range(ord("("), ord("9") + 1)  # full-width digits and signs
}
_WELL_FORMED = {
    # Digits are grouped in threes, or in India in twos before the last three.
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
# The points start at 32, so that a day and a month are not taken for a price.
_IN_32NDS = re.compile(
    r"(?P<points>3[2-9]|[4-9]\d|[12]\d\d)[-'\u2019](?P<ticks>[0-2]\d|3[01])"
    r" ?(?P<part>[0-8+¼½¾]|\.\d{1,3}|[1-7]/[248])?",
    re.ASCII,
)
_IN_EIGHTHS = re.compile(r"(\d{1,4})'([0-7])", re.ASCII)
_FRACTIONS = {"": "0", "+": "1/2", "¼": "1/4", "½": "1/2", "¾": "3/4"}
_ENOUGH_VOTES = 40
_LONGEST = 400


def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return bool(_marks(cell)) or price_in_32nds(cell) is not None


def price_in_32nds(cell: str, *, eighths: bool = False) -> float | None:
    """A Treasury price such as 110-16, 110-16+, 110'165 or 110'16.5, or a grain's such as 450'2. Otherwise None.

    A third digit is the first decimal of a fraction of a 32nd, as on futures exchanges, or else a count of `eighths`.
    """
    if "'" in cell and (grain := _IN_EIGHTHS.fullmatch(cell)):
        return int(grain[1]) + int(grain[2]) / 8
    if not (found := _IN_32NDS.fullmatch(cell)):
        return None
    part = found["part"] or ""
    if part.isdigit():
        fraction = int(part) / 8 if eighths or part == "4" else (int(part) - (part > "4")) / 8
    else:
        fraction = float(Fraction(_FRACTIONS.get(part, part)))
    return int(found["points"]) + (int(found["ticks"]) + fraction) / 32


def is_ambiguous(cell: str) -> bool:
    """Whether the cell's value depends on the decimal mark, as that of 1.234 does."""
    return len(_marks(cell)) == 2 and parse_number(cell, ".") != parse_number(cell, ",")


def parse_number(cell: str, decimal: DecimalMark) -> float | None:
    """Returns NaN for a missing value, and None for text that is not a number. A per cent sign is ignored."""
    cell = tidy(cell)
    found = _parts(cell)
    if not found or not _WELL_FORMED[decimal].fullmatch(found["digits"]):
        # 110'165 is well formed as a Swiss number, so only a whole column can show that it is in 32nds.
        if (price := price_in_32nds(cell)) is not None:
            return price
        return math.nan if is_gap(cell) else math.inf if cell.lower().lstrip("+-") in ("inf", "infinity") else None
    signs = re.sub(r"[^-+()]", "", found["before"] + found["after"])
    if signs not in ("", "+", "-", "()"):
        return None
    digits = re.sub(rf"[^\d{decimal}]", "", found["digits"]).replace(",", ".")
    number = float(digits + (found["power"] or ""))
    return -number if signs in ("-", "()") else number


def decimal_mark(cells: Iterable[str]) -> DecimalMark | None:
    """The decimal mark used by most of the unambiguous cells, or None if there are no such cells."""
    votes: Counter[DecimalMark] = Counter()
    for cell in cells:
        if ("." in cell or "," in cell) and len(marks := _marks(tidy(cell).rstrip("KMB"))) == 1:
            votes[marks[0]] += 1
            if votes.total() >= _ENOUGH_VOTES:
                break
    return ("," if votes[","] > votes["."] else ".") if votes else None


def read_numbers(column: Column, decimal: DecimalMark) -> tuple[FloatArray, BoolArray]:
    """Returns the numbers and a mask of the unreadable cells. Missing and unreadable cells are both NaN."""
    unreadable = np.zeros(len(column), np.bool_)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return _floats(column), unreadable
    column = as_text(column)
    # A cast that fails is slow, so it is tried on a few cells first.
    if decimal == "." and _cast(column.slice(0, 100)) is not None and (numbers := _cast(column)) is not None:
        return numbers, unreadable
    plain = truths(pc.match_substring_regex(column, rf"^-?\d+([{decimal}]\d+)?$"))
    rows, others = np.flatnonzero(plain), np.flatnonzero(~plain)
    numbers = np.empty(len(column))
    numbers[rows] = _floats(pc.replace_substring(take(column, rows), ",", "."))
    cells, codes = distinct(take(column, others))
    parsed = [parse_number(cell, decimal) for cell in cells]
    numbers[others] = np.array(parsed, np.float64)[codes]
    unreadable[others] = np.array([number is None for number in parsed], np.bool_)[codes]
    return numbers, unreadable


def _cast(column: Column) -> FloatArray | None:
    try:
        return _floats(column)
    except pa.ArrowInvalid:
        return None


def _floats(column: Column) -> FloatArray:
    numbers = values(column.cast(pa.float64(), safe=False), np.float64)
    return np.where(present(column), numbers, np.nan) if column.null_count else numbers


def _parts(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(cell.translate(_LOOKALIKES)) if len(cell) <= _LONGEST else None


def _marks(cell: str) -> list[DecimalMark]:
    found = _parts(cell)
    marks: tuple[DecimalMark, ...] = (".", ",")
    return [mark for mark in marks if found and _WELL_FORMED[mark].fullmatch(found["digits"])]
