"""European options, by Black–Scholes or Black-76.

The factors are the underlying and, if the option has one, its quoted implied volatility. Both take relative shocks.
A fixed volatility is not a factor, and moves only in a stress test.
"""

import math

from msgspec import structs

from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import require
from streamrisk.model.instruments import Instrument
from streamrisk.model.times import DAY
from streamrisk.risk.instruments.kind import FIRST_REPRICED, Factor, InstrumentKind, quote_unit
from streamrisk.risk.jit import kernel, llvm_inline

OPTION = FIRST_REPRICED

# The pricing parameters.
QUOTE, SIGN, STRIKE, YEARS, RATE, CARRY, VOLATILITY, MAX_VOL_SHOCK = range(8)

_PEAK = 1 / math.sqrt(2 * math.pi)  # the maximum of the normal density
_PEAK_MOMENT = _PEAK / math.sqrt(math.e)  # the maximum of x times the normal density
_TINY = 1e-300


class EuropeanOption(InstrumentKind):
    pricer = OPTION
    aliases = "options opt europeanoption call put calloption putoption"
    implied_by = "strike"
    has_underlying = True

    def validate(self, row: Instrument) -> None:
        require(bool(row.underlying), "underlying", "is missing. Name the symbol that the option is written on.")
        require(row.right is not None, "right", 'is missing. Write "call" or "put".')
        require(row.strike is not None and row.strike > 0, "strike", "must be given, and above 0.")
        require(row.expiry is not None, "expiry", "is missing. Give the option's last day.")
        require(
            (row.volatility is None) == bool(row.volatility_symbol),
            "volatility",
            "or volatility_symbol must be given, and not both.",
        )
        require(row.volatility is None or 0 < row.volatility < 5, "volatility", "is a decimal. Write 20% as 0.2.")

    def with_defaults(self, row: Instrument, base: str, underlying: Instrument | None) -> Instrument:
        assert underlying is not None
        model = row.model or ("black-76" if underlying.type == "future" else "black-scholes")
        return structs.replace(row, currency=row.currency or underlying.currency, model=model)

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        spot = Factor(row.underlying, relative_only=True)
        return (spot, Factor(row.volatility_symbol, "volatility")) if row.volatility_symbol else (spot,)

    def pricing_params(self, row: Instrument, calendar: Calendar, close: int, max_vol_shock: float) -> list[float]:
        years = _years_left(row, calendar, close)
        carry = row.rate if row.model == "black-76" else row.dividend_yield
        sign = 1.0 if row.right == "call" else -1.0
        terms = [sign, row.strike or 0.0, years, row.rate, carry, row.volatility or 0.0]
        return [quote_unit(row), *terms, max_vol_shock] if years > 0 else []

    def cash_between(self, row: Instrument, calendar: Calendar, start: int, end: int, levels: FloatArray) -> float:
        if not _years_left(row, calendar, start) > 0 >= _years_left(row, calendar, end):
            return 0.0
        gain = float(levels[0]) - (row.strike or 0.0)
        return max(gain if row.right == "call" else -gain, 0.0)

    def after_split(self, row: Instrument, ratio: float) -> Instrument:
        return structs.replace(row, strike=(row.strike or 0.0) / ratio)


def _years_left(option: Instrument, calendar: Calendar, close: int) -> float:
    """The Actual/365 time to the close of the expiry date. With daily bars it counts whole days."""
    assert option.expiry is not None
    if calendar.daily:
        return (option.expiry - calendar.date_of(close)).days / 365
    return (calendar.close_on(option.expiry) - close) / (365 * DAY)


@llvm_inline
def _normal(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2))


@llvm_inline
def _volatility(params: FloatArray, levels: FloatArray) -> float:
    return float(levels[1] * params[QUOTE] if len(levels) > 1 else params[VOLATILITY])


@kernel
def option_price(
    params: FloatArray, levels: FloatArray, vol_shock: float, slopes: FloatArray
) -> tuple[float, float, float, float]:
    """See `dispatch.price`. Black-76 is the case in which the cost of carry equals the rate."""
    sign, spot, root = params[SIGN], max(levels[0], _TINY), math.sqrt(params[YEARS])
    total_vol = max(_volatility(params, levels) * (1 + vol_shock) * root, 1e-12)
    carry_discount, strike = (
        math.exp(-params[CARRY] * params[YEARS]),
        params[STRIKE] * math.exp(-params[RATE] * params[YEARS]),
    )
    d1 = math.log(spot * carry_discount / strike) / total_vol + total_vol / 2
    delta = sign * carry_discount * _normal(sign * d1)
    density = carry_discount * _PEAK * math.exp(-d1 * d1 / 2)
    price = spot * delta - sign * strike * _normal(sign * (d1 - total_vol))
    gamma, vega = density / spot / total_vol, density * spot * root
    slopes[0] = delta * levels[0]
    if len(levels) > 1:
        slopes[1] = vega * levels[1] * params[QUOTE]
    return price, slopes[0], gamma * levels[0] * levels[0], vega


@kernel
def option_bounds(
    params: FloatArray, old: FloatArray, new: FloatArray, max_shocks: FloatArray, fx: float
) -> tuple[float, float]:
    """See `dispatch.bounds`."""
    root, carry_discount = math.sqrt(params[YEARS]), math.exp(-params[CARRY] * params[YEARS])
    before, now = _volatility(params, old), _volatility(params, new)
    move, vol_shock = max_shocks[0], max_shocks[1] if len(max_shocks) > 1 else params[MAX_VOL_SHOCK]
    max_vega = carry_discount * _PEAK * root * new[0]
    max_price = max(carry_discount * new[0], params[STRIKE] * math.exp(-params[RATE] * params[YEARS]))
    size = (1 + fx) * (carry_discount * new[0] * move + max_vega * now * vol_shock) + fx * max_price

    # Move the spot first, at the old volatility. `delta_change` bounds the change that a shock makes to N(d1).
    delta_change = 1.0
    if move < 1 and vol_shock < 1:
        by_spot = -math.log1p(-move) * _PEAK / max(before * root, 1e-12)
        by_volatility = -math.log1p(-vol_shock) * _PEAK_MOMENT + _PEAK * root * before * vol_shock
        delta_change = min(1.0, by_spot + by_volatility)
    max_growth = (1 + fx) * (1 + move)
    change = abs(new[0] - old[0]) * carry_discount * (max_growth - 1 + delta_change)
    return size, change + abs(now - before) * max_growth * (1 + vol_shock) * max_vega
