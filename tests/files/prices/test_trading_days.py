"""A calendar that the user sets governs the history."""

from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import streamrisk
from streamrisk.analyses.load import load_request
from streamrisk.files.config.settings import load_settings
from streamrisk.files.setup import read_setup
from streamrisk.model.clock import ClockSettings
from tests.cli.terminal import run, write

__all__ = ["run"]

HOLIDAYS = pd.to_datetime(["2024-02-19", "2024-03-29", "2024-05-27"])
VAR = "var prices.csv --positions positions.csv --method parametric --confidence 0.99 --window 60 --json"


@pytest.fixture
def prices(run):
    """A share that trades in New York, and a coin that trades every day."""
    days = pd.date_range("2024-01-25", "2024-06-13", name="date")
    moves = np.random.default_rng(0).normal(0, 0.01, (len(days), 2))
    frame = pd.DataFrame(100 * np.exp(moves.cumsum(axis=0)), days, ["A", "COIN"]).round(4)
    frame.loc[(days.day_of_week > 4) | days.isin(HOLIDAYS), "A"] = np.nan
    frame.to_csv("prices.csv")
    write("positions.csv", "book,symbol,quantity\neq,A,100\ncoins,COIN,1\n")
    return frame


def parametric(closes, quantity):
    return norm.ppf(0.99) * closes.pct_change().iloc[-60:].std() * closes.iloc[-1] * quantity


def history_of(frame, calendar, **clock):
    settings, places = load_settings(None, {"clock": {"calendar": calendar, **clock}})
    return read_setup(settings, places, prices=frame, need_positions=False)


def test_a_coins_weekend_is_part_of_its_monday_and_does_not_dilute_a_share(run, prices):
    result, traded = run(f"{VAR} --calendar XNYS"), prices.dropna()
    found = {row["book"]: row["var"] for row in result.json}
    assert found == pytest.approx({"eq": parametric(traded.A, 100), "coins": parametric(traded.COIN, 1)})
    assert result.err == ""


def test_without_a_calendar_every_row_is_a_bar_and_one_warning_names_the_cure(run, prices):
    result = run(VAR)
    assert {row["book"]: row["var"] for row in result.json}["eq"] == pytest.approx(parametric(prices.A.ffill(), 100))
    (warning,) = result.err.splitlines()
    assert f"A has no price on {prices.A.isna().sum()} days" in warning
    assert "COIN on 2024-06-08" in warning
    assert "--calendar" in warning


def test_a_few_empty_cells_a_late_listing_and_an_unheld_coin_bring_no_warning(run, prices):
    frame = prices.assign(B=prices.A)
    frame.loc[frame.index[:20], "B"] = frame.loc["2024-05-01", "B"] = np.nan
    frame.to_csv("prices.csv")
    write("positions.csv", "symbol,quantity\nA,1\nB,1\n")
    assert run(VAR).err == ""


def test_the_default_calendar_governs_once_it_is_set_in_any_way(run, prices):
    expected = pytest.approx(parametric(prices.A[prices.index.day_of_week < 5].ffill(), 100))
    write("own.toml", '[clock]\ncalendar = "weekdays"\n')
    for flags in ("--calendar weekdays", "-c own.toml"):
        assert run(f"{VAR} --book eq {flags}").json[0]["var"] == expected
    risk = {"method": "parametric", "confidence": 0.99, "window": 60, "book": "eq"}
    for clock in ({"calendar": "weekdays"}, ClockSettings(calendar="weekdays")):
        assert streamrisk.var("prices.csv", "positions.csv", clock=clock, **risk)["var"][0] == expected


def test_the_unset_calendar_encodes_as_it_was_released():
    """A cluster finds its first files by a digest of the clock."""
    assert msgspec.msgpack.encode(ClockSettings()) == msgspec.msgpack.encode(ClockSettings(calendar="weekdays"))
    assert not msgspec.structs.replace(ClockSettings(), bar="1h").has_calendar


def test_a_sunday_price_stands_on_monday_and_a_last_weekend_is_left_out():
    days = pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-03", "2024-03-04", "2024-03-09"]).rename("date")
    frame = pd.DataFrame({"A": [50, None, None, 51, None], "COIN": [100, 101, 102, None, 103]}, days)
    for bar in ("1d", "1h"):
        setup = history_of(frame, "weekdays", bar=bar)
        assert setup.history.prices.tolist() == [[50, 100], [51, 102]]
        assert any("are left out" in warning and "2024-03-11" in warning for warning in setup.warnings)
    assert len(history_of(frame, "24/7").history) == 5


def test_a_history_of_one_weekend_has_no_bar(run):
    write("prices.csv", "date,A\n2024-03-02,100\n2024-03-03,101\n")
    write("positions.csv", "symbol,quantity\nA,1\n")
    assert "are left out" in run(f"{VAR} --calendar XNYS").refusal


def test_load_sends_only_trading_days(prices):
    settings, _ = load_settings(None, {"clock": {"calendar": "XNYS"}, "positions": "positions.csv"})
    (table,) = load_request({"prices": ["prices.csv"]}, settings, Path("streamrisk.toml"), print).files.history
    assert table.unpacked().prices.tolist() == prices.dropna().to_numpy().tolist()


def test_replay_and_backtest_agree_on_rows_with_weekends(prices):
    given = {"clock": {"calendar": "XNYS"}, "feed": {"stale_after": "0s"}, "window": 40}
    given |= {"method": "historical", "confidence": 0.95}
    start = prices.dropna().index[40]
    live = streamrisk.replay(prices[prices.index > start], prices[:start], "positions.csv", **given).outcomes
    offline = streamrisk.backtest_history(prices, "positions.csv", **given).series
    for rows in (live, offline):
        coins = rows[rows.book == "coins"]
        assert coins.pnl.tolist() == pytest.approx(prices.dropna().COIN.diff().iloc[41:].tolist())
    assert live.sort_values(["book", "date"])["var"].tolist() == pytest.approx(offline["var"].tolist())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_holiday_on_which_everything_traded_stays_a_bar():
    days = pd.date_range("2024-06-10", "2024-06-28", name="date")
    prices = pd.DataFrame({"A": np.arange(100.0, 119), "COIN": np.arange(200.0, 219)}, days)
    prices.loc[days.day_of_week > 4, "A"] = np.nan
    given = {"clock": {"calendar": "XNYS"}, "confidence": 0.9, "method": "historical"}
    traded = streamrisk.var(prices, {"A": 1, "COIN": 1}, **given)
    prices.loc["2024-06-19", "A"] = np.nan
    shut = streamrisk.var(prices, {"A": 1, "COIN": 1}, **given)
    assert (traded["observations"].item(), shut["observations"].item()) == (14, 13)
