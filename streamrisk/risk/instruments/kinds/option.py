"""Options, and the price of a European one by Black–Scholes or Black-76.

The factors are the underlying and, if the option has one, its quoted implied volatility. Both take relative shocks.
A fixed volatility is not a factor, and moves only in a stress test. The implied level is the logarithm of the option's
own volatility over that one.
"""

import math

from msgspec import structs

from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar, day_number_of
from streamrisk.model.errors import require
from streamrisk.model.instruments import Instrument
from streamrisk.model.times import DAY
from streamrisk.risk.instruments.kind import FIRST_REPRICED, Factor, InstrumentKind, end_of, quote_unit
from streamrisk.risk.instruments.kinds.early_exercise import may_exercise_early
from streamrisk.risk.jit import kernel, llvm_inline

OPTION, AMERICAN = FIRST_REPRICED, FIRST_REPRICED + 2

# The pricing parameters. The option ends at `LAST_DAY`, and its time to expiry counts up to `EXPIRY`.
QUOTE, SIGN, STRIKE, LAST_DAY, EXPIRY, RATE, CARRY, VOLATILITY, MAX_VOL_SHOCK = range(9)

PEAK = 1 / math.sqrt(2 * math.pi)  # the maximum of the normal density
TINY = 1e-300
_PEAK_MOMENT = PEAK / math.sqrt(math.e)  # the maximum of x times the normal density
# The implied level of an option that is given no volatility is measured from this one.
_USUAL_VOLATILITY = 0.2


class Option(InstrumentKind):
    pricer = OPTION
    aliases = "options opt europeanoption americanoption call put calloption putoption"
    implied_by = "strike"
    has_underlying = True
    may_jump = True
    expires = True
    implied_range = (-14.0, 6.0)

    def pricer_of(self, row: Instrument) -> int:
        is_early = row.exercise == "american" and may_exercise_early(_sign(row), float(row.rate), float(_carry(row)))
        return AMERICAN if is_early else OPTION

    def validate(self, row: Instrument) -> None:
        require(bool(row.underlying), "underlying", "is missing. Name the symbol that the option is written on.")
        require(row.right is not None, "right", 'is missing. Write "call" or "put".')
        require(row.strike is not None and row.strike > 0, "strike", "must be given, and above 0.")
        require(row.expiry is not None, "expiry", "is missing. Give the option's last day.")
        require(not (row.volatility and row.volatility_symbol), "volatility", "or volatility_symbol: give only one.")
        require(row.volatility is None or 0 < row.volatility < 5, "volatility", "is a decimal. Write 20% as 0.2.")

    def with_defaults(self, row: Instrument, base: str, underlying: Instrument | None) -> Instrument:
        assert underlying is not None
        model = row.model or ("black-76" if underlying.type == "future" else "black-scholes")
        return structs.replace(row, currency=row.currency or underlying.currency, model=model)

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        spot = Factor(row.underlying, relative_only=True)
        return (spot, Factor(row.volatility_symbol, "volatility")) if row.volatility_symbol else (spot,)

    def pricing_params(self, row: Instrument, calendar: Calendar, close: int, max_vol_shock: float) -> list[float]:
        """Time is Actual/365. Daily bars count whole days between closes, and shorter ones count real hours."""
        assert row.expiry is not None
        last_day, expiry = calendar.day_number(end_of(row, calendar)), day_number_of(row.expiry)
        if not calendar.daily:
            expiry = calendar.day_number(close) + (calendar.close_on(row.expiry) - close) / DAY
        terms = [_sign(row), row.strike or 0.0, last_day, expiry, row.rate, _carry(row)]
        return [quote_unit(row), *terms, row.volatility or _USUAL_VOLATILITY, max_vol_shock]

    def needs_own_price(self, row: Instrument) -> bool:
        return not (row.volatility or row.volatility_symbol)

    def final_price(self, row: Instrument, levels: FloatArray) -> float:
        return max(_sign(row) * (float(levels[0]) - (row.strike or 0.0)), 0.0)

    def delivery(self, row: Instrument, levels: FloatArray) -> tuple[str, float] | None:
        return (row.underlying, _sign(row) * row.multiplier) if self.final_price(row, levels) > 0 else None

    def after_split(self, row: Instrument, ratio: float) -> Instrument:
        return structs.replace(row, strike=(row.strike or 0.0) / ratio)


