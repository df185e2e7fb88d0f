"""Replays an intraday history, and pairs the forecast at the end of each sub-bar with the next horizon's P&L."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from itertools import compress, product

import numpy as np

from streamrisk.engine.context import EngineContext
from streamrisk.engine.offline.backtest import prepare_backtest
from streamrisk.engine.outcomes.forecasts import Forecast, forecast_of
from streamrisk.engine.portfolio.close import rehearsal_of, replay_history, unit_moves
from streamrisk.engine.portfolio.marks import mark_to_prices
from streamrisk.engine.portfolio.settlement import settle_until
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.validation import check_figures
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.errors import InputError
from streamrisk.model.series import IntradaySeries, Series, has_no_risk
from streamrisk.model.setup import Setup
from streamrisk.model.sub_bars import sub_bar_grid
from streamrisk.model.times import iso
from streamrisk.risk.portfolio.valuation import Valuation

_BARS_PER_REPORT = 10


def backtest_intraday(setup: Setup, progress: Callable[[float], None] = lambda _: None) -> list[IntradaySeries]:
    """Each forecast is the figure of a live monitor that has been fed the history's prices up to its time.

    The quantities are those of `backtest_history`, and so are the forecasts at the closes.
    """
    setup, context, _, _ = prepare_backtest(setup)
    _check_sub_bars(context)
    risk, portfolio = context.risk, rehearsal_of(setup, lambda _: True)
    check_figures(setup, context, portfolio.rebuild())
    replay = _SubBarReplay(portfolio)
    for row in replay_history(portfolio, risk.window + 1, lambda *_: None, replay.play_bar):
        replay.end_bar()
        if row % _BARS_PER_REPORT == 0:
            portfolio.changes.drain()
            progress((row - risk.window) / (len(context.history) - risk.window))
    return replay.series()


def _check_sub_bars(context: EngineContext) -> None:
    history, risk = context.history, context.risk
    if not sub_bar_grid(context.calendar).fixings:
        raise InputError("A bar of ten minutes or less has no sub-bars. Leave out --intraday, or use a longer bar.")
    if sum(close > history.closes[risk.window] for close in history.fixings) <= risk.horizon:
        raise InputError(
            f"--intraday needs prices within the bars that follow the first window of {risk.window:,}, and the history "
            "has too few. Give a file with a time of day in each row, such as hourly prices, or leave out --intraday."
        )


class _SubBarReplay:
    """A *point* is a close or a fixing. Its forecast is due a fixed number of points later."""

    def __init__(self, portfolio: PortfolioState) -> None:
        self._portfolio, self._grid = portfolio, sub_bar_grid(portfolio.context.calendar)
        self._lag = portfolio.context.risk.horizon * (self._grid.fixings + 1)
        self._waiting: deque[Forecast] = deque()
        self._gains: Mapping[str, float] = {}  # by symbol: one unit's gain in the open bar, at the last point
        # By point, and then by book.
        self._times: list[int] = []
        self._figures: list[bytes] = []
        self._moves: list[FloatArray] = []
        self._is_priced: list[BoolArray] = []
        self._pnl: list[FloatArray] = []

    def play_bar(self, row: int) -> None:
        """Makes the forecasts at the last close, and at each fixing of the bar of this row."""
        portfolio, prices, history = self._portfolio, self._portfolio.prices, self._portfolio.context.history
        self._at_close, close, books = portfolio.forecasts.waiting[-1], int(history.closes[row]), len(portfolio.tree)
        self._add(prices.close, Forecast(self._at_close.frozen), np.zeros(books), np.ones(books, bool))
        fixings = np.full((self._grid.fixings, len(prices.last)), np.nan)
        fixings[:, : len(history.symbols)] = history.fixings.get(close, np.nan)
        # A symbol that moves in the bar, but has only a close, has no known price at any fixing.
        is_unknown = np.isnan(fixings[-1])
        is_unknown[: len(history.symbols)] &= history.prices[row] != history.prices[row - 1]
        prices.sub_bars.begin(close)
        for count, (time, own) in enumerate(zip(self._grid.times(close).tolist(), fixings, strict=True), 1):
            valuation = self._reach(time, own, count)
            gains = unit_moves(portfolio, valuation, time)
            self._accrue(dict(zip(valuation.layout.symbols, gains.tolist(), strict=True)))
            is_priced = _holds(valuation, ~np.isnan(own)) & ~_holds(valuation, is_unknown)
            self._add(time, forecast_of(valuation, portfolio.context.risk), valuation.total(gains), is_priced)
        prices.sub_bars.begin(close)

    def end_bar(self) -> None:
        self._accrue(dict(zip(self._at_close.frozen.symbols, self._at_close.moves.tolist(), strict=True)))
        self._gains = {}

    def _reach(self, time: int, own: FloatArray, fixings: int) -> Valuation:
        portfolio, prices = self._portfolio, self._portfolio.prices
        has_changed = settle_until(portfolio, time - 1)
        is_new = ~np.isnan(own) & (own != prices.last)
        for symbol in compress(prices.columns, is_new & np.isnan(prices.opens)):
            prices.open_at(symbol, own[prices.columns[symbol]])
            has_changed = True
        has_changed |= bool((is_new & ((own > 0) != (prices.last > 0))).any())
        prices.last[is_new] = own[is_new]
        prices.sub_bars.sample(time, own, fixings, is_settled=True)
        has_changed |= settle_until(portfolio, time)
        places = {symbol: prices.columns[symbol] for symbol in portfolio.context.reference.markable}
        if quotes := {symbol: float(own[place]) for symbol, place in places.items() if is_new[place]}:
            has_changed |= mark_to_prices(portfolio.context, prices, quotes)
        return portfolio.rebuild() if has_changed else portfolio.valuation()

    def _accrue(self, gains: Mapping[str, float]) -> None:
        steps = {symbol: gain - self._gains.get(symbol, 0.0) for symbol, gain in gains.items()}
        self._gains = {symbol: gain for symbol, gain in gains.items() if not math.isnan(gain)}
        for forecast in self._waiting:
            forecast.add_bar(steps, {})
        if len(self._waiting) == self._lag:
            self._pnl.append(self._waiting.popleft().pnl())

    def _add(self, time: int, forecast: Forecast, moves: FloatArray, is_priced: BoolArray) -> None:
        self._waiting.append(forecast)
        self._times.append(time)
        self._figures.append(forecast.frozen.figures)
        self._moves.append(moves)
        self._is_priced.append(is_priced)

    def series(self) -> list[IntradaySeries]:
        risk, books, count = self._portfolio.context.risk, self._portfolio.tree.names, len(self._pnl)
        shape = (-1, len(books), len(risk.methods), len(risk.confidence), 2)
        figures, times = np.frombuffer(b"".join(self._figures)).reshape(shape), tuple(map(iso, self._times[:count]))
        is_priced = np.array([*self._is_priced, np.ones(len(books), bool)])
        is_known, pnl, moves = is_priced[:count] & is_priced[self._lag :], np.array(self._pnl), np.array(self._moves)
        found, points = [], self._grid.fixings + 1
        for (node, book), (place, method), (level, confidence) in product(
            enumerate(books), enumerate(risk.methods), enumerate(risk.confidence)
        ):
            var, es = figures[:count, node, place, level].T.copy()
            own = pnl[:, node].copy()
            # A book that holds a late listing starts with its first forecast.
            skipped = has_no_risk(var, es, own) | ~is_known[:, node] | (np.cumsum(~np.isnan(var)) == 0)
            series = Series(book, method, confidence, risk.horizon, times, var, es, own, own, skipped)
            found.append(IntradaySeries(series, points, moves[:count, node].copy()))
        return found


def _holds(valuation: Valuation, symbols: BoolArray) -> BoolArray:
    """By node, whether a position depends on any of these symbols of the market."""
    layout, tree = valuation.layout, valuation.tree
    return tree.total(np.abs(tree.quantities) * layout.touched_by(symbols[layout.sources])[tree.instruments]) > 0
