"""Euler allocation: a figure is the sum of each part's size times the figure's slope in that part."""

from collections.abc import Callable

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.risk.jit import Row
from streamrisk.risk.measures.adaptive_gradient import adaptive_gradient
from streamrisk.risk.measures.estimators import ADAPTIVE, ELLIPTICAL, RANKED, estimate_rows, rescaled
from streamrisk.risk.measures.tail import select_worst

# The finite-difference step, as a share of the largest P&L. It is small enough to change no rank, and large enough to
# stay well above rounding error.
_STEP = 1e-7


def slopes(estimator: RecordArray, pnl: FloatArray, parts: Callable[[IntArray], FloatArray]) -> FloatArray:
    """Parts × (VaR, ES): the derivative of each figure as one unit of a part is added to `pnl`.

    `estimator` has one row. `parts` returns the parts' P&L in the scenarios that it is asked for. A ranked estimator
    that is not centred asks only for the tail.
    """
    spec, size = estimator[0], len(pnl)
    weights = np.zeros((size, 2))
    if spec["kind"] == RANKED:
        order, weights = _tail_weights(spec, pnl)
        if not spec["centred"]:
            return np.asarray(parts(order) @ weights[order] * spec["scale"])
        weights = (weights + 1 / size) * spec["scale"]
    elif spec["kind"] == ADAPTIVE:
        _, by_bar = _tail_weights(spec, rescaled(estimator, pnl)[: spec["bars"]])
        weights = adaptive_gradient(spec, pnl, by_bar)
        weights[: spec["bars"]] += spec["centred"] / spec["bars"]
        weights *= spec["scale"]
    elif spec["kind"] == ELLIPTICAL:
        weights[0] = -1
        weights[1:] = np.outer(pnl[1:] / (np.linalg.norm(pnl[1:]) or 1), (spec["var_factor"], spec["es_factor"]))
    else:
        return _by_differences(estimator, pnl, parts(np.arange(size)))
    return parts(np.arange(size)) @ weights


def _tail_weights(spec: Row, pnl: FloatArray) -> tuple[IntArray, FloatArray]:
    """The scenarios that ranked figures read, and scenarios × (VaR, ES) of each one's weight in them."""
    order, weights, whole = np.empty(len(pnl), np.int64), np.zeros((len(pnl), 2)), int(spec["mass"])
    select_worst(pnl, spec["need"], order, np.empty(len(pnl)))
    order = order[: spec["need"]]
    weights[order[spec["rank"]], 0] = spec["between"] - 1
    weights[order[spec["rank"] + 1 : spec["rank"] + 2], 0] = -spec["between"]
    weights[order[:whole], 1] = -1 / spec["mass"]
    weights[order[whole : whole + 1], 1] = whole / spec["mass"] - 1
    return order, weights


def _by_differences(estimator: RecordArray, pnl: FloatArray, parts: FloatArray) -> FloatArray:
    largest = np.abs(parts).max(axis=1, keepdims=True, initial=0)
    steps = _STEP * (np.abs(pnl).max() or 1) / np.where(largest > 0, largest, 1)
    up, down = (estimate_rows(estimator, pnl + sign * steps * parts)[:, 0, :2] for sign in (1, -1))
    return np.asarray(np.nan_to_num((up - down) / (2 * steps)))


def contributions(slope: FloatArray, sizes: FloatArray, totals: FloatArray) -> FloatArray:
    """Contributions as parts × (VaR, ES), which add up to `totals`. Any rounding residual is spread by size."""
    parts = slope * sizes[:, None]
    gross = np.abs(parts).sum(axis=0)
    return np.asarray(parts + np.abs(parts) * (totals - parts.sum(axis=0)) / np.where(gross > 0, gross, 1))
