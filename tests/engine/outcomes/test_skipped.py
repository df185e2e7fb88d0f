"""A day without risk is no observation."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from streamrisk.backtest.score import score
from streamrisk.engine.offline.backtest import backtest_history
from streamrisk.model import events as e
from streamrisk.model.clock import FeedSettings
from streamrisk.model.instruments import Instrument
from streamrisk.model.records import Outcome
from streamrisk.model.settings import BacktestSettings
from tests.cli.terminal import run, write
from tests.engine.desks import METHODS
from tests.engine.worlds import Run, day, make_setup, moment, two_shares, walk

__all__ = ["run"]

PATIENT = FeedSettings(stale_after="0s", max_jump=np.inf)
WEEKDAYS = [number for number in range(4, 30) if date(2024, 3, number).weekday() < 5]


def test_the_days_after_an_expiry_are_in_no_figure_of_the_backtest(run):
    days = pd.bdate_range("2023-01-02", periods=200, name="date")
    pd.DataFrame({"A": walk(np.random.default_rng(1), 200)}, days).to_csv("prices.csv")
    write("positions.csv", "symbol,quantity\nC,100\n")
    write("terms.csv", f"symbol,type,underlying,strike,expiry,volatility\nC,call,A,10,{days[110].date()},20%\n")
    flags = "prices.csv --positions positions.csv --instruments terms.csv --window 40 --confidence 0.975"
    result = run(f"backtest {flags} --method historical --series series.csv --json")
    (row,), series = result.json, pd.read_csv("series.csv")
    assert series.date.tolist() == [str(each.date()) for each in days[41:111]]
    assert (row["observations"], row["skipped"], row["missing"], row["desk"]["days"]) == (70, 89, 0, 70)
    assert row["exceptions"] == row["rolling"]["exceptions"] == (-series.pnl > series["var"]).sum()
    assert '89 of 159 for "portfolio"' in result.err
    assert run("backtest --forecasts series.csv --json").json[0]["tests"] == row["tests"]
    assert run(f"report {flags} -o report.html").code == 0


def test_another_systems_rows_of_zeros_count_with_a_warning(run):
    write("theirs.csv", "var,pnl\n10,-11\n0,0\n0,0\n")
    result = run("backtest --forecasts theirs.csv --confidence 0.99 --json")
    assert result.json[0]["observations"] == 3
    assert "both 0 in 2 of its rows" in result.err


def test_base_cash_has_no_observation_by_any_method():
    risk = {"methods": METHODS, "simulations": 100, "stress_window": (date(2024, 1, 2), date(2024, 2, 29))}
    run = Run(two_shares([("a", "A", 100), ("cash", "USD", 1e6)], risk=risk)).apply(day(4, A=99), day(5, A=98))
    found = {each.method: (each.skipped, each.exception, each.observations) for each in run.of(Outcome, book="cash")}
    assert found == dict.fromkeys(METHODS, ("no-risk", None, 0))


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(("horizon", "keep"), [(1, 100), (1, 6), (2, 100)])
def test_the_rolling_window_holds_the_last_days_with_a_position(horizon, keep, restarts):
    backtest = BacktestSettings(window=4, keep=keep)
    run = Run(two_shares(feed=PATIENT, backtest=backtest, risk={"horizon": horizon}))
    prices, trades = 100 * np.cumprod(np.random.default_rng(2).choice([0.85, 1.05], 20)), {3: -100, 11: 100}
    for bar, number in enumerate(WEEKDAYS):
        run.apply(day(number, A=prices[bar], B=100 + bar))
        if bar in trades:
            run.apply(
                e.Trade(id=str(bar), book="a", symbol="A", quantity=trades[bar], timestamp=moment(f"{number} 11:00"))
            )
        if restarts:
            run.restart()
    logged = {each.date: each for each in run.of(Outcome, book="a")}
    counted = {}
    for first in range(len(WEEKDAYS) - horizon):
        outcome, is_held = logged.get(f"2024-03-{WEEKDAYS[first + horizon - 1]:02}"), not 3 < first <= 11
        if is_held and first % horizon == 0:
            counted[first] = -outcome.pnl > outcome.var
        recent = [flag for bar, flag in counted.items() if bar > first - keep][-4:]
        assert outcome or not is_held
        if outcome:
            assert outcome.skipped == (None if is_held else "no-risk")
            assert (outcome.exceptions, outcome.observations) == (sum(recent), len(recent))
    row = score(run.monitor.view().series("a")[0], 4)
    assert (row.rolling.exceptions, row.rolling.observations, row.missing) == (sum(recent), len(recent), 0)


@pytest.mark.parametrize("method", ["historical", "monte-carlo"])
@pytest.mark.parametrize("horizon", [1, 2])
def test_the_backtest_and_the_backfill_skip_a_books_holidays(method, horizon):
    random = np.random.default_rng(3)
    risk = {"methods": (method,), "simulations": 100, "horizon": horizon}
    rows, prices = [Instrument(symbol="A", calendar="XLON")], {symbol: walk(random, 120) for symbol in "AB"}
    setup = make_setup(
        prices, [("a", "A", 1), ("b", "B", 1)], rows, risk=risk, backtest=BacktestSettings(backfill=True)
    )
    days = pd.to_datetime(setup.history.closes).strftime("%Y-%m-%d")
    holidays, table = ["2023-12-25", "2023-12-26", "2024-01-01"], setup.history.prices.copy()
    table[days.isin([*holidays, "2024-02-01", "2024-02-02"]), 0] = np.nan
    setup = replace(setup, history=replace(setup.history, prices=table))
    expected = holidays if horizon == 1 else ["2023-12-26"]
    for a, b in (backtest_history(setup), Run(setup).monitor.view().series()):
        assert (np.array(a.dates)[a.skipped].tolist(), b.skipped.any()) == (expected, False)
