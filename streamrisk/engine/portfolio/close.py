"""The close of a bar: score the forecast that is due, roll the window, and freeze the next forecast."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.ledger.compaction import compact
from streamrisk.engine.ledger.entries import ActionEntry
from streamrisk.engine.ledger.unit_gains import UnitGains
from streamrisk.engine.marketdata.close_table import CARRIED, OFFICIAL, TICK
from streamrisk.engine.outcomes.forecasts import Forecast
from streamrisk.engine.portfolio.first_entries import open_ledger
from streamrisk.engine.portfolio.marks import carry_to_close, mark_to_prices
from streamrisk.engine.portfolio.settlement import settle_until
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.methods import RiskSettings
from streamrisk.model.setup import Setup
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments.kind import EXPIRED
from streamrisk.risk.portfolio.valuation import Valuation

# Receives a forecast whose horizon has passed, with the close at which it did.
Scorer = Callable[[Forecast, int], None]


class BarTicks(NamedTuple):
    """By symbol."""

    ticked: BoolArray
    at_close: BoolArray  # whether its last tick is stamped at the close
    unfed: BoolArray  # whether the feed does not carry it, so that only an official close gives it a return


def close_bar(
    portfolio: PortfolioState,
    close: int,
    bar: BarTicks,
    is_kept: Callable[[str], bool],
    judge: Callable[[bool], None],
    end: Callable[[], None],
) -> Valuation:
    """A live close. An official close outranks a last tick.

    `judge` is called before the bar's P&L starts again, and is told whether the close itself has changed any figure.
    `end` is called after it, once the bar's P&L is final.
    """
    changed = settle_until(portfolio, close - 1)
    official = portfolio.prices.take_official(close)
    portfolio.prices.unopened.difference_update(compress(portfolio.prices.columns, bar.ticked))
    if _reach_close(portfolio, close, official | bar.at_close) or changed or official.any():
        portfolio.rebuild()
        changed = True
    judge(changed or len(portfolio.risk_model.layout.repriced) > 0)
    columns, is_earlier = portfolio.prices.columns, bar.ticked & ~(official | bar.at_close)
    if earlier := [symbol for symbol in portfolio.context.reference.markable if is_earlier[columns[symbol]]]:
        carry_to_close(portfolio.context, portfolio.prices, earlier)
    end()
    sources = np.select([official, bar.ticked], [OFFICIAL, TICK], CARRIED).astype(np.int8)
    valuation = _roll(portfolio, close, sources, bar.unfed & ~official, partial(_score, portfolio, False), is_kept)
    compact(portfolio.ledger, close, int(portfolio.prices.table.closes[0]))
    portfolio.closes += 1
    portfolio.changes.write("market", "closed", b"%d" % portfolio.closes)
    return valuation


def _reach_close(portfolio: PortfolioState, close: int, closing: BoolArray) -> bool:
    """Pays what is due, and marks the contracts that have a `closing` price. Returns whether to rebuild."""
    prices, markable = portfolio.prices, portfolio.context.reference.markable
    has_paid = settle_until(portfolio, close)
    quotes = {s: float(prices.last[prices.columns[s]]) for s in markable if closing[prices.columns[s]]}
    return (bool(quotes) and mark_to_prices(portfolio.context, prices, quotes)) or has_paid


def rehearsal_of(setup: Setup, owns: Callable[[str], bool], risk: RiskSettings | None = None) -> PortfolioState:
    """A portfolio with the file's positions that is stored nowhere, to replay the history with."""
    setup = replace(setup, settings=structs.replace(setup.settings, positions_as_of=""))
    portfolio = PortfolioState(setup, {}, ChangeSet())
    portfolio.use(risk or portfolio.context.risk)
    open_ledger(portfolio, setup, owns)
    return portfolio


