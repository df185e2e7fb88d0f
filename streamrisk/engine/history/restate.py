"""Works out the P&L of past bars from the ledger and the table of closes."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from streamrisk.engine.changeset import Cause
from streamrisk.engine.ledger.actions import adjusted
from streamrisk.engine.ledger.entries import ActionEntry
from streamrisk.engine.ledger.trade_gains import bar_end, trade_adjustment
from streamrisk.engine.ledger.unit_gains import UnitGains
from streamrisk.engine.limits.figures import BySymbolAndBook
from streamrisk.engine.outcomes.forecasts import Forecast, forecast_of
from streamrisk.engine.outcomes.history import BookPnl
from streamrisk.engine.portfolio.close import unit_moves
from streamrisk.engine.portfolio.gains import summed, times
from streamrisk.engine.portfolio.marks import marks_of_closes
from streamrisk.engine.portfolio.payments import expiry_entry
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.risk_model import RiskModelBuilder
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.books import lineage
from streamrisk.model.times import NEVER
from streamrisk.risk.instruments.kind import size_of
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.tree import nodes_of, symbols_of


def price_actions(portfolio: PortfolioState) -> list[tuple[int, ActionEntry]]:
    """Every split and dividend that has been applied, with its symbol's column, each symbol's in order."""
    actions, columns = portfolio.ledger.actions, portfolio.prices.columns
    return [(columns[s], action) for s in sorted(actions.symbols() & columns.keys()) for action in actions.on_prices(s)]


def _in_todays_shares(portfolio: PortfolioState, row: int) -> FloatArray:
    """What the prices of this row must be multiplied by."""
    scale, close = np.ones(len(portfolio.prices.columns)), portfolio.prices.table.closes[row]
    for column, action in price_actions(portfolio):
        scale[column] /= action.ratio if action.stamp.booked > close else 1.0
    return scale


def settle_again(portfolio: PortfolioState, changed: BoolArray) -> set[str]:
    """Corrects the expiries whose prices are among the `changed` cells of the table. Returns their symbols."""
    context, prices, corrected = portfolio.context, portfolio.prices, []
    for action in portfolio.ledger.actions:
        if not (action.is_expiry and action.symbol in context.reference.listed):
            continue
        row = int(np.searchsorted(prices.table.closes, action.stamp.booked, side="right")) - 1
        columns = [prices.columns[s] for s in context.reference.needs([action.symbol]) if s in prices.columns]
        if row >= 0 and changed[row, columns].any() and (_in_todays_shares(portfolio, row)[columns] == 1).all():
            closes = prices.table.prices[row]
            market = Market(prices.columns, closes, closes, prices.window, int(prices.table.closes[row]))
            if (entry := expiry_entry(context, action.symbol, market, action.stamp)) != action:
                corrected.append(entry)
    portfolio.ledger.replace(corrected)
    return {entry.symbol for entry in corrected}


def _market_of(portfolio: PortfolioState, row: int) -> Market:
    """The bar of this row, from its opening prices to its close, in today's shares."""
    prices, table = portfolio.prices, portfolio.prices.table
    before, after = table.prices[row - 1].copy(), table.prices[row].copy()
    start, end, names = int(table.closes[row - 1]), int(table.closes[row]), list(prices.columns)
    dividends, coupons = dict[str, float](), defaultdict[str, float](float)
    for column, action in price_actions(portfolio):
        if action.stamp.booked > end:
            before[column], after[column] = before[column] / action.ratio, after[column] / action.ratio
        elif action.stamp.booked > start:
            before[column] = adjusted(before[column], [action])
        paid = dividends.get(names[column], 0.0) / action.ratio + action.dividend * (start < action.stamp.booked <= end)
        dividends[names[column]] = paid
    for action in portfolio.ledger.actions:
        if action.coupon and start < action.stamp.booked <= end:
            coupons[action.symbol] += action.coupon * action.rate * size_of(portfolio.context.reference[action.symbol])
    before = np.where(np.isnan(before), after, before)
    scale = partial(_in_todays_shares, portfolio)
    opening, closing = (marks_of_closes(portfolio.context, prices, n, scale=scale).levels for n in (row, row + 1))
    return Market(
        *(prices.columns, after, before, prices.window, start, end, closing, opening, dividends, coupons),
        sub_bars=prices.market().sub_bars,
    )


