"""The value of an American option under Black–Scholes, as the European value plus the early exercise premium.

The premium is an integral along the exercise boundary (Kim, "The analytic valuation of American options", 1990). As in
Andersen, Lake and Offengenden ("High-performance American option pricing", 2016), the boundary is interpolated between
a few nodes in the square root of time, and the integrals are Gauss–Legendre sums. Their fixed-point iteration is not
used: the smooth-pasting condition is solved node by node from expiry, by Newton's method within a bracket.

Every option is priced as a put of strike 1. A call is the put with spot and strike swapped, and rate and yield swapped.
If yield < rate < 0, the put is exercised only between two boundaries, which may meet. Until they do, each solves its
own equation (Andersen and Lake, "Fast American option pricing: the double-boundary case", 2021).

A boundary is stored as its depth: the distance in log spot that it has moved from where it is at expiry. The nodes are
evenly spaced in `position`, which runs from 0 at expiry to `_NODES` at the `horizon`: today, or the time to
expiry beyond which the boundary no longer moves.
"""

import math

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.jit import entry_kernel, kernel, llvm_inline

_NODES = 10
_NODE_POINTS = 6
_PREMIUM_POINTS = 24

# Scratch space holds the depths of each boundary, then five numbers for each quadrature point of the current node.
_UPPER, _LOWER, _POINTS = 0, _NODES + 1, 2 * (_NODES + 1)
SCRATCH: int = _POINTS + 5 * _NODE_POINTS

_PEAK = 1 / math.sqrt(2 * math.pi)
_TINY = 1e-300
_MAX_LOG = 200.0  # keeps products of exponentials finite
_TOLERANCE = 2e-3  # of a Newton step, in diffusion lengths; the error after the step is about its square
_SETTLED = 4.0  # the number of time constants after which a boundary is taken to be flat
_LAYER = 0.15  # the distance from a boundary, in diffusion lengths, within which the quadrature is not used

# The put's years, rate, yield and volatility, and the `horizon` and `stretch` of its nodes.
_Put = tuple[float, float, float, float, float, float]


def _quadrature(count: int) -> tuple[tuple[float, float], ...]:
    """Points and weights on (0, 1): Gauss–Legendre in the angle of sin², which removes a square root at either end."""
    rule = []
    for index in range(count):
        x = math.cos(math.pi * (index + 0.75) / (count + 0.5))
        for _ in range(6):
            lower, legendre = 1.0, x
            for degree in range(2, count + 1):
                lower, legendre = legendre, ((2 * degree - 1) * x * legendre - (degree - 1) * lower) / degree
            slope = count * (x * legendre - lower) / (x * x - 1)
            x -= legendre / slope
        angle = math.pi * (1 - x) / 4
        rule.append((math.sin(angle) ** 2, math.pi / 2 * math.sin(2 * angle) / ((1 - x * x) * slope * slope)))
    return tuple(rule)


_NODE_RULE = _quadrature(_NODE_POINTS)
_PREMIUM_RULE = _quadrature(_PREMIUM_POINTS)


@llvm_inline
def _normal(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2))


@llvm_inline
def _density(x: float) -> float:
    return _PEAK * math.exp(-x * x / 2)


@llvm_inline
def _fast_normal(x: float, density: float) -> float:
    """The normal distribution function to 1e-7, given the density (Abramowitz and Stegun, 26.2.17)."""
    t = 1 / (1 + 0.2316419 * abs(x))
    tail = density * t * (0.319381530 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))))
    return tail if x < 0 else 1 - tail


@llvm_inline
def _warp(fraction: float, stretch: float) -> tuple[float, float]:
    """Maps (0, 1) onto itself, crowding points toward 0 as `stretch` grows. Also returns the map's derivative."""
    shrink = 1 / (1 + stretch * (1 - fraction))
    return fraction * shrink, (1 + stretch) * shrink * shrink


