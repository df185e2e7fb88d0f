"""When bars close and when the market is open."""

from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from functools import cache
from itertools import islice, takewhile
from zoneinfo import ZoneInfo

import numpy as np

from streamrisk.model.arrays import IntArray
from streamrisk.model.clock import ClockSettings, time_of_day
from streamrisk.model.errors import InputError
from streamrisk.model.times import DAY, MINUTE, duration, iso, to_datetime, to_nanos

Session = tuple[int, int]

_ONE_DAY = timedelta(days=1)
# Trading hours where no `open` is set: those of New York, counted back from the close.
_USUAL_HOURS = 390 * MINUTE
_LONGEST_CLOSURE_DAYS = 400
# The calendar "weekdays" knows no holidays. To tell one from an outage, it asks the main exchange of its time zone.
EXCHANGE_OF_ZONE = {
    "America/New_York": "XNYS",
    "America/Chicago": "XNYS",
    "America/Toronto": "XTSE",
    "America/Sao_Paulo": "BVMF",
    "Europe/London": "XLON",
    "Europe/Berlin": "XETR",
    "Europe/Paris": "XPAR",
    "Europe/Amsterdam": "XAMS",
    "Europe/Zurich": "XSWX",
    "Europe/Stockholm": "XSTO",
    "Asia/Tokyo": "XTKS",
    "Asia/Hong_Kong": "XHKG",
    "Asia/Shanghai": "XSHG",
    "Asia/Singapore": "XSES",
    "Asia/Kolkata": "XBOM",
    "Australia/Sydney": "XASX",
}


@cache
def _exchange_year(code: str, year: int) -> dict[date, tuple[Session, ...]]:
    """The sessions of each trading day in a year. A day has two if the exchange breaks for lunch.

    If the year's holidays are not known, it gets the usual weekdays and hours of the nearest year that is known.
    """
    import exchange_calendars
    import pandas as pd

    kind = type(exchange_calendars.get_calendar(code))
    first, last = kind.bound_min(), kind.bound_max()
    earliest = first.year + (first.day_of_year > 1) if first else year
    known = min(max(year, earliest), last.year - (not last.is_year_end) if last else max(year, earliest))
    exchange = kind(start=f"{known}-01-01", end=f"{known}-12-31")
    edges = exchange.schedule[["open", "break_start", "break_end", "close"]]
    days = {day: list(row.dropna()) for day, row in edges.iterrows()}
    if known != year:
        local = [
            tuple(edge.tz_convert(exchange.tz).tz_localize(None) - day for edge in row) for day, row in days.items()
        ]
        usual, weekdays = Counter(local).most_common(1)[0][0], Counter(day.weekday() for day in days)
        dates = (day for day in pd.date_range(f"{year}-01-01", f"{year}-12-31") if weekdays[day.weekday()] > 26)
        days = {day: [(day + span).tz_localize(exchange.tz, True, "shift_forward") for span in usual] for day in dates}
    return {
        day.date(): tuple((a.value, b.value) for a, b in zip(row[::2], row[1::2], strict=True))
        for day, row in days.items()
    }


def day_number_of(day: date) -> float:
    """The `Calendar.day_number` of this day's close."""
    return float((day - date(1970, 1, 1)).days)


