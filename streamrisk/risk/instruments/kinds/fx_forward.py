"""FX forwards. One unit buys `multiplier` of a pair's first currency at `strike`, at the expiry.

The factors are the pair, the nodes of the curve of the currency that it is quoted in, and those of the foreign curve.
A currency without a curve has the fixed `rate`, or `dividend_yield` if it is the foreign one. All rates are
continuously compounded. The implied level is a spread over the foreign rate.
"""

import math

import numpy as np
from msgspec import structs

from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar, day_number_of
from streamrisk.model.errors import require
from streamrisk.model.instruments import Instrument
from streamrisk.risk.instruments.currencies import CURRENCY_CODE, CURRENCY_PAIR
from streamrisk.risk.instruments.kind import FIRST_REPRICED, Factor, InstrumentKind, end_of, quote_unit
from streamrisk.risk.instruments.kinds.curves import MAX_DISCOUNT, Curve, bracket, check_curve
from streamrisk.risk.jit import kernel

FX_FORWARD = FIRST_REPRICED + 4

# The pricing parameters. The tenors of the domestic curve follow, and then those of the foreign one.
QUOTE, STRIKE, LAST_DAY, RATE, FOREIGN_RATE, NODES, TENORS = range(7)


class FxForward(InstrumentKind):
    pricer = FX_FORWARD
    aliases = "fxforward fxfwd currencyforward outright"
    expires = True
    implied_range = (-5.0, 5.0)

    def validate(self, row: Instrument) -> None:
        is_named = CURRENCY_PAIR.fullmatch(row.underlying) or CURRENCY_CODE.fullmatch(row.underlying)
        require(bool(is_named), "underlying", 'must be a currency pair, such as "EURUSD".')
        require(row.strike is not None and row.strike > 0, "strike", "must be the agreed rate, above 0.")
        require(row.expiry is not None, "expiry", "is missing. Give the forward's value date.")
        require(not (row.yield_symbol and row.curve), "yield_symbol", "or curve: give only one.")
        require(row.curve_type != "par", "curve_type", 'must be "zero" for a forward.')
        check_curve(row.curve, "curve")
        check_curve(row.foreign_curve, "foreign_curve")

    def with_defaults(self, row: Instrument, base: str, underlying: Instrument | None) -> Instrument:
        pair = CURRENCY_PAIR.fullmatch(row.underlying)
        if pair is None:
            return structs.replace(
                row, underlying=row.underlying + (row.currency or base), currency=row.currency or base
            )
        require(
            row.currency in ("", pair[2]), "currency", f'of "{row.symbol}" must be {pair[2]}, as its pair is quoted.'
        )
        return structs.replace(row, currency=pair[2])

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        rates = (Factor(symbol, "rate") for _, symbol in (*_domestic(row), *row.foreign_curve))
        return (Factor(row.underlying, "fx", relative_only=True), *rates)

    def pricing_params(self, row: Instrument, calendar: Calendar, close: int, max_vol_shock: float) -> list[float]:
        assert row.expiry is not None
        terms = [
            row.strike or 0.0,
            calendar.day_number(end_of(row, calendar)),
            row.rate,
            row.dividend_yield,
            len(_domestic(row)),
        ]
        return [quote_unit(row), *terms, *(tenor for tenor, _ in (*_domestic(row), *row.foreign_curve))]

    def value_of_quote(self, row: Instrument, price: float, day: float, levels: FloatArray) -> float:
        """A quote is a forward rate. A trade at the price 0 is one at the `strike`, for which nothing is paid."""
        assert row.expiry is not None
        years, tenors = max(day_number_of(row.expiry) - day, 0.0) / 365, [tenor for tenor, _ in _domestic(row)]
        rate = np.interp(years, tenors, levels[1 : 1 + len(tenors)]) * quote_unit(row) if tenors else row.rate
        return (price - (row.strike or 0.0)) * math.exp(-rate * years) if price else 0.0

    def final_price(self, row: Instrument, levels: FloatArray) -> float:
        return float(levels[0]) - (row.strike or 0.0)

    def delivery(self, row: Instrument, levels: FloatArray) -> tuple[str, float] | None:
        pair = CURRENCY_PAIR.fullmatch(row.underlying)
        return (pair[1], row.multiplier) if pair else None


def _domestic(forward: Instrument) -> Curve:
    return ((1.0, forward.yield_symbol),) if forward.yield_symbol else forward.curve


@kernel
def _leg(
    params: FloatArray, levels: FloatArray, years: float, is_foreign: bool, amount: float, slopes: FloatArray
) -> float:
    """The present value of `amount`. It also writes the slopes by the nodes of that currency's curve."""
    first, end = (int(params[NODES]), len(params) - TENORS) if is_foreign else (0, int(params[NODES]))
    spread = levels[len(levels) - 1] if is_foreign else 0.0
    if first == end:
        return amount * min(math.exp(-years * (params[FOREIGN_RATE if is_foreign else RATE] + spread)), MAX_DISCOUNT)
    node, after, weight = bracket(params[TENORS + first : TENORS + end], years, 0)
    node, after = 1 + first + node, 1 + first + after
    rate = params[QUOTE] * ((1 - weight) * levels[node] + weight * levels[after]) + spread
    value = amount * min(math.exp(-years * rate), MAX_DISCOUNT)
    if len(slopes):
        slopes[node] -= value * years * params[QUOTE] * (1 - weight)
        slopes[after] -= value * years * params[QUOTE] * weight
    return value


@kernel
def forward_price(
    params: FloatArray, levels: FloatArray, since: float, when: float, slopes: FloatArray
) -> tuple[float, float, float, float]:
    """See `dispatch.price`."""
    if since >= params[LAST_DAY]:
        return 0.0, 0.0, 0.0, 0.0
    years = max(params[LAST_DAY] - when, 0.0) / 365
    bought = _leg(params, levels, years, True, levels[0], slopes)
    if len(slopes):
        slopes[0] = bought
    return bought + _leg(params, levels, years, False, -params[STRIKE], slopes), bought, 0.0, 0.0


@kernel
def forward_bounds(
    params: FloatArray, old: FloatArray, new: FloatArray, when: float, max_shocks: FloatArray, fx: float
) -> tuple[float, float]:
    """See `dispatch.bounds`. Each leg is a product, so its P&L is its value times a factor that no level changes."""
    years, last = max(params[LAST_DAY] - when, 0.0) / 365, len(new) - 1
    lowest, shock, step = min(params[RATE], params[FOREIGN_RATE]), 0.0, 0.0
    for node in range(1, last):
        lowest = min(lowest, min(old[node], new[node]) * params[QUOTE])
        shock, step = (
            max(shock, max_shocks[node] * params[QUOTE]),
            max(step, abs(new[node] - old[node]) * params[QUOTE]),
        )
    max_discount = min(math.exp(-years * (lowest + min(0.0, old[last], new[last]))), MAX_DISCOUNT)
    per_unit = max_discount * ((1 + fx) * (1 + max_shocks[0]) * min(math.exp(years * shock), MAX_DISCOUNT) - 1)
    size = per_unit * (new[0] + params[STRIKE])
    return size, per_unit * abs(new[0] - old[0]) + size * years * (step + abs(new[last] - old[last]))
