"""The close of a bar: score the forecast that is due, roll the window, and freeze the next forecast."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.ledger.compaction import compact
from streamrisk.engine.ledger.entries import ActionEntry
from streamrisk.engine.ledger.trade_gains import UnitGains
from streamrisk.engine.marketdata.close_table import CARRIED, OFFICIAL, TICK
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.outcomes.forecasts import Forecast
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments.kind import EXPIRED, FIRST_REPRICED
from streamrisk.risk.portfolio.valuation import Valuation

# Receives a forecast whose horizon has passed, with the close at which it did.
Scorer = Callable[[Forecast, int], None]


def close_bar(
    portfolio: PortfolioState, close: int, ticked: BoolArray, unfed: BoolArray, is_kept: Callable[[str], bool]
) -> Valuation:
    """A live close. An official close outranks a last tick, and the `unfed` symbols that have none get no return."""
    official = portfolio.prices.take_official(close)
    portfolio.prices.unopened.difference_update(compress(portfolio.prices.columns, ticked))
    if official.any():
        portfolio.rebuild()
    sources = np.select([official, ticked], [OFFICIAL, TICK], CARRIED).astype(np.int8)
    valuation = _roll(
        portfolio, close, sources, unfed & ~official, partial(_score, portfolio, backfilled=False), is_kept
    )
    compact(portfolio.ledger, close, int(portfolio.prices.table.closes[0]))
    portfolio.closes += 1
    portfolio.changes.write("market", "closed", b"%d" % portfolio.closes)
    return valuation


def replay_history(portfolio: PortfolioState, start: int, score: Scorer) -> Iterator[int]:
    """Goes back to the close before row `start` of the history, and closes each later bar. Yields each row's number."""
    history, risk = portfolio.context.history, portfolio.context.risk
    portfolio.prices = MarketPrices(history, start, risk.window, {}, portfolio.changes)
    portfolio.track_symbols()
    portfolio.forecasts.freeze(portfolio.rebuild(), risk)
    for row in range(start, len(history)):
        portfolio.prices.last[: len(history.symbols)] = history.prices[row]
        sources = np.zeros(len(portfolio.prices.last), np.int8)
        sources[: len(history.symbols)] = np.where(history.is_own[row], OFFICIAL, CARRIED)
        _roll(portfolio, int(history.closes[row]), sources, False, score, lambda _: True)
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
    valuation = portfolio.rebuild()
    if not forecasts.waiting and portfolio.prices.close > MIN_TIME:
        forecasts.freeze(valuation if portfolio.first_start else _at_last_close(portfolio), risk)
    return valuation


def _at_last_close(portfolio: PortfolioState) -> Valuation:
    return portfolio.model_builder.value(
        portfolio.positions.opening(), portfolio.prices.market(portfolio.prices.closes)
    )


def _score(portfolio: PortfolioState, forecast: Forecast, close: int, *, backfilled: bool) -> None:
    portfolio.outcomes.score(forecast, portfolio.context.calendar.label(close), close, backfilled=backfilled)


def _roll(
    portfolio: PortfolioState,
    close: int,
    sources: NDArray[np.int8],
    unfed: BoolArray | bool,
    score: Scorer,
    is_kept: Callable[[str], bool],
) -> Valuation:
    prices, forecasts, risk = portfolio.prices, portfolio.forecasts, portfolio.context.risk
    if prices.follows_gap:
        forecasts.drop_all()
    elif forecasts.is_outdated and prices.close > MIN_TIME:
        # The book or the prices at the last close have been corrected since their forecast was made.
        forecasts.freeze(_at_last_close(portfolio), risk)
    before = portfolio.valuation()
    prices.roll(close, sources, unfed)
    moves = unit_moves(portfolio, before, close)
    actual = before.total(moves) + portfolio.trade_adjustments()
    symbols, books = before.layout.symbols, portfolio.tree.names
    by_symbol, by_book = dict(zip(symbols, moves.tolist(), strict=True)), dict(zip(books, actual.tolist(), strict=True))
    if due := forecasts.add_bar(by_symbol, by_book):
        score(due, close)
    ended = _end_expired(portfolio, before, close)
    after = portfolio.rebuild(books=portfolio.positions.roll(forecasts.symbols(), is_kept) or ended)
    forecasts.freeze(after, risk)
    return after


def _end_expired(portfolio: PortfolioState, before: Valuation, close: int) -> bool:
    """Closes the positions that had expired by the previous close. Returns whether there were any."""
    expired = {before.layout.symbols[at] for at in np.flatnonzero(before.pricing.instruments["pricer"] == EXPIRED)}
    holders = {name: {s for s in expired if book.held.get(s)} for name, book in portfolio.positions.books.items()}
    ledger, ended = portfolio.ledger, sorted(set().union(*holders.values()))
    for symbol in ended:
        ledger.add(ActionEntry(ledger.stamp(max(close, ledger.latest_time()), None, close), symbol, ends=True))
    portfolio.recompute(name for name, symbols in holders.items() if symbols)
    return bool(ended)


def unit_moves(portfolio: PortfolioState, before: Valuation, close: int) -> FloatArray:
    """By instrument: one unit's P&L over the bar that ends at `close`, with its ageing and all that it paid out."""
    context, table, moves = portfolio.context, before.pricing.instruments, before.gain.copy()
    dated = np.flatnonzero(table["pricer"] >= FIRST_REPRICED).tolist()
    if dated and before.market.close > MIN_TIME:
        after = context.prices_only(
            [before.layout.symbols[place] for place in dated], replace(before.market, close=close)
        )
        for place, symbol, worth in zip(dated, after.layout.symbols, after.worth, strict=True):
            levels = before.pricing.levels[table["first_slot"][place] : table["end_slot"][place]]
            row, kind = context.reference[symbol], context.reference.kind(symbol)
            paid = kind.cash_between(row, context.calendar, before.market.close, close, levels)
            moves[place] += worth - before.worth[place] + paid * table["amount"][place]
    for action in portfolio.ledger.actions:
        # Whatever its price does afterwards, an instrument that has ended in the bar gains no more.
        if action.mark and before.market.close < action.stamp.booked <= close and action.symbol in before.layout.index:
            gains = UnitGains(context, [action.symbol], before.market)
            moves[before.layout.index[action.symbol]] = gains.gain(action.symbol, action.mark.price, action.mark.rate)
    return moves
