"""An option's or bond's row of the instruments file, as the numbers that `pricing` takes."""

from bisect import bisect_right
from calendar import monthrange
from datetime import date

from streamrisk.model.calendar import Calendar
from streamrisk.model.instruments import Instrument
from streamrisk.model.times import DAY


def quote_unit(instrument: Instrument) -> float:
    return 0.01 if instrument.quote == "percent" else 1.0


def _years_left(option: Instrument, calendar: Calendar, close: int) -> float:
    """Actual/365 to the close of the expiry date, in whole days from a daily bar."""
    assert option.expiry is not None
    if calendar.daily:
        return (option.expiry - calendar.date_of(close)).days / 365
    return (calendar.close_on(option.expiry) - close) / (365 * DAY)


def _schedule(bond: Instrument, today: date) -> list[date]:
    """The last coupon date at or before `today`, and all after it, counted back from maturity."""
    assert bond.expiry is not None
    end, dates = bond.expiry, [bond.expiry]
    month_end = end.day == monthrange(end.year, end.month)[1]
    while dates[-1] > today:
        year, month = divmod(end.year * 12 + end.month - 1 - len(dates) * 12 // bond.frequency, 12)
        last = monthrange(year, month + 1)[1]
        dates.append(date(year, month + 1, last if month_end else min(end.day, last)))
    return dates[::-1]


def _flows(bond: Instrument, dates: list[date]) -> list[tuple[date, float]]:
    return [(day, bond.face * (bond.coupon / bond.frequency + (day == bond.expiry))) for day in dates[1:]]


def pricing_terms(instrument: Instrument, calendar: Calendar, close: int, swing: float) -> list[float]:
    """As of `close`. Empty once the instrument has expired or matured."""
    if instrument.type == "option":
        years = _years_left(instrument, calendar, close)
        carry = instrument.rate if instrument.model == "black-76" else instrument.dividend_yield
        sign = 1.0 if instrument.right == "call" else -1.0
        terms = [sign, instrument.strike or 0.0, years, instrument.rate, carry, instrument.volatility or 0.0]
        return [quote_unit(instrument), *terms, swing] if years > 0 else []

    today = calendar.date_of(close)
    dates = _schedule(instrument, today)
    if len(dates) == 1:
        return []
    terms = [quote_unit(instrument), 0.0 if instrument.curve else instrument.frequency]
    tenors = [tenor for tenor, _ in instrument.curve]
    for count, (day, amount) in enumerate(_flows(instrument, dates)):
        if tenors:
            years = (day - today).days / 365
            node = max(0, bisect_right(tenors, years) - 1)
            inside = tenors[0] < years < tenors[-1]
            terms += [years, amount, node, (years - tenors[node]) / (tenors[node + 1] - tenors[node]) if inside else 0]
        else:
            periods = count + (dates[1] - today).days / (dates[1] - dates[0]).days
            terms += [periods / instrument.frequency, amount, 0, 0]
    return terms


def cash_paid(instrument: Instrument, calendar: Calendar, start: int, end: int, underlying: float) -> float:
    """What one unit pays between two closes: coupons and principal, or the payoff at this price of the underlying."""
    if instrument.type == "option":
        if not _years_left(instrument, calendar, start) > 0 >= _years_left(instrument, calendar, end):
            return 0.0
        gain = underlying - (instrument.strike or 0.0)
        return max(gain if instrument.right == "call" else -gain, 0.0)
    flows = _flows(instrument, _schedule(instrument, calendar.date_of(start)))
    return sum(amount for day, amount in flows if day <= calendar.date_of(end))
