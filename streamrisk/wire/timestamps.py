"""Timestamps as feeds write them: ISO 8601, or a count since 1970."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pyarrow as pa

from streamrisk.model.arrays import IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.mappings import TimeUnit
from streamrisk.model.settings import Settings
from streamrisk.model.times import SECOND, to_nanos

Stamp = str | int | float

UNREADABLE = np.iinfo(np.int64).min
NANOS_IN = {"s": SECOND, "ms": 1_000_000, "us": 1_000, "ns": 1}

_EARLIEST = to_nanos(datetime(1900, 1, 1, tzinfo=UTC))
_LATEST = to_nanos(datetime(2200, 1, 1, tzinfo=UTC))
_NUMBER = re.compile(r"\d{9,19}(\.\d{1,9})?", re.ASCII)
_BELOW_MICROS = re.compile(r"[.,]\d{6}(\d{1,3})", re.ASCII)
_INSTANT = pa.timestamp("ns", "UTC")


class ExactNanos(int):
    """Nanoseconds since 1970, from a type that has its own unit. The setting `timestamp_unit` does not apply."""


@dataclass(frozen=True)
class StampReader:
    """As in a tick file, a time without an offset is in `zone`, and a date alone is that day's close."""

    unit: TimeUnit
    calendar: Calendar
    zone: ZoneInfo

    def read(self, stamps: Sequence[Any]) -> IntArray:
        """Returns nanoseconds since 1970, with `UNREADABLE` for a timestamp that is invalid or out of range."""
        instants = _read_together(stamps, self.unit)
        if instants is None:
            instants = np.array([self._read_one(stamp) for stamp in stamps], np.int64)
        return np.where((instants >= _EARLIEST) & (instants < _LATEST), instants, UNREADABLE)

    def _read_one(self, stamp: object) -> int:
        try:
            if isinstance(stamp, ExactNanos):
                instant: int = stamp
            elif isinstance(stamp, date):
                instant = self._read_iso(stamp.isoformat())
            elif isinstance(stamp, str) and not _NUMBER.fullmatch(stamp):
                instant = self._read_iso(stamp)
            else:
                # Decimal, unlike float, makes 1381152600.123 a whole number of milliseconds.
                count = Decimal(str(stamp))
                instant = int(count * _scale(count, self.unit))
        except (ValueError, ArithmeticError):
            return UNREADABLE
        return instant if _EARLIEST <= instant < _LATEST else UNREADABLE

    def _read_iso(self, text: str) -> int:
        if len(text) <= len("2013-10-07"):
            day = date.fromisoformat(text)
            return self.calendar.close_on(day) if 1900 <= day.year < 2200 else UNREADABLE
        moment = datetime.fromisoformat(text.upper())
        rest = _BELOW_MICROS.search(text)
        nanos = int(rest[1].ljust(3, "0")) if rest else 0
        return to_nanos(moment if moment.tzinfo else moment.replace(tzinfo=self.zone)) + nanos


def _read_together(stamps: Sequence[Any], unit: TimeUnit) -> IntArray | None:
    """Vectorises the usual cases, in which all are of one kind and in one unit. Otherwise returns None."""
    try:
        if stamps and isinstance(stamps[0], str):
            if not stamps[0].isdigit():
                texts = pa.array(stamps, pa.string())
                return None if texts.null_count else np.asarray(texts.cast(_INSTANT).view(pa.int64()))
            if not "".join(stamps).encode().isdigit():
                return None
            # Text of eight digits or fewer is a date.
            return _scaled(np.array(msgspec.convert(stamps, list[int], strict=False), np.int64), unit, 10**8)
        kinds = set(map(type, stamps))
        if kinds == {datetime} and all(stamp.tzinfo for stamp in stamps):
            return np.asarray(pa.array(stamps, _INSTANT).view(pa.int64()))
        if kinds in ({int}, {ExactNanos}):
            return _scaled(np.array(stamps, np.int64), unit if int in kinds else "ns", 0)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        pass
    return None


def _scaled(counts: IntArray, unit: TimeUnit, least: int) -> IntArray | None:
    low, high = int(counts.min()), int(counts.max())
    scale = _scale(low, unit)
    return None if low < least or scale != _scale(high, unit) or high * scale >= _LATEST else counts * scale


def _scale(count: int | Decimal, unit: TimeUnit) -> int:
    """Returns the nanoseconds in one unit. "auto" picks the coarsest unit that puts the count before the year 5000."""
    if unit != "auto":
        return NANOS_IN[unit]
    return next((scale for scale in NANOS_IN.values() if count * scale < 10**20), 1)


def message_zone(settings: Settings) -> ZoneInfo:
    """Returns the time zone for tick and instruction timestamps that have no offset."""
    return ZoneInfo(settings.files.timezone or settings.clock.timezone)
