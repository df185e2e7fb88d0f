"""Calls the pricer of a repriced instrument from compiled code, where there is no cheap dynamic dispatch.

An unknown pricer gives NaN, so that a type which is missing here has no figure rather than a wrong one. Times are in
days, as `Calendar.day_number` counts them.
"""

import math

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments.kinds.american import american_bounds, american_price
from streamrisk.risk.instruments.kinds.bond import BOND, PAR_BOND, bond_bounds, bond_price
from streamrisk.risk.instruments.kinds.fx_forward import FX_FORWARD, forward_bounds, forward_price
from streamrisk.risk.instruments.kinds.option import AMERICAN, OPTION, option_bounds, option_price
from streamrisk.risk.instruments.kinds.par_curve import par_bond_bounds, par_bond_price
from streamrisk.risk.jit import llvm_inline


@llvm_inline
def price(
    pricer: int,
    params: FloatArray,
    levels: FloatArray,
    since: float,
    when: float,
    vol_shock: float,
    slopes: FloatArray,
    scratch: FloatArray,
) -> tuple[float, float, float, float]:
    """One unit's price at the time `when`, its exposure, its second derivative by its first factor's shock, and vega.

    The price includes all that the instrument has paid after `since`. `levels` are the prices of its factors, and then
    the implied level. `slopes` receives the derivative by each one's shock. If it is empty, only the price is wanted.
    `vol_shock` is a relative shock to a volatility that is not a factor.
    """
    for slot in range(len(slopes)):
        slopes[slot] = 0.0
    if pricer == OPTION:
        return option_price(params, levels, since, when, vol_shock, slopes)
    if pricer == BOND:
        return bond_price(params, levels, since, when, slopes)
    if pricer == AMERICAN:
        return american_price(params, levels, since, when, vol_shock, slopes, scratch)
    if pricer == PAR_BOND:
        return par_bond_price(params, levels, since, when, slopes)
    if pricer == FX_FORWARD:
        return forward_price(params, levels, since, when, slopes)
    return math.nan, math.nan, math.nan, math.nan


@llvm_inline
def bounds(
    pricer: int,
    params: FloatArray,
    old: FloatArray,
    new: FloatArray,
    since: float,
    when: float,
    max_shocks: FloatArray,
    max_fx_shock: float,
    scratch: FloatArray,
) -> tuple[float, float]:
    """Upper bounds, over all scenarios, on the size of h at the levels `new` and on its change from the levels `old`.

    h = (1 + FX return) × price(shocked levels) − price(levels), where both prices are at the time `when`. No factor's
    shock is larger than its entry in `max_shocks`. `scratch` has room for two numbers for each level.
    """
    if pricer == OPTION:
        return option_bounds(params, old, new, when, max_shocks, max_fx_shock)
    if pricer == BOND:
        return bond_bounds(params, old, new, since, when, max_shocks, max_fx_shock, scratch)
    if pricer == AMERICAN:
        return american_bounds(params, old, new, when, max_shocks, max_fx_shock)
    if pricer == PAR_BOND:
        return par_bond_bounds(params, old, new, max_fx_shock)
    if pricer == FX_FORWARD:
        return forward_bounds(params, old, new, when, max_shocks, max_fx_shock)
    return math.nan, math.nan