def date_at(day: float) -> date:
    """The last date whose close is not after this `Calendar.day_number`."""
    return date(1970, 1, 1) + timedelta(days=day // 1)


class Calendar:
    """A bar covers (the previous close, its own close]. Times are nanoseconds since 1970."""

    def __init__(self, clock: ClockSettings) -> None:
        self.clock = clock
        self.length = duration(clock.bar)
        self.daily = self.length == DAY
        self.zone = ZoneInfo(clock.timezone)
        self._name = clock.calendar
        self._exchange = clock.calendar not in ("weekdays", "24/7")
        self._open = time_of_day(clock.open, "open") if clock.open else None
        self._close = time_of_day(clock.close, "close")

    def close_on(self, day: date) -> int:
        """The close of the daily bar with this date, even if it is not a trading day. A midnight close ends the day."""
        if self._exchange and (sessions := _exchange_year(self._name, day.year).get(day)):
            return sessions[-1][1]
        return self._at(day + _ONE_DAY if self._close == time() else day, self._close)

    def close_of(self, instant: int) -> int:
        """The close of the bar that covers `instant`."""
        start, end = next((start, end) for _, start, end in self._spans_from(instant))
        if self.daily:
            return end
        return min(end, start + max(1, -((start - instant) // self.length)) * self.length)

    def is_close(self, instant: int) -> bool:
        """For daily bars, this includes the close of a day without trading."""
        return instant == (self.close_on(self.date_of(instant)) if self.daily else self.close_of(instant))

    def closes_of(self, instants: IntArray) -> IntArray:
        """`close_of` for each instant, in any order."""
        order = np.argsort(instants, kind="stable")
        rising, closes, done = instants[order], np.empty_like(instants), 0
        while done < len(rising):
            _, start, end = next(self._spans_from(int(rising[done])))
            stop = int(np.searchsorted(rising, end, side="right"))
            steps = np.maximum(1, -((start - rising[done:stop]) // self.length))
            closes[order[done:stop]] = end if self.daily else np.minimum(end, start + steps * self.length)
            done = stop
        return closes

    def bars_between(self, after: int, before: int) -> int:
        """How many bars close strictly between two closes."""
        count = 0
        for _, start, end in self._spans_from(after + 1):
            if end < before:
                count += 1 if self.daily else -((max(start, after) - end) // self.length)
            else:
                return count if self.daily else count + max(0, -((max(start, after) - before) // self.length) - 1)
        return count

    def is_gap(self, after: int, close: int) -> bool:
        """Whether the market traded in some bar between the close `after` and the bar that ends at `close`."""
        exchange = EXCHANGE_OF_ZONE.get(self.zone.key, "XNYS") if self._name == "weekdays" else ""
        for day in self._days_from(after):
            for start, end in self._hours(day):
                if end >= close if self.daily else max(start, after) >= close - self.length:
                    return False
                if end > after and (not exchange or day in _exchange_year(exchange, day.year)):
                    return True
        return False

    def day_number(self, instant: int) -> float:
        """The time in days since 1970. It is a whole number at each day's close, even when the clocks change."""
        day = to_datetime(instant).date() - _ONE_DAY
        while (close := self.close_on(day)) < instant:
            day += _ONE_DAY
        return day_number_of(day) - min(1.0, (close - instant) / DAY)

    def horizon_end(self, instant: int, bars: int) -> int:
        """The same time of day, or of the bar, so many bars later. From a close, it is a close."""
        closes = [self.close_of(instant)]
        for _ in range(bars):
            closes.append(self.close_of(closes[-1] + 1))
        return max(closes[-2], closes[-1] - (closes[0] - instant)) if bars else instant

    def trading_day_after(self, instant: int, days: int) -> date:
        """The date of the first trading day that closes after `instant` if `days` is 1, and so on."""
        return next(islice((day for day in self._days_from(instant) if self.close_on(day) > instant), days - 1, None))

    def trading_days_from(self, start: int, end: int) -> int:
        """How many trading days there are from the date of one instant to that of another, with both of those."""
        first, last = self.date_of(start), self.date_of(end)
        return sum(day >= first for day in takewhile(lambda day: day <= last, self._days_from(start)))

    def instant_of(self, written: date | datetime) -> int:
        """A date stands for its close, and a time without an offset is in the clock's zone."""
        if not isinstance(written, datetime):
            return self.close_on(written)
        return to_nanos(written if written.tzinfo else written.replace(tzinfo=self.zone))

    def label(self, close: int) -> str:
        """A daily bar's date, or an intraday bar's close in UTC."""
        return self.date_of(close).isoformat() if self.daily else iso(close)

    def date_of(self, close: int) -> date:
        """The day that a bar belongs to."""
        local = to_datetime(close - 1000).astimezone(self.zone).date()
        if self._exchange:
            # The exchange's own day can differ from the one in `timezone`.
            for day in (local, local + _ONE_DAY, local - _ONE_DAY):
                if any(start < close <= end for start, end in _exchange_year(self._name, day.year).get(day, ())):
                    return day
        return local

    def hours_from(self, instant: int) -> Session:
        """The trading hours that contain `instant`, or the next ones if the market is closed then."""
        return next(hours for day in self._days_from(instant) for hours in self._hours(day) if hours[1] > instant)

    def _at(self, day: date, clock: time) -> int:
        return to_nanos(datetime.combine(day, clock, self.zone))

    def _days_from(self, instant: int) -> Iterator[date]:
        day, closed = to_datetime(instant).date() - 2 * _ONE_DAY, 0
        while closed < _LONGEST_CLOSURE_DAYS:
            if self._exchange:
                trades = day in _exchange_year(self._name, day.year)
            else:
                trades = self._name == "24/7" or day.weekday() < 5
            closed = 0 if trades else closed + 1
            if trades:
                yield day
            day += _ONE_DAY
        raise InputError(f'calendar "{self._name}" has no trading day near {day}. Use "weekdays".', key="calendar")

    def _hours(self, day: date) -> tuple[Session, ...]:
        if self._exchange:
            return _exchange_year(self._name, day.year)[day]
        close = self.close_on(day)
        if self._open is not None:
            opens = self._at(day, self._open)
            return ((opens if opens < close else self._at(day - _ONE_DAY, self._open), close),)
        return ((self.close_on(day - _ONE_DAY) if self._name == "24/7" else close - _USUAL_HOURS, close),)

    def _spans_from(self, instant: int) -> Iterator[tuple[date, int, int]]:
        """The periods that are divided into bars, starting with the first that ends at or after `instant`."""
        for day in self._days_from(instant):
            if self.daily:
                spans: tuple[Session, ...] = ((self.close_on(day) - DAY, self.close_on(day)),)
            elif self._exchange or self._open is not None:
                spans = self._hours(day)
            else:
                spans = ((self._at(day, time()), self._at(day + _ONE_DAY, time())),)
            yield from ((day, start, end) for start, end in spans if end >= instant)
