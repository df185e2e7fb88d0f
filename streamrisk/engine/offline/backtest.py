"""Replays a history, and pairs each close's forecast with the P&L that the same positions then made."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from msgspec import structs

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.offline.assess import prepare
from streamrisk.engine.offline.backtest_linear import backtest_linear, is_linear
from streamrisk.engine.outcomes.forecasts import Forecast
from streamrisk.engine.portfolio.close import replay_history
from streamrisk.engine.portfolio.first_entries import open_ledger
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.validation import check_figures
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.errors import InputError
from streamrisk.model.series import Series
from streamrisk.model.setup import Setup
from streamrisk.model.times import DAY
from streamrisk.risk.portfolio.tree import nodes_of

_BARS_PER_REPORT = 50


def backtest_history(setup: Setup, progress: Callable[[float], None] | None = None) -> list[Series]:
    """The first forecast is made once the window is full. Each series starts at its first available forecast.

    The quantities at the last close are held throughout. `progress` is called with the share of the work that is done.
    """
    settings = structs.replace(setup.settings, risk=setup.settings.reported(), limits=(), stress=())
    setup = replace(setup, settings=settings)
    context, prices, holdings = prepare(setup)
    risk, report = context.risk, progress or (lambda _: None)
    if len(context.history) <= risk.window + risk.horizon:
        raise InputError(
            f"Too few observations to backtest: there are {len(context.history) - 1:,} returns, and the window takes "
            f"{risk.window:,} before the first outcome needs {risk.horizon:,} more. Add history, or lower the window.",
            setup.places.get("risk.window", ""),
        )
    if is_linear(context, holdings):
        figures, pnl = backtest_linear(context, holdings, prices.market(), report)
    else:
        figures, pnl = _close_by_close(setup, context, report)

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
        series.append(Series(book, method, confidence, risk.horizon, dates[first:], var, es, outcomes, outcomes))
    return series


def _close_by_close(
    setup: Setup, context: EngineContext, report: Callable[[float], None]
) -> tuple[FloatArray, FloatArray]:
    """Returns the same arrays as `backtest_linear`, but for any book and method, using the code of a live close."""
    risk, changes = context.risk, ChangeSet()
    portfolio = PortfolioState(setup, {}, changes)
    open_ledger(portfolio, setup, lambda _: True)
    check_figures(setup, context, portfolio.rebuild())
    figures, pnl = [], []

    def keep(forecast: Forecast, _close: int) -> None:
        figures.append(forecast.frozen.figures)
        pnl.append(forecast.pnl())

    for row in replay_history(portfolio, risk.window + 1, keep):
        if row % _BARS_PER_REPORT == 0:
            changes.drain()
            report((row - risk.window) / (len(context.history) - risk.window))
    shape = (len(pnl), len(pnl[0]), len(risk.methods), len(risk.confidence), 2)
    return np.frombuffer(b"".join(figures)).reshape(shape), np.array(pnl)


def _labels(context: EngineContext, closes: IntArray) -> tuple[str, ...]:
    calendar = context.calendar
    if not calendar.daily or context.settings.clock.calendar not in ("weekdays", "24/7"):
        return tuple(map(calendar.label, closes.tolist()))
    # These closes are whole days apart, except for daylight saving. Converting them to dates one by one would cost more
    # than the forecasts do.
    days = np.datetime64(calendar.date_of(int(closes[0]))) + (closes - closes[0] + DAY // 2) // DAY
    return tuple(np.datetime_as_string(days).tolist())