def _moves(portfolio: PortfolioState, row: int, symbols: Iterable[str]) -> dict[str, float]:
    """One unit's P&L in the bar of this row. It is NaN for an instrument without a price."""
    context, market = portfolio.context, _market_of(portfolio, row)
    known = [s for s in set(symbols) if all(factor in market.columns for factor in context.reference.needs([s]))]
    valuation = context.prices_only(known, market)
    moves = unit_moves(portfolio, valuation, int(portfolio.prices.table.closes[row]))
    return dict(zip(valuation.layout.symbols, moves.tolist(), strict=True))


def _pnl(portfolio: PortfolioState, books: Sequence[str], rows: range) -> dict[str, BookPnl]:
    """Each book's own P&L over these rows: of the positions at their start, and with the changes since."""
    ledger, closes = portfolio.ledger, portfolio.prices.table.closes.tolist()
    start = closes[rows[0] - 1]
    frozen = {book: ledger.held(book, through=start) for book in books}
    found = {book: BookPnl({}, 0.0 if ledger.knows(book, start) else math.nan) for book in books}
    for row in rows:
        end = bar_end(closes[row - 1], closes[row])
        held = {book: ledger.follow(ledger.lots(book, end), end).held for book in books}
        moves = _moves(portfolio, row, [*symbols_of(frozen), *symbols_of(held)])
        gains_of = partial(UnitGains.of, portfolio.context, market=_market_of(portfolio, row))
        for book, (gains, actual) in found.items():
            for symbol, quantity in frozen[book].items():
                gains[symbol] = gains.get(symbol, 0.0) + quantity * moves.get(symbol, math.nan)
            actual += math.fsum(quantity * moves.get(symbol, math.nan) for symbol, quantity in held[book].items())
            found[book] = BookPnl(
                gains, actual + trade_adjustment(ledger, book, closes[row - 1], closes[row], gains_of).total
            )
    for book in books:
        if not ledger.knows(book, start):
            found[book] = BookPnl({"": math.nan}, math.nan)
    return found


def gains_in_row(portfolio: PortfolioState, books: Sequence[str], row: int) -> BySymbolAndBook:
    """The actual P&L of one bar. What has no price gains nothing."""
    ledger, (start, close) = portfolio.ledger, portfolio.prices.table.closes[row - 1 : row + 1].tolist()
    books, end = [book for book in books if ledger.knows(book, start)], bar_end(start, close)
    held = {book: ledger.follow(ledger.lots(book, end), end).held for book in books}
    moves = {symbol: move for symbol, move in _moves(portfolio, row, symbols_of(held)).items() if not math.isnan(move)}
    gains_of = partial(UnitGains.of, portfolio.context, market=_market_of(portfolio, row))
    traded = {book: trade_adjustment(ledger, book, start, close, gains_of).by_symbol for book in books}
    return summed(times(held, moves), traded)


def _by_node(own: Mapping[str, BookPnl], nodes: Iterable[str]) -> dict[str, BookPnl]:
    totals = {node: BookPnl({}, 0.0) for node in nodes}
    for book, pnl in own.items():
        for node in filter(totals.__contains__, lineage(book)):
            gains, actual = totals[node]
            gains.update({symbol: gains.get(symbol, 0.0) + gain for symbol, gain in pnl.gains.items()})
            totals[node] = BookPnl(gains, actual + pnl.actual)
    return totals


