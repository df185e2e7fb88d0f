"""VaR and ES of a vector of scenario P&L. Every figure in the package comes from `figures` or `ranked`."""

import math
from fractions import Fraction
from functools import lru_cache
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.model.errors import InputError, require
from streamrisk.model.methods import Quantile, RiskSettings, tail_share
from streamrisk.risk.jit import Row, entry_kernel
from streamrisk.risk.measures.adaptive import adaptive
from streamrisk.risk.measures.filtered import filtered
from streamrisk.risk.measures.moments import cornish_fisher, elliptical, mean_of
from streamrisk.risk.measures.tail import age_weighted, ranked, select_worst, simulation_errors

RANKED, ELLIPTICAL, CORNISH_FISHER, AGE_WEIGHTED, FILTERED, ADAPTIVE = range(6)

# The parameters with which one method estimates VaR and ES from a P&L vector at one confidence level.
ESTIMATOR = np.dtype(
    [
        ("kind", "i8"),
        ("alpha", "f8"),
        ("mass", "f8"),  # nα, the number of scenarios in the tail, which may be fractional
        ("rank", "i8"),  # the rank of the VaR scenario, where 0 is the worst
        ("between", "f8"),  # the weight of the next scenario when VaR is interpolated
        ("need", "i8"),  # how many of the worst scenarios VaR and ES read
        ("band", "i8"),  # how many ranks on each side of VaR give its standard error; 0 if not simulated
        ("scale", "f8"),  # the factor that scales a one-bar figure to the horizon
        ("centred", "i8"),  # whether a loss is measured from the scenarios' mean
        ("mean_weight", "f8"),
        ("var_factor", "f8"),
        ("es_factor", "f8"),
        ("decay", "f8"),
        ("bars", "i8"),  # this field and the next lay out the adaptive method's vector
        ("fixings", "i8"),
    ]
)


@lru_cache(256)
def fewest_scenarios(confidence: float) -> int:
    """The fewest scenarios that put at least one whole scenario in the tail."""
    return math.ceil(1 / tail_share(confidence))


def ranking(scenarios: int, confidences: tuple[float, ...], quantile: Quantile = "lower") -> RecordArray:
    """One `RANKED` estimator, with no scaling or centring, for each confidence level."""
    estimators = np.zeros(len(confidences), ESTIMATOR)
    for estimator, confidence in zip(estimators, confidences, strict=True):
        alpha = tail_share(confidence)
        mass = scenarios * alpha
        whole = math.ceil(mass) - 1 if quantile == "lower" else math.floor(mass)
        position = (scenarios - 1) * alpha if quantile == "linear" else Fraction(whole)
        estimator["alpha"], estimator["mass"], estimator["scale"] = float(alpha), float(mass), 1.0
        estimator["rank"], estimator["between"] = math.floor(position), float(position % 1)
        estimator["need"] = max(math.ceil(mass), math.ceil(position) + 1)
    return estimators


def reads_tail_only(estimators: RecordArray) -> bool:
    """Whether a method's figures depend on its worst scenarios alone."""
    return bool(estimators["kind"][0] == RANKED and not estimators["centred"][0])


@entry_kernel
def figures(
    estimator: Row, pnl: FloatArray, index: IntArray, worst: FloatArray, work: FloatArray
) -> tuple[float, float, float, float]:
    """Returns VaR, ES, `lipschitz` and `valid_within`. The last three arguments are scratch arrays as long as `pnl`.

    If no scenario moves by more than b ≤ `valid_within`, neither figure moves by more than `lipschitz` × b. For an
    elliptical estimator, b is the change of the mean plus the length of the change of the loadings. For the
    adaptive one, it is the size that its module defines.
    """
    if estimator.kind == ELLIPTICAL:
        var, es = elliptical(estimator, pnl)
        return var, es, max(1.0, estimator.var_factor, estimator.es_factor), math.inf
    if estimator.kind == CORNISH_FISHER:
        var, es = cornish_fisher(estimator, pnl)
        return var, es, 1.0, 0.0
    lipschitz, valid_within = 1.0, math.inf
    if estimator.kind == FILTERED:
        var, es, lipschitz, valid_within = filtered(estimator, pnl, index, worst, work)
    elif estimator.kind == ADAPTIVE:
        var, es, lipschitz, valid_within = adaptive(estimator, pnl, index, worst, work)
    elif estimator.kind == AGE_WEIGHTED:
        var, es = age_weighted(estimator, pnl, index, worst)
    elif estimator.kind == RANKED:
        select_worst(pnl, estimator.need, index, worst)
        var, es = ranked(estimator, worst)
    else:
        var = es = math.nan
    if estimator.centred:
        mean = mean_of(pnl[: estimator.bars] if estimator.kind == ADAPTIVE else pnl)
        var, es, lipschitz = var + mean, es + mean, lipschitz + 1
    return var * estimator.scale, es * estimator.scale, lipschitz * estimator.scale, valid_within


