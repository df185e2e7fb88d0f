"""Turns a limit, its book and some orders into the vectors and the figure that `worst_fills` works on."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from streamrisk.engine.limits.figures import LimitFigures
from streamrisk.engine.limits.rules import BookLimit
from streamrisk.engine.pretrade.fills import Fill
from streamrisk.engine.pretrade.pricer import OrderPricer
from streamrisk.engine.pretrade.worst_fills import (
    AggregateFigure,
    EllipticalFigure,
    FigureOf,
    LimitFigure,
    SearchedFigure,
    TailFigure,
)
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.risk.instruments.tables import GAIN, WORTH
from streamrisk.risk.measures.adaptive import SUB_BAR_WEIGHT
from streamrisk.risk.measures.estimators import AGE_WEIGHTED, ELLIPTICAL, RANKED, figures
from streamrisk.risk.portfolio.book_weights import BookWeights
from streamrisk.risk.portfolio.limit_measures import BELOW_PEAK, MEASURES, VAR, aggregate
from streamrisk.risk.scenarios.scenario_set import ScenarioSet


def kind_of(limit: BookLimit) -> Hashable:
    """Limits of one kind have the same vector for the same positions."""
    return limit.scenario_set or limit.rule.measure, limit.rule.selection


class BookVectors:
    """Valid for one valuation of the pricer, for which `figures` has the limits. Each vector is worked out once."""

    def __init__(self, pricer: OrderPricer, figures: LimitFigures) -> None:
        self.figures, self._pricer, self._valuation = figures, pricer, pricer.valuation
        self._worth = figures.per_unit(WORTH)
        self._quantities: dict[int, FloatArray] = {}
        self._vectors: dict[Hashable, FloatArray] = {}

    def quantities(self, limit: BookLimit, node: int) -> FloatArray:
        """By instrument, what the limit counts of a book."""
        if node not in self._quantities:
            tree, held = self._valuation.tree, np.zeros(len(self._worth))
            held[tree.instruments[tree.span(node)]] = tree.quantities[tree.span(node)]
            self._quantities[node] = held
        return self._quantities[node] * self.figures.mask(limit) if limit.rule.slice else self._quantities[node]

    def vector(self, limit: BookLimit, node: int) -> FloatArray:
        """Of the limit's book, or of its reference."""
        key, spec, name = limit.scenario_set, MEASURES[limit.rule.measure], (node, kind_of(limit))
        if spec.component != GAIN and name in self._vectors:
            return self._vectors[name]
        held = self.quantities(limit, node)
        value = self._quantities[node] @ self._worth
        if spec.component == GAIN:
            loss = self.figures.figure(limit)
            return np.array([-loss, value + loss * (spec.figure == BELOW_PEAK)])
        if key:
            scenario_set, pnl = self._valuation.risk_model.scenario_sets[key], self._pricer.book_pnl(key, name, held)
            more = self._adaptive_terms(key, np.flatnonzero(held), held[held != 0]) if scenario_set.sub_bars else ()
            vector = np.concatenate([pnl - pnl.mean() if _is_centred_tail(scenario_set) else pnl, more, [value]])
        else:
            vector = np.append(held * self.figures.per_unit(spec.component), value)
        return self._vectors.setdefault(name, vector)

    def parts(self, limit: BookLimit, fills: Sequence[Fill], width: int) -> FloatArray:
        parts, key, spec = np.zeros((len(fills), width)), limit.scenario_set, MEASURES[limit.rule.measure]
        if not fills:
            return parts
        mask = self.figures.mask(limit) if limit.rule.slice else None
        for part, fill in zip(parts, fills, strict=True):
            for number, quantity in ((fill.instrument, fill.quantity), (fill.cash_instrument, fill.cash)):
                part[-1] += quantity * self._worth[number]
                if not quantity or (mask is not None and not mask[number]) or spec.component == GAIN:
                    continue
                if key:
                    self._add_pnl(key, number, quantity, part)
                else:
                    part[number] += quantity * self.figures.per_unit(spec.component)[number]
            if spec.component == GAIN and (mask is None or mask[fill.instrument]):
                part += fill.gain, -fill.gain * (spec.figure == BELOW_PEAK)
        if key and _is_centred_tail(self._valuation.risk_model.scenario_sets[key]):
            parts[:, :-1] -= parts[:, :-1].mean(axis=1, keepdims=True)
        return parts

    def _add_pnl(self, key: str, number: int, quantity: float, part: FloatArray) -> None:
        scenario_set = self._valuation.risk_model.scenario_sets[key]
        self._pricer.add_pnl(key, number, quantity, part[: scenario_set.scenarios])
        if scenario_set.sub_bars:
            part[scenario_set.scenarios : -1] += self._adaptive_terms(key, np.array([number]), np.array([quantity]))

    def _adaptive_terms(self, key: str, numbers: IntArray, quantities: FloatArray) -> FloatArray:
        """What follows the scenarios: the open bar's P&L, and in place of the book's weights, what they come from."""
        terms = self._pricer.book_weights(key).additive_terms(numbers, quantities)
        return np.append(quantities @ self._valuation.open_bar.gains[numbers], terms)

    def figure(self, limit: BookLimit) -> LimitFigure:
        """Of one book. For `relative-var` it has yet to be divided by the reference's."""
        rule, known = limit.rule, self._pricer.figures
        name = (limit.scenario_set, limit.confidence_index, rule.measure, rule.unit)
        if name in known:
            return known[name]
        figure = self._new_figure(limit)
        return figure if isinstance(figure, SearchedFigure) else known.setdefault(name, figure)

    def _new_figure(self, limit: BookLimit) -> LimitFigure:
        spec, is_share, key = MEASURES[limit.rule.measure], limit.rule.unit == "share", limit.scenario_set
        if not key:
            return AggregateFigure(partial(_aggregated, spec.figure), is_share=is_share, is_convex=True)
        scenario_set = self._valuation.risk_model.scenario_sets[key]
        estimator = scenario_set.estimators[limit.confidence_index]
        if _is_centred_tail(scenario_set):
            estimator = estimator.copy()
            estimator["centred"] = 0
        index, (worst, work) = np.empty(scenario_set.width, np.int64), np.empty((2, scenario_set.width))
        kind = estimator["kind"]

        def estimate(pnl: FloatArray) -> float:
            return figures(estimator, pnl, index, worst, work)[spec.figure]

        if kind in (RANKED, AGE_WEIGHTED):
            return TailFigure(estimate, is_share=is_share, is_convex=spec.figure != VAR or scenario_set.scenarios == 1)
        if kind == ELLIPTICAL:
            factor = float(estimator["var_factor" if spec.figure == VAR else "es_factor"])
            return EllipticalFigure(estimate, factor, is_share=is_share)
        if scenario_set.sub_bars:
            weighted = partial(_with_weights, estimate, self._pricer.book_weights(key), scenario_set.width)
            return SearchedFigure(weighted, is_share=is_share, is_convex=False)
        return SearchedFigure(estimate, is_share=is_share, is_convex=False)


def _is_centred_tail(scenario_set: ScenarioSet) -> bool:
    """A loss from the mean is no `TailFigure` as it stands, so its vectors are centred and its estimator is not."""
    estimators = scenario_set.estimators
    return bool(estimators["centred"][0]) and estimators["kind"][0] in (RANKED, AGE_WEIGHTED)


def _with_weights(estimate: FigureOf, weights: BookWeights, width: int, vector: FloatArray) -> float:
    own = width + SUB_BAR_WEIGHT
    return estimate(np.append(vector[:own], weights.of_terms(vector[own:])))


def _aggregated(figure: int, amounts: FloatArray) -> float:
    return float(aggregate(figure, amounts, np.array([0, len(amounts)]))[0])
