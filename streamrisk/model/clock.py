"""The `[clock]` and `[feed]` settings: what a bar is, and which ticks are accepted."""

import re
from datetime import time
from enum import StrEnum
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Struct

from streamrisk.model.errors import InputError, require
from streamrisk.model.times import DAY, SECOND, duration


def time_of_day(text: str, key: str) -> time:
    """ "24:00" is the midnight that ends the day, and is returned as 00:00."""
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", "00:00" if text == "24:00" else text)
    if not match:
        raise InputError(f'{key} "{text}" is not a time of day. Write it like "16:00".', key=key)
    return time(int(match[1]), int(match[2]), int(match[3] or 0))


def check_calendar(name: str) -> None:
    if name not in ("weekdays", "24/7"):
        import exchange_calendars

        require(
            name in exchange_calendars.get_calendar_names(),
            "calendar",
            f'"{name}" is unknown. Use "weekdays", "24/7" or an exchange\'s code such as "XNYS".',
        )


class _Unset(StrEnum):
    """A default that compares, prints and encodes as its text, but can be told from the same text given by a user."""

    CALENDAR = "weekdays"

    def __repr__(self) -> str:
        return repr(self.value)


class ClockSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    bar: str = "1d"
    open: str = ""
    close: str = "16:00"
    timezone: str = "America/New_York"
    calendar: str = _Unset.CALENDAR  # "24/7", or an exchange's code such as "XNYS", which brings its own hours

    def __post_init__(self) -> None:
        require(SECOND <= duration(self.bar, "bar") <= DAY, "bar", 'must be from "1s" to "1d".')
        time_of_day(self.close, "close")
        if self.open:
            time_of_day(self.open, "open")
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            message = f'timezone "{self.timezone}" is unknown. Use a name like "Europe/London" or "UTC".'
            raise InputError(message, key="timezone") from None
        check_calendar(self.calendar)

    @property
    def has_calendar(self) -> bool:
        """Whether the user has set `calendar`, even to the value that is its default."""
        return not isinstance(self.calendar, _Unset)


class FeedSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    max_jump: float = 0.2  # inf turns the check off
    stale_after: str = "5m"  # "0s" turns the check off
    max_skew: str = "1m"  # how far a tick's time may run ahead of its neighbours' and of the wall clock
    close_tolerance: float = 0.001  # how far a history's close may be from the stored one without an alert
    grace: str = "2s"  # how long a quiet feed's bar stays open past its close
    max_lag: str = "2s"  # how far the monitor may be behind its feed before the pre-trade check denies every order

    def __post_init__(self) -> None:
        require(self.max_jump > 0, "max_jump", "must be above 0. Write 20% as 0.2, or inf for no check.")
        require(0 <= self.close_tolerance < 1, "close_tolerance", "is a share of the price. Write 0.1% as 0.001.")
        for key in ("stale_after", "max_skew", "grace", "max_lag"):
            require(duration(getattr(self, key), key) <= 3660 * DAY, key, 'must be at most "3660d".')