def restate_outcomes(portfolio: PortfolioState, rows: Collection[int], symbols: set[str], cause: Cause) -> None:
    """Supersedes the outcomes whose P&L depends on these symbols in these rows. Their VaR stays as it was forecast."""
    ledger, table, context = portfolio.ledger, portfolio.prices.table, portfolio.context
    held = {book: ledger.symbols(book) for book in ledger.snapshots}
    exposed = [book for book, own in held.items() if not symbols.isdisjoint([*own, *context.reference.needs(own)])]
    nodes, horizon = set(nodes_of(exposed)), context.risk.horizon
    books = [book for book in ledger.snapshots if lineage(book)[0] in nodes]
    dates = {outcomes.date for outcomes in portfolio.outcomes.by_close if outcomes.horizon == horizon}
    ends = sorted({end for row in rows for end in range(max(row, horizon), min(row + horizon, len(table)))})
    for end in ends if books else ():
        if (date := context.calendar.label(int(table.closes[end]))) in dates:
            own = _pnl(portfolio, books, range(end - horizon + 1, end + 1))
            portfolio.outcomes.restate(date, _by_node(own, nodes), cause)
    for forecast in portfolio.forecasts.waiting:
        if books and 0 < forecast.age < len(table) and max(rows, default=0) >= len(table) - forecast.age:
            _accrue_again(portfolio, forecast, range(len(table) - forecast.age, len(table)))


def _accrue_again(portfolio: PortfolioState, forecast: Forecast, rows: range) -> None:
    """For a forecast over several bars, of which some have passed."""
    frozen = forecast.frozen
    bars = [_moves(portfolio, row, frozen.symbols) for row in rows]
    forecast.moves[:] = [sum(moves.get(symbol, 0.0) for moves in bars) for symbol in frozen.symbols]
    totals = _by_node(_pnl(portfolio, list(portfolio.ledger.snapshots), rows), frozen.books)
    forecast.actual[:] = [totals[book].actual for book in frozen.books]
    portfolio.forecasts.save(forecast)


def add_outcomes(portfolio: PortfolioState, rows: Sequence[int]) -> None:
    """Makes the forecasts and outcomes of bars that came after later ones had begun."""
    for close, forecast, _ in _scored_again(portfolio, rows):
        portfolio.note_filled(close)
        portfolio.outcomes.insert(forecast, portfolio.context.calendar.label(close), close)


def revise_filled_bars(portfolio: PortfolioState, cause: Cause) -> None:
    """A bar that came from the history had no forecast in its day. Its outcomes follow the trades that come late."""
    table, since = portfolio.prices.table, portfolio.late_since
    if since == NEVER:
        return
    portfolio.set_late_since(NEVER)
    dates, label = {outcomes.date for outcomes in portfolio.outcomes.by_close}, portfolio.context.calendar.label
    is_filled = (table.closes >= since) & np.isin(table.closes, portfolio.filled)
    rows = [row for row in np.flatnonzero(is_filled).tolist() if label(int(table.closes[row])) in dates]
    for close, forecast, pnl in _scored_again(portfolio, rows):
        portfolio.outcomes.restate(label(close), pnl, cause, forecast)


def _scored_again(portfolio: PortfolioState, rows: Sequence[int]) -> Iterator[tuple[int, Forecast, dict[str, BookPnl]]]:
    """Each row's close, forecast and P&L, from the ledger as it is now. It needs a horizon of one bar."""
    ledger, table, context = portfolio.ledger, portfolio.prices.table, portfolio.context
    builder = RiskModelBuilder(context)
    for row in rows if context.risk.horizon == 1 else ():
        market, books = _market_of(portfolio, row), list(ledger.snapshots)
        holdings = {book: ledger.held(book, through=market.close) for book in books}
        holdings = {book: held for book, held in holdings.items() if held or book in portfolio.positions.books}
        is_priced = set(context.reference.needs(symbols_of(holdings))) <= market.columns.keys()
        if is_priced and all(ledger.knows(book, market.close) for book in books):
            window = table[:row].bars()[-context.risk.window :]
            valuation = builder.value(holdings, replace(market.at_close(market.opens), window=window))
            forecast = forecast_of(valuation, context.risk)
            totals = _by_node(_pnl(portfolio, books, range(row, row + 1)), forecast.frozen.books)
            actual = {node: pnl.actual for node, pnl in totals.items()}
            forecast.add_bar(_moves(portfolio, row, forecast.frozen.symbols), actual)
            yield int(table.closes[row]), forecast, totals
