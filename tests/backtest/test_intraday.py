import numpy as np
from pytest import approx
from scipy.stats import binomtest, norm

from streamrisk.backtest.exceptions import kupiec
from streamrisk.backtest.intraday import score_intraday
from streamrisk.model.series import IntradaySeries, Series

POINTS, Z = 7, norm.ppf(0.95)


def random_walk(seed, days, scale=1.0, method="true"):
    """With a `scale` of 1, the forecasts are right."""
    values = np.random.default_rng(seed).normal(0, POINTS**-0.5, (days + 1) * POINTS).cumsum()
    pnl, places = values[POINTS:] - values[:-POINTS], np.arange(days * POINTS)
    var, es = (np.full(len(pnl), scale * each) for each in (Z, norm.pdf(Z) / 0.05))
    series = Series("a", method, 0.95, 1, tuple(map(str, places)), var, es, pnl, pnl)
    return IntradaySeries(series, POINTS, values[places] - values[places - places % POINTS])


def test_a_correct_model_is_seldom_rejected_although_its_outcomes_overlap():
    rows = [score_intraday([random_walk(seed, 300)])[0] for seed in range(150)]
    for name in ("kupiec", "independence", "acerbi_szekely_z2"):
        assert np.mean([row.tests[name].rejected for row in rows]) <= 0.06
    assert np.mean([row.after_shock.test.rejected for row in rows]) <= 0.06
    assert np.mean([kupiec(row.exceptions, row.observations, 0.05).rejected for row in rows]) > 0.15


def test_a_var_that_is_too_low_is_rejected_and_loses_to_the_right_one():
    low, right = score_intraday([random_walk(0, 1000, 0.7, "low"), random_walk(0, 1000)])
    assert low.tests["kupiec"].rejected
    assert low.after_shock.test.rejected
    assert low.loss_test.rejected
    assert (low.relative_loss, right.relative_loss) == approx((low.quantile_loss / right.quantile_loss, 1))


def test_the_rates_after_shocks_equal_a_count_by_hand():
    record = random_walk(1, 1000)
    [row], hits = score_intraday([record]), -record.series.pnl > Z
    for found, chosen in ((row.after_shock, np.abs(record.moves) > Z), (row.after_loss, record.moves < -Z)):
        assert (found.observations, found.exceptions) == (chosen.sum(), hits[chosen].sum())
        apart, free_from = [], 0
        for place in np.flatnonzero(chosen):
            if place >= free_from:
                apart, free_from = [*apart, place], place + POINTS
        assert found.episodes == len(apart) < found.observations
        assert found.test.p_value == approx(binomtest(hits[apart].sum(), len(apart), 0.05, "greater").pvalue)
    assert (row.from_close.exceptions, row.exceptions) == (hits[::POINTS].sum(), hits.sum())
