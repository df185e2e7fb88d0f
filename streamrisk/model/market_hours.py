"""When the market of one risk factor is open, which can differ from the clock that cuts the bars."""

from datetime import date, timedelta
from functools import lru_cache

from msgspec.structs import replace

from streamrisk.model.calendar import EXCHANGE_OF_ZONE, Calendar, Session
from streamrisk.model.clock import ClockSettings


def daily_calendar(clock: ClockSettings, name: str = "") -> Calendar:
    """The clock with daily bars, and with another calendar if one is named. That "24/7" has no opening time."""
    return Calendar(replace(clock, bar="1d", calendar=name or clock.calendar, open=clock.open * (name != "24/7")))


def _trades_on(calendar: Calendar, day: date) -> bool:
    close = calendar.close_on(day)
    return calendar.close_of(close) == close


class MarketHours:
    """The hours of a market that is open whenever one of the calendars in `names` is. With none, they are the clock's.

    If the clock has no calendar either, a market that is `on_exchange` is presumed to keep the holidays of the main
    exchange of the clock's time zone.
    """

    def __init__(self, clock: ClockSettings, names: tuple[str, ...], *, on_exchange: bool) -> None:
        self._clock = Calendar(clock)
        self._own = [daily_calendar(clock, name) for name in names]
        presumes = on_exchange and not names and not clock.has_calendar
        self._exchange = EXCHANGE_OF_ZONE.get(clock.timezone, "") if presumes else ""

    def hours_from(self, instant: int) -> Session:
        """The trading hours that contain `instant`, or the next ones. They ignore presumed holidays."""
        return min(calendar.hours_from(instant) for calendar in self._own or [self._clock])

    def is_presumed_holiday(self, close: int) -> bool:
        """For the day of this close. The first call is slow, because it loads the exchange's calendar."""
        if not self._exchange:
            return False
        return not _trades_on(_exchange_calendar(self._exchange, self._clock.zone.key), self._clock.date_of(close))

    def trades_between(self, after: int, close: int) -> bool:
        """Whether the market is open at some time in the bars after the close `after`, up to and including `close`."""
        clock = self._clock
        if not self._own:
            bar = clock.close_of(after + 1)
            while bar <= close and self.is_presumed_holiday(bar):
                bar = clock.close_of(bar + 1)
            return bar <= close
        calendars = [calendar for calendar in self._own if calendar.hours_from(after)[0] < close]
        if not clock.daily:
            return bool(calendars)
        # A daily row goes by its date, even if the day before's session ended after the clock's close.
        last = clock.date_of(close)
        days = (last - timedelta(days=back) for back in range((last - clock.date_of(after)).days))
        return any(_trades_on(calendar, day) for day in days for calendar in calendars)

    def trades_in_gap(self, after: int, close: int) -> bool:
        """Given a gap of the clock between `after` and the bar that ends at `close`, whether this market was open."""
        clock = self._clock
        if not self._own:
            return True
        if not clock.daily:
            return self.trades_between(after, close - clock.length)
        while (bar := clock.close_of(after + 1)) < close:
            if self.trades_between(after, bar):
                return True
            after = bar
        return False


@lru_cache(maxsize=64)
def _exchange_calendar(code: str, zone: str) -> Calendar:
    return Calendar(ClockSettings(calendar=code, timezone=zone))
