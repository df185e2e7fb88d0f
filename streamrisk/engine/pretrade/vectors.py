"""Turns a limit, a book and some orders into the vectors and the figure that `worst_fills` works on."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from streamrisk.engine.limits.rules import BookLimit
from streamrisk.engine.pretrade.pricer import OrderPricer
from streamrisk.engine.pretrade.worst_fills import (
    AggregateFigure,
    EllipticalFigure,
    Estimate,
    LimitFigure,
    SearchedFigure,
    TailFigure,
)
from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments.tables import GAIN
from streamrisk.risk.measures.adaptive import SUB_BAR_WEIGHT
from streamrisk.risk.measures.estimators import AGE_WEIGHTED, ELLIPTICAL, RANKED, figures
from streamrisk.risk.portfolio.book_weights import BookWeights
from streamrisk.risk.portfolio.limit_measures import MEASURES, VAR, aggregate


class Fill(NamedTuple):
    """What a filled order changes: quantities by instrument, with any cash, and the gain of its price on the market's."""

    quantities: Mapping[int, float]
    gain: float


class BookVectors:
    """Valid for one valuation of the pricer. Each book's vector and figure is worked out once."""

    def __init__(self, pricer: OrderPricer, trade_adjustments: Callable[[], FloatArray]) -> None:
        self._pricer, self._valuation, self._trade_adjustments = pricer, pricer.valuation, cache(trade_adjustments)
        self._worth = np.nan_to_num(self._valuation.worth)
        self._quantities: dict[int, FloatArray] = {}
        self._vectors: dict[Hashable, FloatArray] = {}
        self._books: dict[tuple[str, str], tuple[LimitFigure, FloatArray, float]] = {}

    def quantities(self, node: int) -> FloatArray:
        """By instrument. A book that does not exist yet holds nothing."""
        if node not in self._quantities:
            tree, held = self._valuation.tree, np.zeros(len(self._worth))
            if node < len(tree):
                held[tree.instruments[tree.span(node)]] = tree.quantities[tree.span(node)]
            self._quantities[node] = held
        return self._quantities[node]

    def book(self, limit: BookLimit) -> tuple[LimitFigure, FloatArray, float]:
        """The limit's figure, its book's vector, and the figure of that."""
        if (found := self._books.get((limit.id, limit.book))) is None:
            if (name := (limit.book, self.kind_of(limit))) not in self._vectors:
                self._vectors[name] = self._book_vector(limit)
            figure, vector = self._figure(limit), self._vectors[name]
            found = (figure, vector, figure.of(vector))
            if limit.node < len(self._valuation.tree):
                self._books[limit.id, limit.book] = found
        return found

    @staticmethod
    def kind_of(limit: BookLimit) -> Hashable:
        """Limits of one kind have the same vector for the same positions."""
        return limit.scenario_set or MEASURES[limit.rule.measure].component

    def _book_vector(self, limit: BookLimit) -> FloatArray:
        held, key, tree = self.quantities(limit.node), limit.scenario_set, self._valuation.tree
        component = MEASURES[limit.rule.measure].component
        if key:
            columns = self._completed(key, self._pricer.book_pnl(key, limit.book, held), np.flatnonzero(held), held)
        elif component == GAIN:
            adjustment = self._trade_adjustments()[limit.node] if limit.node < len(tree) else 0.0
            columns = np.array([held @ np.nan_to_num(self._valuation.gain) + adjustment])
        else:
            columns = held * np.nan_to_num(self._valuation.per_unit(component))
        return np.append(columns, held @ self._worth)

    def parts(self, limit: BookLimit, fills: Sequence[Fill], width: int) -> FloatArray:
        parts, key = np.zeros((len(fills), width)), limit.scenario_set
        component = MEASURES[limit.rule.measure].component
        for part, (quantities, gain) in zip(parts, fills, strict=True):
            for number, quantity in quantities.items():
                part[-1] += quantity * self._worth[number]
                if key:
                    part[:-1] += quantity * self._completed(key, self._pricer.unit_pnl(key, number), number, None)
                elif component != GAIN:
                    part[number] += quantity * self._valuation.per_unit(component)[number]
            if component == GAIN:
                part[0] = gain
        return parts

    def _completed(self, key: str, pnl: FloatArray, numbers: IntArray | int, held: FloatArray | None) -> FloatArray:
        """Adds to the scenario P&L of `held`, or of one unit, all else that its figure needs and that adds up."""
        scenario_set = self._valuation.risk_model.scenario_sets[key]
        if scenario_set.sub_bars:
            numbers = np.atleast_1d(numbers)
            quantities = np.ones(1) if held is None else held[numbers]
            legs = self._pricer.book_weights(key).additive_terms(numbers, quantities)
            return np.concatenate([pnl, quantities @ self._valuation.open_bar.gains[numbers], legs])
        return pnl - pnl.mean() if _is_centred_tail(scenario_set.estimators) else pnl

    def _figure(self, limit: BookLimit) -> LimitFigure:
        spec, is_share = MEASURES[limit.rule.measure], limit.rule.unit == "share"
        if not limit.scenario_set:
            return AggregateFigure(partial(_aggregated, spec.figure), is_share=is_share, is_convex=True)
        scenario_set = self._valuation.risk_model.scenario_sets[limit.scenario_set]
        estimator = scenario_set.estimators[limit.confidence_index :][:1]
        if _is_centred_tail(estimator):
            estimator = estimator.copy()
            estimator["centred"] = 0
        estimate, kind = _estimate(estimator, spec.figure, scenario_set.width), estimator["kind"][0]
        if kind in (RANKED, AGE_WEIGHTED):
            return TailFigure(estimate, is_share=is_share, is_convex=spec.figure != VAR or scenario_set.scenarios == 1)
        if kind == ELLIPTICAL:
            factor = float(estimator["var_factor" if spec.figure == VAR else "es_factor"][0])
            return EllipticalFigure(estimate, factor, is_share=is_share)
        if scenario_set.sub_bars:
            estimate = partial(
                _with_weights, estimate, self._pricer.book_weights(limit.scenario_set), scenario_set.width
            )
        return SearchedFigure(estimate, is_share=is_share, is_convex=False)


def _is_centred_tail(estimators: RecordArray) -> bool:
    """A loss from the mean falls when a scenario's P&L does, so such vectors are centred, and their estimator is not."""
    return bool(estimators["centred"][0]) and estimators["kind"][0] in (RANKED, AGE_WEIGHTED)


def _estimate(estimator: RecordArray, which: int, width: int) -> Estimate:
    row, index, worst, work = estimator[0], np.empty(width, np.int64), np.empty(width), np.empty(width)
    return lambda pnl: figures(row, pnl, index, worst, work)[which]


def _with_weights(estimate: Estimate, weights: BookWeights, width: int, vector: FloatArray) -> float:
    own = width + SUB_BAR_WEIGHT
    return estimate(np.append(vector[:own], weights.of_terms(vector[own:])))


def _aggregated(figure: int, amounts: FloatArray) -> float:
    return float(aggregate(figure, amounts, np.array([0, len(amounts)]))[0])
