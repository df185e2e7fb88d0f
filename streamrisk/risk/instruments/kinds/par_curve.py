"""The pricer of a bond on a curve of par yields, as the US Treasury publishes them. Its parameters are a `bond`'s.

The yields are compounded twice a year. They are interpolated to every half year and bootstrapped, and the discount
factors are log-linear in between. Up to half a year, a yield is simple interest.
"""

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments.kinds.bond import FREQUENCY, MIN_GROWTH, NODES, QUOTE, TENORS, next_flow
from streamrisk.risk.instruments.kinds.curves import bracket
from streamrisk.risk.jit import kernel

# Discount factors are kept in this range, which bounds the price whatever the yields are.
_MIN_DISCOUNT, _MAX_DISCOUNT = 1e-30, 4.0
_STEP = 1e-6  # by which a yield is moved to find the slope


@kernel
def _par_yield(params: FloatArray, levels: FloatArray, years: float, moved: int, step: float) -> float:
    """With the node `moved` higher by `step`."""
    node, after, weight = bracket(params[TENORS : TENORS + int(params[NODES])], years, 0)
    low, high = (
        levels[node] * params[QUOTE] + step * (node == moved),
        levels[after] * params[QUOTE] + step * (after == moved),
    )
    return float((1 - weight) * low + weight * high + levels[len(levels) - 1])


@kernel
def _price(params: FloatArray, levels: FloatArray, since: float, when: float, moved: int, step: float) -> float:
    first, periods, price = next_flow(params, since, when)
    halves, annuity, before, discount = 0, 0.0, 1.0, 1.0
    for at in range(first, len(params), 2):
        years, periods = periods / params[FREQUENCY], periods + 1
        while halves < 2 * years:
            halves, annuity, before = halves + 1, annuity + (discount if halves else 0.0), discount
            coupon = _par_yield(params, levels, halves / 2, moved, step) / 2
            discount = min(max((1 - coupon * annuity) / max(1 + coupon, MIN_GROWTH), _MIN_DISCOUNT), _MAX_DISCOUNT)
        if years < 0.5:
            factor = 1 / max(1 + years * _par_yield(params, levels, years, moved, step), 1 / _MAX_DISCOUNT)
        else:
            factor = discount * (before / discount) ** (halves - 2 * years)
        price += params[at + 1] * factor
    return price


@kernel
def par_bond_price(
    params: FloatArray, levels: FloatArray, since: float, when: float, slopes: FloatArray
) -> tuple[float, float, float, float]:
    """See `dispatch.price`."""
    price = _price(params, levels, since, when, -1, 0.0)
    for node in range(len(levels)):
        price += 0.0 * levels[node]  # a node without a price must not be hidden by the floors
    for node in range(len(slopes) - 1):
        up, down = _price(params, levels, since, when, node, _STEP), _price(params, levels, since, when, node, -_STEP)
        slopes[node] = (up - down) / (2 * _STEP) * params[QUOTE]
    return price, price, 0.0, 0.0


@kernel
def par_bond_bounds(params: FloatArray, old: FloatArray, new: FloatArray, fx: float) -> tuple[float, float]:
    """See `dispatch.bounds`. It bounds only the price, so each tick of the curve leads to an exact evaluation."""
    size, moved = 0.0, False
    for at in range(TENORS + int(params[NODES]) + 2, len(params), 2):
        size += (1 + fx) * _MAX_DISCOUNT * params[at + 1]
    for slot in range(len(new)):
        moved |= old[slot] != new[slot]
    return size, 2 * size if moved else 0.0
