"""What the kernel is given for each adaptive tracker: the open bar's earlier P&L, the weights, and the bounds."""

import numpy as np

from streamrisk.engine.incremental.tables import WITH_OPEN_BAR
from streamrisk.engine.incremental.trackers import TrackerSet
from streamrisk.model.arrays import IntArray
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
    """The valuation's risk model must have the adaptive method."""

    def __init__(self, trackers: TrackerSet, valuation: Valuation) -> None:
        self._set, self._risk_model = trackers, valuation.risk_model
        self.trackers = np.zeros(0, np.int64)  # the adaptive ones
        self._excluded = valuation.coverage(ADAPTIVE_KEY).excluded
        self._gains, self.weights = valuation.open_bar, valuation.book_weights
        self._fixings = self._gains.gains.shape[1] - 2
        self._books: tuple[BookTree, Amounts] | None = None

    @staticmethod
    def among(trackers: TrackerSet) -> IntArray:
        return np.flatnonzero((trackers.tables.trackers["mode"] == WITH_OPEN_BAR) & (trackers.nodes >= 0))

    def follow_trackers(self, grown: IntArray) -> None:
        """For trackers that have come or gone. Those that are new or have `grown` must be evaluated exactly next."""
        before, self.trackers, self._books = self.trackers, self.among(self._set), None
        grown = self.trackers[np.isin(self.trackers, grown) | ~np.isin(self.trackers, before)]
        set_keys = np.array([self._set.keys[number].scenario_set for number in grown.tolist()], object)
        for key in set(set_keys):
            self._set_spreads(key, grown[set_keys == key])
            single = self._risk_model.scenario_sets[key].in_single_precision
            self._set.tables.trackers["single_matrix"][grown[set_keys == key]] = single.ctypes.data

    def _set_spreads(self, key: str, trackers: IntArray) -> None:
        """For any c > 0, |Σ d r| ≤ √(Σ d² / c) × √(Σ c r²). That is tightest where c is the size of each entry."""
        tables, count = self._set.tables, len(self._set.keys)
        squares, variances = self._risk_model.scenario_sets[key].squares
        deviations = np.sqrt(variances.sum(axis=1))
        chosen = self._set.entries_of(trackers)
        chosen = chosen[tables.entries["kind"][chosen] < REPRICE]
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
        if not self._books or tree is not self._books[0]:
            self._books = tree, self._set.positions_of(self.trackers, tree)
        self._write_gains(self.trackers, self._books[1])

    def follow_positions(self, trackers: IntArray, tree: BookTree) -> IntArray:
        """For new quantities in these trackers. Returns the adaptive ones among them."""
        trackers = np.intersect1d(trackers, self.trackers)
        if len(trackers):
            books = self._set.positions_of(trackers, tree)
            self._write_gains(trackers, books)
            self._set.tables.vectors[self._ends(trackers) + np.arange(SUB_BAR_WEIGHT, 0)] = self.weights.of(books)
        return trackers

    def _ends(self, trackers: IntArray) -> IntArray:
        table = self._set.tables.trackers
        return np.asarray(table["vector"][trackers] + table["width"][trackers])[:, None]

    def _write_gains(self, trackers: IntArray, books: Amounts) -> None:
        """The kernel has the latest P&L itself."""
        totals = books.totals(np.column_stack([self._gains.gains[:, :-1], self._gains.unmoved]))
        self._set.tables.vectors[self._ends(trackers) + np.arange(-TRAILING - self._fixings, LATEST)] = totals[:, :-1]
        self._set.tables.trackers["unmoved"][trackers] = totals[:, -1]
