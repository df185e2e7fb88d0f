"""Fixed-coupon bonds, and their price on a yield or on a curve of zero rates.

The factors are the yield or the curve's nodes, which take absolute shocks. The implied level is a spread over them, as
a decimal. After the first three pricing parameters come the curve's tenors, and then a day and an amount for each
cash flow. The first of those flows has been paid already, and gives the start of the coupon period.
"""

import math
from calendar import monthrange
from collections.abc import Iterator
from datetime import date

from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar, date_at, day_number_of
from streamrisk.model.errors import require
from streamrisk.model.instruments import Instrument
from streamrisk.risk.instruments.kind import FIRST_REPRICED, Factor, InstrumentKind, quote_unit
from streamrisk.risk.instruments.kinds.curves import MAX_DISCOUNT, bracket, check_curve
from streamrisk.risk.jit import kernel, llvm_inline

BOND, PAR_BOND = FIRST_REPRICED + 1, FIRST_REPRICED + 3

QUOTE, FREQUENCY, NODES, TENORS = range(4)

# The floor on 1 + yield / frequency, for yields so low that the formula would give no price.
MIN_GROWTH = 0.01


class FixedCouponBond(InstrumentKind):
    pricer = BOND
    aliases = "bonds fixedincome note anleihe obligation"
    implied_by = "coupon"
    expires = True
    implied_range = (-0.5, 20.0)

    def pricer_of(self, row: Instrument) -> int:
        return PAR_BOND if row.curve and row.curve_type == "par" else BOND

    def validate(self, row: Instrument) -> None:
        require(row.expiry is not None, "expiry", "is missing. Give the bond's maturity.")
        require(row.frequency in (1, 2, 4, 12), "frequency", "must be 1, 2, 4 or 12 coupons a year.")
        require(row.coupon >= 0, "coupon", "cannot be negative.")
        require(row.face > 0, "face", "must be above 0.")
        require(bool(row.yield_symbol) != bool(row.curve), "yield_symbol", "or curve must be given, and not both.")
        check_curve(row.curve, "curve")

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        return tuple(Factor(symbol, "rate") for symbol in [node for _, node in row.curve] or [row.yield_symbol])

    def pricing_params(self, row: Instrument, calendar: Calendar, close: int, max_vol_shock: float) -> list[float]:
        params = [quote_unit(row), row.frequency, len(row.curve), *(tenor for tenor, _ in row.curve)]
        for day in _schedule(row, date_at(calendar.day_number(close))):
            params += [day_number_of(day), _coupon(row) + row.face * (day == row.expiry)]
        return params

    def value_of_quote(self, row: Instrument, price: float, day: float, levels: FloatArray) -> float:
        """A quote is clean. Interest accrues evenly over the coupon period."""
        dates = [day_number_of(each) for each in _schedule(row, date_at(day))[:2]]
        return price + _coupon(row) * (day - dates[0]) / (dates[1] - dates[0]) if len(dates) == 2 else price

    def coupons(self, row: Instrument, after: date) -> Iterator[tuple[date, float]]:
        return ((day, _coupon(row)) for day in _schedule(row, after)[1:-1] if row.coupon)

    def final_price(self, row: Instrument, levels: FloatArray) -> float:
        return row.face + _coupon(row)


def _coupon(bond: Instrument) -> float:
    return bond.face * bond.coupon / bond.frequency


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


@llvm_inline
def next_flow(params: FloatArray, since: float, when: float) -> tuple[int, float, float]:
    """Where the first flow after `when` starts, the share of its period that is left, and what was paid since."""
    at, paid = TENORS + int(params[NODES]) + 2, 0.0
    while at < len(params) and params[at] <= when:
        paid += params[at + 1] if params[at] > since else 0.0
        at += 2
    return at, (params[at] - when) / (params[at] - params[at - 2]) if at < len(params) else 0.0, paid


@kernel
def bond_price(
    params: FloatArray, levels: FloatArray, since: float, when: float, slopes: FloatArray
) -> tuple[float, float, float, float]:
    """See `dispatch.price`. The price is dirty, and only a bond on a yield has a second derivative."""
    quote, frequency, spread = params[QUOTE], params[FREQUENCY], levels[len(levels) - 1]
    first, periods, price = next_flow(params, since, when)
    if not params[NODES]:
        growth = 1 + (levels[0] * quote + spread) / frequency
        growth = MIN_GROWTH if growth < MIN_GROWTH else growth
        discount, duration, convexity = growth**-periods, 0.0, 0.0
        for at in range(first, len(params), 2):
            years, value = periods / frequency, params[at + 1] * discount
            price += value
            duration += value * years
            convexity += value * years * (years + 1 / frequency)
            discount, periods = min(discount / growth, MAX_DISCOUNT), periods + 1
        if len(slopes):
            slopes[0] = -duration * quote / growth
        return price, price, convexity * (quote / growth) ** 2, 0.0
    tenors, node = params[TENORS : TENORS + int(params[NODES])], 0
    for at in range(first, len(params), 2):
        years = (params[at] - when) / 365
        node, after, weight = bracket(tenors, years, node)
        rate = quote * ((1 - weight) * levels[node] + weight * levels[after]) + spread
        value = params[at + 1] * min(math.exp(-years * rate), MAX_DISCOUNT)
        price += value
        if len(slopes):
            slopes[node] -= value * years * quote * (1 - weight)
            slopes[after] -= value * years * quote * weight
    return price, price, 0.0, 0.0


@kernel
def bond_bounds(
    params: FloatArray,
    old: FloatArray,
    new: FloatArray,
    since: float,
    when: float,
    max_shocks: FloatArray,
    fx: float,
    scratch: FloatArray,
) -> tuple[float, float]:
    """See `dispatch.bounds`."""
    nodes, quote, frequency = len(new) - 1, params[QUOTE], params[FREQUENCY]
    shock = step = 0.0
    for node in range(nodes):
        scratch[node] = min(old[node], new[node]) - max_shocks[node]
        shock, step = max(shock, max_shocks[node] * quote), max(step, abs(new[node] - old[node]) * quote)
    scratch[nodes] = min(old[nodes], new[nodes])
    # The price and its derivatives are largest at the lowest rates, and no flow is more sensitive than the last.
    max_price = bond_price(params, scratch[: nodes + 1], since, when, scratch[:0])[0]
    longest = max(params[len(params) - 2] - when, 0.0) / 365
    if not params[NODES]:
        first, periods, _ = next_flow(params, since, when)
        longest = (periods + (len(params) - first) / 2) / frequency
        longest /= max(MIN_GROWTH, 1 + (scratch[0] * quote + scratch[nodes]) / frequency)
    size = max_price * ((1 + fx) * longest * shock + fx)
    return size, (step + abs(new[nodes] - old[nodes])) * longest * size
