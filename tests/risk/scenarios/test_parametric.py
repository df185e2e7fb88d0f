import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import streamrisk
from tests.risk.markets import (
    EXPOSURES,
    PNL,
    PRICES,
    QUANTITIES,
    RETURNS,
    exactly,
    figures_of,
    ignoring_warnings,
    market,
    returns_of,
    row_of,
    settings,
)

pytestmark = ignoring_warnings


def tail(distribution):
    edge = distribution.ppf(0.01)
    return -edge, -distribution.expect(ub=edge, conditional=True, epsabs=1e-12, epsrel=1e-12)


def normal(covariance, mean=0.0):
    deviation = np.sqrt(EXPOSURES @ np.asarray(covariance) @ EXPOSURES)
    return pytest.approx(deviation * np.array(tail(stats.norm())) - mean, rel=1e-8)


def test_one_price_at_a_daily_volatility_over_260_days():
    given = {"volatility": 0.0235, "bars_per_year": 1, "horizon": 260, "confidence": [0.95, 0.99]}
    found = streamrisk.var(market({"GAS": 3.36}).tail(1), {"GAS": 1}, method="parametric", **given)
    assert found["var"].round(3).tolist() == [2.094, 2.962]


def test_ten_day_var_of_copper():
    given = {"volatility": 0.18, "bars_per_year": 250, "horizon": 10, "confidence": 0.95}
    row = row_of(market({"COPPER": 1500.0}).tail(1), {"COPPER": 10_000}, "parametric", **given)
    assert round(row.var / 1e6, 3) == 0.888
    assert row.var_share == exactly(row.var / 15e6)


def test_the_default_is_the_sample_covariance_with_no_mean():
    assert figures_of(method="parametric") == normal(RETURNS.cov())


def test_deviation_grows_with_the_root_of_the_horizon_and_the_mean_with_the_horizon():
    assert figures_of(method="parametric", mean="sample", horizon=10) == normal(10 * RETURNS.cov(), 10 * PNL.mean())


def test_from_the_expected_outcome_the_mean_drops_out():
    assert figures_of(method="parametric", mean="sample", reference="expected") == normal(RETURNS.cov())


def test_log_returns():
    logs = np.log1p(RETURNS)
    assert figures_of(method="parametric", returns="log", mean="sample") == normal(logs.cov(), logs.mean() @ EXPOSURES)


@pytest.mark.parametrize(("given", "decay"), [({}, 0.94), ({"decay": 0.995}, 0.995)])
def test_ewma_is_pandas_weighted_mean_of_products(given, decay):
    products = [[(RETURNS[a] * RETURNS[b]).ewm(alpha=1 - decay).mean().iloc[-1] for a in RETURNS] for b in RETURNS]
    assert figures_of(method="parametric", covariance="ewma", **given) == normal(products)


@pytest.mark.parametrize("weight", [0.3, 1.0])
def test_shrinkage_moves_the_covariance_towards_its_diagonal(weight):
    shrunk = (1 - weight) * RETURNS.cov() + weight * np.diag(RETURNS.var())
    assert figures_of(method="parametric", shrinkage=weight) == normal(shrunk)


def test_a_given_volatility_keeps_the_estimated_correlation():
    deviations = RETURNS.std().to_numpy(copy=True)
    deviations[1] = 0.5 / np.sqrt(252)
    covariance = RETURNS.corr() * np.outer(deviations, deviations)
    assert figures_of(method="parametric", volatility={"BBB": 0.5}) == normal(covariance)


@pytest.mark.parametrize(
    "correlation", [0.25, pd.DataFrame([[1, -0.5, 0.2], [-0.5, 1, 0.1], [0.2, 0.1, 1]], list(PRICES), list(PRICES))]
)
def test_a_given_correlation_keeps_the_estimated_volatility(correlation):
    matrix = np.where(np.eye(3), 1, correlation)
    covariance = matrix * np.outer(RETURNS.std(), RETURNS.std())
    assert figures_of(method="parametric", correlation=correlation) == normal(covariance)


def test_a_correlation_that_is_not_positive_semi_definite_is_repaired_with_a_warning():
    broken = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    values, vectors = np.linalg.eigh(broken)
    clipped = vectors @ np.diag(values.clip(0)) @ vectors.T
    deviations = RETURNS.std().to_numpy() / np.sqrt(np.diag(clipped))
    with pytest.warns(UserWarning, match="not positive semi-definite"):
        found = figures_of(method="parametric", correlation=pd.DataFrame(broken, list(PRICES), list(PRICES)))
    assert found == normal(clipped * np.outer(deviations, deviations))


def test_a_correlation_that_lacks_a_held_symbol_gives_no_figure():
    with pytest.raises(streamrisk.InputError, match='"CCC" is not in the given correlation'):
        row_of(method="parametric", correlation={"AAA": {"BBB": 0.5}})


@pytest.mark.parametrize("freedom", [3.5, 5, 40])
def test_student_t_has_the_sample_variance(freedom):
    expected = PNL.std() * np.sqrt((freedom - 2) / freedom) * np.array(tail(stats.t(freedom))) - PNL.mean()
    assert figures_of(method="student-t", degrees_of_freedom=freedom, mean="sample") == pytest.approx(expected)


def expansion(z, pnl):
    s, k = stats.skew(pnl), stats.kurtosis(pnl)
    return z + (z**2 - 1) * s / 6 + (z**3 - 3 * z) * k / 24 - (2 * z**3 - 5 * z) * s**2 / 36


def test_cornish_fisher_es_is_the_mean_of_its_quantiles():
    z = stats.norm.ppf(0.01)
    beyond = integrate.quad(lambda x: expansion(x, PNL) * stats.norm.pdf(x), -12, z)[0] / 0.01
    expected = -2 * PNL.std() * np.array([expansion(z, PNL), beyond]) - 4 * PNL.mean()
    assert figures_of(method="cornish-fisher", mean="sample", horizon=4) == pytest.approx(expected)


def test_cornish_fisher_has_a_figure_only_where_its_quantiles_rise():
    random, size = np.random.default_rng(3), 250
    shapes = [random.standard_t(freedom, size) for freedom in (2, 2, 3, 5, 8)]
    shapes += [random.uniform(-1, 1, size), random.exponential(size=size), random.gamma(8, size=size) - 8]
    returns = pd.DataFrame({f"S{n}": [0, *(0.002 * shape)] for n, shape in enumerate(shapes)}, PRICES.index[-251:])
    positions = pd.DataFrame({"book": returns.columns, "symbol": returns.columns, "quantity": 1})
    found = streamrisk.var((1 + returns).cumprod(), positions, **settings("cornish-fisher"))
    rises = [bool((np.diff(expansion(np.linspace(-200, 200, 40_001), shape)) > 0).all()) for shape in shapes]
    assert set(rises) == {True, False}
    assert found["var"].notna().tolist() == rises
    assert found["unavailable"].dropna().str.contains("outside the domain").all()


def test_more_instruments_than_observations():
    prices = market({f"S{n}": 10.0 + n for n in range(40)}, bars=26)
    deviation = (returns_of(prices, 25) @ prices.iloc[-1]).std()
    assert row_of(prices, dict.fromkeys(prices, 1), "parametric", window=25).var == exactly(
        stats.norm.ppf(0.99) * deviation
    )


def test_a_constant_price_adds_no_risk():
    with_flat = figures_of(PRICES.assign(FLAT=10.0), {**QUANTITIES, "FLAT": 1000}, "parametric")
    assert with_flat == normal(RETURNS.cov())
