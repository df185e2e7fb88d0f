"""Finds the books whose markets were all shut for the whole of an outcome.

A price that moved shows that its market was open, whatever the calendar says, so no price move escapes the backtest.
"""

from collections.abc import Collection

import numpy as np

from streamrisk.engine.context import EngineContext
from streamrisk.engine.marketdata.markets import FactorMarkets
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.outcomes.forecasts import Forecast
from streamrisk.model.arrays import BoolArray


def shut_books(context: EngineContext, prices: MarketPrices, forecast: Forecast, close: int) -> tuple[str, ...]:
    """For a forecast whose horizon ends at `close`. The table of closes must have that bar already."""
    frozen, table, reference = forecast.frozen, prices.table, context.reference
    changes = table.moves.changes[(frozen.close < table.closes) & (table.closes <= close)]
    is_still = (changes == 0).all(axis=0)
    if not len(changes) or not is_still.any():
        return ()
    still = {symbol for symbol, column in prices.columns.items() if is_still[column]}
    books, symbols, _ = frozen.positions
    needs = [reference.needs([symbol]) for symbol in frozen.symbols]
    has_moved = np.array([not still.issuperset(factors) for factors in needs], bool)
    candidates = np.setdiff1d(books, books[has_moved[symbols]]).tolist()
    if not candidates:
        return ()
    markets = FactorMarkets(context.settings.clock, reference)
    return tuple(
        frozen.books[book]
        for book in candidates
        if markets.are_shut((f for at in symbols[books == book].tolist() for f in needs[at]), frozen.close, close)
    )


def shut_in_history(context: EngineContext, markets: FactorMarkets, symbols: Collection[str]) -> BoolArray:
    """The same for a book that holds these symbols throughout, with a value for each outcome of the history."""
    history, risk, factors = context.history, context.risk, context.reference.needs(symbols)
    closes, horizon = history.closes[risk.window :].tolist(), risk.horizon
    prices = history.prices[risk.window :, [history.columns[factor] for factor in factors]]
    moves = np.append(0, np.cumsum((prices[1:] != prices[:-1]).any(axis=1)))
    is_shut: BoolArray = moves[horizon:] == moves[:-horizon]
    for row in np.flatnonzero(is_shut).tolist():
        is_shut[row] = markets.are_shut(factors, closes[row], closes[row + horizon])
    return is_shut
