import numpy as np
import pandas as pd
import pytest

import streamrisk
from tests.risk.markets import (
    EXPOSURES,
    PNL,
    PRICES,
    QUANTITIES,
    RETURNS,
    WINDOW,
    booked,
    exactly,
    figures_of,
    ignoring_warnings,
    market,
    returns_of,
    row_of,
    settings,
    tail_of,
)

pytestmark = ignoring_warnings


def test_the_windows_returns_are_applied_to_present_values():
    row = row_of()
    assert (row.var, row.es) == exactly(tail_of(PNL))
    assert (row.value, row.es_share) == exactly((EXPOSURES.sum(), row.es / EXPOSURES.sum()))
    assert (row.observations, row.coverage, row.proxied) == (WINDOW, 1, 0)


def test_the_horizon_scales_by_its_root():
    assert figures_of(horizon=9) == exactly(tail_of(3 * PNL))


def test_a_loss_can_be_measured_from_the_expected_outcome():
    assert figures_of(reference="expected") == exactly(tail_of(PNL - PNL.mean()))


@pytest.mark.parametrize(("decay", "confidence"), [(0.99, 0.99), (0.9, 0.95), (0.97, 0.5), (1.0, 0.96)])
def test_age_weighting_is_a_weighted_quantile(decay, confidence):
    weights = decay ** np.arange(WINDOW)[::-1] / np.sum(decay ** np.arange(WINDOW))
    order = np.argsort(PNL.to_numpy())
    inside = np.diff(np.minimum(np.cumsum(weights[order]), 1 - confidence), prepend=0)
    losses = -PNL.to_numpy()[order]
    expected = (losses[inside > 1e-12][-1], inside @ losses / (1 - confidence))
    assert figures_of(method="age-weighted", age_decay=decay, confidence=confidence) == exactly(expected)


def test_stressed_var_takes_its_own_dates_wherever_the_window_is():
    first, last = PRICES.index[[10, 130]]
    row = row_of(method="stressed", stress_window=[first, last], window=50)
    assert (row.var, row.es) == exactly(tail_of(PRICES.pct_change().loc[first:last] @ EXPOSURES))
    assert row.observations == 121


def test_a_stress_window_outside_the_history_is_refused():
    with pytest.raises(streamrisk.InputError, match="stress window has 0"):
        row_of(method="stressed", stress_window=["2008-01-02", "2008-12-31"])


def test_overlapping_returns_are_not_scaled():
    pnl = PRICES.tail(WINDOW + 1).pct_change(10).dropna() @ EXPOSURES
    assert figures_of(method="overlapping", horizon=10) == exactly(tail_of(pnl))


def test_the_bootstrap_of_two_bars_tends_to_the_tail_of_every_pair():
    growth = 1 + RETURNS.to_numpy()
    var, es = tail_of(((growth[:, None] * growth[None] - 1) @ EXPOSURES.to_numpy()).ravel())
    row = row_of(method="bootstrap", horizon=2, simulations=100_000)
    assert abs(row.var - var) < 4 * row.standard_error < 0.05 * var
    assert abs(row.es - es) < 4 * row.es_standard_error < 0.05 * es


def test_the_bootstraps_interval_is_that_of_resampled_windows():
    prices, random = market({"AAA": 100.0}), np.random.default_rng(5)
    logs = np.log1p(returns_of(prices)["AAA"].to_numpy())
    windows = (random.choice(logs, WINDOW) for _ in range(400))
    vars_ = [-np.quantile(100 * np.expm1(random.choice(each, (2000, 20)).sum(axis=1)), 0.1) for each in windows]
    row = row_of(prices, {"AAA": 1}, "bootstrap", horizon=20, confidence=0.9)
    low, high = np.quantile(vars_, [0.025, 0.975])
    assert row.interval == pytest.approx((low, high), abs=0.15 * (high - low))
    assert row.interval[0] < row.var < row.interval[1]


def test_a_parent_nets_its_books_and_reports_the_benefit():
    positions = booked(("firm/a", "AAA", 100), ("firm/b", "BBB", -150), ("firm", "CCC", 400))
    found = streamrisk.var(PRICES, positions, **settings()).set_index("book")
    apart = sum(tail_of(RETURNS[symbol] * EXPOSURES[symbol])[0] for symbol in QUANTITIES)
    assert found.loc["firm", "var"] == exactly(tail_of(PNL)[0])
    assert found.loc["firm", "diversification"] == exactly(apart - tail_of(PNL)[0])
    assert not found["superadditive"].any()


def test_a_parent_whose_var_exceeds_its_childrens_is_flagged():
    returns = pd.DataFrame(0.0, PRICES.index, ["AAA", "BBB"])
    returns.iloc[[-10, -20], 0] = returns.iloc[[-30, -40], 1] = -0.1
    positions = booked(("firm/a", "AAA", 1), ("firm/b", "BBB", 1))
    found = streamrisk.var(100 * (1 + returns).cumprod(), positions, **settings())
    assert found["var"].tolist() == exactly([8.1, 0, 0])
    assert found["superadditive"].tolist() == [True, False, False]
