"""A history, bar by bar: each close's forecast beside what then happened to the same positions."""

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
from streamrisk.engine.portfolio.positions_file import apply_positions_file
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.validation import check_figures
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.errors import InputError
from streamrisk.model.series import Series
from streamrisk.model.setup import Setup
from streamrisk.model.times import DAY
from streamrisk.risk.portfolio.tree import nodes_of

_BARS_A_REPORT = 50


def backtest_history(setup: Setup, progress: Callable[[float], None] | None = None) -> list[Series]:
    """The first forecast is made once the window is full, and a series starts with its first that is available.

    Quantities are those of the last close throughout. `progress` is told the share of the work that is done.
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

    dates, record = _labels(context, context.history.closes[risk.window + risk.horizon :]), []
    for (node, book), (kind, method), (level, confidence) in product(
        enumerate(nodes_of(holdings)), enumerate(risk.methods), enumerate(risk.confidence)
    ):
        # Starting on a whole horizon keeps the outcomes that count the same for every series.
        first = int(np.argmax(~np.isnan(figures[:, node, kind, level, 0]))) // risk.horizon * risk.horizon
        var, es = figures[first:, node, kind, level].T.copy()
        outcomes = pnl[first:, node].copy()
        record.append(Series(book, method, confidence, risk.horizon, dates[first:], var, es, outcomes, outcomes))
    return record


def _close_by_close(
    setup: Setup, context: EngineContext, report: Callable[[float], None]
) -> tuple[FloatArray, FloatArray]:
    """Gives what `backtest_linear` does, for any book and method, by the same code as a live close."""
    risk, changes = context.risk, ChangeSet()
    portfolio = PortfolioState(setup, context, {}, changes)
    apply_positions_file(portfolio, lambda _: True)
    check_figures(setup, context, portfolio.rebuild())
    figures, pnl = [], []

    def keep(forecast: Forecast, _close: int) -> None:
        figures.append(forecast.frozen.figures)
        pnl.append(forecast.pnl())

    for row in replay_history(portfolio, risk.window + 1, keep):
        if row % _BARS_A_REPORT == 0:
            changes.drain()
            report((row - risk.window) / (len(context.history) - risk.window))
    shape = (len(pnl), len(pnl[0]), len(risk.methods), len(risk.confidence), 2)
    return np.frombuffer(b"".join(figures)).reshape(shape), np.array(pnl)


def _labels(context: EngineContext, closes: IntArray) -> tuple[str, ...]:
    calendar = context.calendar
    if not calendar.daily or context.settings.clock.calendar not in ("weekdays", "24/7"):
        return tuple(map(calendar.label, closes.tolist()))
    # Such closes are whole days apart, but for daylight saving. One by one, their dates cost more than the forecasts.
    days = np.datetime64(calendar.date_of(int(closes[0]))) + (closes - closes[0] + DAY // 2) // DAY
    return tuple(np.datetime_as_string(days).tolist())
