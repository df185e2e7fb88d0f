"""The walk through a history for linear books and the methods whose scenarios are the window's own bars.

Every window is then a slice of one table of shocks, and over a run of closes most bars provably stay out of the tail.
Pricing and the measures are the kernels of the live monitor.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamrisk.engine.context import EngineContext
from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments import tables as u
from streamrisk.risk.instruments.tables import GAIN_AT, PricingTables, revalue_all
from streamrisk.risk.jit import entry_kernel
from streamrisk.risk.market.window import Market
from streamrisk.risk.measures.estimators import RANKED, measure_rows, measures_of
from streamrisk.risk.portfolio.tree import BookTree, Holdings, symbols_of
from streamrisk.risk.scenarios.generator import matrix_of
from streamrisk.risk.scenarios.shocks import factor_shocks

_METHODS = {"historical", "filtered", "age-weighted", "cornish-fisher"}
# Closes that are taken together. Over more, exposures drift so far that few bars can be ruled out.
_RUN = 200


def applies(context: EngineContext, holdings: Holdings) -> bool:
    """Whether nothing ages, lacks a price, or changes its kind of shock in the course of the history."""
    reference, history, symbols = context.reference, context.history, symbols_of(holdings)
    if not _METHODS.issuperset(context.risk.methods) or any(reference[s].type in ("option", "bond") for s in symbols):
        return False
    lowest = history.prices.min(axis=0)
    return all(
        lowest[history.columns[factor]] > (-np.inf if reference.shock(factor) == "absolute" else 0)
        for factor in reference.needs(symbols)
    )


def walk_linear(
    context: EngineContext, holdings: Holdings, market: Market, report: Callable[[float], None]
) -> tuple[FloatArray, FloatArray]:
    """Outcomes × nodes × methods × levels × (VaR, ES), and the P&L as outcomes × nodes."""
    risk, history = context.risk, context.history
    layout = context.layout(symbols_of(holdings), market)
    tree, units = BookTree.of(holdings, layout.index), layout.units(market.opens, market.prices)
    matrix = matrix_of(layout, factor_shocks(history.past.window, history.columns, layout).shocks)

    terms = np.flatnonzero(units.terms["uses"] & u.IN_FULL)
    prices = history.prices[risk.window - 1 :]
    amounts, gains = np.empty((len(prices) - 1, len(terms))), np.empty((len(prices) - 1, len(layout.symbols)))
    _revalue_at_closes(units, prices, terms, amounts, gains)

    count = len(history) - risk.window - risk.horizon
    figures, pnl = (
        np.empty((count, len(tree), len(risk.methods), len(risk.confidence), 2)),
        np.empty((count, len(tree))),
    )
    for node in range(len(tree)):
        quantities = np.zeros(len(layout.symbols))
        quantities[tree.instruments[tree.span(node)]] = tree.quantities[tree.span(node)]
        pnl[:, node] = sliding_window_view(np.einsum("ij,j->i", gains[1:], quantities), risk.horizon).sum(axis=1)
        sizes = quantities[units.terms["instrument"][terms]]
        held = np.flatnonzero(sizes)
        money, shocks = amounts[:count].take(held, axis=1) * sizes[held], matrix[units.terms["row"][terms[held]]]
        for kind, method in enumerate(risk.methods):
            figures[:, node, kind] = _figures(measures_of(method, risk.window, risk), money, shocks, risk.window)
        report((node + 1) / len(tree))
    return figures, pnl


def _figures(measures: RecordArray, money: FloatArray, shocks: FloatArray, window: int) -> FloatArray:
    """Closes × levels × (VaR, ES), from closes × terms and terms × bars. The window of close i starts at bar i."""
    need = int(measures["need"].max())
    tail_only = measures["kind"][0] == RANKED and not measures["centred"][0]
    step = min(_RUN, (window - need) // 2 + 1) if tail_only else _RUN
    runs = []
    for start in range(0, len(money), step):
        run = money[start : start + step]
        moves = shocks[:, start : start + len(run) + window - 1]
        bars = _tail_candidates(run, moves, need) if tail_only else np.arange(moves.shape[1])
        scenarios = np.empty((len(run), min(window, len(bars))))
        _fill_scenarios(run, moves.take(bars, axis=1), bars, window, scenarios)
        runs.append(measure_rows(measures, scenarios))
    return np.concatenate(runs)[..., :2]


def _tail_candidates(money: FloatArray, shocks: FloatArray, need: int) -> IntArray:
    """The bars that can be among the `need` worst of a window at any close of this run."""
    least, most = money.min(axis=0), money.max(axis=0)
    centre, slack = (least + most) / 2 @ shocks, (most - least) / 2 @ np.abs(shocks)
    # Every window holds these bars, so its tail lies no higher than theirs does at best.
    shared = (centre + slack)[len(money) - 1 : len(centre) - len(money) + 1]
    return np.flatnonzero(centre - slack <= np.partition(shared, need - 1)[need - 1])


@entry_kernel
def _fill_scenarios(money: FloatArray, shocks: FloatArray, bars: IntArray, window: int, out: FloatArray) -> None:
    """Each close's P&L in those of the `bars` that lie in its window, then infinity.

    A matrix product's order of addition depends on its shape, through which later prices would reach a last digit.
    """
    first = end = 0
    for close in range(len(money)):
        while bars[first] < close:
            first += 1
        while end < len(bars) and bars[end] < close + window:
            end += 1
        pnl = out[close, : end - first]
        pnl[:] = 0.0
        out[close, end - first :] = np.inf
        for term in range(len(shocks)):
            amount, moves = money[close, term], shocks[term, first:end]
            for at in range(len(pnl)):
                pnl[at] += amount * moves[at]


@entry_kernel
def _revalue_at_closes(
    units: PricingTables, prices: FloatArray, terms: IntArray, amounts: FloatArray, gains: FloatArray
) -> None:
    """For each row of `prices` but the first: the money on the `terms` of one unit, and each unit's gain in the bar."""
    for row in range(len(amounts)):
        revalue_all(units, prices[row], prices[row + 1])
        for at in range(len(terms)):
            amounts[row, at] = units.terms[terms[at]]["unit"]
        for instrument in range(gains.shape[1]):
            gains[row, instrument] = units.terms[units.instruments[instrument]["end_term"] + GAIN_AT]["unit"]
