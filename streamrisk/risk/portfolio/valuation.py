"""Computes every book's scenario P&L and risk figures from scratch, at one set of prices."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.results import Unavailable
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments.kind import FIRST_REPRICED
from streamrisk.risk.instruments.tables import EXPOSURE, GAIN, REPRICE, WORTH, WORTH_AT, fill_unit_pnl
from streamrisk.risk.market.window import Market
from streamrisk.risk.measures.adaptive import AT_PRESENT, SUB_BAR_WEIGHT, USUAL
from streamrisk.risk.measures.estimators import estimate_rows, rescaled
from streamrisk.risk.portfolio.book_weights import Amounts, BookWeights
from streamrisk.risk.portfolio.open_bar import OpenBarGains, open_bar_gains
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.scenarios.scenario_set import RiskModel, ScenarioSet

ADAPTIVE_KEY = "adaptive"

_OUT_OF_DOMAIN = Unavailable(
    "out-of-domain", "The P&L's skewness and kurtosis are outside the domain of Cornish–Fisher. Use another method."
)


@dataclass(frozen=True)
class Coverage:
    """The instruments and books that cannot be valued, for lack of a price or of history."""

    excluded: BoolArray  # the instruments that are left out
    missing: Mapping[int, Unavailable]  # the nodes that have no figure, each with the reason


class Valuation:
    """Each result is computed on first use and then cached. A `key` names one of the risk model's scenario sets."""

    def __init__(self, risk_model: RiskModel, tree: BookTree, market: Market) -> None:
        self.risk_model, self.tree, self.market = risk_model, tree, market
        self.layout = risk_model.layout
        self.pricing = self.layout.pricing_tables(market)
        self.worth, self.gain, self.exposure = (self.per_unit(kind) for kind in (WORTH, GAIN, EXPOSURE))
        self._coverages: dict[str, Coverage] = {}
        self._pnl: dict[str, FloatArray] = {}
        self._figures: dict[str, FloatArray] = {}

    def per_unit(self, kind: int) -> FloatArray:
        """The `WORTH`, `GAIN` or `EXPOSURE` of one unit of each instrument."""
        places = self.pricing.instruments["end_component"] + (WORTH_AT + kind - WORTH)
        return np.asarray(self.pricing.components["per_unit"][places])

    @cached_property
    def unpriced(self) -> dict[int, Unavailable]:
        """The instruments that cannot be priced, each with the reason."""
        layout, found = self.layout, {}
        lacking = np.isnan(self.market.prices[layout.sources])
        for instrument, factor in layout.needs[:, lacking[layout.needs[1]]].T.tolist():
            detail = f'"{layout.factors[factor]}" has no price yet. Add it to the history, or send a tick.'
            found[instrument] = Unavailable("no-price", detail)
        unmarked = np.isnan(self.pricing.levels[self.pricing.instruments["end_slot"][layout.repriced] - 1])
        for instrument in layout.repriced[unmarked].tolist():
            detail = f'"{layout.symbols[instrument]}" has neither a volatility nor a usable price of its own. Give one.'
            found.setdefault(instrument, Unavailable("no-price", detail))
        for instrument in layout.out_of_domain:
            detail = f'"{layout.symbols[instrument]}" cannot be priced: its underlying takes absolute shocks.'
            found[instrument] = Unavailable("out-of-domain", detail)
        undated = (self.pricing.instruments["pricer"] >= FIRST_REPRICED) & (self.market.close == MIN_TIME)
        for instrument in np.flatnonzero(undated).tolist():
            detail = f'"{layout.symbols[instrument]}" has no date to be valued at until the first bar closes.'
            found[instrument] = Unavailable("warming-up", detail)
        return found

    @cached_property
    def price_coverage(self) -> Coverage:
        """The coverage of the figures that need only prices, and no history."""
        excluded = np.zeros(len(self.layout.symbols), bool)
        excluded[list(self.unpriced)] = True
        holders = self.tree.holding(excluded) if self.unpriced else {}
        return Coverage(excluded, {node: self.unpriced[instrument] for node, instrument in holders.items()})

    def total(self, per_unit: FloatArray) -> FloatArray:
        """Sums quantity × `per_unit` over each node. It is NaN for a node that holds an instrument without a price."""
        return self.tree.total(self.tree.amounts(np.where(self.price_coverage.excluded, np.nan, per_unit)))

    def has_scenarios(self, key: str, confidence_index: int) -> bool:
        """Whether any book can have this figure. An empty `key` stands for the figures that need prices alone."""
        found = self.risk_model.scenario_sets.get(key)
        return not key or (found is not None and found.unavailable[confidence_index] is None)

    def coverage(self, key: str) -> Coverage:
        if not key:
            return self.price_coverage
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
        partly_covered = self.tree.holding(~excluded) if self.risk_model.exclude else {}
        missing = dict(self.price_coverage.missing)
        for node, instrument in self.tree.holding(excluded).items():
            if node not in missing and node not in partly_covered:
                missing[node] = scenario_set.gaps[why[instrument]]
        return Coverage(excluded, missing)

    def components_of(self, chosen: BoolArray) -> tuple[IntArray, IntArray]:
        """Pairs each position with each `chosen` component of its instrument, in the order of the positions."""
        components = np.flatnonzero(chosen)
        counts = np.bincount(self.pricing.components["instrument"][components], minlength=len(self.layout.symbols))
        held = self.tree.instruments
        positions = np.repeat(np.arange(len(held)), counts[held])
        shift = np.cumsum(counts)[held] - np.cumsum(counts[held])
        return positions, components[np.arange(len(positions)) + shift[positions]]

    def scenario_components(self, key: str) -> BoolArray:
        components = self.pricing.components
        included: BoolArray = (components["uses"] & self.risk_model.scenario_sets[key].use != 0) & ~self.coverage(
            key
        ).excluded[components["instrument"]]
        return included

    def unit_pnl(self, key: str, instruments: IntArray, which: IntArray | None = None) -> FloatArray:
        """The P&L of one unit as instruments × scenarios, optionally only in `which`. Excluded instruments get zero."""
        scenario_set = self.risk_model.scenario_sets[key]
        if not scenario_set.sub_bars:
            return self._unit_scenarios(key, instruments, which)
        vectors = self._unit_scenarios(key, instruments, width=scenario_set.width)
        vectors[:, scenario_set.scenarios : SUB_BAR_WEIGHT] = self.open_bar.gains[instruments]
        return vectors if which is None or len(which) == scenario_set.width else vectors[:, which]

    def _unit_scenarios(
        self, key: str, instruments: IntArray, which: IntArray | None = None, *, width: int = 0
    ) -> FloatArray:
        scenario_set = self.risk_model.scenario_sets[key]
        which = np.arange(scenario_set.scenarios) if which is None else which
        out = np.zeros((len(instruments), max(width, len(which))))
        pricing = self.pricing._replace(scratch=np.empty_like(self.pricing.scratch))
        fill_unit_pnl(pricing, instruments, scenario_set.use, scenario_set.matrix, which, out)
        out[self.coverage(key).excluded[instruments]] = 0
        return out

    @cached_property
    def open_bar(self) -> OpenBarGains:
        """This and the next need the adaptive method."""
        sub_bars = self.risk_model.scenario_sets[ADAPTIVE_KEY].sub_bars
        assert sub_bars is not None
        return open_bar_gains(self.layout, self.market, sub_bars.fixings, self.coverage(ADAPTIVE_KEY).excluded)

    @cached_property
    def book_weights(self) -> BookWeights:
        return BookWeights(self.risk_model, ADAPTIVE_KEY, self.market, self.coverage(ADAPTIVE_KEY).excluded)

    def changed(self, key: str, node: int, pnl: FloatArray, changes: Amounts) -> FloatArray:
        """Completes the node's P&L vectors after each of these changes, in place. A book's weights do not add up."""
        if self.risk_model.scenario_sets[key].sub_bars:
            pnl[:, SUB_BAR_WEIGHT:] = self.book_weights.after(Amounts.of(self.tree, [node]), changes)
        return pnl

    def directions(self, key: str, node: int, pnl: FloatArray, parts: Amounts) -> FloatArray:
        """Turns the P&L vectors of these parts into the derivatives of the node's vector along them, in place."""
        if self.risk_model.scenario_sets[key].sub_bars:
            pnl[:, SUB_BAR_WEIGHT:] = self.book_weights.slopes(Amounts.of(self.tree, [node]), parts)
        return pnl

    @cached_property
    def volatilities(self) -> FloatArray:
        """Nodes × (now, usual), of one bar's P&L by the adaptive method. NaN where that has no figure."""
        found = np.full((len(self.tree), 2), np.nan)
        if scenario_set := self.risk_model.scenario_sets.get(ADAPTIVE_KEY):
            places = scenario_set.observations + np.array([AT_PRESENT, USUAL])
            for node in np.flatnonzero(~np.isnan(self.figures(ADAPTIVE_KEY)[:, 0, 0])).tolist():
                found[node] = rescaled(scenario_set.estimators, self.pnl(ADAPTIVE_KEY)[node])[places]
        return found

    def pnl(self, key: str) -> FloatArray:
        """The scenario P&L, as nodes × the scenario set's `width`."""
        if key not in self._pnl:
            self._pnl[key] = self._all_pnl(key)
        return self._pnl[key]

    def _all_pnl(self, key: str) -> FloatArray:
        tree, components, scenario_set = self.tree, self.pricing.components, self.risk_model.scenario_sets[key]
        included, repriced = self.scenario_components(key), components["kind"] == REPRICE
        nonlinear = components["instrument"][included & repriced].astype(np.int64)
        if len(nonlinear):
            included = included & ~np.isin(components["instrument"], nonlinear)
        positions, chosen = self.components_of(included)
        cells = tree.nodes[positions] * len(scenario_set.matrix) + components["row"][chosen]
        money = np.bincount(
            cells, tree.quantities[positions] * components["per_unit"][chosen], len(tree) * len(scenario_set.matrix)
        )
        pnl: FloatArray = money.reshape(len(tree), len(scenario_set.matrix)) @ scenario_set.matrix
        if len(nonlinear):
            held = np.isin(tree.instruments, nonlinear)
            quantities = np.zeros((len(tree), len(nonlinear)))
            quantities[tree.nodes[held], np.searchsorted(nonlinear, tree.instruments[held])] = tree.quantities[held]
            pnl += quantities @ self._unit_scenarios(key, nonlinear)
        if scenario_set.sub_bars:
            books = Amounts.of(tree, range(len(tree)))
            pnl = np.hstack([pnl, books.totals(self.open_bar.gains), self.book_weights.of(books)])
        return pnl

    def figures(self, key: str) -> FloatArray:
        """Nodes × confidence levels × (VaR, ES, their standard errors), with NaN where `why_not` gives a reason."""
        if key not in self._figures:
            scenario_set = self.risk_model.scenario_sets[key]
            figures = estimate_rows(scenario_set.estimators, self.pnl(key))
            figures[:, [unavailable is not None for unavailable in scenario_set.unavailable]] = np.nan
            figures[list(self.coverage(key).missing)] = np.nan
            self._figures[key] = figures
        return self._figures[key]

    def why_not(self, key: str, node: int, confidence_index: int) -> Unavailable:
        """The reason for a figure that is NaN."""
        if key and key not in self.risk_model.scenario_sets:
            return Unavailable(
                "no-history", f'This worker\'s settings do not define the scenarios of "{key}". Add them.'
            )
        for_all = self.risk_model.scenario_sets[key].unavailable[confidence_index] if key else None
        return for_all or self.coverage(key).missing.get(node, _OUT_OF_DOMAIN)
