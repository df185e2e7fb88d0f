"""Replays a history, and pairs each close's forecast with the P&L that the same positions then made."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from msgspec import structs

from streamrisk.engine.context import EngineContext
from streamrisk.engine.marketdata.markets import FactorMarkets
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.offline.assess import prepare
from streamrisk.engine.offline.backtest_linear import backtest_linear, is_linear
from streamrisk.engine.outcomes.forecasts import Forecast
from streamrisk.engine.portfolio.close import rehearsal_of, replay_history
from streamrisk.engine.portfolio.shut_books import shut_books, shut_in_history
from streamrisk.engine.validation import check_figures
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.errors import InputError
from streamrisk.model.series import Series, has_no_risk
from streamrisk.model.setup import Setup
from streamrisk.model.times import DAY
from streamrisk.risk.portfolio.tree import BookTree, Holdings, nodes_of, symbols_of

_BARS_PER_REPORT = 50


def prepare_backtest(setup: Setup) -> tuple[Setup, EngineContext, MarketPrices, Holdings]:
    """Checks that the history gives an outcome. Returns the set-up without its limits, and what `prepare` does."""
    settings = structs.replace(setup.settings, risk=setup.settings.reported(), limits=(), stress=())
    setup = replace(setup, settings=settings)
    context, prices, holdings = prepare(setup)
    risk = context.risk
    if len(context.history) <= risk.window + risk.horizon:
        raise InputError(
            f"Too few observations to backtest: there are {len(context.history) - 1:,} returns, and the window takes "
            f"{risk.window:,} before the first outcome needs {risk.horizon:,} more. Add history, or lower the window.",
            setup.places.get("risk.window", ""),
        )
    return setup, context, prices, holdings


def backtest_history(setup: Setup, progress: Callable[[float], None] | None = None) -> list[Series]:
    """The first forecast is made once the window is full. Each series starts at its first available forecast.

    The quantities at the last close are held throughout. `progress` is called with the share of the work that is done.
    """
    setup, context, prices, holdings = prepare_backtest(setup)
    risk, report = context.risk, progress or (lambda _: None)
    if is_linear(context, holdings):
        figures, pnl = backtest_linear(context, holdings, prices.market(), report)
        is_shut = _shut(context, holdings)
    else:
        figures, pnl, is_shut = _close_by_close(setup, context, report)

    dates, series = _labels(context, context.history.closes[risk.window + risk.horizon :]), []
    for (node, book), (method_index, method), (confidence_index, confidence) in product(
        enumerate(nodes_of(holdings)), enumerate(risk.methods), enumerate(risk.confidence)
    ):
        # Starting at a multiple of the horizon makes every series count the same non-overlapping outcomes.
        first = (
            int(np.argmax(~np.isnan(figures[:, node, method_index, confidence_index, 0])))
            // risk.horizon
            * risk.horizon
        )
        var, es = figures[first:, node, method_index, confidence_index].T.copy()
        outcomes = pnl[first:, node].copy()
        skipped = has_no_risk(var, es, outcomes) | is_shut[first:, node]
        series.append(
            Series(book, method, confidence, risk.horizon, dates[first:], var, es, outcomes, outcomes, skipped)
        )
    return series


def _shut(context: EngineContext, holdings: Holdings) -> BoolArray:
    """Outcomes × nodes: whether all of the book's markets were shut."""
    symbols, markets = symbols_of(holdings), FactorMarkets(context.settings.clock, context.reference)
    tree = BookTree.of(holdings, {symbol: place for place, symbol in enumerate(symbols)})
    held = (tree.instruments[span][tree.quantities[span] != 0] for span in map(tree.span, range(len(tree))))
    return np.column_stack([shut_in_history(context, markets, [symbols[at] for at in own.tolist()]) for own in held])


def _close_by_close(
    setup: Setup, context: EngineContext, report: Callable[[float], None]
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Returns the arrays of `backtest_linear` and `_shut`, but for any book and method, with a live close's code."""
    risk, portfolio = context.risk, rehearsal_of(setup, lambda _: True)
    check_figures(setup, context, portfolio.rebuild())
    figures, pnl, is_shut = [], [], []

    def keep(forecast: Forecast, close: int) -> None:
        figures.append(forecast.frozen.figures)
        pnl.append(forecast.pnl())
        shut = shut_books(portfolio.context, portfolio.prices, forecast, close)
        is_shut.append([book in shut for book in forecast.frozen.books])

    for row in replay_history(portfolio, risk.window + 1, keep):
        if row % _BARS_PER_REPORT == 0:
            portfolio.changes.drain()
            report((row - risk.window) / (len(context.history) - risk.window))
    shape = (len(pnl), len(pnl[0]), len(risk.methods), len(risk.confidence), 2)
    return np.frombuffer(b"".join(figures)).reshape(shape), np.array(pnl), np.array(is_shut)


def _labels(context: EngineContext, closes: IntArray) -> tuple[str, ...]:
    calendar = context.calendar
    if not calendar.daily or context.settings.clock.calendar not in ("weekdays", "24/7"):
        return tuple(map(calendar.label, closes.tolist()))
    # These closes are whole days apart, except for daylight saving. Converting them to dates one by one would cost more
    # than the forecasts do.
    days = np.datetime64(calendar.date_of(int(closes[0]))) + (closes - closes[0] + DAY // 2) // DAY
    return tuple(np.datetime_as_string(days).tolist())
