"""Rivals of the method `filtered`. Each turns days × scenarios of one book's P&L into a 99% VaR for each day."""

import warnings

import numpy as np
from arch import arch_model
from scipy.signal import lfilter

from streamrisk.model.arrays import FloatArray
from streamrisk.model.methods import Method, RiskSettings
from streamrisk.risk.measures.estimators import estimate_rows
from streamrisk.risk.measures.filtered import REVERSION
from streamrisk.risk.scenarios.methods import estimators_of

ALPHA = 0.01
RISK = RiskSettings(confidence=(1 - ALPHA,))
_REFIT_DAYS = 250
_PARETO_SHARE = 0.1


def shipped(method: Method, scenarios: FloatArray) -> FloatArray:
    return estimate_rows(estimators_of(method, scenarios.shape[1], RISK), scenarios)[:, 0, 0]


def _devolatilised(
    scenarios: FloatArray, constant: float, up: float, down: float, memory: float
) -> tuple[FloatArray, FloatArray]:
    """Residuals and the next volatility, by a GJR-GARCH(1,1) whose `constant` is a share of the window's variance."""
    variance = (scenarios**2).mean(axis=1, keepdims=True)
    news = constant * variance + np.where(scenarios < 0, down, up) * scenarios**2
    volatility = np.sqrt(lfilter([1], [1, -memory], np.hstack([variance, news])))
    return scenarios / volatility[:, :-1], volatility[:, -1]


def _reverting(scenarios: FloatArray, reversion: float, tilt: float = 0.0) -> tuple[FloatArray, FloatArray]:
    news = (1 - reversion) * (1 - RISK.decay)
    return _devolatilised(scenarios, reversion * (1 - RISK.decay), news * (1 - tilt), news * (1 + tilt), RISK.decay)


def fixed(scenarios: FloatArray, reversion: float, tilt: float = 0.0) -> FloatArray:
    """No reversion is plain EWMA. With a `tilt`, a loss raises volatility more than a gain does."""
    residuals, volatility = _reverting(scenarios, reversion, tilt)
    return volatility * shipped("historical", residuals)


def fitted(scenarios: FloatArray, *, asymmetric: bool) -> FloatArray:
    """GARCH or GJR by maximum likelihood with Student t errors, fitted again to the window once a year."""
    forecasts = []
    for start in range(0, len(scenarios), _REFIT_DAYS):
        pnl = scenarios[start] / np.sqrt((scenarios[start] ** 2).mean())
        with warnings.catch_warnings(action="ignore"):
            fit = arch_model(pnl, mean="Zero", o=int(asymmetric), dist="t").fit(disp="off", show_warning=False).params
        up, down = fit["alpha[1]"], max(0.0, fit["alpha[1]"] + fit.get("gamma[1]", 0.0))
        year = scenarios[start : start + _REFIT_DAYS]
        residuals, volatility = _devolatilised(year, fit["omega"], up, down, fit["beta[1]"])
        forecasts.append(volatility * shipped("historical", residuals))
    return np.concatenate(forecasts)


def pareto(scenarios: FloatArray) -> FloatArray:
    """A generalised Pareto tail on the worst tenth of the residuals, by probability-weighted moments."""
    residuals, volatility = _reverting(scenarios, REVERSION)
    count = round(_PARETO_SHARE * scenarios.shape[1])
    losses = np.sort(-residuals)[:, -count - 1 :]
    threshold, excess = losses[:, 0], losses[:, 1:] - losses[:, :1]
    mean, weighted = excess.mean(axis=1), excess @ (1 - (np.arange(1, count + 1) - 0.35) / count) / count
    shape, scale = 2 - mean / (mean - 2 * weighted), 2 * mean * weighted / (mean - 2 * weighted)
    return volatility * (threshold + scale / shape * ((_PARETO_SHARE / ALPHA) ** shape - 1))


def recalibrated(scenarios: FloatArray, pnl: FloatArray, step: float) -> FloatArray:
    """Each exception raises the VaR by `step`, and calm days take that back at the promised rate."""
    var, lift = shipped("filtered", scenarios), 0.0
    for day, outcome in enumerate(pnl):
        var[day] *= np.exp(lift)
        lift += step * ((-outcome > var[day]) - ALPHA)
    return var
