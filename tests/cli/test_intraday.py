import numpy as np
import pandas as pd
import pytest
from pytest import approx

import streamrisk
from tests.cli.terminal import write
from tests.engine.adaptive.markets import hourly_walks

LINE = "backtest hourly.csv --positions positions.csv --window 40 --confidence 0.95 --timezone America/New_York"


@pytest.fixture
def prices(run):
    days = pd.bdate_range("2024-01-08", periods=120)
    times = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in days for hour in range(10, 17)], name="time")
    prices = pd.DataFrame(hourly_walks(8, 120).reshape(-1, 3), times, list("ABC")).round(4)
    prices.to_csv("hourly.csv")
    prices[6::7].rename(index=lambda time: time.date()).to_csv("daily.csv")
    write("positions.csv", "book,symbol,quantity\nfirm,A,100\n")
    return prices.A


def test_the_exceptions_of_historical_var_equal_a_count_in_pandas(run, prices):
    returns = prices[6::7].pct_change()
    unit_var = -returns.rolling(40).apply(lambda past: np.sort(past)[1]).reindex(prices.index).ffill()
    var, pnl, close = unit_var * prices, prices.diff(7).shift(-7), prices[6::7].reindex(prices.index).ffill()
    hits = (-pnl > var)[var.notna() & pnl.notna()]
    shocked = hits[((prices - close).abs() > unit_var * close)[hits.index]]
    rows = run(f"{LINE} --intraday --method historical,adaptive --json --series out.csv").json
    assert (rows[0]["observations"], rows[0]["exceptions"]) == (len(hits), hits.sum())
    assert (rows[0]["after_shock"]["observations"], rows[0]["after_shock"]["rate"]) == (len(shocked), shocked.mean())
    assert len(pd.read_csv("out.csv")) == 2 * len(hits)
    found = streamrisk.backtest_history(
        prices.to_frame().tz_localize("America/New_York"),
        {"A": 100},
        intraday=True,
        window=40,
        confidence=0.95,
        method="adaptive",
    )
    assert found.scores.quantile_loss[0] == approx(rows[1]["quantile_loss"])


def test_the_tables_show_the_rate_after_shocks_and_every_test(run, prices):
    shown = run(f"{LINE} --intraday --method adaptive,parametric --tests").out
    for words in ("After shock", "adaptive", "parametric", "Duration", "Over best"):
        assert words in shown


def test_sub_bars_reach_the_one_shot_figure_of_adaptive_alone(run, prices):
    line = "--positions positions.csv --window 100 --confidence 0.95 --method filtered,adaptive --json"
    hourly, daily = ([row["var"] for row in run(f"var {name}.csv {line}").json] for name in ("hourly", "daily"))
    assert hourly[0] == daily[0]
    assert hourly[1] != approx(daily[1], 1e-3)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (LINE.replace("hourly", "daily"), "time of day in each row"),
        (f"{LINE} --live", "cannot take --live"),
        (f"{LINE} --book frim", 'Did you mean "firm"'),
    ],
)
def test_what_cannot_be_tested_by_sub_bars_is_refused(run, prices, line, words):
    assert words in run(f"{line} --intraday").refusal
