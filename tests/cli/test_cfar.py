from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.cli.terminal import write
from tests.risk.markets import PRICES, returns_of, tail_of

HEADER = "years,symbol,quantity,forward,volatility"
COPPER = "1,COPPER,10000,1500,0.22"
Z = stats.norm.ppf(0.95)
COPPER_AT_RISK = Z * 15e6 * 0.22


@pytest.fixture
def cfar(run):
    def command(*lines, flags="--distribution normal"):
        write("flows.csv", "\n".join(lines) + "\n")
        return run(f"cfar flows.csv --confidence 0.95 --json {flags}")

    return command


def agrees(row, at_risk):
    return abs(row["at_risk"] - at_risk) < 4 * row["standard_error"] < 0.03 * at_risk


def test_a_years_profit_at_risk_on_copper(cfar):
    result = cfar(HEADER, COPPER)
    period, total = result.json
    assert agrees(total, 5.428e6)
    assert (total["period"], total["confidence"], total["expected"]) == ("total", 0.95, 15e6)
    assert total["tail"] == 15e6 - total["at_risk"]
    assert total["shortfall"] == pytest.approx(3.3e6 * stats.norm.pdf(Z) / 0.05, rel=0.015)
    assert (period, result.err) == (total | {"period": "1"}, "")


@pytest.mark.parametrize("quantity", [10_000, -10_000])
def test_a_lognormal_price_has_the_forward_as_its_mean(cfar, quantity):
    spot = stats.lognorm(0.22 * np.sqrt(2), scale=1500 * np.exp(-(0.22**2)))
    total = cfar(HEADER, f"2,COPPER,{quantity},1500,0.22", flags="").json[-1]
    assert total["expected"] == pytest.approx(quantity * spot.mean())
    assert agrees(total, quantity * (1500 - spot.ppf(0.05 if quantity > 0 else 0.95)))


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ((HEADER, COPPER, "1,COPPER,-10000,1500,0.22"), 0),
        ((f"{HEADER},amount", f"{COPPER},", "1,COPPER,-10000,1500,,14500000"), 14.5e6),
        ((f"{HEADER},hedged", f"{COPPER},10000"), 15e6),
        ((f"{HEADER},hedge_ratio,hedge_price", f"{COPPER},100%,1450"), 14.5e6),
        ((f"{HEADER},hedged,hedge_price", "1,COPPER,-10000,1500,0.22,10000,1450"), -14.5e6),
        (("years,amount", "1,-5000"), -5000),
    ],
)
def test_fully_hedged_nothing_is_at_risk(cfar, lines, expected):
    assert [(row["expected"], row["at_risk"]) for row in cfar(*lines, flags="").json] == [(expected, 0)] * 2


def test_a_part_hedge_leaves_its_share_and_a_fixed_cost_moves_only_the_mean(cfar):
    total = cfar(f"{HEADER},hedge_ratio,amount", f"{COPPER},0.75,", "0.5,,,,,,-9000000").json[-1]
    assert total["expected"] == 6e6
    assert agrees(total, COPPER_AT_RISK / 4)


def test_flows_of_different_dates_share_a_path(cfar):
    years, money = np.array([0.25, 0.5, 2]), np.array([100 * 50, -80 * 52, 100 * 55])
    *periods, total = cfar(HEADER, "2,OIL,100,55,0.3", "0.25,OIL,100,50,0.3", "0.5,OIL,-80,52,0.3").json
    assert [row["period"] for row in periods] == ["0.25", "0.5", "2"]
    assert all(map(agrees, periods, Z * 0.3 * abs(money) * np.sqrt(years)))
    assert agrees(total, Z * 0.3 * np.sqrt(money @ np.minimum.outer(years, years) @ money))


TWO = (HEADER, "1,AAA,100,120,0.2", "1,BBB,-200,45,0.3")


def two_at_risk(correlation, deviations=(2400, -2700)):
    return Z * np.sqrt(np.sum(np.square(deviations)) + 2 * correlation * np.prod(deviations))


def test_without_a_correlation_independence_is_assumed_and_said(cfar):
    result = cfar(*TWO)
    assert agrees(result.json[-1], two_at_risk(0))
    assert "AAA, BBB: assumed independent of each other (correlation 0)" in result.err


@pytest.mark.parametrize(("given", "correlation"), [("0.8", 0.8), ("1", 1), ("matrix.csv", -0.5)])
def test_a_correlation_can_be_given(cfar, given, correlation):
    write("matrix.csv", ",BBB,AAA,CCC\nBBB,1,-0.5,0\nAAA,-0.5,1,0\nCCC,0,0,1\n")
    result = cfar(*TWO, flags=f"--distribution normal --correlation {given}")
    assert agrees(result.json[-1], two_at_risk(correlation))
    assert result.err == ""


def test_volatility_and_correlation_can_come_from_prices(cfar):
    PRICES.to_csv("prices.csv")
    logs = np.log1p(returns_of(PRICES))
    flags = "--distribution normal --history prices.csv --window 250"
    total = cfar(HEADER, "1,AAA,100,120,0.2", "1,BBB,-200,45,", flags=flags).json[-1]
    assert agrees(total, two_at_risk(logs["AAA"].corr(logs["BBB"]), (2400, -9000 * logs["BBB"].std() * np.sqrt(252))))


