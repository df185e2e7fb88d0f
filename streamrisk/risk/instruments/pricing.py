"""Prices of European options and fixed-coupon bonds, and bounds on how far their scenario P&L can move.

An option's `terms` are those named below, and its `levels` are the underlying and, if it has one, the quoted implied
volatility. A bond's `terms` are the quote's unit and the coupons a year (0 on a zero curve), and then for each flow
its time in years, its amount, the curve node before it and the weight of the next node. Its `levels` are the quoted
yield or zero rates. Options take relative shocks, and bonds absolute ones. A fixed volatility is no level, and moves
only in a stress, by at most `SWING`.
"""

import math

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.jit import entry_kernel, llvm_inline

QUOTE, SIGN, STRIKE, YEARS, RATE, CARRY, VOLATILITY, SWING = range(8)
FREQUENCY, FLOWS, FLOW_WIDTH = 1, 2, 4

_PEAK = 1 / math.sqrt(2 * math.pi)  # of the normal density
_PEAK_MOMENT = _PEAK / math.sqrt(math.e)  # of x times that density
_TINY = 1e-300
# 1 + yield / frequency, for yields so low that the convention has no price.
_LEAST_GROWTH = 0.01
# Keeps an absurd rate's price finite, so that it cannot turn other books' figures into NaN.
_LARGEST_DISCOUNT = 1e30


@llvm_inline
def _normal(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2))


@llvm_inline
def _volatility(terms: FloatArray, levels: FloatArray) -> float:
    return float(levels[1] * terms[QUOTE] if len(levels) > 1 else terms[VOLATILITY])


@entry_kernel
def option(terms: FloatArray, levels: FloatArray) -> tuple[float, float, float, float]:
    """Price, delta, gamma and vega. Black-76 is the case in which the carry equals the rate."""
    sign, spot, root = terms[SIGN], max(levels[0], _TINY), math.sqrt(terms[YEARS])
    spread = max(_volatility(terms, levels) * root, 1e-12)
    held, strike = math.exp(-terms[CARRY] * terms[YEARS]), terms[STRIKE] * math.exp(-terms[RATE] * terms[YEARS])
    d1 = math.log(spot * held / strike) / spread + spread / 2
    delta = sign * held * _normal(sign * d1)
    density = held * _PEAK * math.exp(-d1 * d1 / 2)
    price = spot * delta - sign * strike * _normal(sign * (d1 - spread))
    return price, delta, density / spot / spread, density * spot * root


@entry_kernel
def bond(terms: FloatArray, levels: FloatArray, slopes: FloatArray) -> tuple[float, float]:
    """Dirty price, and its second derivative by a yield. `slopes` receives the derivative by each level."""
    quote, frequency = terms[QUOTE], terms[FREQUENCY]
    price = bend = 0.0
    for node in range(len(levels)):
        slopes[node] = 0.0
    if frequency:
        growth = max(_LEAST_GROWTH, 1 + levels[0] * quote / frequency)
        discount = growth ** (-terms[FLOWS] * frequency)
        for at in range(FLOWS, len(terms), FLOW_WIDTH):
            years, value = terms[at], terms[at + 1] * discount
            price += value
            slopes[0] -= value * years * quote / growth
            bend += value * years * (years + 1 / frequency) * (quote / growth) ** 2
            discount = min(discount / growth, _LARGEST_DISCOUNT)
        return price, bend
    for at in range(FLOWS, len(terms), FLOW_WIDTH):
        years, node, weight = terms[at], int(terms[at + 2]), terms[at + 3]
        after = min(node + 1, len(levels) - 1)
        rate = quote * ((1 - weight) * levels[node] + weight * levels[after])
        value = terms[at + 1] * min(math.exp(-years * rate), _LARGEST_DISCOUNT)
        price += value
        slopes[node] -= value * years * quote * (1 - weight)
        slopes[after] -= value * years * quote * weight
    return price, bend


# A unit's P&L in a scenario is h = (1 + FX return) × price(shocked levels) − price(levels). Given the largest size
# of each factor's shock (`reach`) and of the FX return, the two functions below bound, over all scenarios, the size
# of h at `new`, and the change of h from `old` to `new`.


@entry_kernel
def option_bounds(
    terms: FloatArray, old: FloatArray, new: FloatArray, reach: FloatArray, fx: float
) -> tuple[float, float]:
    root, held = math.sqrt(terms[YEARS]), math.exp(-terms[CARRY] * terms[YEARS])
    before, now = _volatility(terms, old), _volatility(terms, new)
    move, swing = reach[0], reach[1] if len(reach) > 1 else terms[SWING]
    most_vega = held * _PEAK * root * new[0]
    dearest = max(held * new[0], terms[STRIKE] * math.exp(-terms[RATE] * terms[YEARS]))
    size = (1 + fx) * (held * new[0] * move + most_vega * now * swing) + fx * dearest

    # The spot moves first, at the old volatility. `turn` bounds the change that a shock makes to N(d1).
    turn = 1.0
    if move < 1 and swing < 1:
        by_spot = -math.log1p(-move) * _PEAK / max(before * root, 1e-12)
        by_volatility = -math.log1p(-swing) * _PEAK_MOMENT + _PEAK * root * before * swing
        turn = min(1.0, by_spot + by_volatility)
    stretch = (1 + fx) * (1 + move)
    change = abs(new[0] - old[0]) * held * (stretch - 1 + turn)
    return size, change + abs(now - before) * stretch * (1 + swing) * most_vega


@entry_kernel
def bond_bounds(
    terms: FloatArray, old: FloatArray, new: FloatArray, reach: FloatArray, fx: float, scratch: FloatArray
) -> tuple[float, float]:
    nodes, quote, frequency = len(new), terms[QUOTE], terms[FREQUENCY]
    shock = step = 0.0
    for node in range(nodes):
        scratch[node] = min(old[node], new[node]) - reach[node]
        shock, step = max(shock, reach[node] * quote), max(step, abs(new[node] - old[node]) * quote)
    # The price and its derivatives are largest at the lowest rates, and no flow is more sensitive than the last.
    dearest, _ = bond(terms, scratch[:nodes], scratch[nodes:])
    longest = terms[len(terms) - FLOW_WIDTH]
    if frequency:
        longest = (longest + 1 / frequency) / max(_LEAST_GROWTH, 1 + scratch[0] * quote / frequency)
    size = dearest * ((1 + fx) * longest * shock + fx)
    return size, step * longest * size
