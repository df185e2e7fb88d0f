"""The backtest of skfolio's 20 shares against a daily loop over skfolio's measures: `python -m benchmarks.backtest`."""

from collections.abc import Callable
from functools import partial
from timeit import repeat

import numpy as np
from skfolio.datasets import load_sp500_dataset
from skfolio.measures import cvar, value_at_risk

from streamrisk.backtest.score import score_all
from streamrisk.engine.offline.backtest import backtest_history
from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.history import History
from streamrisk.model.instruments import Position
from streamrisk.model.methods import Method, RiskSettings
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup

WINDOW, CONFIDENCE, QUANTITY = 500, 0.99, 100.0


def daily_loop(prices: FloatArray) -> FloatArray:
    """Days × (VaR, ES, P&L), on numpy arrays: slicing a DataFrame each day would be several times slower."""
    returns, rows = prices[1:] / prices[:-1] - 1, []
    for day in range(WINDOW, len(prices) - 1):
        scenarios = returns[day - WINDOW : day] @ (QUANTITY * prices[day])
        pnl = QUANTITY * (prices[day + 1] - prices[day]).sum()
        rows.append((value_at_risk(scenarios, CONFIDENCE), cvar(scenarios, CONFIDENCE), pnl))
    return np.array(rows)


def setup_of(prices: FloatArray, *methods: Method) -> Setup:
    settings = Settings(risk=RiskSettings(window=WINDOW, confidence=(CONFIDENCE,), methods=methods, quantile="upper"))
    calendar, symbols = Calendar(settings.clock), tuple(f"S{column:02}" for column in range(prices.shape[1]))
    days = np.busday_offset("1900-01-01", np.arange(len(prices))).tolist()
    history = History(np.array([calendar.close_on(day) for day in days]), symbols, prices)
    return Setup(settings, tuple(Position("portfolio", symbol, QUANTITY) for symbol in symbols), history=history)


def timed(name: str, work: Callable[[], object], repeats: int) -> float:
    seconds = min(repeat(work, number=1, repeat=repeats))
    print(f"  {name:<46}{seconds:9.3f} s", flush=True)
    return seconds


def compare(prices: FloatArray, repeats: int) -> None:
    historical = setup_of(prices, "historical")
    (series,) = backtest_history(historical)
    found = np.column_stack([series.var, series.es, series.pnl])
    np.testing.assert_allclose(found, daily_loop(prices), rtol=1e-9, atol=1e-6)
    print(f"{len(series.dates):,} days, best of {repeats}")
    theirs = timed("daily loop over skfolio's measures", partial(daily_loop, prices), repeats)
    ours = timed("historical", partial(backtest_history, historical), repeats)
    print(f"  {'':<46}{theirs / ours:9.1f} times as fast")
    timed("all the tests of that series, the first time", partial(score_all, [series]), 1)
    timed("filtered", partial(backtest_history, setup_of(prices, "filtered")), repeats)


def main() -> None:
    prices = np.ascontiguousarray(load_sp500_dataset())
    basic: tuple[Method, ...] = ("historical", "parametric", "monte-carlo")
    score_all(backtest_history(setup_of(prices[:1_000], *basic)))  # compiles, or loads, the kernels
    compare(prices, 9)
    timed("historical, parametric and Monte Carlo, once", partial(backtest_history, setup_of(prices, *basic)), 1)
    # There and back again, so that prices stay in their range.
    compare(np.vstack([prices, prices[::-1]] * 5)[: 10 * (len(prices) - WINDOW - 1) + WINDOW + 1], 3)


if __name__ == "__main__":
    main()