@llvm_inline
def _position(fraction: float, stretch: float) -> float:
    """The position at which this fraction of the horizon is left."""
    fraction = min(fraction, 1.0)
    return _NODES * math.sqrt(fraction * (1 + stretch) / (1 + stretch * fraction))


@llvm_inline
def _depth(scratch: FloatArray, boundary: int, position: float, last: int) -> tuple[float, float]:
    """Interpolates through the next node and the two before it. Also returns the weight of node `last`."""
    node = min(max(int(position), 0) + 1, last)
    back, at = position - node, boundary + node
    rise = scratch[at] - scratch[at - 1]
    depth, weight = scratch[at] + back * rise, 1 + back
    if node > 1:
        bend = back * (back + 1) / 2
        depth += bend * (rise - scratch[at - 1] + scratch[at - 2])
        weight += bend
    return depth, weight if node == last else 0.0


@kernel
def _solve_node(put: _Put, boundary: int, start: float, limit: float, node: int, scratch: FloatArray) -> None:
    """Stores the depth, at most `limit`, at which delta is -1. `start` is the log of the boundary at expiry."""
    _, rate, carry, volatility, horizon, stretch = put
    side = 1.0 if boundary == _UPPER else -1.0
    fraction = _warp((node / _NODES) ** 2, stretch)[0]
    left, drift, at = horizon * fraction, rate - carry + volatility * volatility / 2, boundary + node
    total_vol, growth = volatility * math.sqrt(left), math.exp(-carry * left)
    length = total_vol / math.sqrt(1 + stretch * fraction)

    # At each point the boundary is linear in the unknown depth: `known + weight * depth`.
    scratch[at] = 0.0
    for index in range(_NODE_POINTS):
        point, mass = _NODE_RULE[index]
        point, spacing = _warp(point, stretch * fraction)
        wait, row = left * point, _POINTS + 5 * index
        known, weight = _depth(scratch, boundary, _position(fraction * (1 - point), stretch), node)
        mass *= spacing * left * math.exp(-carry * wait)
        scratch[row], scratch[row + 1], scratch[row + 2] = known, weight, mass
        scratch[row + 3], scratch[row + 4] = 1 / (volatility * math.sqrt(wait)), side * drift * wait

    low, high = 0.0, min(limit, 10 * total_vol + total_vol * total_vol)
    depth = 2 * length
    if node > 1:
        depth = 2 * scratch[at - 1] - scratch[at - 2]
    if node > 3:
        depth += scratch[at - 1] - 2 * scratch[at - 2] + scratch[at - 3]
    if not low < depth < high:
        depth = high / 2
    for _ in range(40):
        # `held` is the yield earned while the option is held, and `flux` is the gain from exercise at the boundary.
        held, held_slope, flux, flux_slope = 0.0, 0.0, 0.0, 0.0
        for index in range(_NODE_POINTS):
            row = _POINTS + 5 * index
            weight, mass, per_vol = scratch[row + 1], scratch[row + 2], scratch[row + 3]
            then = scratch[row] + weight * depth
            d, d_slope = (then - depth + scratch[row + 4]) * per_vol, (weight - 1) * per_vol
            density, interest = _density(d), rate * math.exp(min(side * then - start, _MAX_LOG))
            held += side * carry * mass * _fast_normal(d, density)
            held_slope += side * carry * mass * density * d_slope
            flux += mass * density * per_vol * (interest - carry)
            flux_slope += mass * density * per_vol * (side * weight * interest - (interest - carry) * d * d_slope)
        if side * carry < 0:
            held, held_slope, flux, flux_slope = 0.0, 0.0, flux - held, flux_slope - held_slope
        if boundary == _UPPER:
            d = (start - depth + drift * left) / total_vol
            held += growth * _normal(d)
            held_slope -= growth * _density(d) / total_vol
        if held > flux:
            low = depth
        else:
            high = depth
        # The two sides are equal at the root. One falls like a normal tail, so their log ratio is closer to linear.
        step = math.inf
        if held > 0 and flux > 0:
            step = math.log(held / flux) / (flux_slope / flux - held_slope / held)
        if low <= depth + step <= high:
            depth += step
            if abs(step) < _TOLERANCE * min(length, depth):
                break
        else:
            depth = (low + high) / 2
            if high - low < 1e-7 * length:
                break
    scratch[at] = depth


