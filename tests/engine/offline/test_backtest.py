from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from skfolio.datasets import load_sp500_dataset
from skfolio.measures import cvar, value_at_risk

from streamrisk.backtest.basel import rolling_counts
from streamrisk.backtest.league import quantile_loss
from streamrisk.backtest.score import score
from streamrisk.engine.engine import Engine
from streamrisk.engine.offline.backtest import backtest_history
from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import ClockSettings, FeedSettings
from streamrisk.model.errors import InputError
from streamrisk.model.events import FeedEnded, Ticks
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import Outcome
from streamrisk.model.settings import BacktestSettings, Settings
from streamrisk.model.setup import Setup
from streamrisk.model.times import DAY

WINDOW, BARS = 40, 170
SYMBOLS = ("A", "B", "EURUSD", "SPREAD", "YIELD")
LINEAR = (
    Position("firm/shares", "A", 100.0),
    Position("firm/shares", "B", -70.0),
    Position("firm/other", "SPREAD", 30.0),
    Position("firm/other", "EUR", 5_000.0),
    Position("idle", "USD", 100.0),
)
DATED = (Position("firm/dated", "PUT", -40.0), Position("firm/dated", "BOND", 20.0))
INSTRUMENTS = (
    Instrument(symbol="B", currency="EUR"),
    Instrument(symbol="EUR", type="cash"),
    Instrument(symbol="SPREAD", type="future", multiplier=10, shock="absolute"),
    Instrument(
        symbol="PUT", type="option", underlying="A", right="put", strike=105, expiry=date(2021, 6, 18), volatility=0.3
    ),
    Instrument(symbol="BOND", type="bond", coupon=0.04, expiry=date(2026, 5, 15), yield_symbol="YIELD"),
)
SLIDING = ("historical", "filtered", "age-weighted", "cornish-fisher")
CASES = {
    "linear books": {"methods": SLIDING},
    "the three basic methods": {"methods": ("historical", "parametric", "monte-carlo")},
    "options and bonds": {"methods": ("historical", "filtered", "delta-gamma"), "positions": LINEAR + DATED},
    "a longer horizon": {"methods": SLIDING, "horizon": 5, "quantile": "linear"},
    "a longer horizon, simulated": {"methods": ("overlapping", "monte-carlo"), "horizon": 3},
    "losses from the mean": {"methods": ("historical",), "reference": "expected"},
    "hourly bars": {"methods": ("historical",), "clock": ClockSettings(bar="1h")},
    "a close at midnight": {"methods": ("historical",), "clock": ClockSettings(close="24:00", calendar="24/7")},
}


def made_up(positions=LINEAR, clock=None, **risk):
    """Heavy tails, with a few prices missing."""
    settings = Settings(
        clock=clock or ClockSettings(),
        feed=FeedSettings(max_jump=np.inf),
        risk=RiskSettings(window=WINDOW, confidence=(0.9, 0.95), simulations=200, **risk),
        backtest=BacktestSettings(window=20),
    )
    calendar, random = Calendar(settings.clock), np.random.default_rng(5)
    closes = [calendar.close_on(date(2021, 1, 4))]
    while len(closes) < BARS:
        closes.append(calendar.close_of(closes[-1] + 1))
    prices = np.exp(np.cumsum(0.015 * random.standard_t(4, (BARS, 5)), axis=0)) * [100, 80, 1.2, 20, 3] - [
        0,
        0,
        0,
        20,
        0,
    ]
    prices[[50, 90, 91], [0, 1, 1]] = np.nan
    return Setup(settings, positions, INSTRUMENTS, History(np.array(closes), SYMBOLS, prices))


def streamed(setup):
    """The monitor after the history's bars have come as ticks, and the outcomes that it logged."""
    history = setup.history
    monitor = Engine(replace(setup, history=history.until(history.closes[WINDOW])))
    for close, prices in zip(history.closes[WINDOW + 1 :].tolist(), history.prices[WINDOW + 1 :], strict=True):
        monitor.apply(Ticks.of((close, s, p) for s, p in zip(SYMBOLS, prices, strict=True) if np.isfinite(p)))
    monitor.apply(Ticks.of([(int(history.closes[-1]) + 10**9, "A", history.prices[-1, 0])]), FeedEnded())
    return monitor, [row for row in monitor.drain().records if isinstance(row, Outcome)]


def assert_same_log(setup):
    monitor, log = streamed(setup)
    record = backtest_history(setup)
    assert [(s.book, s.method, s.confidence, s.dates) for s in record] == [
        (s.book, s.method, s.confidence, s.dates) for s in monitor.view().series()
    ]
    for series in record:
        key = series.book, series.method, series.confidence
        live = [row for row in log if (row.book, row.method, row.confidence) == key][-len(series.dates) :]
        figures = np.array([(row.var, row.es, row.pnl, row.actual_pnl) for row in live], float).T
        np.testing.assert_allclose([series.var, series.es, series.pnl, series.actual], figures, rtol=1e-9, atol=1e-9)
        assert [bool(row.exception) for row in live] == (-series.pnl > series.var).tolist()
        rolling = score(series, 20).rolling
        assert (rolling.exceptions, rolling.observations, rolling.zone) == (
            live[-1].exceptions,
            live[-1].observations,
            live[-1].zone,
        )
    return record


