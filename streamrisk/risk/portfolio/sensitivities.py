"""Each book's sensitivities."""

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments.kind import CASH
from streamrisk.risk.instruments.tables import (
    DELTA,
    GAMMA,
    GREEK_DELTA,
    GREEK_DV01,
    GREEK_GAMMA,
    GREEK_VEGA,
    HORIZON,
    NOW,
    PERCENT,
    THETA,
    PricingTables,
    revalue_all,
)
from streamrisk.risk.portfolio.valuation import Valuation

_NAMES = {"delta": GREEK_DELTA, "gamma": GREEK_GAMMA, "vega": GREEK_VEGA, "dv01": GREEK_DV01}


def greeks(valuation: Valuation) -> dict[str, FloatArray]:
    """Each node's delta, gamma, vega, dv01 and theta, as `BookRow` defines them."""
    by_kind = unit_greeks(valuation)
    per_unit = {name: by_kind[kind] for name, kind in _NAMES.items()} | {"theta": _theta(valuation)}
    return {name: valuation.total(figure) + 0.0 for name, figure in per_unit.items()}


def unit_greeks(valuation: Valuation) -> dict[int, FloatArray]:
    """Each of `GREEKS` for one unit of each instrument. The layout need not have their components."""
    layout, pricing, table = valuation.layout, valuation.pricing, valuation.pricing.instruments
    reference, count, slots = layout.reference, len(table), pricing.slots
    # By market column, and then for the implied levels.
    steps = np.zeros(len(valuation.market.prices) + 1)
    steps[layout.sources] = [reference.per_basis_point(factor) for factor in layout.factors]
    steps = steps[slots["source"]]
    shocks = np.divide(steps, pricing.levels, out=steps.copy(), where=(slots["absolute"] == 0) & (steps != 0))
    # An instrument has one delta component for each of its slots, in the same order.
    deltas = pricing.components[pricing.components["kind"] == DELTA]
    dv01 = -np.bincount(deltas["instrument"], deltas["per_unit"] * shocks, count)
    on_rates = (table["end_slot"] > table["first_slot"]) & (np.append(steps, 0)[table["first_slot"]] != 0)
    gamma = 2 * _by_instrument(pricing, GAMMA) * ~on_rates
    delta = np.where(on_rates | (table["pricer"] == CASH), 0.0, valuation.exposure)
    return {
        GREEK_DELTA: delta * PERCENT,
        GREEK_GAMMA: gamma * PERCENT**2,
        GREEK_VEGA: table["vega"] * PERCENT,
        GREEK_DV01: dv01,
    }


def _theta(valuation: Valuation) -> FloatArray:
    if not len(valuation.layout.repriced):
        return np.zeros(len(valuation.worth))
    pricing = valuation.layout.pricing_tables(valuation.market)
    pricing.times[HORIZON:] = pricing.times[NOW]
    pricing.times[HORIZON] += 1
    revalue_all(pricing, valuation.market.prices)
    return _by_instrument(pricing, THETA)


def _by_instrument(pricing: PricingTables, kind: int) -> FloatArray:
    chosen = pricing.components[pricing.components["kind"] == kind]
    return np.bincount(chosen["instrument"], chosen["per_unit"], len(pricing.instruments)).astype(np.float64)


def beta_exposures(valuation: Valuation, benchmark: str) -> FloatArray:
    """The slope of each node's historical P&L on the benchmark's returns. It is NaN if either lacks history."""
    market = valuation.market
    slopes = np.full(len(valuation.tree), np.nan)
    if benchmark in market.columns and len(market.window) > 1:
        returns = market.window.returns[:, market.columns[benchmark]]
        centred = returns - returns.mean()
        if centred @ centred > 0:
            slopes = valuation.pnl("historical") @ centred / (centred @ centred)
            slopes[list(valuation.coverage("historical").missing)] = np.nan
    return slopes
