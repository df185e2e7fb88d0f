"""A valuation's figures, as the rows that users see."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.methods import RiskSettings
from streamrisk.model.results import BookRow, RiskRow, StressRow, number_or_none
from streamrisk.risk.instruments.tables import GREEKS
from streamrisk.risk.measures.estimators import estimate_rows
from streamrisk.risk.portfolio.book_weights import Amounts
from streamrisk.risk.portfolio.intervals import intervals
from streamrisk.risk.portfolio.limit_measures import ES, MEASURES, by_node
from streamrisk.risk.portfolio.sensitivities import beta_exposures, greeks
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.scenario_set import stress_key


def share_of(figure: float, value: float) -> float | None:
    return number_or_none(figure / value) if value > 0 else None


class ResultBuilder:
    """`trade_adjustments` has one amount per node. `stale` lists the symbols whose prices are stale."""

    def __init__(
        self, valuation: Valuation, risk: RiskSettings, trade_adjustments: FloatArray, stale: Sequence[str]
    ) -> None:
        self.valuation, self._risk, self._tree = valuation, risk, valuation.tree
        self.values = valuation.total(valuation.worth)
        self.aggregates = {
            measure: by_node(valuation, measure, trade_adjustments)
            for measure, spec in MEASURES.items()
            if spec.figure > ES and spec.component not in GREEKS and measure in BookRow.__struct_fields__
        }
        is_stale = np.array([factor in stale for factor in valuation.layout.factors] if stale else [], bool)
        self.stale_nodes = valuation.tree.holding(valuation.layout.touched_by(is_stale)) if stale else {}
        self._risk_rows: tuple[RiskRow, ...] | None = None

    def _gross_share(self, instruments: BoolArray) -> FloatArray:
        gross, part = self.aggregates["gross"], np.abs(self._tree.amounts(self.valuation.exposure * instruments))
        return np.asarray(self._tree.total(part) / np.where(gross == 0, 1, gross))

    def _parts(self, method: str) -> FloatArray:
        """Nodes × confidence levels: the summed VaRs of a parent's children and own positions. NaN for a leaf."""
        valuation, parents = self.valuation, self._tree.parents
        var, children = valuation.figures(method)[:, :, 0], parents >= 0
        sums = np.full_like(var, np.nan)
        sums[parents[children]] = 0
        np.add.at(sums, parents[children], var[children])
        for node in filter(self._tree.holds_itself, np.unique(parents[children]).tolist()):
            own = valuation.pnl(method)[node] - valuation.pnl(method)[parents == node].sum(axis=0)
            parts = Amounts.of(self._tree, np.flatnonzero(parents == node).tolist())
            removal = Amounts(1, 0 * parts.owners, parts.instruments, -parts.quantities)
            own = valuation.changed(method, node, own[None], removal)
            sums[node] += estimate_rows(valuation.risk_model.scenario_sets[method].estimators, own)[0, :, 0]
        return sums

    def risk(self) -> tuple[RiskRow, ...]:
        """The rows, ordered by book, method and confidence. They are cached, because a report asks once per book."""
        if self._risk_rows is None:
            by_method = [list(self._risk_of(method)) for method in self._risk.methods]
            self._risk_rows = tuple(row for node in zip(*by_method, strict=True) for rows in node for row in rows)
        return self._risk_rows

    def _risk_of(self, method: str) -> Iterator[list[RiskRow]]:
        valuation, risk = self.valuation, self._risk
        scenario_set, figures, parts = (
            valuation.risk_model.scenario_sets[method],
            valuation.figures(method),
            self._parts(method).tolist(),
        )
        proxied = np.isin(np.arange(len(valuation.layout.factors)), scenario_set.proxied)
        covered = (1 - self._gross_share(valuation.coverage(method).excluded)).tolist()
        proxied_share = self._gross_share(valuation.layout.touched_by(proxied)).tolist()
        bands = intervals(valuation, risk).tolist() if method == "bootstrap" else None
        for node, (book, value, by_confidence) in enumerate(
            zip(self._tree.names, self.values.tolist(), figures.tolist(), strict=True)
        ):
            yield [
                RiskRow(
                    book=book,
                    method=method,
                    confidence=risk.confidence[confidence_index],
                    horizon=risk.horizon,
                    var=number_or_none(var),
                    es=number_or_none(es),
                    value=number_or_none(value),
                    var_share=share_of(var, value),
                    es_share=share_of(es, value),
                    standard_error=number_or_none(var_error),
                    es_standard_error=number_or_none(es_error),
                    interval=tuple(bands[node][confidence_index]) if bands and not math.isnan(var) else None,
                    observations=scenario_set.observations,
                    coverage=number_or_none(covered[node]),
                    proxied=number_or_none(proxied_share[node]),
                    diversification=number_or_none(parts[node][confidence_index] - var),
                    superadditive=var - parts[node][confidence_index] > 1e-9 * abs(var),
                    stale=node in self.stale_nodes,
                    unavailable=valuation.why_not(method, node, confidence_index) if math.isnan(var) else None,
                )
                for confidence_index, (var, es, var_error, es_error) in enumerate(by_confidence)
            ]

    def books(self) -> list[BookRow]:
        columns = (
            {str(name): figures for name, figures in self.aggregates.items()}
            # A book's row shows the sign of its net exposure. A limit is on its size.
            | {"value": self.values, "net": self.valuation.total(self.valuation.exposure)}
            | greeks(self.valuation)
            | {"beta_exposure": beta_exposures(self.valuation, self._risk.benchmark)}
            | dict(zip(("volatility", "usual_volatility"), self.valuation.volatilities.T, strict=True))
        )
        return [
            BookRow(
                book=book,
                volatility_ratio=share_of(*self.valuation.volatilities[node]),
                beta=share_of(columns["beta_exposure"][node], columns["value"][node]),
                stale=node in self.stale_nodes,
                **{name: number_or_none(column[node]) for name, column in columns.items()},
            )
            for node, book in enumerate(self._tree.names)
        ]

    def stress(self, scenario: str) -> list[StressRow]:
        key, values = stress_key(scenario), self.values
        return [
            StressRow(
                book=self._tree.names[node],
                scenario=scenario,
                loss=number_or_none(loss),
                loss_share=share_of(loss, values[node]),
                unavailable=self.valuation.why_not(key, node, 0) if math.isnan(loss) else None,
            )
            for node, loss in enumerate(self.valuation.figures(key)[:, 0, 0].tolist())
        ]
