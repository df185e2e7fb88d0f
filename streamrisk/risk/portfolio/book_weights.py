"""How far the adaptive method relies on a book's prices between closes.

Prices between closes are not simultaneous. That hardly shows in a book whose legs add up, but it can be far larger than
the true moves of a tight hedge. The weights follow from a book's deltas at the opening prices, so no tick changes them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.risk.instruments.tables import BY_DELTA
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.scenarios.scenario_set import RiskModel

# Each weight rises from 0 to 1 between two values of the book's variance over the sum of its legs' variances. For two
# equal and opposite legs, that ratio is 1 less their correlation.
_RATIOS = np.array([[0.2, 0.5], [0.5, 0.9]])
# The weight of closed sub-bars falls from 1 to 0 as idle prices distort from the first to the second of these shares of
# the book's variance.
_DISTORTIONS = (0.15, 0.3)
# A weight is rounded to this, so that it does not depend on the order in which a matrix product adds.
_RESOLUTION = 2.0**-36
_STEP = 1e-6


class Amounts(NamedTuple):
    """Quantities of instruments in each of so many `books`, or in changes to one. An instrument may come twice."""

    books: int
    owners: IntArray
    instruments: IntArray
    quantities: FloatArray
    cash: FloatArray | None = None  # what each comes with in its own currency, valued at the opening rate

    @classmethod
    def each(cls, instruments: IntArray, quantities: FloatArray) -> "Amounts":
        return cls(len(instruments), np.arange(len(instruments)), instruments, quantities)

    @classmethod
    def of(cls, tree: BookTree, nodes: Iterable[int]) -> "Amounts":
        spans = [np.arange(tree.starts[node], tree.starts[node + 1]) for node in nodes]
        places = np.concatenate([tree.starts[:0], *spans])
        owners = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
        return cls(len(spans), owners, tree.instruments[places], tree.quantities[places])

    def totals(self, per_unit: FloatArray) -> FloatArray:
        """Books × columns, from instruments × columns, added in a fixed order. `owners` must not fall."""
        from scipy.sparse import csr_array

        starts = np.searchsorted(self.owners, np.arange(self.books + 1))
        return np.asarray(
            csr_array((self.quantities, self.instruments, starts), (self.books, len(per_unit))) @ per_unit
        )


class _Legs(NamedTuple):
    """The money that the shocks of the scenario matrix's rows apply to. A book's row may come twice."""

    books: int
    owners: IntArray
    rows: IntArray
    money: FloatArray


class BookWeights:
    """Each result is books × (the weight of closed sub-bars, the weight of the latest ticks)."""

    def __init__(self, risk_model: RiskModel, key: str, market: Market, excluded: BoolArray) -> None:
        layout, scenario_set = risk_model.layout, risk_model.scenario_sets[key]
        assert scenario_set.sub_bars is not None
        pricing = layout.pricing_tables(market.at_close(market.opens))
        deltas = pricing.components[(pricing.components["uses"] & BY_DELTA != 0)]
        self._money = np.nan_to_num(deltas["per_unit"]) * ~excluded[deltas["instrument"]]
        self._starts = np.searchsorted(deltas["instrument"], np.arange(len(excluded) + 1))
        self._rows, self._fx_rows = deltas["row"].astype(np.int64), pricing.instruments["fx_row"]
        self._shocks = scenario_set.matrix[:, : scenario_set.observations]
        squares = np.einsum("ij,ij->i", self._shocks, self._shocks)
        shares = (layout.by_row(each) for each in (scenario_set.sub_bars.coverage, scenario_set.sub_bars.activity))
        self._squares = np.column_stack([squares, *(squares * each for each in shares)])

    def of(self, books: Amounts) -> FloatArray:
        legs = self._dense(self._legs(books))
        sums = np.square(legs @ self._shocks).sum(axis=1), *(legs**2 @ self._squares).T
        return np.asarray(np.round(_weights(*sums) / _RESOLUTION) * _RESOLUTION)

    def additive_terms(self, instruments: IntArray, quantities: FloatArray) -> FloatArray:
        """What `of_terms` needs of some positions. Unlike the weights, it adds up over the parts of a book."""
        legs = self._dense(self._legs(Amounts(1, 0 * instruments, instruments, quantities)))[0]
        rows = np.flatnonzero(legs)
        return np.append(legs, legs @ self._shocks if 4 * len(rows) > len(legs) else legs[rows] @ self._shocks[rows])

    def of_terms(self, terms: FloatArray) -> FloatArray:
        legs, pnl = terms[: len(self._shocks)], terms[len(self._shocks) :]
        return np.asarray(_weights(np.array([pnl @ pnl]), *(legs[None] ** 2 @ self._squares).T)[0])

    def after(self, book: Amounts, changes: Amounts) -> FloatArray:
        """The weights of one book after each of the changes."""
        from scipy.sparse import csr_array

        legs = self._legs(changes)
        level, slope = self._sums(book, legs)
        added = csr_array((legs.money, (legs.owners, legs.rows)), (legs.books, len(self._shocks)))
        added_pnl = np.asarray(added @ self._shocks)
        curve = np.vstack([np.einsum("ij,ij->i", added_pnl, added_pnl), (added.multiply(added) @ self._squares).T])
        sums = level + slope + curve
        # What is left of a book that is closed out is rounding error.
        return _weights(*np.where(sums > 1e-12 * (level + curve), sums, 0.0))

    def slopes(self, book: Amounts, changes: Amounts) -> FloatArray:
        """The derivative of one book's weights along each of the changes."""
        level, slope = self._sums(book, self._legs(changes))
        if not level[1, 0]:
            return np.zeros((changes.books, 2))
        steps = _STEP * level[1, 0] * np.eye(len(level))
        return np.asarray(slope.T @ (_weights(*(level + steps)) - _weights(*(level - steps))) / (2 * steps[0, 0]))

    def _sums(self, book: Amounts, changes: _Legs) -> tuple[FloatArray, FloatArray]:
        """The book's four arguments of `_weights`, and their derivatives along each change."""
        legs = self._dense(self._legs(book))[0]
        rows = np.union1d(np.flatnonzero(legs), changes.rows)
        shocks, halves = self._shocks[rows], np.zeros((len(legs), 4))
        halves[rows, 0], halves[:, 1:] = shocks @ (legs[rows] @ shocks), legs[:, None] * self._squares
        slopes = [np.bincount(changes.owners, changes.money * each[changes.rows], changes.books) for each in halves.T]
        return (legs @ halves)[:, None], 2 * np.array(slopes, np.float64)

    def _legs(self, amounts: Amounts) -> _Legs:
        counts = np.diff(self._starts)[amounts.instruments]
        shifts = self._starts[amounts.instruments] - (np.cumsum(counts) - counts)
        places = np.arange(counts.sum()) + np.repeat(shifts, counts)
        owners, rows = np.repeat(amounts.owners, counts), self._rows[places]
        money = np.repeat(amounts.quantities, counts) * self._money[places]
        if amounts.cash is not None:
            paid = self._fx_rows[amounts.instruments] >= 0
            owners, money = np.append(owners, amounts.owners[paid]), np.append(money, amounts.cash[paid])
            rows = np.append(rows, self._fx_rows[amounts.instruments[paid]])
        return _Legs(amounts.books, owners, rows, money)

    def _dense(self, legs: _Legs) -> FloatArray:
        rows = len(self._shocks)
        cells = np.bincount(legs.owners * rows + legs.rows, legs.money, legs.books * rows)
        return cells.astype(np.float64).reshape(legs.books, rows)


def _weights(variance: FloatArray, legs: FloatArray, covered: FloatArray, active: FloatArray) -> FloatArray:
    """The last three are the sum of the legs' variances: plain, and times each leg's coverage and activity."""
    has_legs = legs > 0
    ratio, coverage, activity = (each / np.where(has_legs, legs, 1.0) for each in (variance, covered, active))
    weights = np.clip((np.where(has_legs, ratio, 1.0)[:, None] - _RATIOS[:, 0]) / np.diff(_RATIOS).T, 0.0, 1.0)
    # Sub-bars miss the covariance between the legs that have them and those that do not, so this falls fast.
    weights[:, 0] *= coverage**2
    # Of the covariance of two legs that each tick in a share a of the sub-bars, those keep a / (2 − a).
    distortion = np.abs(1 - 1 / np.maximum(ratio, _RATIOS[0, 0])) * (1 - activity / (2 - activity))
    weights[:, 0] *= np.interp(distortion, _DISTORTIONS, (1, 0))
    return np.asarray(weights)
