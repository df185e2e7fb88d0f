"""A fast backtest for linear books, and for the methods whose scenarios are the window's own bars.

Every window is then a slice of one table of shocks, and over a run of closes most bars provably stay out of the tail.
Pricing and estimation use the same kernels as the live monitor.
"""

from collections.abc import Callable
from datetime import date, timedelta

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamrisk.engine.context import EngineContext
from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments.kind import MARGINED
from streamrisk.risk.instruments.tables import GAIN_AT, IN_FULL, PricingTables, open_all, revalue_all
from streamrisk.risk.jit import entry_kernel
from streamrisk.risk.market.window import Market
from streamrisk.risk.measures.estimators import estimate_rows, reads_tail_only
from streamrisk.risk.portfolio.tree import BookTree, Holdings, symbols_of
from streamrisk.risk.scenarios.methods import METHODS, estimators_of
from streamrisk.risk.scenarios.request import matrix_of
from streamrisk.risk.scenarios.shocks import factor_shocks

# Over a longer run of closes, exposures change so much that few bars can be ruled out of the tail.
_CLOSES_PER_RUN = 200


def is_linear(context: EngineContext, holdings: Holdings) -> bool:
    """Whether the fast backtest applies.

    Every method must use the window's own bars, no instrument may be repriced, expire or pay foreign cash, and no
    factor may lack a price or change its kind of shock during the history.
    """
    reference, history, symbols = context.reference, context.history, symbols_of(holdings)
    last_day = context.calendar.date_of(int(history.closes[-1]))
    changes = any(
        kind.is_repriced
        or (kind.expires and (row.expiry or date.max) <= last_day + timedelta(days=7))
        or (context.settings.cash_ledger and kind.pricer == MARGINED and reference.route(row.symbol))
        for row, kind in ((reference[symbol], reference.kind(symbol)) for symbol in symbols)
    )
    if changes or not all(METHODS[method].uses_window_bars for method in context.risk.methods):
        return False
    lowest = history.prices.min(axis=0)
    return all(
        lowest[history.columns[factor]] > (-np.inf if reference.shock(factor) == "absolute" else 0)
        for factor in reference.needs(symbols)
    )


def backtest_linear(
    context: EngineContext, holdings: Holdings, market: Market, report: Callable[[float], None]
) -> tuple[FloatArray, FloatArray]:
    """Returns forecasts as outcomes × nodes × methods × confidence levels × (VaR, ES), and P&L as outcomes × nodes."""
    risk, history = context.risk, context.history
    layout = context.layout(symbols_of(holdings), market)
    tree, pricing = BookTree.of(holdings, layout.index), layout.pricing_tables(market)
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
        for method_index, method in enumerate(risk.methods):
            figures[:, node, method_index] = _figures(
                estimators_of(method, risk.window, risk), money, shocks, risk.window
            )
        report((node + 1) / len(tree))
    return figures, pnl


def _figures(estimators: RecordArray, money: FloatArray, shocks: FloatArray, window: int) -> FloatArray:
    """Returns closes × confidence levels × (VaR, ES).

    `money` is closes × components, and `shocks` is components × bars. The window of close i starts at bar i.
    """
    need = int(estimators["need"].max())
    tail_only = reads_tail_only(estimators)
    step = min(_CLOSES_PER_RUN, (window - need) // 2 + 1) if tail_only else _CLOSES_PER_RUN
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
    centre, move_bound = (least + most) / 2 @ shocks, (most - least) / 2 @ np.abs(shocks)
    # These bars are in every window of the run, so no window's tail lies above the upper bound of their tail.
    shared = (centre + move_bound)[len(money) - 1 : len(centre) - len(money) + 1]
    return np.flatnonzero(centre - move_bound <= np.partition(shared, need - 1)[need - 1])


@entry_kernel
def _fill_scenarios(money: FloatArray, shocks: FloatArray, bars: IntArray, window: int, out: FloatArray) -> None:
    """Writes each close's P&L in those of the `bars` that lie in its window, and pads the row with infinity.

    This avoids a matrix product, whose order of addition depends on its shape. The shape depends on later prices, which
    could then change the last digit of an earlier forecast.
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
        for component in range(len(shocks)):
            amount, moves = money[close, component], shocks[component, first:end]
            for at in range(len(pnl)):
                pnl[at] += amount * moves[at]


@entry_kernel
def _revalue_at_closes(
    pricing: PricingTables, prices: FloatArray, components: IntArray, amounts: FloatArray, gains: FloatArray
) -> None:
    """For each row of `prices` after the first, writes the per-unit `components` and each instrument's gain."""
    for row in range(len(amounts)):
        open_all(pricing, prices[row], prices[row])
        revalue_all(pricing, prices[row + 1])
        for at in range(len(components)):
            amounts[row, at] = pricing.components[components[at]]["per_unit"]
        for instrument in range(gains.shape[1]):
            gains[row, instrument] = pricing.components[pricing.instruments[instrument]["end_component"] + GAIN_AT][
                "per_unit"
            ]
