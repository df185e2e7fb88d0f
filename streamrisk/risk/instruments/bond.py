"""Fixed-coupon bonds, on a yield or on a curve of zero rates.

The factors are the yield or the curve's nodes, which take absolute shocks. The pricing parameters are the unit of
their quotes and the coupons a year (0 on a curve). Then come four numbers for each cash flow: its time in years, its
amount, the curve node before it, and the weight of the next node.
"""

import math
from bisect import bisect_right
from calendar import monthrange
from datetime import date

from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import require
from streamrisk.model.instruments import Instrument
from streamrisk.risk.instruments.kind import FIRST_REPRICED, Factor, InstrumentKind, quote_unit
from streamrisk.risk.jit import kernel

BOND = FIRST_REPRICED + 1

QUOTE, FREQUENCY, FLOWS = range(3)
FLOW_WIDTH = 4

# The floor on 1 + yield / frequency, for yields so low that the formula would give no price.
_MIN_GROWTH = 0.01
# Keeps an absurd rate's price finite, so that it cannot turn other books' figures into NaN.
_MAX_DISCOUNT = 1e30


class FixedCouponBond(InstrumentKind):
    pricer = BOND
    aliases = "bonds fixedincome note anleihe obligation"
    implied_by = "coupon"

    def validate(self, row: Instrument) -> None:
        require(row.expiry is not None, "expiry", "is missing. Give the bond's maturity.")
        require(row.frequency in (1, 2, 4, 12), "frequency", "must be 1, 2, 4 or 12 coupons a year.")
        require(row.coupon >= 0, "coupon", "cannot be negative.")
        require(row.face > 0, "face", "must be above 0.")
        require(bool(row.yield_symbol) != bool(row.curve), "yield_symbol", "or curve must be given, and not both.")
        years = [0.0, *(tenor for tenor, _ in row.curve)]
        require(all(years[i] < years[i + 1] for i in range(len(row.curve))), "curve", "needs rising, positive tenors.")

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        return tuple(Factor(symbol, "rate") for symbol in [node for _, node in row.curve] or [row.yield_symbol])

    def pricing_params(self, row: Instrument, calendar: Calendar, close: int, max_vol_shock: float) -> list[float]:
        today = calendar.date_of(close)
        dates = _schedule(row, today)
        if len(dates) == 1:
            return []
        params = [quote_unit(row), 0.0 if row.curve else row.frequency]
        tenors = [tenor for tenor, _ in row.curve]
        for count, (day, amount) in enumerate(_flows(row, dates)):
            if tenors:
                years = (day - today).days / 365
                node = max(0, bisect_right(tenors, years) - 1)
                inside = tenors[0] < years < tenors[-1]
                weight = (years - tenors[node]) / (tenors[node + 1] - tenors[node]) if inside else 0
                params += [years, amount, node, weight]
            else:
                periods = count + (dates[1] - today).days / (dates[1] - dates[0]).days
                params += [periods / row.frequency, amount, 0, 0]
        return params

    def cash_between(self, row: Instrument, calendar: Calendar, start: int, end: int, levels: FloatArray) -> float:
        flows = _flows(row, _schedule(row, calendar.date_of(start)))
        return sum(amount for day, amount in flows if day <= calendar.date_of(end))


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


@kernel
def bond_price(params: FloatArray, levels: FloatArray, slopes: FloatArray) -> tuple[float, float, float, float]:
    """See `dispatch.price`. The price is dirty, and only a bond on a yield has a second derivative."""
    quote, frequency = params[QUOTE], params[FREQUENCY]
    price = convexity = 0.0
    for node in range(len(levels)):
        slopes[node] = 0.0
    if frequency:
        growth = max(_MIN_GROWTH, 1 + levels[0] * quote / frequency)
        discount = growth ** (-params[FLOWS] * frequency)
        for at in range(FLOWS, len(params), FLOW_WIDTH):
            years, value = params[at], params[at + 1] * discount
            price += value
            slopes[0] -= value * years * quote / growth
            convexity += value * years * (years + 1 / frequency) * (quote / growth) ** 2
            discount = min(discount / growth, _MAX_DISCOUNT)
        return price, price, convexity, 0.0
    for at in range(FLOWS, len(params), FLOW_WIDTH):
        years, node, weight = params[at], int(params[at + 2]), params[at + 3]
        after = min(node + 1, len(levels) - 1)
        rate = quote * ((1 - weight) * levels[node] + weight * levels[after])
        value = params[at + 1] * min(math.exp(-years * rate), _MAX_DISCOUNT)
        price += value
        slopes[node] -= value * years * quote * (1 - weight)
        slopes[after] -= value * years * quote * weight
    return price, price, convexity, 0.0


@kernel
def bond_bounds(
    params: FloatArray, old: FloatArray, new: FloatArray, max_shocks: FloatArray, fx: float, scratch: FloatArray
) -> tuple[float, float]:
    """See `dispatch.bounds`."""
    nodes, quote, frequency = len(new), params[QUOTE], params[FREQUENCY]
    shock = step = 0.0
    for node in range(nodes):
        scratch[node] = min(old[node], new[node]) - max_shocks[node]
        shock, step = max(shock, max_shocks[node] * quote), max(step, abs(new[node] - old[node]) * quote)
    # The price and its derivatives are largest at the lowest rates, and no flow is more sensitive than the last.
    max_price = bond_price(params, scratch[:nodes], scratch[nodes:])[0]
    longest = params[len(params) - FLOW_WIDTH]
    if frequency:
        longest = (longest + 1 / frequency) / max(_MIN_GROWTH, 1 + scratch[0] * quote / frequency)
    size = max_price * ((1 + fx) * longest * shock + fx)
    return size, step * longest * size
