import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import streamrisk
from tests.risk.markets import (
    PRICES,
    QUANTITIES,
    exactly,
    exposures_of,
    ignoring_warnings,
    returns_of,
    settings,
    tail_of,
)

pytestmark = ignoring_warnings

VAR = tail_of(returns_of(PRICES) @ exposures_of())[0]
LIMITED = settings(limits=[{"book": "portfolio", "amount": 1.25 * VAR, "warn": 1}], feed={"stale_after": "0s"})
TICKS = pd.DataFrame(
    {
        "timestamp": pd.to_datetime(
            ["2024-06-17 14:00Z", "2024-06-17 15:00Z", "2024-06-18 14:00Z", "2024-06-18 15:00Z"]
        ),
        "symbol": "AAA",
        "price": [121.0, 122.0, 123.0, 124.0],
    }
)


def test_importing_the_package_loads_nothing_heavy():
    check = "import sys, streamrisk.cli.main; assert not {'numpy', 'pandas', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_every_public_name_is_callable_and_no_other_is_offered():
    assert all(callable(getattr(streamrisk, name)) for name in streamrisk.__all__)
    assert dir(streamrisk) == streamrisk.__all__
    assert not hasattr(streamrisk, "frame_of")


def test_paths_frames_and_a_settings_file_give_one_answer(tmp_path):
    PRICES.to_csv(tmp_path / "prices.csv")
    pd.Series(QUANTITIES, name="quantity").rename_axis("symbol").to_csv(tmp_path / "positions.csv")
    config = tmp_path / "streamrisk.toml"
    config.write_text('positions = "positions.csv"\nhistory = ["prices.csv"]\n[risk]\nwindow = 100\n')
    for found in (
        streamrisk.var(PRICES, pd.Series(QUANTITIES), **settings()),
        streamrisk.var(tmp_path / "prices.csv", str(tmp_path / "positions.csv"), **settings()),
        streamrisk.var(config=config, **settings()),
    ):
        assert found["var"].item() == exactly(VAR)


def test_as_of_leaves_out_what_came_later():
    earlier = PRICES.iloc[:-20]
    found = streamrisk.var(PRICES, QUANTITIES, as_of=earlier.index[-1], **settings())
    assert found["var"].item() == exactly(tail_of(returns_of(earlier) @ exposures_of(earlier))[0])


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(streamrisk.InputError, match='Did you mean "window"'):
        streamrisk.var(PRICES, QUANTITIES, windw=250)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(UserWarning, match="fewer than the window") as caught:
        streamrisk.var(PRICES, QUANTITIES, method="historical")
    assert caught[0].filename == __file__


def test_backtest_gives_scores_and_the_series():
    found = streamrisk.backtest_history(PRICES, QUANTITIES, **settings(window=100, confidence=0.95))
    pnl = (PRICES.diff() @ pd.Series(QUANTITIES)).iloc[101:]
    assert found.series["pnl"].tolist() == exactly(pnl.tolist())
    assert (
        found.scores["exceptions"].item()
        == found.series["exception"].sum()
        == (-pnl > found.series["var"].values).sum()
    )
    assert 0 <= found.scores["tests.kupiec.p_value"].item() <= 1


def test_cfar_and_describe_take_frames():
    flows = pd.DataFrame({"years": [1], "symbol": "COPPER", "quantity": 10_000, "forward": 1500})
    found = streamrisk.cfar(flows, volatility=0.22, distribution="normal", confidence=0.95)
    assert found["at_risk"].tolist() == pytest.approx([5.428e6] * 2, rel=0.015)
    assert streamrisk.describe(PRICES).loc[("BBB", "returns"), "skewness"] == exactly(PRICES["BBB"].pct_change().skew())


def test_a_monitor_fed_piece_by_piece_agrees_with_a_replay():
    trade = {"type": "trade", "id": "t", "symbol": "CCC", "quantity": np.int64(400)}
    events = pd.DataFrame([trade | {"timestamp": TICKS["timestamp"][0]}])
    replayed = streamrisk.replay(TICKS, PRICES, QUANTITIES, events=events, **LIMITED)

    monitor = streamrisk.Monitor(PRICES, QUANTITIES, **LIMITED)
    monitor.tick(*TICKS.iloc[0])
    monitor.send(trade)
    monitor.ticks(TICKS.iloc[1:])
    pd.testing.assert_frame_equal(monitor.alerts(), replayed.alerts)
    pd.testing.assert_frame_equal(monitor.outcomes(), replayed.outcomes)
    pd.testing.assert_frame_equal(monitor.risk(), replayed.risk)
    assert replayed.alerts[["state", "cause"]].to_numpy().tolist() == [["breach", "trade"]]
    assert replayed.outcomes["pnl"].tolist() == exactly([200])


