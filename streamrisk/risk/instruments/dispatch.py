"""Calls the pricer of a repriced instrument from compiled code, where there is no cheap dynamic dispatch.

An unknown pricer gives NaN, so that a type which is missing here has no figure rather than a wrong one.
"""

import math

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments.bond import BOND, bond_bounds, bond_price
from streamrisk.risk.instruments.option import OPTION, option_bounds, option_price
from streamrisk.risk.jit import llvm_inline


@llvm_inline
def price(
    pricer: int, params: FloatArray, levels: FloatArray, vol_shock: float, slopes: FloatArray
) -> tuple[float, float, float, float]:
    """One unit's price, exposure, second derivative by its first factor's shock, and vega.

    `levels` are the prices of its factors, and `slopes` receives the derivative by each factor's shock. `vol_shock` is
    a relative shock to a fixed volatility.
    """
    if pricer == OPTION:
        return option_price(params, levels, vol_shock, slopes)
    if pricer == BOND:
        return bond_price(params, levels, slopes)
    return math.nan, math.nan, math.nan, math.nan


@llvm_inline
def bounds(
    pricer: int,
    params: FloatArray,
    old: FloatArray,
    new: FloatArray,
    max_shocks: FloatArray,
    max_fx_shock: float,
    scratch: FloatArray,
) -> tuple[float, float]:
    """Upper bounds, over all scenarios, on the size of h at the levels `new` and on its change from the levels `old`.

    h = (1 + FX return) × price(shocked levels) − price(levels) is one unit's P&L in a scenario. No factor's shock is
    larger than its entry in `max_shocks`. `scratch` has room for two numbers for each factor.
    """
    if pricer == OPTION:
        return option_bounds(params, old, new, max_shocks, max_fx_shock)
    if pricer == BOND:
        return bond_bounds(params, old, new, max_shocks, max_fx_shock, scratch)
    return math.nan, math.nan