@kernel
def _premium(
    put: _Put, log_spot: float, upper: float, lower: float, life: float, last: int, scratch: FloatArray
) -> tuple[float, float, float]:
    """The premium, and its first and second derivatives times spot and spot squared.

    Exercise is possible in the final fraction `life` of the option's life, which nodes up to `last` cover.
    """
    years, rate, carry, volatility, horizon, stretch = put
    spot, drift = math.exp(log_spot), rate - carry - volatility * volatility / 2
    # A drift toward the boundary can reach it at any time, so only a drift away from it adds to the crowding.
    away = max(drift / volatility, 0.0) if life == 1 and log_spot > upper - scratch[_UPPER + last] else 0.0
    crowding = 1 + away * away * years / 8
    value = slope = curve = 0.0
    for index in range(_PREMIUM_POINTS):
        point, mass = _PREMIUM_RULE[index]
        point, spacing = _warp(point, crowding)
        wait, mass = years * (1 - life + life * point), mass * spacing * years * life
        position, total_vol = _position(years * life * (1 - point) / horizon, stretch), volatility * math.sqrt(wait)
        cash, stock = mass * math.exp(-rate * wait), mass * spot * math.exp(-carry * wait)
        for which in range(2 if rate < 0 else 1):
            side = 1.0 - 2 * which
            level = (lower if which else upper) - side * _depth(scratch, which * _LOWER, position, last)[0]
            d2 = (log_spot - level + drift * wait) / total_vol
            d1 = d2 + total_vol
            density1, density2 = _density(d1), _density(d2)
            forgone = carry * stock * _fast_normal(-d1, density1)
            flux = (rate * cash * density2 - carry * stock * density1) / total_vol
            value += side * (rate * cash * _fast_normal(-d2, density2) - forgone)
            slope -= side * (forgone + flux)
            curve += side * (flux * d1 + carry * stock * density1) / total_vol
    return value, slope, curve


@kernel
def _european(put: _Put, log_spot: float) -> tuple[float, float, float]:
    """The European value, and its first and second derivatives times spot and spot squared."""
    years, rate, carry, volatility, _, _ = put
    total_vol, stock = volatility * math.sqrt(years), math.exp(log_spot - carry * years)
    d1 = (log_spot + (rate - carry) * years) / total_vol + total_vol / 2
    slope = -stock * _normal(-d1)
    return math.exp(-rate * years) * _normal(total_vol - d1) + slope, slope, stock * _density(d1) / total_vol


