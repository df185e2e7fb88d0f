"""VaR and ES of a vector of scenario P&L. Every figure in the package comes from `figures` or `ranked`."""

import math
from fractions import Fraction
from functools import lru_cache
from statistics import NormalDist
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.model.errors import InputError, require
from streamrisk.model.methods import Method, Quantile, RiskSettings, tail_share
from streamrisk.risk.jit import Row, entry_kernel
from streamrisk.risk.measures.filtered import filtered
from streamrisk.risk.measures.moments import cornish_fisher, elliptical, mean_of
from streamrisk.risk.measures.tail import age_weighted, ranked, select_worst, simulation_errors

RANKED, ELLIPTICAL, CORNISH_FISHER, AGE_WEIGHTED, FILTERED = range(5)
SIMULATED = ("monte-carlo", "delta-gamma", "bootstrap")

# How one method reads a P&L vector at one confidence level.
MEASURE = np.dtype(
    [
        ("kind", "i8"),
        ("alpha", "f8"),
        ("mass", "f8"),  # nα
        ("rank", "i8"),  # of the VaR scenario, from 0
        ("between", "f8"),  # the weight of the next scenario
        ("need", "i8"),  # worst scenarios that VaR and ES read
        ("band", "i8"),  # ranks each side of VaR that give its standard error; 0 if not simulated
        ("scale", "f8"),  # from one bar to the horizon
        ("centred", "i8"),  # whether a loss is measured from the scenarios' mean
        ("mean_weight", "f8"),
        ("var_factor", "f8"),
        ("es_factor", "f8"),
        ("decay", "f8"),
    ]
)

_KINDS = {
    "parametric": ELLIPTICAL,
    "student-t": ELLIPTICAL,
    "cornish-fisher": CORNISH_FISHER,
    "age-weighted": AGE_WEIGHTED,
    "filtered": FILTERED,
}


@lru_cache(256)
def fewest_scenarios(confidence: float) -> int:
    """With fewer, not one whole scenario lies in the tail."""
    return math.ceil(1 / tail_share(confidence))


def ranking(scenarios: int, levels: tuple[float, ...], quantile: Quantile = "lower") -> RecordArray:
    """A plain ranked measure for each confidence level."""
    measures = np.zeros(len(levels), MEASURE)
    for measure, level in zip(measures, levels, strict=True):
        alpha = tail_share(level)
        mass = scenarios * alpha
        whole = math.ceil(mass) - 1 if quantile == "lower" else math.floor(mass)
        position = (scenarios - 1) * alpha if quantile == "linear" else Fraction(whole)
        measure["alpha"], measure["mass"], measure["scale"] = float(alpha), float(mass), 1.0
        measure["rank"], measure["between"] = math.floor(position), float(position % 1)
        measure["need"] = max(math.ceil(mass), math.ceil(position) + 1)
    return measures


def measures_of(method: Method, scenarios: int, risk: RiskSettings) -> RecordArray:
    """A measure for each of the settings' confidence levels."""
    measures = ranking(scenarios, risk.confidence, risk.quantile)
    kind = measures["kind"] = _KINDS.get(method, RANKED)
    measures["decay"] = risk.age_decay if kind == AGE_WEIGHTED else risk.decay
    if method in SIMULATED:
        measures["band"] = np.ceil(2 * np.sqrt(measures["mass"]))
    elif method != "overlapping":
        measures["scale"] = math.sqrt(risk.horizon)
    if kind in (ELLIPTICAL, CORNISH_FISHER):
        freedom = risk.degrees_of_freedom if method == "student-t" else math.inf
        factors = np.array([_unit_figures(alpha, freedom) for alpha in measures["alpha"]])
        measures["var_factor"], measures["es_factor"] = factors.T
        measures["mean_weight"] = risk.horizon if (risk.mean, risk.reference) == ("sample", "zero") else 0
    else:
        measures["centred"] = risk.reference == "expected"
    return measures


