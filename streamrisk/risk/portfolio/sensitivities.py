"""Each book's value, exposure and sensitivities."""

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments import tables as u
from streamrisk.risk.instruments.terms import quote_unit
from streamrisk.risk.portfolio.valuation import Valuation

_PERCENT = 0.01
_BASIS_POINT = 1e-4


def exposures(valuation: Valuation) -> dict[str, FloatArray]:
    """By node: value, gross, net and concentration. Positions in one instrument net within a node."""
    tree = valuation.tree
    sizes = np.abs(tree.amounts(np.where(valuation.price_coverage.excluded, np.nan, valuation.exposure)))
    largest = np.zeros(len(tree))
    with np.errstate(invalid="ignore"):
        np.maximum.at(largest, tree.nodes, sizes)
    value, net = valuation.total(valuation.worth), valuation.total(valuation.exposure)
    return {"value": value, "gross": tree.total(sizes), "net": net, "concentration": largest}


def greeks(valuation: Valuation) -> dict[str, FloatArray]:
    """By node: delta, gamma, vega and dv01, as `BookRow` defines them."""
    layout, units, table = valuation.layout, valuation.units, valuation.units.instruments
    reference, count = layout.reference, len(table)
    is_rate = [reference.role(factor) == "rate" for factor in layout.factors]
    steps = [
        _BASIS_POINT / quote_unit(reference.quoted_for(factor)) if rate else 0.0
        for factor, rate in zip(layout.factors, is_rate, strict=True)
    ]
    # An instrument has one delta term for each of its slots, in their order.
    deltas = units.terms[units.terms["kind"] == u.DELTA]
    dv01 = -np.bincount(deltas["instrument"], deltas["unit"] * np.array(steps)[units.rows], count)
    on_rates = np.bincount(deltas["instrument"], np.array(is_rate, float)[units.rows], count) > 0
    bends = units.terms[units.terms["kind"] == u.GAMMA]
    gamma = np.bincount(bends["instrument"], 2 * bends["unit"], count) * (table["kind"] == u.OPTION)
    delta = np.where(on_rates | (table["kind"] == u.CASH), 0.0, valuation.exposure)
    per_unit = {"delta": delta * _PERCENT, "gamma": gamma * _PERCENT**2, "vega": table["vega"] * _PERCENT, "dv01": dv01}
    return {name: valuation.total(figure) + 0.0 for name, figure in per_unit.items()}


def beta_exposures(valuation: Valuation, benchmark: str) -> FloatArray:
    """By node: the slope of its historical P&L on the benchmark's returns. NaN where either lacks history."""
    market = valuation.market
    slopes = np.full(len(valuation.tree), np.nan)
    if benchmark in market.columns and len(market.window) > 1:
        returns = market.window.returns[:, market.columns[benchmark]]
        centred = returns - returns.mean()
        if centred @ centred > 0:
            slopes = valuation.pnl("historical") @ centred / (centred @ centred)
            slopes[list(valuation.coverage("historical").missing)] = np.nan
    return slopes