def _sign(option: Instrument) -> float:
    return 1.0 if option.right == "call" else -1.0


def _carry(option: Instrument) -> float:
    return option.rate if option.model == "black-76" else option.dividend_yield


@llvm_inline
def _normal(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2))


@llvm_inline
def volatility_of(params: FloatArray, levels: FloatArray) -> float:
    given, implied = levels[1] * params[QUOTE] if len(levels) > 2 else params[VOLATILITY], levels[len(levels) - 1]
    return float(given * math.exp(implied) if implied else given)


@llvm_inline
def years_left(params: FloatArray, when: float) -> float:
    return float(max(params[EXPIRY] - when, 0.0) / 365) if when < params[LAST_DAY] else 0.0


@kernel
def option_price(
    params: FloatArray, levels: FloatArray, since: float, when: float, vol_shock: float, slopes: FloatArray
) -> tuple[float, float, float, float]:
    """See `dispatch.price`. Black-76 is the case in which the cost of carry equals the rate."""
    if since >= params[LAST_DAY]:
        return 0.0, 0.0, 0.0, 0.0
    sign, spot, years = params[SIGN], max(levels[0], TINY), years_left(params, when)
    volatility, root = volatility_of(params, levels), math.sqrt(years)
    total_vol = max(volatility * (1 + vol_shock) * root, 1e-12)
    carry_discount, strike = math.exp(-params[CARRY] * years), params[STRIKE] * math.exp(-params[RATE] * years)
    d1 = math.log(spot * carry_discount / strike) / total_vol + total_vol / 2
    delta = sign * carry_discount * _normal(sign * d1)
    price = spot * delta - sign * strike * _normal(sign * (d1 - total_vol))
    if not len(slopes):
        return price, 0.0, 0.0, 0.0
    density = carry_discount * PEAK * math.exp(-d1 * d1 / 2)
    gamma, vega = density / spot / total_vol, density * spot * root
    slopes[0] = delta * levels[0]
    if len(levels) > 2:
        slopes[1] = vega * volatility
    return price, slopes[0], gamma * levels[0] * levels[0], vega


@kernel
def option_bounds(
    params: FloatArray, old: FloatArray, new: FloatArray, when: float, max_shocks: FloatArray, fx: float
) -> tuple[float, float]:
    """See `dispatch.bounds`."""
    years = years_left(params, when)
    root, carry_discount = math.sqrt(years), math.exp(-params[CARRY] * years)
    before, now = volatility_of(params, old), volatility_of(params, new)
    move, vol_shock = max_shocks[0], max_shocks[1] if len(max_shocks) > 2 else params[MAX_VOL_SHOCK]
    max_vega = carry_discount * PEAK * root * new[0]
    max_price = max(carry_discount * new[0], params[STRIKE] * math.exp(-params[RATE] * years))
    size = (1 + fx) * (carry_discount * new[0] * move + max_vega * now * vol_shock) + fx * max_price

    # Move the spot first, at the old volatility. `delta_change` bounds the change that a shock makes to N(d1).
    delta_change = 1.0
    if move < 1 and vol_shock < 1:
        by_spot = -math.log1p(-move) * PEAK / max(before * root, 1e-12)
        by_volatility = -math.log1p(-vol_shock) * _PEAK_MOMENT + PEAK * root * before * vol_shock
        delta_change = min(1.0, by_spot + by_volatility)
    max_growth = (1 + fx) * (1 + move)
    change = abs(new[0] - old[0]) * carry_discount * (max_growth - 1 + delta_change)
    return size, change + abs(now - before) * max_growth * (1 + vol_shock) * max_vega