@entry_kernel
def _estimate_rows(
    estimators: RecordArray, pnl: FloatArray, out: FloatArray, index: IntArray, worst: FloatArray, work: FloatArray
) -> None:
    scenarios, deepest = pnl.shape[1], 0
    estimator: Row
    for estimator in estimators:
        deepest = min(scenarios, max(deepest, estimator.need + estimator.band))
    for row in range(len(pnl)):
        if estimators[0]["kind"] == RANKED:
            select_worst(pnl[row], deepest, index, worst)
        for column in range(len(estimators)):
            estimator = estimators[column]
            if estimator.kind != RANKED:
                out[row, column, 0], out[row, column, 1], _, _ = figures(estimator, pnl[row], index, worst, work)
                continue
            var, es = ranked(estimator, worst)
            mean = mean_of(pnl[row]) if estimator.centred else 0.0
            out[row, column, 0], out[row, column, 1] = (var + mean) * estimator.scale, (es + mean) * estimator.scale
            if estimator.band:
                out[row, column, 2], out[row, column, 3] = simulation_errors(estimator, worst, scenarios)


def estimate_rows(estimators: RecordArray, pnl: FloatArray) -> FloatArray:
    """Estimates each row of `pnl`, which is rows × scenarios.

    The result is rows × confidence levels × (VaR, ES, the standard error of each). The standard errors are NaN unless
    the scenarios are simulated.
    """
    out = np.full((len(pnl), len(estimators), 4), np.nan)
    size = pnl.shape[1]
    if size:
        _estimate_rows(estimators, np.ascontiguousarray(pnl), out, np.empty(size, np.int64), *np.empty((2, size)))
    return out


def rescaled(estimator: RecordArray, pnl: FloatArray) -> FloatArray:
    """What a filtered or an adaptive estimator, given as one row, leaves in its `work` array."""
    work = np.zeros(len(pnl))
    figures(estimator[0], np.ascontiguousarray(pnl), np.empty(len(pnl), np.int64), np.empty(len(pnl)), work)
    return work


def _var_and_es(pnl: ArrayLike, confidence: float, quantile: Quantile) -> FloatArray:
    try:
        values = np.array(pnl, np.float64).squeeze()[None]
    except (TypeError, ValueError):
        raise InputError("The P&L must be a list of numbers.") from None
    if values.ndim > 2:
        raise InputError("The P&L has several columns. Add them up, or give one column.")
    require(quantile in get_args(Quantile), "quantile", 'must be "lower", "upper" or "linear".')
    risk = RiskSettings(confidence=(confidence,), quantile=quantile)
    if not np.isfinite(values).all():
        raise InputError("The P&L holds a gap or an infinite value. Remove it.")
    if values.size < (fewest := fewest_scenarios(confidence)):
        raise InputError(f"Confidence {confidence:g} needs {fewest} outcomes, not {values.size}. Add more or lower it.")
    result: FloatArray = estimate_rows(ranking(values.size, risk.confidence, risk.quantile), values)[0, 0]
    return result


def value_at_risk(pnl: ArrayLike, confidence: float, quantile: Quantile = "lower") -> float:
    """Loss at rank ceil(n × (1 − confidence)), worst first. A loss is positive."""
    return float(_var_and_es(pnl, confidence, quantile)[0])


def expected_shortfall(pnl: ArrayLike, confidence: float) -> float:
    """Mean of exactly n × (1 − confidence) worst losses, the last with a fractional weight. A loss is positive."""
    return float(_var_and_es(pnl, confidence, "lower")[1])
