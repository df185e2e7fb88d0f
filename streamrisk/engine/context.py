"""The settings, calendar, reference data and history that every calculation starts from."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Position
from streamrisk.model.methods import RiskSettings
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.market.history import FilledHistory
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.methods import METHODS
from streamrisk.risk.scenarios.scenario_set import RiskModel
from streamrisk.risk.scenarios.shocks import factor_shocks

# Maps an option to its strike in the instruments file and the ratio by which splits have divided that strike.
Splits = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class EngineContext:
    settings: Settings
    risk: RiskSettings  # includes every method and confidence level that a limit needs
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
        max_vol_shock = max((abs(stress.volatility or 0) for stress in self.settings.stress), default=0.0)
        gamma = any(METHODS[method].needs_gamma for method in self.risk.methods)
        return InstrumentLayout(
            self.reference, self.calendar, symbols, market, gamma=gamma, max_vol_shock=max_vol_shock
        )

    def prices_only(self, symbols: Iterable[str], market: Market) -> Valuation:
        """Values one unit of each of these instruments, without books or scenarios."""
        layout = self.layout(sorted(symbols), market)
        risk_model = RiskModel(layout, factor_shocks(market.window[:0], market.columns, layout), {}, exclude=False)
        return Valuation(risk_model, BookTree.of({}, {}), market)

    def quantities(self, positions: Sequence[Position], market: Market) -> dict[str, dict[str, float]]:
        """Quantities by book and symbol. A value or weight means market value, or exposure for a margined position."""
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
        """A copy with strikes adjusted for `splits`. A strike that was edited in the file since is not adjusted."""
        strikes = {row.symbol: row.strike for row in setup.instruments}
        ratios = {option: ratio for option, (strike, ratio) in splits.items() if strikes.get(option) == strike}
        return replace(
            self, reference=ReferenceData(setup.instruments, self.reference.base, self.reference.quoted, ratios)
        )