def _unit_figures(alpha: float, freedom: float) -> tuple[float, float]:
    """VaR and ES of a Student t with unit variance, which is normal at infinite `freedom`."""
    if math.isinf(freedom):
        z = -NormalDist().inv_cdf(alpha)
        return z, NormalDist().pdf(z) / alpha
    from scipy.special import beta, stdtrit

    t = -float(stdtrit(freedom, alpha))
    density = (1 + t * t / freedom) ** (-(freedom + 1) / 2) / (math.sqrt(freedom) * float(beta(0.5, freedom / 2)))
    unit = math.sqrt((freedom - 2) / freedom)
    return unit * t, unit * density * (freedom + t * t) / ((freedom - 1) * alpha)


@entry_kernel
def figures(
    measure: Row, pnl: FloatArray, index: IntArray, worst: FloatArray, work: FloatArray
) -> tuple[float, float, float, float]:
    """VaR, ES, `gain` and `cap`. The last three arguments are scratch, as long as `pnl`.

    If no scenario moves by more than b ≤ `cap`, neither figure moves by more than `gain` × b. For an elliptical
    measure, b is the change of the mean plus the length of the change of the loadings.
    """
    if measure.kind == ELLIPTICAL:
        var, es = elliptical(measure, pnl)
        return var, es, max(1.0, measure.var_factor, measure.es_factor), math.inf
    if measure.kind == CORNISH_FISHER:
        var, es = cornish_fisher(measure, pnl)
        return var, es, 1.0, 0.0
    gain, cap = 1.0, math.inf
    if measure.kind == FILTERED:
        var, es, gain, cap = filtered(measure, pnl, index, worst, work)
    elif measure.kind == AGE_WEIGHTED:
        var, es = age_weighted(measure, pnl, index, worst)
    else:
        select_worst(pnl, measure.need, index, worst)
        var, es = ranked(measure, worst)
    if measure.centred:
        mean = mean_of(pnl)
        var, es, gain = var + mean, es + mean, gain + 1
    return var * measure.scale, es * measure.scale, gain * measure.scale, cap


@entry_kernel
def _measure_rows(
    measures: RecordArray, pnl: FloatArray, out: FloatArray, index: IntArray, worst: FloatArray, work: FloatArray
) -> None:
    scenarios, deepest = pnl.shape[1], 0
    measure: Row
    for measure in measures:
        deepest = min(scenarios, max(deepest, measure.need + measure.band))
    for row in range(len(pnl)):
        if measures[0]["kind"] == RANKED:
            select_worst(pnl[row], deepest, index, worst)
        for level in range(len(measures)):
            measure = measures[level]
            if measure.kind != RANKED:
                out[row, level, 0], out[row, level, 1], _, _ = figures(measure, pnl[row], index, worst, work)
                continue
            var, es = ranked(measure, worst)
            mean = mean_of(pnl[row]) if measure.centred else 0.0
            out[row, level, 0], out[row, level, 1] = (var + mean) * measure.scale, (es + mean) * measure.scale
            if measure.band:
                out[row, level, 2], out[row, level, 3] = simulation_errors(measure, worst, scenarios)


def measure_rows(measures: RecordArray, pnl: FloatArray) -> FloatArray:
    """Rows × levels × (VaR, ES, the standard error of each or NaN), for `pnl` of rows × scenarios."""
    out = np.full((len(pnl), len(measures), 4), np.nan)
    size = pnl.shape[1]
    if size:
        _measure_rows(measures, np.ascontiguousarray(pnl), out, np.empty(size, np.int64), *np.empty((2, size)))
    return out


def _plain(pnl: ArrayLike, confidence: float, quantile: Quantile) -> FloatArray:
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
    result: FloatArray = measure_rows(ranking(values.size, risk.confidence, risk.quantile), values)[0, 0]
    return result


def value_at_risk(pnl: ArrayLike, confidence: float, quantile: Quantile = "lower") -> float:
    """Loss at rank ceil(n × (1 − confidence)), worst first. A loss is positive."""
    return float(_plain(pnl, confidence, quantile)[0])


def expected_shortfall(pnl: ArrayLike, confidence: float) -> float:
    """Mean of exactly n × (1 − confidence) worst losses, the last with a fractional weight. A loss is positive."""
    return float(_plain(pnl, confidence, "lower")[1])