@kernel
def _american(put: _Put, log_spot: float, scratch: FloatArray) -> tuple[float, float, float]:
    """Like `_european`, for a put that may be exercised early. The value is minus infinity if that is now."""
    years, rate, carry, volatility, horizon, stretch = put
    upper = max(math.log(rate / carry), -_MAX_LOG) if carry > rate else 0.0
    lower = max(math.log(rate / carry), -_MAX_LOG) if rate < 0 else -_MAX_LOG
    gap, life, last = max(upper - lower, 1e-30), 1.0, 0
    scratch[_UPPER] = scratch[_LOWER] = 0.0
    while last < _NODES and life == 1:
        last += 1
        _solve_node(put, _UPPER, upper, gap, last, scratch)
        if rate < 0:
            _solve_node(put, _LOWER, lower, gap, last, scratch)
            before = scratch[_UPPER + last - 1] + scratch[_LOWER + last - 1]
            now = scratch[_UPPER + last] + scratch[_LOWER + last]
            if now > gap:
                crossing = last - (now - gap) / (now - before)
                life = _warp((crossing / _NODES) ** 2, stretch)[0] * horizon / years

    # The integrands are too sharp next to a boundary. There the option is valued at the edge of a thin layer, and
    # interpolated to the boundary, where price, delta and gamma are known. This also makes the price continuous.
    layer = _LAYER * volatility * math.sqrt(horizon / (1 + 8 * stretch))
    distance, side, level = layer, 1.0, 0.0
    if life == 1:
        level = upper - scratch[_UPPER + _NODES]
        if rate < 0 and log_spot < lower + scratch[_LOWER + _NODES]:
            side, level = -1.0, lower + scratch[_LOWER + _NODES]
        distance = side * (log_spot - level)
    spot = math.exp(log_spot)
    if distance <= 0:
        return -math.inf, -spot, 0.0
    edge = level + side * layer if distance < layer else log_spot
    value, slope, curve = _european(put, edge)
    premium, premium_slope, premium_curve = _premium(put, edge, upper, lower, life, last, scratch)
    value, slope, curve = value + premium, slope + premium_slope, curve + premium_curve
    if distance >= layer:
        return value, slope, curve
    share, edge_spot = distance / layer, math.exp(edge)
    boundary_curve = 2 * (rate - carry * math.exp(level)) / (volatility * volatility)
    return (
        1 - spot + (value - 1 + edge_spot) * share * share,
        (slope + edge_spot) * share - spot,
        boundary_curve + (curve - boundary_curve) * share,
    )


@entry_kernel
def may_exercise_early(sign: float, rate: float, carry: float) -> bool:
    """False if the American price equals the European at every spot, volatility and expiry."""
    earned, forgone = (carry, rate) if sign > 0 else (rate, carry)
    return earned > 0 or forgone < earned


@entry_kernel
def american_value(
    sign: float,
    spot: float,
    strike: float,
    years: float,
    rate: float,
    carry: float,
    volatility: float,
    scratch: FloatArray,
) -> tuple[float, float, float]:
    """Price, delta and gamma. `sign` is 1 for a call and -1 for a put, and `carry` is the continuous yield.

    Overwrites the first `SCRATCH` floats of `scratch`, whose content on entry does not matter.
    """
    spot, strike, years = max(spot, _TINY), max(strike, _TINY), max(years, 1e-18)
    volatility = min(max(volatility, 1e-8), 1e4)
    early = may_exercise_early(sign, rate, carry)
    put_spot, put_strike = (strike, spot) if sign > 0 else (spot, strike)
    if sign > 0:
        rate, carry = carry, rate
    log_spot = min(max(math.log(put_spot / put_strike), -_MAX_LOG), _MAX_LOG)

    # The boundary settles at this rate per year. The nodes are crowded into the time when it moves most.
    settling = max(rate + ((rate - carry) / volatility - volatility / 2) ** 2 / 2, 0.0)
    horizon = _SETTLED / settling if settling * years > _SETTLED else years
    put = (years, rate, carry, volatility, horizon, settling * horizon / 4)
    value, slope, curve = _european(put, log_spot)
    if early:
        american = _american(put, log_spot, scratch)
        if american[0] > value:
            value, slope, curve = american
        elif american[0] == -math.inf:
            value = 0.0
    price = put_strike * min(max(value, 0.0), max(1.0, math.exp(-rate * years)))
    if price <= put_strike - put_spot:
        return put_strike - put_spot, sign, 0.0
    delta = value - slope if sign > 0 else slope * math.exp(-log_spot)
    max_delta = max(1.0, math.exp(-(rate if sign > 0 else carry) * years))
    gamma = max(curve, 0.0) * (1.0 if sign > 0 else math.exp(-log_spot)) / spot
    return price, sign * min(max(sign * delta, 0.0), max_delta), min(gamma, 1 / _TINY)
