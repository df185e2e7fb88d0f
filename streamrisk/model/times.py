"""Instants and durations. Inside the package an instant is nanoseconds since 1970, UTC."""

import re
from datetime import UTC, date, datetime, timedelta

from streamrisk.model.errors import InputError

SECOND = 1_000_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NEVER = 2**63 - 1
TIME_STEP = MINUTE  # contracts age on this grid
MIN_TIME = -(2**62)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {"ms": SECOND // 1000, "s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY}


def to_nanos(moment: datetime) -> int:
    """A time without an offset is UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(microseconds=1) * 1000


def to_datetime(nanos: int) -> datetime:
    return _EPOCH + timedelta(microseconds=int(nanos) // 1000)


def iso(nanos: int) -> str:
    """ISO 8601 in UTC, to the microsecond."""
    return to_datetime(nanos).isoformat()


def duration(text: str, key: str = "duration") -> int:
    """Converts text such as "250ms", "5s", "15m", "1h" or "1d" to nanoseconds."""
    match = re.fullmatch(r"\s*(\d{1,5}(?:\.\d+)?)\s*(ms|s|m|h|d)\s*", text.lower())
    if not match:
        raise InputError(
            f'{key} "{text}" is not a duration. Write it like "500ms", "5s", "15m", "1h" or "1d".', key=key
        )
    return round(float(match[1]) * _UNITS[match[2]])


def written_time(text: str, key: str) -> date | datetime:
    """Reads an ISO 8601 date, or a time with or without an offset."""
    try:
        found = date.fromisoformat(text) if len(text) <= len("2024-06-13") else datetime.fromisoformat(text)
    except ValueError:
        found = None
    if found is None or not 1900 <= found.year < 2100:
        raise InputError(
            f'{key} "{text[:40]}" is not a date or a time. Write it like 2024-06-13 or 2024-06-13T16:00:00.', key=key
        )
    return found