@pytest.mark.parametrize("case", CASES)
def test_streaming_bar_by_bar_gives_the_same_log(case):
    setup = made_up(**CASES[case])
    assert len(assert_same_log(setup)[0].dates) == BARS - WINDOW - setup.settings.risk.horizon


def test_a_late_listing_delays_only_the_books_that_hold_it():
    setup = made_up(methods=("historical",))
    setup.history.prices[:30, 0] = np.nan
    outcomes = {series.book: len(series.dates) for series in assert_same_log(setup)}
    assert outcomes == {"firm": 99, "firm/other": 129, "firm/shares": 99, "idle": 129}


@pytest.mark.parametrize("case", CASES)
def test_changing_or_removing_later_prices_changes_no_earlier_forecast(case):
    setup, row = made_up(**CASES[case]), 120
    history, horizon = setup.history, setup.settings.risk.horizon
    crashed = history.prices.copy()
    crashed[row:] *= 0.6
    changed = backtest_history(replace(setup, history=replace(history, prices=crashed)))
    cut = backtest_history(replace(setup, history=history.until(history.closes[row - 1])))
    for before, after, short in zip(backtest_history(setup), changed, cut, strict=True):
        # The forecasts up to the one that is frozen at the close before the crash.
        frozen = len(before.dates) - (BARS - horizon - row)
        np.testing.assert_array_equal(
            [before.var[:frozen], before.es[:frozen]], [after.var[:frozen], after.es[:frozen]]
        )
        np.testing.assert_array_equal(before.var[: len(short.var)], short.var)
        if before.book == "firm" and before.method != "cornish-fisher":
            assert before.var[frozen] != after.var[frozen]


def test_a_history_that_only_fills_the_window_is_refused():
    setup = made_up()
    with pytest.raises(InputError, match="there are 40 returns, and the window takes 40"):
        backtest_history(replace(setup, history=setup.history.until(setup.history.closes[WINDOW + 1] - DAY // 2)))


@pytest.fixture(scope="module")
def shares():
    frame, calendar = load_sp500_dataset(), Calendar(ClockSettings())
    return History(np.array([calendar.close_on(day) for day in frame.index.date]), tuple(frame), frame.to_numpy())


def walk_shares(history, positions=None, **risk):
    positions = positions or [Position("portfolio", symbol, 100.0) for symbol in history.symbols]
    return backtest_history(
        Setup(Settings(risk=RiskSettings(confidence=(0.99,), **risk)), tuple(positions), history=history)
    )


@pytest.mark.parametrize(
    ("quantile", "exceptions", "kupiec", "duration", "shape"),
    [("lower", 103, 7.276, 85.358, 0.554), ("upper", 134, 33.256, 84.596, 0.598)],
)
def test_31_years_of_20_shares_give_the_reference_figures(shares, quantile, exceptions, kupiec, duration, shape):
    row = score(*walk_shares(shares, methods=("historical",), quantile=quantile))
    assert (row.observations, row.exceptions, row.last) == (7_812, exceptions, "2022-12-28")
    found = row.tests["kupiec"].statistic, row.tests["duration"].statistic, row.tests["duration"].shape
    assert found == pytest.approx((kupiec, duration, shape), abs=5e-4)


def test_every_forecast_of_those_years_agrees_with_skfolio(shares):
    (series,) = walk_shares(shares, methods=("historical",), quantile="upper")
    returns = shares.prices[1:] / shares.prices[:-1] - 1
    scenarios = np.array([returns[day - 500 : day] @ (100 * shares.prices[day]) for day in range(500, len(returns))]).T
    np.testing.assert_allclose(
        [series.var, series.es], [value_at_risk(scenarios, 0.99), cvar(scenarios, 0.99)], rtol=1e-9
    )


def test_filtered_meets_its_targets_on_books_that_it_was_not_chosen_on(shares):
    random, positions = np.random.default_rng(2024), []
    for book in range(12):
        for place, symbol in enumerate(random.choice(shares.symbols, (20, 10, 6)[book % 3], replace=False).tolist()):
            positions.append(Position(f"book {book}", symbol, random.uniform(100, 1000) * (-1) ** (book * place)))
    record = walk_shares(shares, positions, methods=("historical", "filtered"))
    losses = np.array([quantile_loss(series.var, series.pnl, 0.01).mean() for series in record])
    assert np.mean(losses[1::2] / losses[::2]) <= 0.85
    assert np.mean([score(series).tests["kupiec"].p_value > 0.05 for series in record[1::2]]) >= 0.9
    assert np.mean([rolling_counts(series.var, series.pnl, 250)[0] >= 10 for series in record[1::2]]) < 0.002