def test_monthly_prices_are_scaled_by_twelve(cfar):
    monthly = PRICES[["AAA"]].tail(61).set_axis(pd.date_range(end="2024-05-31", periods=61, freq="BME", name="date"))
    monthly.to_csv("prices.csv")
    result = cfar(HEADER, "1,AAA,100,120,", flags="--distribution normal --history prices.csv")
    assert agrees(result.json[-1], Z * 12_000 * np.log(monthly["AAA"]).diff().std() * np.sqrt(12))
    assert "12 bars a year" in result.err


def test_lognormal_paths_agree_with_numpys_own(cfar):
    years, volatility, money = np.array([1, 3]), np.array([0.4, 0.5]), np.array([12_000, -9000])
    covariance = np.outer(volatility, volatility) * np.minimum.outer(years, years) * [[1, 0.7], [0.7, 1]]
    logs = np.random.default_rng(0).multivariate_normal(-np.diag(covariance) / 2, covariance, 1_000_000)
    lines = ("years,symbol,quantity,forward", "1,AAA,100,120", "3,BBB,-200,45")
    total = cfar(*lines, flags="--correlation 0.7 --volatility AAA=0.4,BBB=0.5 --simulations 200000").json[-1]
    assert agrees(total, tail_of(np.expm1(logs) @ money, 0.95)[0])


def test_the_seed_and_not_the_order_of_rows_fixes_the_figures(cfar):
    first = cfar(*TWO).json
    assert cfar(HEADER, *TWO[:0:-1]).json == first
    assert cfar(*TWO, flags="--distribution normal --seed 1").json != first


def test_dates_count_from_the_valuation_date_and_group_into_periods(cfar):
    lines = ("date,symbol,quantity,forward,volatility", "2025-03-31,CU,5000,1500,22%", "2025-01-01,CU,0,1500,22%")
    quarter, total = cfar(*lines, flags="--distribution normal --as-of 2024-03-31 --period quarter").json
    assert quarter["period"] == "2025-Q1"
    assert agrees(total, COPPER_AT_RISK / 2)


def test_without_a_valuation_date_it_is_today(cfar):
    result = cfar("date,symbol,quantity,forward,volatility", f"{date.today() + timedelta(365)},CU,10000,1500,0.22")
    assert agrees(result.json[-1], COPPER_AT_RISK)
    assert "Dates count from today" in result.err


def test_rounded_years_fall_in_the_month_that_they_end(cfar):
    rows = cfar("years,amount", "0.08,1", "0.17,1", "0.2,1", "0.25,1", flags="--period month").json
    assert [(row["period"], row["expected"]) for row in rows] == [("M1", 1), ("M2", 1), ("M3", 2), ("total", 4)]


def test_what_is_doubtful_is_warned_of(cfar):
    warnings = cfar(f"{HEADER},currency", f"{COPPER},EUR", "1,COPPER,-10000,1450,0.22,EUR").err
    assert 'the column "currency" is not used' in warnings
    assert 'line 3: "COPPER" has another forward' in warnings


def test_the_table_has_each_period_and_the_total(run):
    write("flows.csv", f"{HEADER},period\n{COPPER},[b]budget\n")
    lines = run("cfar flows.csv --confidence 0.95").out.splitlines()
    assert [line.split()[:3] for line in lines[3:]] == [
        [name, "95%", "15,000,000.00"] for name in ("[b]budget", "total")
    ]


@pytest.mark.parametrize(
    ("lines", "flags", "message"),
    [
        ((HEADER, "1,CU,10,1500,"), "", 'line 2: "CU" has no volatility'),
        ((HEADER, "1,CU,10,1500,22"), "", "line 2: volatility is a yearly decimal"),
        ((HEADER, "1,CU,10,,0.2"), "", "line 2: forward is missing"),
        ((HEADER, "1,,10,1500,0.2"), "", "line 2: symbol is missing"),
        ((HEADER, "1,CU,ten,1500,0.2"), "", 'line 2: quantity "ten" is not a number'),
        ((HEADER, "-1,CU,10,1500,0.2"), "", "line 2: years is the time until the flow"),
        ((HEADER, "1,CU,10,-5,0.2"), "", "--distribution normal"),
        ((HEADER,), "", "no flows"),
        (("symbol,quantity,forward", "CU,10,1500"), "", "no years or date column"),
        ((f"{HEADER},hedge_ratoi", f"{COPPER},1"), "", 'Did you mean "hedge_ratio"'),
        ((f"{HEADER},hedged", f"{COPPER},0.8"), "", "looks like a share"),
        ((f"{HEADER},hedge_ratio", f"{COPPER},80"), "", "Write 80% as 0.8"),
        ((f"{HEADER},hedge_price", f"{COPPER},1450"), "", "needs hedged or hedge_ratio"),
        (("date,amount", "2020-01-31,5"), "--as-of 2024-01-01", "before the valuation date"),
        ((HEADER, COPPER), "--simulations 10", "too few"),
        ((HEADER, COPPER), "--volatility COPER=0.2", 'Did you mean "COPPER"'),
    ],
)
def test_bad_flows_get_their_place_and_cure(cfar, lines, flags, message):
    assert message in cfar(*lines, flags=flags).refusal


def test_symbol_is_the_same_in_any_letter_case(run):
    write("flows.csv", f"{HEADER}\n1,COPPER,100,1500,0.22\n1,copper,-100,1500,0.22")
    result = run("cfar flows.csv --simulations 2000 --confidence 0.95")
    assert (result.out.split()[-3:], result.err) == (["0.00", "0.00", "0"], "")


def test_no_break_space_in_a_label_is_shown_as_a_space(run):
    write("flows.csv", f"{HEADER},period\n{COPPER},First\u00a0half")
    assert "First half" in run("cfar flows.csv --simulations 2000").out
