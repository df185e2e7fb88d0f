"""The close of a bar: score the forecast that is due, roll the window, and freeze the next forecast."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.outcomes.forecasts import Forecast
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments.kind import EXPIRED, FIRST_REPRICED
from streamrisk.risk.portfolio.valuation import Valuation

# Receives a forecast whose horizon has passed, with the close at which it did.
Scorer = Callable[[Forecast, int], None]


def close_bar(portfolio: PortfolioState, close: int, unfed: BoolArray) -> Valuation:
    """Closes a live bar. The `unfed` symbols get a gap in the window instead of a return of zero."""
    valuation = _roll(portfolio, close, unfed, partial(_score, portfolio, backfilled=False))
    portfolio.closes += 1
    portfolio.changes.write("market", "closed", b"%d" % portfolio.closes)
    return valuation


def replay_history(portfolio: PortfolioState, start: int, score: Scorer) -> Iterator[int]:
    """Goes back to the close before row `start` of the history, and closes each later bar. Yields each row's number."""
    history, risk = portfolio.context.history, portfolio.context.risk
    portfolio.prices = MarketPrices(history, start, risk.window)
    portfolio.track_symbols()
    portfolio.forecasts.freeze(portfolio.rebuild(), risk)
    for row in range(start, len(history)):
        portfolio.prices.last[: len(history.symbols)] = history.prices[row]
        _roll(portfolio, int(history.closes[row]), False, score)
        yield row


def start_forecasting(portfolio: PortfolioState) -> Valuation:
    """Backfills the outcomes at start-up if the settings ask for it, and makes sure the last close has a forecast."""
    context, forecasts = portfolio.context, portfolio.forecasts
    risk, backtest, bars = context.risk, context.settings.backtest, len(context.history)
    while forecasts.waiting and forecasts.waiting[0].frozen.horizon != risk.horizon:
        forecasts.drop_oldest()
    if portfolio.first_start and backtest.backfill and bars > risk.window + 1:
        wanted = backtest.window * risk.horizon + risk.horizon - 1
        score = partial(_score, portfolio, backfilled=True)
        deque(replay_history(portfolio, max(risk.window + 1, bars - wanted), score), maxlen=0)
    valuation = at_close = portfolio.rebuild()
    if not forecasts.waiting and portfolio.prices.close > MIN_TIME:
        if not portfolio.first_start:
            market = portfolio.prices.market(portfolio.prices.closes)
            at_close = portfolio.model_builder.value(portfolio.positions.opening(), market)
        forecasts.freeze(at_close, risk)
    return valuation


def _score(portfolio: PortfolioState, forecast: Forecast, close: int, *, backfilled: bool) -> None:
    portfolio.outcomes.score(forecast, portfolio.context.calendar.label(close), close, backfilled=backfilled)


def _roll(portfolio: PortfolioState, close: int, unfed: BoolArray | bool, score: Scorer) -> Valuation:
    before, forecasts = portfolio.valuation(), portfolio.forecasts
    portfolio.prices.roll(close, unfed)
    moves = before.gain + _ageing(portfolio, before)
    actual = before.total(moves) + portfolio.trade_adjustments()
    symbols, books = before.layout.symbols, portfolio.tree.names
    by_symbol, by_book = dict(zip(symbols, moves.tolist(), strict=True)), dict(zip(books, actual.tolist(), strict=True))
    if due := forecasts.add_bar(by_symbol, by_book):
        score(due, close)
    expired = {symbols[place] for place in np.flatnonzero(before.pricing.instruments["pricer"] == EXPIRED)}
    after = portfolio.rebuild(books=portfolio.positions.roll(forecasts.symbols(), expired))
    forecasts.freeze(after, portfolio.context.risk)
    return after


def _ageing(portfolio: PortfolioState, before: Valuation) -> FloatArray:
    """Each instrument's change in value from the passing of one bar's time, plus any cash that it paid out."""
    context, table, ageing = portfolio.context, before.pricing.instruments, np.zeros(len(before.worth))
    dated = np.flatnonzero(table["pricer"] >= FIRST_REPRICED).tolist()
    if dated and before.market.close > MIN_TIME:
        after = context.prices_only([before.layout.symbols[place] for place in dated], portfolio.prices.market())
        for place, symbol, worth in zip(dated, after.layout.symbols, after.worth, strict=True):
            levels = before.pricing.levels[table["first_slot"][place] : table["end_slot"][place]]
            span = (before.market.close, portfolio.prices.close)
            paid = context.reference.kind(symbol).cash_between(
                context.reference[symbol], context.calendar, *span, levels
            )
            ageing[place] = worth - before.worth[place] + paid * table["amount"][place]
    return ageing
