"""The settings, calendar, reference data and history that every calculation starts from."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.history import History
from streamrisk.model.instruments import Position
from streamrisk.model.limits import Limit
from streamrisk.model.methods import Method, RiskSettings
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.risk.instruments.kind import MARGINED
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.instruments.tables import GREEKS
from streamrisk.risk.market.history import FilledHistory, FullHistory
from streamrisk.risk.market.window import Market, Window
from streamrisk.risk.portfolio.limit_measures import BELOW_PEAK, MEASURES
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.methods import METHODS
from streamrisk.risk.scenarios.scenario_set import RiskModel
from streamrisk.risk.scenarios.shocks import factor_shocks


def max_jumps(settings: Settings, reference: ReferenceData, history: History) -> FloatArray | float:
    """By symbol, the largest move of a fixing that needs no confirmation. As in a feed, some have no such limit."""
    if history.fixings is None:
        return math.inf
    is_free = [reference.shock(s) == "absolute" or reference.kind(s).may_jump for s in history.symbols]
    return np.where(np.logical_or(is_free, (history.prices <= 0).any(axis=0)), np.inf, settings.feed.max_jump)


class LimitNeeds(NamedTuple):
    """What limits add to the risk model, and to no report or backtest."""

    horizons: tuple[tuple[int, Method], ...] = ()  # the scenario sets over another horizon than that of `[risk]`
    greeks: bool = False
    drawdowns: bool = False

    @classmethod
    def of(cls, limits: Iterable[Limit], risk: RiskSettings) -> "LimitNeeds":
        limits = list(limits)
        horizons = {(each.horizon, each.method) for each in limits if each.horizon and each.horizon != risk.horizon}
        specs = [MEASURES[each.measure] for each in limits]
        greeks, drawdowns = any(s.component in GREEKS for s in specs), any(s.figure == BELOW_PEAK for s in specs)
        return cls(tuple(sorted(horizons)), greeks, drawdowns)


@dataclass(frozen=True)
class EngineContext:
    settings: Settings
    risk: RiskSettings  # includes every method and confidence level that a limit needs
    calendar: Calendar
    reference: ReferenceData
    history: FilledHistory  # from this process's own files
    # Long histories that came as instructions, by symbol: the closes' times, and their prices.
    archive: Mapping[str, tuple[IntArray, FloatArray]] = field(default_factory=dict)
    needs: LimitNeeds = field(default_factory=LimitNeeds)

    @classmethod
    def of(cls, setup: Setup, reference: ReferenceData | None = None) -> "EngineContext":
        settings = setup.settings
        reference = reference or ReferenceData(setup.instruments, settings.currency, setup.history.symbols)
        factors = reference.needs({position.symbol for position in setup.positions})
        needed = [*factors, *(reference[factor].proxy for factor in factors)]
        history = FilledHistory(setup.history, needed, max_jumps(settings, reference, setup.history))
        needs = LimitNeeds.of(settings.limits, settings.risk)
        return cls(settings, settings.reported(), Calendar(settings.clock), reference, history, needs=needs)

    @cached_property
    def full_history(self) -> FullHistory:
        """The history's bars, with the archive's symbols where the files lack them."""
        own, more = self.history, {s: each for s, each in self.archive.items() if s not in self.history.columns}
        if not more:
            return own.full
        closes = own.closes if len(own) else np.unique(np.concatenate([times for times, _ in more.values()]))
        prices = np.full((len(closes), len(more)), np.nan)
        for column, (times, values) in enumerate(more.values()):
            inside = (times[0] <= closes) & (closes <= times[-1])
            prices[inside, column] = values[np.searchsorted(times, closes[inside], side="right") - 1]
        prices = np.hstack([own.prices, prices]) if len(own) else prices
        symbols = [*own.symbols, *more] if len(own) else more
        return FullHistory({s: at for at, s in enumerate(symbols)}, Window.between(closes[1:], prices[:-1], prices[1:]))

    def layout(self, symbols: Sequence[str], market: Market) -> InstrumentLayout:
        max_vol_shock = max((abs(stress.volatility or 0) for stress in self.settings.stress), default=0.0)
        gamma = any(METHODS[method].needs_gamma for method in self.risk.methods)
        return InstrumentLayout(
            self.reference,
            self.calendar,
            symbols,
            market,
            gamma=gamma,
            max_vol_shock=max_vol_shock,
            horizon=self.risk.horizon * self.risk.time_decay,
            accrues=self.settings.cash_ledger,
            more_horizons=sorted({horizon for horizon, _ in self.needs.horizons}) * self.risk.time_decay,
            greeks=self.needs.greeks,
        )

    def fx_rate(self, symbol: str, market: Market, prices: FloatArray | None = None) -> float:
        """What one unit of the instrument's currency is worth in the base currency. NaN if that is not known."""
        prices, route = market.prices if prices is None else prices, self.reference.route(symbol)
        return math.prod(
            float(prices[market.columns[s]]) ** power if s in market.columns else math.nan for s, power in route
        )

    def levels(self, symbol: str, market: Market) -> FloatArray:
        """The prices of the instrument's factors, with NaN for one that has none."""
        columns = market.columns
        return np.array([market.prices[columns[s]] if s in columns else np.nan for s in self.reference.factors(symbol)])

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
                is_margined = self.reference.kind(row.symbol).pricer == MARGINED
                unit = abs(float((not is_margined and sized.worth[place]) or sized.exposure[place]))
                if not unit > 0:
                    raise InputError(f'"{row.symbol}" has no price to size it by. Give a quantity.', row.place)
                quantity = money / unit
            parts.setdefault(row.book, {}).setdefault(row.symbol, []).append(quantity)
        return {book: {symbol: math.fsum(each) for symbol, each in held.items()} for book, held in parts.items()}
