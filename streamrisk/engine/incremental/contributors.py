"""The positions that add most to the figure of a limit which the kernel has just evaluated."""

import numpy as np

from streamrisk.engine.incremental.tables import TAIL_ONLY, KernelTables
from streamrisk.engine.limits.rules import BookLimit
from streamrisk.model.arrays import FloatArray
from streamrisk.model.records import Contributor
from streamrisk.risk.portfolio.contributions import largest, marginal_figures
from streamrisk.risk.portfolio.limit_measures import ES, MEASURES, parts_of, unit_amounts
from streamrisk.risk.portfolio.valuation import Valuation


def contributors_to(
    limit: BookLimit, valuation: Valuation, node: int, tables: KernelTables, tracker: int
) -> tuple[Contributor, ...]:
    """`node` has the positions that the limit counts."""
    tree, spec = valuation.tree, MEASURES[limit.rule.measure]
    instruments, quantities = tree.instruments[tree.span(node)], tree.quantities[tree.span(node)]
    if limit.scenario_set:
        pnl = _pnl(tables, tracker)
        slopes = marginal_figures(valuation, limit.scenario_set, node, limit.confidence_index, instruments, pnl)
        parts = quantities * slopes[:, ES]
    else:
        parts = parts_of(spec.figure, quantities * unit_amounts(valuation, spec.component)[instruments])
    return largest(valuation, instruments, parts)


def _pnl(tables: KernelTables, number: int) -> FloatArray:
    """A tracker's P&L: exact in the scenarios that its figure reads, and infinite in the others."""
    tracker = tables.trackers[number]
    if tracker["mode"] != TAIL_ONLY:
        return tables.vectors[tracker["vector"] : tracker["vector"] + tracker["width"]]
    tail = slice(tracker["tail"], tracker["tail"] + tracker["candidates"])
    pnl = np.full(tracker["scenarios"], np.inf)
    pnl[tables.tail_index[tail]] = tables.tail_pnl[tail]
    return pnl
