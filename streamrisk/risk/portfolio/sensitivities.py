"""Each book's sensitivities."""

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments.kind import CASH, quote_unit
from streamrisk.risk.instruments.tables import DELTA, GAMMA
from streamrisk.risk.portfolio.valuation import Valuation

_PERCENT = 0.01
_BASIS_POINT = 1e-4


def greeks(valuation: Valuation) -> dict[str, FloatArray]:
    """Each node's delta, gamma, vega and dv01, as `BookRow` defines them."""
    layout, pricing, table = valuation.layout, valuation.pricing, valuation.pricing.instruments
    reference, count = layout.reference, len(table)
    is_rate = [reference.role(factor) == "rate" for factor in layout.factors]
    steps = [
        _BASIS_POINT / quote_unit(reference.quoted_for(factor)) if rate else 0.0
        for factor, rate in zip(layout.factors, is_rate, strict=True)
    ]
    # An instrument has one delta component for each of its slots, in the same order.
    deltas = pricing.components[pricing.components["kind"] == DELTA]
    dv01 = -np.bincount(deltas["instrument"], deltas["per_unit"] * np.array(steps)[pricing.slots["row"]], count)
    on_rates = np.bincount(deltas["instrument"], np.array(is_rate, float)[pricing.slots["row"]], count) > 0
    gammas = pricing.components[pricing.components["kind"] == GAMMA]
    gamma = np.bincount(gammas["instrument"], 2 * gammas["per_unit"], count) * ~on_rates
    delta = np.where(on_rates | (table["pricer"] == CASH), 0.0, valuation.exposure)
    per_unit = {"delta": delta * _PERCENT, "gamma": gamma * _PERCENT**2, "vega": table["vega"] * _PERCENT, "dv01": dv01}
    return {name: valuation.total(figure) + 0.0 for name, figure in per_unit.items()}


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
