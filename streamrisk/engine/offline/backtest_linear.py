"""The walk through a history for linear books and the methods whose scenarios are the window's own bars.

Every window is then a slice of one table of shocks, and over a run of closes most bars provably stay out of the tail.
Pricing and the measures are the kernels of the live monitor.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamrisk.engine.context import EngineContext
from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments.tables import GAIN_AT, IN_FULL, PricingTables, revalue_all
from streamrisk.risk.jit import entry_kernel
from streamrisk.risk.market.window import Market
from streamrisk.risk.measures.estimators import estimate_rows, reads_tail_only
from streamrisk.risk.portfolio.tree import BookTree, Holdings, symbols_of
from streamrisk.risk.scenarios.methods import METHODS, estimators_of
from streamrisk.risk.scenarios.request import matrix_of
from streamrisk.risk.scenarios.shocks import factor_shocks

# Closes that are taken together. Over more, exposures drift so far that few bars can be ruled out.
_RUN = 200


def is_linear(context: EngineContext, holdings: Holdings) -> bool:
    """Whether nothing ages, lacks a price, or changes its kind of shock in the course of the history."""
    reference, history, symbols = context.reference, context.history, symbols_of(holdings)
    repriced = any(reference.kind(symbol).is_repriced for symbol in symbols)
    if repriced or not all(METHODS[method].uses_window_bars for method in context.risk.methods):
        return False
    lowest = history.prices.min(axis=0)
    return all(
        lowest[history.columns[factor]] > (-np.inf if reference.shock(factor) == "absolute" else 0)
        for factor in reference.needs(symbols)
    )


def backtest_linear(
    context: EngineContext, holdings: Holdings, market: Market, report: Callable[[float], None]
) -> tuple[FloatArray, FloatArray]:
    """Outcomes × nodes × methods × levels × (VaR, ES), and the P&L as outcomes × nodes."""
    risk, history = context.risk, context.history
    layout = context.layout(symbols_of(holdings), market)
    tree, pricing = BookTree.of(holdings, layout.index), layout.pricing_tables(market.opens, market.prices)
    matrix = matrix_of(layout, factor_shocks(history.full.window, history.columns, layout).shocks)

    components = np.flatnonzero(pricing.components["uses"] & IN_FULL)
    prices = history.prices[risk.window - 1 :]
    amounts, gains = np.empty((len(prices) - 1, len(components))), np.empty((len(prices) - 1, len(layout.symbols)))
    _revalue_at_closes(pricing, prices, components, amounts, gains)

    count = len(history) - risk.window - risk.horizon
    figures, pnl = (
        np.empty((count, len(tree), len(risk.methods), len(risk.confidence), 2)),
        np.empty((count, len(tree))),
    )
    for node in range(len(tree)):
        quantities = np.zeros(len(layout.symbols))
        quantities[tree.instruments[tree.span(node)]] = tree.quantities[tree.span(node)]
        pnl[:, node] = sliding_window_view(np.einsum("ij,j->i", gains[1:], quantities), risk.horizon).sum(axis=1)
        sizes = quantities[pricing.components["instrument"][components]]
        held = np.flatnonzero(sizes)
        money, shocks = (
            amounts[:count].take(held, axis=1) * sizes[held],
            matrix[pricing.components["row"][components[held]]],
        )
        for kind, method in enumerate(risk.methods):
            figures[:, node, kind] = _figures(estimators_of(method, risk.window, risk), money, shocks, risk.window)
        report((node + 1) / len(tree))
    return figures, pnl


def _figures(estimators: RecordArray, money: FloatArray, shocks: FloatArray, window: int) -> FloatArray:
    """Closes × levels × (VaR, ES), from closes × terms and terms × bars. The window of close i starts at bar i."""
    need = int(estimators["need"].max())
    tail_only = reads_tail_only(estimators)
    step = min(_RUN, (window - need) // 2 + 1) if tail_only else _RUN
    runs = []
    for start in range(0, len(money), step):
        run = money[start : start + step]
        moves = shocks[:, start : start + len(run) + window - 1]
        bars = _tail_candidates(run, moves, need) if tail_only else np.arange(moves.shape[1])
        scenarios = np.empty((len(run), min(window, len(bars))))
        _fill_scenarios(run, moves.take(bars, axis=1), bars, window, scenarios)
        runs.append(estimate_rows(estimators, scenarios))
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
    pricing: PricingTables, prices: FloatArray, components: IntArray, amounts: FloatArray, gains: FloatArray
) -> None:
    """For each row of `prices` but the first: the amounts of one unit's `components`, and its gain in the bar."""
    for row in range(len(amounts)):
        revalue_all(pricing, prices[row], prices[row + 1])
        for at in range(len(components)):
            amounts[row, at] = pricing.components[components[at]]["per_unit"]
        for instrument in range(gains.shape[1]):
            gains[row, instrument] = pricing.components[pricing.instruments[instrument]["end_component"] + GAIN_AT][
                "per_unit"
            ]
