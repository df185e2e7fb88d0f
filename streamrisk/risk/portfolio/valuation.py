"""Every book's scenario P&L and figures at one set of prices, from scratch."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.results import Unavailable
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments import tables as u
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.market.window import Market
from streamrisk.risk.measures.estimators import measure_rows
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.scenarios.scenario_set import ScenarioSet
from streamrisk.risk.scenarios.shocks import FactorShocks

_OUT_OF_DOMAIN = Unavailable(
    "out-of-domain", "The P&L's skewness and kurtosis are outside the domain of Cornish–Fisher. Use another method."
)


@dataclass(frozen=True)
class RiskModel:
    """What holds from one close to the next. Lenses are by method, and by `stress_key`."""

    layout: InstrumentLayout
    sample: FactorShocks
    scenario_sets: Mapping[str, ScenarioSet]
    exclude: bool  # whether a book's figure leaves out the positions that lack history


def stress_key(name: str) -> str:
    return f"stress {name}"


@dataclass(frozen=True)
class Coverage:
    """What one lens can see."""

    excluded: BoolArray  # instruments that count in no scenario
    missing: Mapping[int, Unavailable]  # nodes that have no figure


class Valuation:
    """Computes on demand, and keeps the results."""

    def __init__(self, risk_model: RiskModel, tree: BookTree, market: Market) -> None:
        self.risk_model, self.tree, self.market = risk_model, tree, market
        self.layout = risk_model.layout
        self.units = self.layout.units(market.opens, market.prices)
        ends, values = self.units.instruments["end_term"], self.units.terms["unit"]
        self.worth: FloatArray = values[ends + u.WORTH_AT]
        self.gain: FloatArray = values[ends + u.GAIN_AT]
        self.exposure: FloatArray = values[ends + u.EXPOSURE_AT]
        self._coverages: dict[str, Coverage] = {}
        self._pnl: dict[str, FloatArray] = {}
        self._figures: dict[str, FloatArray] = {}

    @cached_property
    def unpriced(self) -> dict[int, Unavailable]:
        """By instrument."""
        layout, found = self.layout, {}
        lacking = np.isnan(self.market.prices[layout.sources])
        for instrument, factor in layout.needs[:, lacking[layout.needs[1]]].T.tolist():
            detail = f'"{layout.factors[factor]}" has no price yet. Add it to the history, or send a tick.'
            found[instrument] = Unavailable("no-price", detail)
        table = self.units.instruments
        for instrument in np.flatnonzero(table["kind"] == u.OPTION).tolist():
            if layout.absolute[self.units.rows[table["first_slot"][instrument]]]:
                detail = f'"{layout.symbols[instrument]}" cannot be priced: its underlying takes absolute shocks.'
                found[instrument] = Unavailable("out-of-domain", detail)
        for instrument in np.flatnonzero((table["kind"] >= u.OPTION) & (self.market.close == MIN_TIME)).tolist():
            detail = f'"{layout.symbols[instrument]}" has no date to be valued at until the first bar closes.'
            found[instrument] = Unavailable("warming-up", detail)
        return found

    @cached_property
    def price_coverage(self) -> Coverage:
        """For the figures that need prices alone."""
        excluded = np.zeros(len(self.layout.symbols), bool)
        excluded[list(self.unpriced)] = True
        holders = self.tree.holding(excluded) if self.unpriced else {}
        return Coverage(excluded, {node: self.unpriced[instrument] for node, instrument in holders.items()})

    def total(self, per_unit: FloatArray) -> FloatArray:
        """By node, from a figure by instrument. NaN for a node that holds an instrument without a price."""
        return self.tree.total(self.tree.amounts(np.where(self.price_coverage.excluded, np.nan, per_unit)))

    def coverage(self, key: str) -> Coverage:
        if key not in self._coverages:
            self._coverages[key] = self._coverage(self.risk_model.scenario_sets[key])
        return self._coverages[key]

    def _coverage(self, scenario_set: ScenarioSet) -> Coverage:
        if not scenario_set.gaps:
            return self.price_coverage
        instruments, factors = self.layout.needs[:, np.isin(self.layout.needs[1], list(scenario_set.gaps))]
        why = dict(zip(instruments.tolist(), factors.tolist(), strict=True))
        excluded = self.price_coverage.excluded.copy()
        excluded[instruments] = True
        excused = self.tree.holding(~excluded) if self.risk_model.exclude else {}
        missing = dict(self.price_coverage.missing)
        for node, instrument in self.tree.holding(excluded).items():
            if node not in missing and node not in excused:
                missing[node] = scenario_set.gaps[why[instrument]]
        return Coverage(excluded, missing)

    def terms_of(self, chosen: BoolArray) -> tuple[IntArray, IntArray]:
        """Pairs of a position and one of its instrument's `chosen` terms, in the order of the positions."""
        terms = np.flatnonzero(chosen)
        counts = np.bincount(self.units.terms["instrument"][terms], minlength=len(self.layout.symbols))
        held = self.tree.instruments
        positions = np.repeat(np.arange(len(held)), counts[held])
        shift = np.cumsum(counts)[held] - np.cumsum(counts[held])
        return positions, terms[np.arange(len(positions)) + shift[positions]]

    def seen_terms(self, key: str) -> BoolArray:
        terms = self.units.terms
        seen: BoolArray = (terms["uses"] & self.risk_model.scenario_sets[key].use != 0) & ~self.coverage(key).excluded[
            terms["instrument"]
        ]
        return seen

    def unit_pnl(self, key: str, instruments: IntArray, which: IntArray | None = None) -> FloatArray:
        """Instruments × scenarios, or the scenarios `which`. Zero for an instrument that the lens cannot see."""
        scenario_set = self.risk_model.scenario_sets[key]
        which = np.arange(scenario_set.scenarios) if which is None else which
        out = np.zeros((len(instruments), len(which)))
        units = self.units._replace(scratch=np.empty_like(self.units.scratch))
        u.fill_unit_pnl(units, instruments, scenario_set.use, scenario_set.matrix, which, out)
        out[self.coverage(key).excluded[instruments]] = 0
        return out

    def pnl(self, key: str) -> FloatArray:
        """Nodes × scenarios."""
        if key not in self._pnl:
            self._pnl[key] = self._all_pnl(key)
        return self._pnl[key]

    def _all_pnl(self, key: str) -> FloatArray:
        tree, terms, scenario_set = self.tree, self.units.terms, self.risk_model.scenario_sets[key]
        seen, repriced = self.seen_terms(key), terms["kind"] == u.REPRICE
        positions, chosen = self.terms_of(seen & ~repriced)
        cells = tree.nodes[positions] * len(scenario_set.matrix) + terms["row"][chosen]
        money = np.bincount(
            cells, tree.quantities[positions] * terms["unit"][chosen], len(tree) * len(scenario_set.matrix)
        )
        pnl: FloatArray = money.reshape(len(tree), len(scenario_set.matrix)) @ scenario_set.matrix
        nonlinear = terms["instrument"][seen & repriced].astype(np.int64)
        if len(nonlinear):
            held = np.isin(tree.instruments, nonlinear)
            quantities = np.zeros((len(tree), len(nonlinear)))
            quantities[tree.nodes[held], np.searchsorted(nonlinear, tree.instruments[held])] = tree.quantities[held]
            pnl += quantities @ self.unit_pnl(key, nonlinear)
        return pnl

    def figures(self, key: str) -> FloatArray:
        """Nodes × confidence levels × (VaR, ES, their standard errors), with NaN where `why_not` gives a reason."""
        if key not in self._figures:
            scenario_set = self.risk_model.scenario_sets[key]
            figures = measure_rows(scenario_set.measures, self.pnl(key))
            figures[:, [waiting is not None for waiting in scenario_set.waiting]] = np.nan
            figures[list(self.coverage(key).missing)] = np.nan
            self._figures[key] = figures
        return self._figures[key]

    def why_not(self, key: str, node: int, level: int) -> Unavailable:
        """For a figure that is NaN."""
        return self.risk_model.scenario_sets[key].waiting[level] or self.coverage(key).missing.get(node, _OUT_OF_DOMAIN)
