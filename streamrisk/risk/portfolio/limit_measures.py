"""The table of the figures that a limit can be set on. docs/extending.md says how to add one.

VaR, ES and stress losses are read from scenarios. Every other measure aggregates one amount over a book's positions.
The fast path and the calculations from scratch both do that with `accumulate` and `aggregated`.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.limits import Measure
from streamrisk.risk.instruments.tables import EXPOSURE, GAIN, GREEK_DELTA, GREEK_DV01, GREEK_GAMMA, GREEK_VEGA, GREEKS
from streamrisk.risk.jit import entry_kernel, llvm_inline
from streamrisk.risk.portfolio.sensitivities import unit_greeks
from streamrisk.risk.portfolio.valuation import Valuation

# How a figure is computed. The first two are also the indices of VaR and ES in an estimator's result.
VAR, ES, NEGATED_SUM, SUM_OF_SIZES, SIZE_OF_SUM, LARGEST_SIZE, BELOW_PEAK = range(7)

# The sum of some amounts, the sum of their absolute values, and the largest absolute value.
Totals = tuple[float, float, float]


class MeasureSpec(NamedTuple):
    figure: int
    component: int = -1  # the kind of per-unit amount that is aggregated


MEASURES: Mapping[Measure, MeasureSpec] = {
    "var": MeasureSpec(VAR),
    "es": MeasureSpec(ES),
    "stress": MeasureSpec(VAR),  # a stress loss is the VaR of a set that has one scenario
    "loss": MeasureSpec(NEGATED_SUM, GAIN),
    "gross": MeasureSpec(SUM_OF_SIZES, EXPOSURE),
    "net": MeasureSpec(SIZE_OF_SUM, EXPOSURE),
    "concentration": MeasureSpec(LARGEST_SIZE, EXPOSURE),
    "delta": MeasureSpec(SIZE_OF_SUM, GREEK_DELTA),
    "gamma": MeasureSpec(SIZE_OF_SUM, GREEK_GAMMA),
    "vega": MeasureSpec(SIZE_OF_SUM, GREEK_VEGA),
    "dv01": MeasureSpec(SIZE_OF_SUM, GREEK_DV01),
    "drawdown": MeasureSpec(BELOW_PEAK, GAIN),  # a loss, plus the peak that it is measured from
    "relative-var": MeasureSpec(VAR),  # it is then divided by the reference's
}


@llvm_inline
def accumulate(totals: Totals, amount: float) -> Totals:
    return totals[0] + amount, totals[1] + abs(amount), max(totals[2], abs(amount))


@llvm_inline
def aggregated(figure: int, totals: Totals, adjustment: float) -> float:
    """`adjustment` is added to the sum. The result is NaN if an amount was, or if `figure` is not an aggregate."""
    if figure == NEGATED_SUM or figure == BELOW_PEAK:  # noqa: SIM109
        return 0.0 - (totals[0] + adjustment)
    if figure == SIZE_OF_SUM:
        return abs(totals[0] + adjustment)
    if figure == SUM_OF_SIZES or math.isnan(totals[1]):
        return totals[1]
    return totals[2] if figure == LARGEST_SIZE else math.nan


@entry_kernel
def _aggregate(figure: int, amounts: FloatArray, starts: IntArray, adjustments: FloatArray, out: FloatArray) -> None:
    for group in range(len(out)):
        totals = (0.0, 0.0, 0.0)
        for at in range(starts[group], starts[group + 1]):
            totals = accumulate(totals, amounts[at])
        out[group] = aggregated(figure, totals, adjustments[group])


def aggregate(figure: int, amounts: FloatArray, starts: IntArray, adjustments: FloatArray | None = None) -> FloatArray:
    """Computes one figure for each group of `amounts`. `starts` holds each group's start, and then the last's end."""
    out = np.zeros(len(starts) - 1)
    _aggregate(figure, amounts, starts, np.zeros_like(out) if adjustments is None else adjustments, out)
    return out


def unit_amounts(valuation: Valuation, component: int) -> FloatArray:
    """What one unit of each instrument adds to an aggregate of this component."""
    return unit_greeks(valuation)[component] if component in GREEKS else valuation.per_unit(component)


def by_node(valuation: Valuation, measure: Measure, trade_adjustments: FloatArray) -> FloatArray:
    """A measure that needs no scenarios, for each node. It is NaN for one that holds an instrument without a price."""
    spec, tree = MEASURES[measure], valuation.tree
    amounts = tree.amounts(np.where(valuation.price_coverage.excluded, np.nan, unit_amounts(valuation, spec.component)))
    return aggregate(spec.figure, amounts, tree.starts, trade_adjustments if spec.component == GAIN else None)


def parts_of(figure: int, amounts: FloatArray) -> FloatArray:
    """How much each position adds to an aggregate, for naming the largest contributors."""
    amounts = np.nan_to_num(amounts)
    own = np.sign(amounts)
    signs = {
        NEGATED_SUM: -1.0,
        BELOW_PEAK: -1.0,
        SIZE_OF_SUM: np.sign(amounts.sum()),
        SUM_OF_SIZES: own,
        LARGEST_SIZE: own,
    }
    return np.asarray(amounts * signs[figure])
