"""Timestamps as feeds write them: ISO 8601, or a count since 1970."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from streamrisk.model.arrays import IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.connections import TimeUnit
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


@dataclass(frozen=True)
class StampReader:
    """As in a tick file, a time without an offset is in `zone`, and a date alone is that day's close."""

    unit: TimeUnit
    calendar: Calendar
    zone: ZoneInfo

    def read(self, stamps: Sequence[Stamp]) -> IntArray:
        """Returns nanoseconds since 1970, with `UNREADABLE` for a timestamp that is invalid or out of range."""
        instants = _read_together(stamps, self.unit)
        if instants is None:
            instants = np.array([self._read_one(stamp) for stamp in stamps], np.int64)
        return np.where((instants >= _EARLIEST) & (instants < _LATEST), instants, UNREADABLE)

    def _read_one(self, stamp: Stamp) -> int:
        try:
            if isinstance(stamp, str) and not _NUMBER.fullmatch(stamp):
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


def _read_together(stamps: Sequence[Stamp], unit: TimeUnit) -> IntArray | None:
    """Vectorises the usual cases: all ISO 8601 with an offset, or all integers in one unit. Otherwise returns None."""
    try:
        if stamps and isinstance(stamps[0], str):
            instants: IntArray = pa.array(stamps, pa.string()).cast(_INSTANT).view(pa.int64()).to_numpy()
            return instants
    except (pa.ArrowException, TypeError):
        return None
    if set(map(type, stamps)) != {int}:
        return None
    low, high = int(min(stamps)), int(max(stamps))
    scale = _scale(low, unit)
    if low < 0 or scale != _scale(high, unit) or high * scale >= _LATEST:
        return None
    return np.array(stamps, np.int64) * scale


def _scale(count: int | Decimal, unit: TimeUnit) -> int:
    """Returns the nanoseconds in one unit. "auto" picks the coarsest unit that puts the count before the year 5000."""
    if unit != "auto":
        return NANOS_IN[unit]
    return next((scale for scale in NANOS_IN.values() if count * scale < 10**20), 1)


def message_zone(settings: Settings) -> ZoneInfo:
    """Returns the time zone for tick and instruction timestamps that have no offset."""
    return ZoneInfo(settings.files.timezone or settings.clock.timezone)