def replay_history(
    portfolio: PortfolioState, start: int, score: Scorer, within: Callable[[int], None] = lambda _: None
) -> Iterator[int]:
    """Goes back to the close before row `start` of the history, and closes each later bar. Yields each row's number.

    `within` is called with that number while the bar is still open.
    """
    history, risk = portfolio.context.history, portfolio.context.risk
    portfolio.rewind(start)
    portfolio.forecasts.freeze(portfolio.rebuild(), risk)
    for row in range(start, len(history)):
        close = int(history.closes[row])
        within(row)
        changed = settle_until(portfolio, close - 1)
        if close in history.fixings:
            portfolio.prices.sub_bars.add({close: history.fixings[close]})
        portfolio.prices.last[: len(history.symbols)] = history.prices[row]
        sources = np.zeros(len(portfolio.prices.last), np.int8)
        sources[: len(history.symbols)] = np.where(history.is_own[row], OFFICIAL, CARRIED)
        if _reach_close(portfolio, close, sources == OFFICIAL) or changed:
            portfolio.rebuild()
        _roll(portfolio, close, sources, False, score, lambda _: True)
        yield row


def backfill(portfolio: PortfolioState, setup: Setup, owns: Callable[[str], bool]) -> None:
    """Logs the outcomes that the first positions would have had, if the settings ask for that."""
    risk, backtest, bars = portfolio.context.risk, setup.settings.backtest, len(portfolio.context.history)
    if backtest.backfill and bars > risk.window + 1:
        wanted, past = backtest.window * risk.horizon + risk.horizon - 1, rehearsal_of(setup, owns, risk)
        own, portfolio.outcomes.shut_books = portfolio.outcomes.shut_books, past.outcomes.shut_books
        deque(replay_history(past, max(risk.window + 1, bars - wanted), partial(_score, portfolio, True)), maxlen=0)
        portfolio.outcomes.shut_books, portfolio.forecasts.waiting = own, past.forecasts.waiting
        for forecast in portfolio.forecasts.waiting:
            portfolio.forecasts.save(forecast)


def start_forecasting(portfolio: PortfolioState) -> None:
    """Makes sure that the last close has a forecast."""
    forecasts, risk = portfolio.forecasts, portfolio.context.risk
    while forecasts.waiting and forecasts.waiting[0].frozen.horizon != risk.horizon:
        forecasts.drop_oldest()
    valuation = portfolio.rebuild()
    if (portfolio.first_start or not forecasts.waiting) and portfolio.prices.close > MIN_TIME:
        forecasts.freeze(valuation if portfolio.first_start else _at_last_close(portfolio), risk)


def _at_last_close(portfolio: PortfolioState) -> Valuation:
    market = portfolio.prices.market().at_close(portfolio.prices.closes.copy())
    return portfolio.model_builder.value(portfolio.positions.opening(), market)


def _score(portfolio: PortfolioState, backfilled: bool, forecast: Forecast, close: int) -> None:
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
    if portfolio.ledger.cash and len(prices.table) > 2 and portfolio.first_close <= prices.table.closes[2]:
        portfolio.ledger.keep_settlement_prices(int(prices.table.closes[2]))
    prices.roll(close, sources, unfed)
    moves = unit_moves(portfolio, before, close)
    actual = before.total(moves) + portfolio.trade_adjustments()
    symbols, books = before.layout.symbols, portfolio.tree.names
    by_symbol, by_book = dict(zip(symbols, moves.tolist(), strict=True)), dict(zip(books, actual.tolist(), strict=True))
    if due := forecasts.add_bar(by_symbol, by_book):
        score(due, close)
    ended = _end_expired(portfolio, before, close) | bool(portfolio.recompute(portfolio.margined_books()))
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


def unit_moves(portfolio: PortfolioState, at_close: Valuation, close: int) -> FloatArray:
    """By instrument: one unit's P&L over the bar that ends at `close`, with its ageing and all that it paid out."""
    moves, index, start = at_close.gain.copy(), at_close.layout.index, at_close.market.close
    # Whatever its price does afterwards, an instrument that has ended in the bar gains no more.
    ended = {
        action.symbol: action.mark
        for action in portfolio.ledger.actions
        if action.mark and start < action.stamp.booked <= close and action.symbol in index
    }
    gains = UnitGains.of(portfolio.context, ended, at_close.market) if ended else None
    for symbol, mark in ended.items():
        moves[index[symbol]] = gains.gain(symbol, mark.price, mark.rate) if gains else 0.0
    return moves
