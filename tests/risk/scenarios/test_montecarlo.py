from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import streamrisk
from streamrisk.engine.offline.assess import assess
from streamrisk.files.setup import read_setup
from tests.files.reading import settings_from
from tests.risk.markets import (
    PRICES,
    QUANTITIES,
    exposures_of,
    figures_of,
    ignoring_warnings,
    market,
    returns_of,
    row_of,
    tail_of,
)

pytestmark = ignoring_warnings

ONE = market({"AAA": 100.0})
GIVEN = {"volatility": 0.3, "horizon": 252, "simulations": 200_000}


def lognormal_tail(deviation, mean=0.0, alpha=0.01):
    """Of a holding of 100."""
    z = stats.norm.ppf(alpha)
    beyond = np.exp(mean + deviation**2 / 2) * stats.norm.cdf(z - deviation) / alpha
    return 100 * (1 - np.exp(mean + z * deviation)), 100 * (1 - beyond)


def agrees(row, expected, errors=4):
    close = abs(row.var - expected[0]) < errors * row.standard_error < 0.07 * abs(expected[0])
    return close and abs(row.es - expected[1]) < errors * row.es_standard_error < 0.08 * abs(expected[1])


def one_year(**given):
    return row_of(ONE.tail(1), {"AAA": 1}, "monte-carlo", **GIVEN | given)


@pytest.mark.parametrize("mean", ["zero", "sample"])
def test_one_asset_agrees_with_the_closed_form_within_its_standard_error(mean):
    logs = np.log1p(returns_of(ONE)["AAA"])
    expected = lognormal_tail(logs.std() * np.sqrt(20), 20 * logs.mean() * (mean == "sample"))
    assert agrees(row_of(ONE, {"AAA": 1}, "monte-carlo", horizon=20, mean=mean), expected, errors=3)


@pytest.mark.parametrize(("reduction", "error"), [("none", 0.01), ("antithetic", 0.01), ("stratified", 0.0006)])
def test_quantiles_of_a_price_after_a_year(reduction, error):
    given = {"expected_return": 0.022, "volatility": 0.45, "horizon": 252, "confidence": [0.95, 0.99]}
    simulation = {"method": "monte-carlo", "simulations": 200_000, "variance_reduction": reduction}
    found = streamrisk.var(market({"GAS": 3.36}).tail(1), {"GAS": 1}, **given, **simulation)
    assert (3.36 - found["var"]).tolist() == pytest.approx([1.481, 1.090], abs=error)


def test_five_shares_over_two_years():
    symbols = ["S1", "S2", "S3", "S4", "S5"]
    arguments = (market(dict.fromkeys(symbols, 50.0)).tail(1), pd.DataFrame({"symbol": symbols, "value": 20_000}))
    given = {
        "drift": dict(zip(symbols, [0.2236, -0.0016, 0.2088, 0.2165, 0.1958], strict=True)),
        "volatility": dict(zip(symbols, [0.3198, 0.2527, 0.2456, 0.5184, 0.2657], strict=True)),
        "correlation": 0.7,
        "horizon": 504,
        "confidence": 0.95,
        "method": "monte-carlo",
        "simulations": 200_000,
    }
    row = row_of(*arguments, **given)
    assert agrees(row, (23_520, 34_040))
    parts = streamrisk.allocate(*arguments, **given)
    assert (parts["symbol"].iloc[0], parts["symbol"].iloc[-1]) == ("S4", "S3")
    assert parts["contribution"].sum() == pytest.approx(row.es, rel=1e-12)


@pytest.mark.parametrize("covariance", ["sample", "ewma"])
def test_a_long_and_short_book_agrees_with_numpys_own_simulation(covariance):
    logs = np.log1p(returns_of(PRICES)).to_numpy()
    weights = 0.94 ** np.arange(len(logs))[::-1]
    matrix = np.cov(logs.T) if covariance == "sample" else (logs.T * weights) @ logs / weights.sum()
    drawn = np.random.default_rng(0).multivariate_normal(np.zeros(3), 50 * matrix, 500_000)
    row = row_of(method="monte-carlo", horizon=50, simulations=40_000, covariance=covariance)
    assert agrees(row, tail_of(np.expm1(drawn) @ exposures_of()))


def test_a_drift_is_of_the_log_price():
    assert agrees(one_year(drift=0.1), lognormal_tail(0.3, 0.1))


def test_from_the_expected_outcome_the_expected_gain_is_added():
    expected = np.array(lognormal_tail(0.3, 0.1 - 0.045)) + 100 * np.expm1(0.1)
    assert agrees(one_year(expected_return=0.1, reference="expected"), expected)


@pytest.mark.parametrize("steps", [1, 6])
def test_student_t_steps_agree_with_paths_drawn_one_step_at_a_time(steps):
    drawn = np.random.default_rng(2).standard_t(4, (steps, 1_000_000)).sum(axis=0) * 0.3 * np.sqrt(0.5 / steps)
    row = one_year(shocks="student-t", degrees_of_freedom=4, steps=steps)
    assert agrees(row, tail_of(100 * np.expm1(drawn)))
    assert not agrees(row, lognormal_tail(0.3))


def test_the_seed_fixes_the_figure_whatever_else_is_held():
    alone = figures_of(PRICES, {"AAA": 100}, "monte-carlo", seed=7)
    others = pd.DataFrame({"book": ["a", "b", "b"], "symbol": list(QUANTITIES), "quantity": QUANTITIES.values()})
    assert figures_of(PRICES, others, "monte-carlo", seed=7, book="a") == pytest.approx(alone, rel=1e-12)
    assert figures_of(PRICES, {"AAA": 100}, "monte-carlo", seed=8) != pytest.approx(alone, rel=1e-4)


def over_seeds(**given):
    """Seeds × (VaR, ES, the standard error of each)."""
    risk = {"methods": "monte-carlo", "confidence": 0.95, "simulations": 4000, "volatility": 0.3, "horizon": 252}
    setup = read_setup(settings_from({}), {}, prices=ONE.tail(1), positions={"AAA": 1})
    each = (settings_from({"risk": {**risk, **given, "seed": seed}}) for seed in range(200))
    rows = (assess(replace(setup, settings=own)).risk()[0] for own in each)
    return np.array([(row.var, row.es, row.standard_error, row.es_standard_error) for row in rows])


@pytest.mark.parametrize("given", [{}, {"variance_reduction": "antithetic"}, {"shocks": "student-t"}])
def test_the_standard_error_is_the_spread_over_seeds(given):
    found = over_seeds(**given)
    assert found[:, 2:].mean(axis=0) == pytest.approx(found[:, :2].std(axis=0), rel=0.15)


def test_stratifying_leaves_less_error_than_is_reported():
    found = over_seeds(variance_reduction="stratified")
    error = np.sqrt(((found[:, :2] - lognormal_tail(0.3, alpha=0.05)) ** 2).mean(axis=0))
    assert (error < found[:, 2:].mean(axis=0) / 5).all()


def test_antithetic_draws_have_no_mean():
    given = {"volatility": 0.3, "simulations": 1000, "variance_reduction": "antithetic"}
    from_zero = row_of(ONE, {"AAA": 1}, "delta-gamma", **given).var
    assert row_of(ONE, {"AAA": 1}, "delta-gamma", reference="expected", **given).var == pytest.approx(from_zero)