def test_a_monitors_cut_ends_its_breach():
    monitor = streamrisk.Monitor(PRICES, QUANTITIES, **LIMITED)
    assert monitor.trade("CCC", 400)["state"].tolist() == ["breach"]
    (cut,) = monitor.whatif().cuts.itertuples()
    assert monitor.limits()["state"].item() == "breach"
    assert monitor.trade(cut.symbol, cut.quantity)["state"].tolist() == ["resolved"]
    assert monitor.allocate()["contribution"].sum() == exactly(monitor.risk()["es"].item())


def test_a_monitor_says_what_it_does_not_take():
    monitor = streamrisk.Monitor(PRICES, QUANTITIES, **LIMITED)
    monitor.ticks(TICKS)
    with pytest.warns(UserWarning, match="Set aside as late"):
        assert monitor.tick("2024-06-17T14:00:00Z", "AAA", 100).empty
    with pytest.raises(streamrisk.InputError, match="no instruction"):
        monitor.send({"type": "trade", "symbol": "AAA"})
    with pytest.raises(streamrisk.InputError, match="none"):
        monitor.send({"type": "remove-limit", "rule": "none"})


def test_a_monitor_takes_an_instruments_further_columns_and_resets_a_drawdown():
    limit = {"book": "portfolio", "measure": "drawdown", "amount": 100, "slice": {"desk": ["7"]}, "name": "fall"}
    monitor = streamrisk.Monitor(PRICES, {"AAA": 100}, **settings(limits=[limit], feed={"stale_after": "0s"}))
    monitor.send({"type": "instrument", "instrument": {"symbol": "AAA", "desk": 7}})
    with pytest.raises(streamrisk.InputError, match='Did you mean "currency"'):
        monitor.send({"type": "instrument", "instrument": {"symbol": "AAA", "ccy": "EUR"}})
    high = PRICES["AAA"].iloc[-1] + 1
    monitor.tick("2024-06-17 14:00Z", "AAA", high)
    alerts = monitor.tick("2024-06-17 14:01Z", "AAA", high - 3)
    assert alerts[["state", "slice", "value"]].to_numpy().tolist() == [["breach", "desk=7", pytest.approx(300)]]
    assert monitor.reset_drawdown("fall", "portfolio", user="cro")["state"].tolist() == ["resolved"]
    assert monitor.allocate(by="desk")["group"].unique().tolist() == ["7"]


def test_a_monitor_checks_orders_and_baskets_and_reserves_room():
    prices = pd.DataFrame({"A": 100.0, "B": 50.0}, pd.bdate_range(end="2024-06-28", periods=30))
    limits = [{"book": "portfolio", "measure": "gross", "amount": 20_000}]
    monitor = streamrisk.Monitor(prices, {"A": 100}, limits=limits, window=20, confidence=0.9, methods="historical")
    denied = monitor.check("B", np.int64(300))
    assert (bool(denied), denied["allowed"], denied.max_quantity) == (False, False, pytest.approx(200))
    assert denied.limits[["book", "value"]].to_numpy().tolist() == [["portfolio", 25_000]]
    assert monitor.check({"A": -100, "B": 300}).figures["value"].tolist() == [15_000]
    assert not monitor.check(pd.DataFrame({"symbol": ["A", "B"], "quantity": [60, 100], "price": [100, None]}))
    id = monitor.check("B", 150, reserve=True).id
    assert not monitor.check("B", 100)
    monitor.trade("B", 50, order=id)
    assert monitor.orders()["remaining"].tolist() == [100]
    assert monitor.send({"type": "cancel-order", "order": id}).empty and monitor.check("B", 100)
    with pytest.raises(streamrisk.InputError, match="quantity"):
        monitor.check("B")
