"""Gains by book and symbol, which a drawdown adds up from bar to bar. What has no price gains nothing."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from streamrisk.engine.limits.figures import BySymbolAndBook
from streamrisk.model.arrays import FloatArray
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.tree import BookTree, Holdings
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.scenario_set import RiskModel


def times(holdings: Holdings, per_unit: Mapping[str, float]) -> BySymbolAndBook:
    return {
        book: {s: quantity * per_unit.get(s, 0.0) for s, quantity in held.items()} for book, held in holdings.items()
    }


def summed(*parts: BySymbolAndBook, less: BySymbolAndBook | None = None) -> BySymbolAndBook:
    totals: dict[str, dict[str, float]] = {}
    for sign, part in [*((1.0, part) for part in parts), (-1.0, less or {})]:
        for book, own in part.items():
            total = totals.setdefault(book, {})
            total |= {symbol: total.get(symbol, 0.0) + sign * amount for symbol, amount in own.items()}
    return totals


def position_gains(risk_model: RiskModel, market: Market, holdings: Holdings) -> BySymbolAndBook:
    """From the market's opening prices."""
    valuation = Valuation(risk_model, BookTree.of({}, {}), market)
    gains = np.where(valuation.price_coverage.excluded, 0.0, np.nan_to_num(valuation.gain))
    return times(holdings, dict(zip(risk_model.layout.symbols, gains.tolist(), strict=True)))


def gap_gains(risk_model: RiskModel, market: Market, closes: FloatArray, opening: Holdings) -> BySymbolAndBook:
    """What the positions of the last close have gained from its prices to those at which the bar opened."""
    opened = replace(market, prices=market.opens, now=market.close, implied=market.opening_implied)
    from_close = replace(opened, opens=np.where(np.isnan(closes), market.opens, closes))
    return summed(position_gains(risk_model, from_close, opening), less=position_gains(risk_model, opened, opening))
