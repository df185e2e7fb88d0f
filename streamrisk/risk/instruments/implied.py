"""Marks a contract's model to the contract's own price."""

import math
from typing import NamedTuple

from streamrisk.risk.instruments.tables import PricingTables, model_price
from streamrisk.risk.jit import entry_kernel

_MOST_STEPS = 200


class Solution(NamedTuple):
    level: float  # if no level gives the price, the end of the range that comes nearest
    miss: float  # 0, or else the model's price at that end less the wanted one


def solve_implied(pricing: PricingTables, number: int, price: float, limits: tuple[float, float]) -> Solution:
    """It changes the instrument's implied level in the tables."""
    return Solution(*_solve(pricing, number, price, *limits))


@entry_kernel
def _solve(pricing: PricingTables, number: int, price: float, low: float, high: float) -> tuple[float, float]:
    """False position, with every third step a bisection. The model's price is monotonic in the level."""
    at_low, at_high = model_price(pricing, number, low) - price, model_price(pricing, number, high) - price
    tolerance = 1e-14 * abs(price)
    if math.isnan(at_low + at_high):
        return math.nan, math.nan
    if at_low * at_high >= 0:
        level, miss = (low, at_low) if abs(at_low) <= abs(at_high) else (high, at_high)
        return level, miss if abs(miss) > 1e5 * tolerance else 0.0
    level, side = 0.0, 0
    for step in range(_MOST_STEPS):
        miss = model_price(pricing, number, level) - price
        if abs(miss) <= tolerance or high - low < 1e-15:
            break
        # Halving the value at an end that has stayed twice makes the other one move too (the Illinois rule).
        if (miss < 0) == (at_low < 0):
            low, at_low, at_high, side = level, miss, at_high / 2 if side < 0 else at_high, -1
        else:
            high, at_high, at_low, side = level, miss, at_low / 2 if side > 0 else at_low, 1
        level = (low + high) / 2 if step % 3 == 2 else (low * at_high - high * at_low) / (at_high - at_low)
    return level, 0.0
