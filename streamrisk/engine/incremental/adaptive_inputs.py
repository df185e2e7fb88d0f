"""What the kernel is given for each adaptive tracker: the open bar's earlier P&L, the weights, and the bounds."""

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.incremental.tables import WITH_OPEN_BAR, KernelTables
from streamrisk.model.arrays import BoolArray, IntArray
from streamrisk.risk.instruments.tables import REPRICE
from streamrisk.risk.market.window import Market
from streamrisk.risk.measures.adaptive import LATEST, SUB_BAR_WEIGHT, TRAILING
from streamrisk.risk.measures.adaptive_bounds import largest_moves
from streamrisk.risk.portfolio.book_weights import Amounts, BookWeights
from streamrisk.risk.portfolio.open_bar import open_bar_gains
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.portfolio.valuation import ADAPTIVE_KEY, Valuation

# An entry counts as at least this share of its tracker's mean, since a trade may enlarge it.
_LEAST_SHARE = 0.05
# The weight of less risk than this, such as that of a worthless option, could overflow.
_NEGLIGIBLE = 1e-50


class AdaptiveInputs:
    """`nodes` and `set_keys` are by tracker. `trackers` are the adaptive ones, of which there must be at least one."""

    def __init__(
        self, tables: KernelTables, nodes: IntArray, set_keys: NDArray[np.object_], valuation: Valuation
    ) -> None:
        self._tables, self._nodes, self._risk_model = tables, nodes, valuation.risk_model
        self.trackers = np.flatnonzero(tables.trackers["mode"] == WITH_OPEN_BAR)
        self._excluded = valuation.coverage(ADAPTIVE_KEY).excluded
        self._gains, self.weights = valuation.open_bar, valuation.book_weights
        self._fixings = self._gains.gains.shape[1] - 2
        self._books = valuation.tree, Amounts.of(valuation.tree, nodes[self.trackers].tolist())
        self._write_gains(self.trackers, self._books[1])
        for key in set(set_keys[self.trackers]):
            self._set_spreads(key, set_keys == key)
            single = self._risk_model.scenario_sets[key].in_single_precision
            tables.trackers["single_matrix"][set_keys == key] = single.ctypes.data

    def _set_spreads(self, key: str, is_own: BoolArray) -> None:
        """For any c > 0, |Σ d r| ≤ √(Σ d² / c) × √(Σ c r²). That is tightest where c is the size of each entry."""
        tables, count, trackers = self._tables, len(self._tables.trackers), np.flatnonzero(is_own)
        squares, variances = self._risk_model.scenario_sets[key].squares
        deviations = np.sqrt(variances.sum(axis=1))
        chosen = np.flatnonzero(is_own[tables.entries["tracker"]] & (tables.entries["kind"] < REPRICE))
        chosen = chosen[deviations[tables.entries["row"][chosen]] > 0]
        owners, rows = tables.entries["tracker"][chosen].astype(np.int64), tables.entries["row"][chosen]
        risks = np.abs(tables.entries["now"][chosen]) * deviations[rows]
        means = np.bincount(owners, risks, count)[owners] / np.bincount(owners, minlength=count)[owners]
        sizes = np.maximum(risks, _LEAST_SHARE * np.where(means > _NEGLIGIBLE, means, 1.0)) / deviations[rows]
        tables.spreads[chosen] = 1 / sizes
        cells = np.searchsorted(trackers, owners) * len(squares) + rows
        by_row = np.bincount(cells, sizes, len(trackers) * len(squares)).reshape(len(trackers), len(squares))
        moves = largest_moves(by_row @ squares, by_row @ variances)
        for name, column in zip(("bar_move", "earlier_move", "present_move"), moves.T, strict=True):
            tables.trackers[name][trackers] = column

    def follow_market(self, market: Market, tree: BookTree, *, has_new_opens: bool = False) -> None:
        """For new samples, a new time or new implied levels."""
        self._gains = open_bar_gains(self._risk_model.layout, market, self._fixings, self._excluded)
        if has_new_opens:
            self.weights = BookWeights(self._risk_model, ADAPTIVE_KEY, market, self._excluded)
        if tree is not self._books[0]:
            self._books = tree, Amounts.of(tree, self._nodes[self.trackers].tolist())
        self._write_gains(self.trackers, self._books[1])

    def follow_positions(self, trackers: IntArray, tree: BookTree) -> IntArray:
        """For new quantities in these trackers. Returns the adaptive ones among them."""
        trackers = np.intersect1d(trackers, self.trackers)
        if len(trackers):
            books = Amounts.of(tree, self._nodes[trackers].tolist())
            self._write_gains(trackers, books)
            self._tables.vectors[self._ends(trackers) + np.arange(SUB_BAR_WEIGHT, 0)] = self.weights.of(books)
        return trackers

    def _ends(self, trackers: IntArray) -> IntArray:
        table = self._tables.trackers
        return np.asarray(table["vector"][trackers] + table["width"][trackers])[:, None]

    def _write_gains(self, trackers: IntArray, books: Amounts) -> None:
        """The kernel has the latest P&L itself."""
        totals = books.totals(np.column_stack([self._gains.gains[:, :-1], self._gains.unmoved]))
        self._tables.vectors[self._ends(trackers) + np.arange(-TRAILING - self._fixings, LATEST)] = totals[:, :-1]
        self._tables.trackers["unmoved"][trackers] = totals[:, -1]
