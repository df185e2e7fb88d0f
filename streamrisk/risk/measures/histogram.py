"""The distribution of P&L that a method reads its figures from, as a histogram."""

import math

import numpy as np

from streamrisk.model.arrays import FloatArray, RecordArray
from streamrisk.risk.measures.estimators import (
    ADAPTIVE,
    AGE_WEIGHTED,
    CORNISH_FISHER,
    ELLIPTICAL,
    FILTERED,
    RANKED,
    rescaled,
)

_DEVIATIONS_SHOWN = 4.5


def histogram(estimator: RecordArray, pnl: FloatArray, bins: int, freedom: float) -> tuple[FloatArray, FloatArray]:
    """Returns the bin edges and the share of outcomes in each bin.

    `estimator` has one row. `freedom` is the degrees of freedom, which are infinite for the normal distribution.
    """
    spec, size, weights = estimator[0], int(estimator["bars"][0]), None
    if spec["kind"] == ELLIPTICAL:
        from scipy.special import ndtr, stdtr

        steps = np.linspace(-_DEVIATIONS_SHOWN, _DEVIATIONS_SHOWN, bins + 1)
        below = ndtr(steps) if math.isinf(freedom) else stdtr(freedom, steps * np.sqrt(freedom / (freedom - 2)))
        return pnl[0] + np.linalg.norm(pnl[1:]) * steps, np.diff(below)
    centre = pnl[:size].mean() if spec["centred"] else 0.0
    if spec["kind"] in (FILTERED, ADAPTIVE):
        pnl = rescaled(estimator, pnl)[:size]
    elif spec["kind"] == AGE_WEIGHTED:
        weights = spec["decay"] ** np.arange(size - 1, -1, -1.0)
    elif spec["kind"] not in (RANKED, CORNISH_FISHER):
        raise NotImplementedError(f"The estimator {spec['kind']} has no histogram.")
    counts, edges = np.histogram((pnl - centre) * spec["scale"], bins, weights=weights)
    return edges, counts / counts.sum()
