"""Builds the scenario sets for a portfolio at a close."""

from collections.abc import Sequence

import numpy as np
from msgspec import structs

from streamrisk.engine.context import EngineContext
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.tree import BookTree, Holdings, symbols_of
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.generator import ScenarioGenerator
from streamrisk.risk.scenarios.scenario_set import RiskModel, horizon_key, stress_key
from streamrisk.risk.scenarios.shocks import factor_shocks
from streamrisk.risk.scenarios.stress import stress_scenarios


class RiskModelBuilder:
    """Reuses the layout and the simulations from one call to the next, so use each builder from one thread only."""

    def __init__(self, context: EngineContext) -> None:
        self.context = context
        self.scenarios = self._generator(context.risk.horizon)
        self._by_horizon = {horizon: self._generator(horizon) for horizon, _ in context.needs.horizons}
        self._layout: InstrumentLayout | None = None

    def _generator(self, horizon: int) -> ScenarioGenerator:
        risk = structs.replace(self.context.risk, horizon=horizon)
        return ScenarioGenerator(risk, self.context.calendar, lambda: self.context.full_history)

    def risk_model(self, symbols: Sequence[str], market: Market) -> RiskModel:
        context, layout = self.context, self._layout
        if (
            layout is None
            or layout.is_time_dependent
            or layout.reference is not context.reference
            or layout.symbols != tuple(symbols)
            or not np.array_equal(layout.absolute, layout.absolute_in(market))
        ):
            layout = self._layout = context.layout(symbols, market)
        window_shocks = factor_shocks(market.window, market.columns, layout)
        # The plain historical scenarios also give beta and the worst days.
        methods = dict.fromkeys([*context.risk.methods, "historical"])
        scenario_sets = {
            str(method): self.scenarios.scenario_set(method, layout, window_shocks, market) for method in methods
        }
        for horizon, method in context.needs.horizons:
            scenario_set = self._by_horizon[horizon].scenario_set(method, layout, window_shocks, market)
            scenario_sets[horizon_key(method, horizon)] = scenario_set
        for stress in context.settings.stress:
            scenario_set = stress_scenarios(
                stress, layout, window_shocks, market, context.calendar, lambda: context.full_history
            )
            scenario_sets[stress_key(stress.name)] = scenario_set
        return RiskModel(layout, window_shocks, scenario_sets, context.risk.uncovered == "exclude")

    def value(self, holdings: Holdings, market: Market) -> Valuation:
        risk_model = self.risk_model(symbols_of(holdings), market)
        return Valuation(risk_model, BookTree.of(holdings, risk_model.layout.index), market)
