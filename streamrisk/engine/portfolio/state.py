"""The positions, prices and forecasts of one shard, and the risk model that values them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from msgspec import json

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext, Splits
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.outcomes.forecasts import Forecasts
from streamrisk.engine.outcomes.history import OutcomeHistory
from streamrisk.engine.portfolio.positions import LastChange, Positions, added
from streamrisk.engine.risk_model import RiskModelBuilder
from streamrisk.model.arrays import FloatArray
from streamrisk.model.events import Trade
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments.kind import CASH, EXPIRED, MARGINED
from streamrisk.risk.instruments.tables import GAIN_AT
from streamrisk.risk.portfolio.tree import BookTree, symbols_of
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.scenario_set import RiskModel


class PortfolioState:
    """`risk_model` and `tree` reflect a change of positions, or of a factor's kind of shock, only after `rebuild`."""

    risk_model: RiskModel
    tree: BookTree

    def __init__(self, setup: Setup, context: EngineContext, stored: Stored, changes: ChangeSet) -> None:
        self.setup, self.changes = setup, changes
        self.splits = json.decode(stored.get("market", {}).get("splits", b"{}"), type=Splits)
        self.model_builder = RiskModelBuilder(context.after_splits(setup, self.splits) if self.splits else context)
        self.positions, self.forecasts = Positions(stored), Forecasts(stored, changes)
        self.outcomes = OutcomeHistory(context.settings.backtest, stored, changes)
        self.closes = int(stored.get("market", {}).get("closed", b"0"))
        self.first_start = "market" not in stored
        if self.first_start:
            self.prices = MarketPrices(context.history, len(context.history), context.risk.window)
        else:
            self.prices = MarketPrices.restored(stored, context.history, context.risk.window)
        self.track_symbols()

    @property
    def context(self) -> EngineContext:
        return self.model_builder.context

    def track_symbols(self) -> None:
        reference = self.context.reference
        filed = (position.symbol for position in self.setup.positions)
        factors = reference.needs({*reference.listed, *filed, *symbols_of(self.positions.holdings())})
        named = [*(reference[factor].proxy for factor in factors), self.context.risk.benchmark]
        self.prices.track([*factors, *(symbol for symbol in named if symbol)])

    def use(self, risk: RiskSettings) -> None:
        if risk != self.context.risk:
            self.model_builder = RiskModelBuilder(replace(self.context, risk=risk))

    def rebuild(self, *, scenarios: bool = True, books: bool = True) -> Valuation:
        holdings, market = self.positions.holdings(), self.prices.market()
        if scenarios:
            symbols = symbols_of(holdings) if books else self.risk_model.layout.symbols
            self.risk_model = self.model_builder.risk_model(symbols, market)
        if books:
            self.tree = BookTree.of(holdings, self.risk_model.layout.index)
        return Valuation(self.risk_model, self.tree, market)

    def valuation(self) -> Valuation:
        return self.rebuild(scenarios=False, books=False)

    def trade_adjustments(self) -> FloatArray:
        return self.tree.roll_up(self.positions.trade_adjustments())

    def restate(self, book: str, held: Mapping[str, float], at: int = MIN_TIME) -> dict[str, float]:
        """Replaces the book's positions with `held`, trading at market prices. Returns the quantities that changed."""
        old = self.positions.held(book)
        changed = {s: q for s, q in (dict.fromkeys(old, 0.0) | dict(held)).items() if q != old.get(s, 0.0)}
        self.positions.change(book, changed, self._trade_adjustment(book, changed, None), LastChange(at, restated=True))
        return changed

    def trade(self, trade: Trade, at: int) -> dict[str, float]:
        symbol, prices, reference = trade.symbol, self.prices, self.context.reference
        if trade.price and reference.factors(symbol) == (symbol,):
            prices.track([symbol])
            prices.open_at(prices.columns[symbol], trade.price)
        changed = {symbol: added(self.positions.held(trade.book).get(symbol, 0.0), trade.quantity)}
        self.positions.change(
            trade.book, changed, self._trade_adjustment(trade.book, changed, trade.price), LastChange(at)
        )
        return changed

    def _trade_adjustment(self, book: str, quantities: Mapping[str, float], price: float | None) -> float:
        """A position's gain is measured from the last close, but what was traded since must be measured from cost."""
        self.prices.track(self.context.reference.needs(quantities))
        market, held, adjustment = self.prices.market(), self.positions.held(book), 0.0
        pricing = self.context.layout(list(quantities), market).pricing_tables(market.opens, market.prices)
        for row, (symbol, quantity) in zip(pricing.instruments, quantities.items(), strict=True):
            gain = pricing.components["per_unit"][row["end_component"] + GAIN_AT]
            if price is not None and row["pricer"] not in (CASH, EXPIRED):
                gain = row["amount"] * price - row["opening"] * (row["amount"] if row["pricer"] == MARGINED else 1)
            adjustment -= 0.0 if math.isnan(gain) else (quantity - held.get(symbol, 0.0)) * float(gain)
        return adjustment

    def update_quantities(self, book: str, symbols: Collection[str]) -> None:
        """Updates the tree's quantities without rebuilding it. The book must already have each symbol in the tree."""
        index, tree = self.risk_model.layout.index, self.tree
        self.tree = tree.with_quantities(
            {
                tree.place(tree.index[node], index[symbol]): total
                for symbol in symbols
                for node, total in self.positions.totals(book, symbol).items()
            }
        )

    def save(self) -> None:
        self.prices.save(self.changes)
        self.positions.save(self.changes)
