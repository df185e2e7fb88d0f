import numpy as np
import pytest
from arch.univariate import GARCH

from streamrisk.model.methods import RiskSettings
from streamrisk.risk.measures.estimators import figures
from streamrisk.risk.scenarios.methods import estimators_of


def filtered(pnl, **settings):
    measure = estimators_of("filtered", len(pnl), RiskSettings(confidence=(0.99,), **settings))[0]
    return figures(measure, pnl, np.empty(len(pnl), np.int64), np.empty(len(pnl)), np.empty(len(pnl)))


@pytest.mark.parametrize("decay", [0.8, 0.94, 0.99])
def test_it_is_historical_simulation_on_garch_residuals(decay):
    pnl = np.random.default_rng(0).standard_t(4, 500) * np.linspace(1, 3, 500)
    long_run, variance = np.mean(pnl**2), np.empty(501)
    parameters = np.array([0.15 * (1 - decay) * long_run, 0.85 * (1 - decay), decay])
    GARCH().compute_variance(parameters, np.append(pnl, 0), variance, long_run, np.tile([0.0, 1e9], (501, 1)))
    losses = np.sort(-pnl * np.sqrt(variance[-1] / variance[:-1]))[-5:]
    assert filtered(pnl, decay=decay)[:2] == pytest.approx((losses[0], losses.mean()))


def test_a_book_that_cannot_move_has_no_risk():
    assert filtered(np.zeros(500))[:2] == (0, 0)


def test_one_loss_after_a_flat_run_is_not_blown_up_by_a_vanishing_volatility():
    pnl = np.zeros(500)
    pnl[250] = -1.0
    assert 0.2 <= filtered(pnl)[1] < 0.21


@pytest.mark.parametrize("seed", range(20))
def test_no_move_within_the_cap_shifts_a_figure_by_more_than_the_gain_allows(seed):
    random = np.random.default_rng(seed)
    pnl = random.standard_t(3, 200) * random.lognormal(0, 1.5, 8).repeat(25)
    var, es, gain, cap = filtered(pnl)
    # Calming the past while the tail and the latest bars swell moves the figure most.
    swell = np.where((pnl <= np.sort(pnl)[3]) | (np.arange(200) > 170), 1, -1) * np.sign(pnl)
    for move in (swell, -swell, np.ones(200), -np.ones(200), *random.choice([-1.0, 1.0], (20, 200))):
        for size in (cap, cap / 100):
            moved = filtered(pnl + size * move)
            assert max(abs(moved[0] - var), abs(moved[1] - es)) <= gain * size
