"""What a split or a dividend does to prices, positions and forecasts."""

import numpy as np
from msgspec import json

from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.events import Dividend, Split
from streamrisk.model.times import NEVER
from streamrisk.risk.instruments.registry import KINDS


def split(portfolio: PortfolioState, action: Split, *, adjust_last: bool) -> None:
    """`adjust_last` says that the symbol's last price is from before the split."""
    symbol, ratio = action.symbol, action.ratio
    gain_before = _adjust_prices(portfolio, symbol, ratio, 0.0, adjust_last)
    derivatives = _split_derivatives(portfolio, symbol, ratio)
    portfolio.positions.split(derivatives, ratio)
    portfolio.positions.split_late(symbol, ratio, action.time_or(NEVER), gain_before, _gain(portfolio, symbol))
    portfolio.forecasts.split({symbol, *derivatives}, ratio)


def pay_dividend(portfolio: PortfolioState, dividend: Dividend, *, adjust_last: bool) -> None:
    _adjust_prices(portfolio, dividend.symbol, 1.0, dividend.amount, adjust_last)


def _adjust_prices(portfolio: PortfolioState, symbol: str, ratio: float, dividend: float, adjust_last: bool) -> float:
    """Adjusts the symbol's prices, and returns one unit's gain as measured from the close before its adjustment."""
    prices = portfolio.prices
    column = prices.columns[symbol]
    if adjust_last:
        prices.last[column] = prices.last[column] / ratio - dividend
    gain = _gain(portfolio, symbol)
    prices.adjust_close(column, ratio, dividend, absolute=portfolio.context.reference.shock(symbol) == "absolute")
    return gain


def _gain(portfolio: PortfolioState, symbol: str) -> float:
    return float(np.nan_to_num(portfolio.context.prices_only([symbol], portfolio.prices.market()).gain[0]))


def _split_derivatives(portfolio: PortfolioState, symbol: str, ratio: float) -> list[str]:
    """Options are adjusted as an exchange adjusts them: there are more of them, at a lower strike."""
    setup, splits = portfolio.setup, portfolio.splits
    rows = [row for row in setup.instruments if KINDS[row.type].has_underlying and row.underlying == symbol]
    for row in rows:
        strike, so_far = splits.get(row.symbol, (0.0, 1.0))
        splits[row.symbol] = (row.strike or 0.0, ratio * (so_far if strike == row.strike else 1.0))
    if rows:
        portfolio.changes.write("market", "splits", json.encode(splits))
        portfolio.model_builder.context = portfolio.context.after_splits(setup, splits)
    return [row.symbol for row in rows]
