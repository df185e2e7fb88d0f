"""The pricer of an American option. Its factors and parameters are those of `option`."""

import math

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments.kinds.early_exercise import american_value
from streamrisk.risk.instruments.kinds.option import (
    CARRY,
    LAST_DAY,
    MAX_VOL_SHOCK,
    PEAK,
    RATE,
    SIGN,
    STRIKE,
    TINY,
    option_price,
    volatility_of,
    years_left,
)
from streamrisk.risk.jit import kernel

_VEGA_STEP = 0.01  # a share of the volatility
# The bounds hold for the true price. This leaves room for the error of the numerical one.
_MARGIN = 2.0


@kernel
def american_price(
    params: FloatArray,
    levels: FloatArray,
    since: float,
    when: float,
    vol_shock: float,
    slopes: FloatArray,
    scratch: FloatArray,
) -> tuple[float, float, float, float]:
    """See `dispatch.price`."""
    years = years_left(params, when)
    if years <= 0 or since >= params[LAST_DAY]:
        return option_price(params, levels, since, when, vol_shock, slopes)
    spot, volatility = max(levels[0], TINY), volatility_of(params, levels) * (1 + vol_shock)
    if math.isnan(levels[0] + volatility):
        return math.nan, math.nan, math.nan, math.nan
    volatility, terms = max(volatility, 1e-12), (params[SIGN], spot, params[STRIKE], years, params[RATE], params[CARRY])
    price, delta, gamma = american_value(*terms, volatility, scratch)
    if not len(slopes):
        return price, 0.0, 0.0, 0.0
    up = american_value(*terms, volatility * (1 + _VEGA_STEP), scratch)[0]
    down = american_value(*terms, volatility * (1 - _VEGA_STEP), scratch)[0]
    vega = (up - down) / (2 * _VEGA_STEP * volatility)
    slopes[0] = delta * levels[0]
    if len(levels) > 2:
        slopes[1] = vega * volatility
    return price, slopes[0], gamma * levels[0] * levels[0], vega


@kernel
def american_bounds(
    params: FloatArray, old: FloatArray, new: FloatArray, when: float, max_shocks: FloatArray, fx: float
) -> tuple[float, float]:
    """See `dispatch.bounds`. Whenever it is exercised, the payoff moves by no more than the underlying does."""
    years = years_left(params, when)
    max_delta = _MARGIN * math.exp(max(0.0, -params[CARRY]) * years)
    before, now = volatility_of(params, old), volatility_of(params, new)
    move, vol_shock = max_shocks[0], max_shocks[1] if len(max_shocks) > 2 else params[MAX_VOL_SHOCK]
    max_vega = max_delta * 2 * PEAK * math.sqrt(years) * new[0]
    max_price = max(max_delta * new[0], params[STRIKE] * math.exp(max(0.0, -params[RATE]) * years))
    size = (1 + fx) * (max_delta * new[0] * move + max_vega * now * vol_shock) + fx * max_price
    max_growth = (1 + fx) * (1 + move)
    by_volatility = abs(now - before) * max_vega * (max_growth * (1 + vol_shock) + 1)
    return size, abs(new[0] - old[0]) * max_delta * max_growth + by_volatility
