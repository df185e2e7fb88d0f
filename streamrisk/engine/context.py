"""From settings and a market to scenarios. The monitor, the one-shot commands and the backtest all start here."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamrisk.engine.marketdata.prices import FilledHistory
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Position
from streamrisk.model.methods import RiskSettings
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.tree import BookTree, Holdings, symbols_of
from streamrisk.risk.portfolio.valuation import RiskModel, Valuation, stress_key
from streamrisk.risk.scenarios.generator import ScenarioGenerator
from streamrisk.risk.scenarios.shocks import factor_shocks
from streamrisk.risk.scenarios.stress import stress_scenarios

# option -> its strike in the instruments file, and the ratio by which splits have divided that
Splits = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class EngineContext:
    settings: Settings
    risk: RiskSettings  # with all that limits need
    calendar: Calendar
    reference: ReferenceData
    history: FilledHistory

    @classmethod
    def of(cls, setup: Setup) -> "EngineContext":
        settings = setup.settings
        reference = ReferenceData(setup.instruments, settings.currency, setup.history.symbols)
        factors = reference.needs({position.symbol for position in setup.positions})
        history = FilledHistory(setup.history, [*factors, *(reference[factor].proxy for factor in factors)])
        return cls(settings, settings.reported(), Calendar(settings.clock), reference, history)

    def layout(self, symbols: Sequence[str], market: Market) -> InstrumentLayout:
        swing = max((abs(stress.volatility or 0) for stress in self.settings.stress), default=0.0)
        gamma = "delta-gamma" in self.risk.methods
        return InstrumentLayout(self.reference, self.calendar, symbols, market, gamma=gamma, swing=swing)

    def prices_only(self, symbols: Iterable[str], market: Market) -> Valuation:
        """Units of these instruments, with no books and no scenarios."""
        layout = self.layout(sorted(symbols), market)
        risk_model = RiskModel(layout, factor_shocks(market.window[:0], market.columns, layout), {}, exclude=False)
        return Valuation(risk_model, BookTree.of({}, {}), market)

    def quantities(self, positions: Sequence[Position], market: Market) -> dict[str, dict[str, float]]:
        """By book and symbol. A value or weight is that of the market value, or of a margined position's exposure."""
        sized = self.prices_only({row.symbol for row in positions if row.quantity is None}, market)
        parts: dict[str, dict[str, list[float]]] = {}
        for row in positions:
            quantity = row.quantity
            if quantity is None:
                if row.value is None and self.settings.capital is None:
                    raise InputError("A weight needs the amount that it is a share of. Set `capital`.", row.place)
                money = (row.weight or 0.0) * (self.settings.capital or 0.0) if row.value is None else row.value
                place = sized.layout.index[row.symbol]
                unit = abs(float(sized.worth[place] or sized.exposure[place]))
                if not unit > 0:
                    raise InputError(f'"{row.symbol}" has no price to size it by. Give a quantity.', row.place)
                quantity = money / unit
            parts.setdefault(row.book, {}).setdefault(row.symbol, []).append(quantity)
        return {book: {symbol: math.fsum(each) for symbol, each in held.items()} for book, held in parts.items()}

    def after_splits(self, setup: Setup, splits: Splits) -> "EngineContext":
        """An option whose strike has since been changed in the file is taken as it is written there."""
        strikes = {row.symbol: row.strike for row in setup.instruments}
        ratios = {option: ratio for option, (strike, ratio) in splits.items() if strikes.get(option) == strike}
        return replace(
            self, reference=ReferenceData(setup.instruments, self.reference.base, self.reference.quoted, ratios)
        )


class RiskModelBuilder:
    """Reuses what it can from one call to the next. Use one from one thread."""

    def __init__(self, context: EngineContext) -> None:
        self.context = context
        self.scenarios = ScenarioGenerator(context.risk, context.calendar, lambda: context.history.past)
        self._layout: InstrumentLayout | None = None

    def risk_model(self, symbols: Sequence[str], market: Market) -> RiskModel:
        context, layout = self.context, self._layout
        if (
            layout is None
            or layout.ages
            or layout.reference is not context.reference
            or layout.symbols != tuple(symbols)
            or not np.array_equal(layout.absolute, layout.absolute_in(market))
        ):
            layout = self._layout = context.layout(symbols, market)
        sample = factor_shocks(market.window, market.columns, layout)
        # The plain historical scenarios also give beta and the worst days.
        methods = dict.fromkeys([*context.risk.methods, "historical"])
        scenario_sets = {
            str(method): self.scenarios.scenario_set(method, layout, sample, market.close) for method in methods
        }
        for stress in context.settings.stress:
            scenario_set = stress_scenarios(
                stress, layout, sample, market, context.calendar, lambda: context.history.past
            )
            scenario_sets[stress_key(stress.name)] = scenario_set
        return RiskModel(layout, sample, scenario_sets, context.risk.uncovered == "exclude")

    def value(self, holdings: Holdings, market: Market) -> Valuation:
        risk_model = self.risk_model(symbols_of(holdings), market)
        return Valuation(risk_model, BookTree.of(holdings, risk_model.layout.index), market)
