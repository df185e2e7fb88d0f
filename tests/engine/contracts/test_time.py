"""Contracts age on the event clock, and end at their expiry."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from skfolio.datasets import load_sp500_index

import streamrisk
from streamrisk.model import events as e
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.records import LimitAlert
from streamrisk.model.times import MINUTE
from tests.engine.contracts.desk import (
    CALL,
    PRICES,
    PUT,
    RISK,
    alerts,
    black_scholes,
    feed,
    held,
    limit,
    monitor,
    next_day,
    value_of,
)
from tests.engine.worlds import Run, ticks, two_shares
from tests.risk.markets import ignoring_warnings, listed, tail_of

pytestmark = ignoring_warnings

SHORT_PUT = PUT | {"underlying": "A", "strike": 110}


def straddle(spot, days):
    return 10_000 * sum(black_scholes(sign, spot, 5000, days, 0.15) for sign in (1, -1))


def test_a_loss_limit_sees_decay_at_the_minute_in_which_it_crosses():
    desk = monitor({"C": 100, "P": 100}, CALL, PUT, limits=limit("loss", 450_000))
    feed(desk, ("2024-06-17 09:31", "IDX", 5000), ("2024-06-17 15:59", "IDX", 5001))
    assert value_of(desk) == pytest.approx(straddle(5001, 1 / 1440))
    left = np.arange(389, 0, -1)
    crossed = left[straddle(5000, 3) - straddle(5000, left / 1440) > 450_000][0]
    (breach,) = alerts(desk, kind="limit")
    expected = pd.Timestamp("2024-06-17 16:00", tz="America/New_York") - pd.Timedelta(minutes=crossed)
    assert (pd.Timestamp(breach["timestamp"]), breach["cause"]) == (expected, "time")


def test_an_idle_feed_and_a_replay_see_the_same_steps():
    call = Instrument(
        symbol="X", type="option", underlying="A", right="call", strike=100, expiry=date(2024, 3, 4), volatility=0.3
    )
    limits = (Limit(book="a", measure="loss", amount=90), Limit(book="a", confidence=0.95, amount=20))
    setup, last = two_shares([("a", "X", 100)], instruments=[call], limits=limits), ticks(("4 15:58", "A", 100))
    replayed, live = (Run(setup).apply(ticks(("4 10:00", "A", 100))) for _ in range(2))
    live.apply(*(e.FeedIdled(minutes * MINUTE) for minutes in range(1, 200))).restart()
    found, expected = (
        [(a.id, a.cause, round(a.value, 9)) for a in run.apply(last).of(LimitAlert)] for run in (live, replayed)
    )
    assert (found, len(found) > 3) == (expected, True)


def test_a_close_judges_the_bars_final_loss_before_it_resets():
    rows = pd.DataFrame({"date": ["2024-06-17", "2024-06-18"], "IDX": 5001.0})
    settings = {"instruments": listed(CALL, PUT), "limits": limit("loss", 100_000), **RISK}
    found = streamrisk.replay(rows, PRICES, {"C": 100, "P": 100}, **settings).alerts.query("kind == 'limit'")
    assert found["state"].tolist() == ["breach", "resolved"]
    assert found["value"].iloc[0] == pytest.approx(straddle(5000, 3) - 10_000)


@pytest.mark.parametrize("has_cash", [False, True])
def test_a_put_in_the_money_is_delivered(has_cash):
    put = SHORT_PUT | {"settlement": "physical"}
    desk = monitor({"P": -100}, put, cash_ledger=has_cash)
    assert [alert["problem"] for alert in alerts(desk)] == ["expiring"]
    next_day(next_day(next_day(desk, 17, "A", 100), 18, "A", 92), 19, "A", 92)
    assert held(desk) == {"A": 10_000} | ({"USD": -1_100_000} if has_cash else {})
    assert desk.outcomes()["pnl"].iloc[1] == pytest.approx(-80_000)
    assert "has sold 100 A" in alerts(desk, problem="expired")[0]["message"]


def test_an_option_that_is_still_in_the_file_of_its_last_day_is_delivered():
    put = SHORT_PUT | {"settlement": "physical", "expiry": "2024-06-14"}
    expected = streamrisk.var(PRICES, {"A": 10_000}, **RISK)["var"].item()
    assert streamrisk.var(PRICES, {"P": -100}, instruments=listed(put), **RISK)["var"].item() == pytest.approx(expected)
    assert monitor({"P": -100}, put).risk()["var"].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("contract", "cash"),
    [(SHORT_PUT, 1000), ({"symbol": "A", "type": "future", "multiplier": 100}, 0)],
    ids=["option", "future"],
)
def test_an_expiry_on_a_saturday_is_at_fridays_price(contract, cash):
    desk = monitor({contract["symbol"]: 1}, contract | {"expiry": "2024-06-15"}, cash_ledger=True)
    assert desk.risk()["var"].item() == pytest.approx(0, abs=1e-6)
    next_day(next_day(desk, 17, "A", 92), 18, "A", 92)
    assert (value_of(desk), desk.outcomes()["pnl"].item()) == pytest.approx((cash, 0), abs=1e-6)


def test_a_future_that_has_expired_hedges_no_more():
    future = {"symbol": "F", "type": "future", "multiplier": 50, "expiry": "2024-06-12"}
    with pytest.warns(UserWarning, match='"F" has expired'):
        found = streamrisk.var(PRICES, {"IDX": 500, "F": -10}, instruments=listed(future), **RISK)
    assert found["var"].item() == pytest.approx(tail_of(2_500_000 * PRICES["IDX"].pct_change().dropna())[0])


def test_the_legs_of_a_daily_row_raise_no_breach_between_them():
    desk = monitor({"A": 100_000, "B": -100_000}, limits=limit("loss", 100_000))
    assert alerts(feed(desk, ("2024-06-17", "A", 98), ("2024-06-17", "B", 98))) == []
    (breach,) = alerts(feed(desk, ("2024-06-18", "A", 90), ("2024-06-18", "B", 92)))
    assert (breach["value"], breach["symbol"]) == (pytest.approx(200_000), "B")


def test_replay_and_backtest_agree_on_daily_rows_with_a_spike_an_expiry_and_foreign_margin():
    rows = PRICES.iloc[-8:].set_axis(pd.bdate_range("2024-06-17", periods=8, name="date")).copy()
    rows.iloc[2, rows.columns.get_loc("IV")] *= 1.6
    on_iv = {"volatility": None, "volatility_symbol": "IV", "expiry": "2024-06-22", "settlement": "physical"}
    future = {"symbol": "F", "type": "future", "currency": "EUR"}
    given = {"instruments": listed(PUT | on_iv | {"strike": 5400}, future), "cash_ledger": True, **RISK}
    replayed = streamrisk.replay(rows, PRICES, {"P": -100, "F": 500}, **given).outcomes
    tested = streamrisk.backtest_history(pd.concat([PRICES, rows]), {"P": -100, "F": 500}, **given).series
    assert replayed[["var", "pnl"]].to_numpy() == pytest.approx(tested[["var", "pnl"]].to_numpy(), rel=1e-9)
    assert len(replayed) == 8


def test_weekly_straddles_in_2017_have_about_as_many_exceptions_as_they_should(shared_data):
    vix = pd.read_csv(shared_data / "contracts" / "vix.csv.gz", index_col=0, parse_dates=True)["CLOSE"]
    prices = pd.DataFrame({"SPX": load_sp500_index().iloc[:, 0], "VIX": vix}).dropna().loc["2014-12":"2017"]
    prices.index.name = "date"
    fridays = prices.groupby(prices.index.to_period("W")).tail(1).loc["2016-12-30":]
    instruments, trades = [], []
    for start, end in zip(fridays.index, fridays.index[1:], strict=False):
        for right in ("call", "put"):
            terms = {"symbol": f"{right}-{end:%m%d}", "type": right, "underlying": "SPX", "expiry": f"{end:%F}"}
            instruments.append(terms | {"strike": fridays["SPX"][start], "volatility_symbol": "VIX", "multiplier": 100})
            trade = {"type": "trade", "id": terms["symbol"], "symbol": terms["symbol"], "quantity": 100}
            trades.append(trade | {"timestamp": f"{start:%F}T16:00:00"})
    settings = RISK | {
        "window": 500,
        "instruments": listed(*instruments),
        "events": trades,
        "clock": {"calendar": "XNYS"},
    }
    outcomes = streamrisk.replay(prices.loc["2017"], prices.loc[:"2016"], {"SPX": 0}, **settings).outcomes
    assert (outcomes["var"] > 0).sum() == 250  # one Friday closes early, before its trade
    assert outcomes["exception"].sum() <= 8


def test_a_close_that_is_stamped_too_early_does_not_blind_a_limit():
    desk = monitor({"A": 1000, "B": 1000}, limits=limit("loss", 5000))
    feed(desk, ("2024-06-17 10:00", "A", 100), ("2024-06-17", "B", 100), ("2024-06-17 10:01", "A", 94))
    assert [(alert["state"], alert["symbol"]) for alert in alerts(desk)] == [("breach", "A")]


DELIVERED = SHORT_PUT | {"settlement": "physical"}


def test_shares_that_are_delivered_over_a_weekend_have_their_risk_on_friday():
    desk = monitor({"P": -100}, DELIVERED | {"expiry": "2024-06-15"})
    assert desk.risk()["var"].item() == pytest.approx(streamrisk.var(PRICES, {"A": 10_000}, **RISK)["var"].item())
    assert next_day(next_day(desk, 17, "A", 97), 18, "A", 97).outcomes()["pnl"].item() == pytest.approx(-30_000)


def test_an_evening_snapshot_that_still_has_the_option_keeps_its_delivery():
    desk = next_day(next_day(monitor({"P": -100}, DELIVERED), 17, "A", 100), 18, "A", 100)
    desk.send({"type": "positions", "positions": {"P": -100}, "timestamp": "2024-06-17T18:00:00"})
    assert held(desk) == {"A": 10_000}


def test_a_restated_close_corrects_a_settlement():
    desk = next_day(next_day(monitor({"P": -100}, DELIVERED, cash_ledger=True), 17, "A", 111), 18, "A", 108)
    assert held(desk) == {}
    desk.send({"type": "closes", "symbol": "A", "closes": {"2024-06-17": 108}, "restate": True})
    assert held(desk) == {"A": 10_000, "USD": pytest.approx(-1_100_000)}
    assert desk.outcomes()["pnl"].diff().iloc[-1] == pytest.approx(-20_000)


def test_an_option_that_expires_with_its_future_ends_in_cash():
    future = {"symbol": "F", "type": "future", "expiry": "2024-06-17", "multiplier": 100}
    desk = monitor({"C": 1}, CALL | {"underlying": "F", "settlement": "physical"}, future, cash_ledger=True)
    start = value_of(desk)
    assert held(next_day(next_day(desk, 17, "F", 5030), 18, "F", 5100)) == {"USD": pytest.approx(3000)}
    assert desk.outcomes()["actual_pnl"].item() == pytest.approx(3000 - start)
    desk.trade("C", 1, price=5)
    assert "is from after" in alerts(desk, problem="expired")[-1]["message"]
