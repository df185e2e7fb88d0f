"""Positions, prices and forecasts together: what a trade, a corporate action and a close do to them."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
from msgspec import json, structs

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext, RiskModelBuilder, Splits
from streamrisk.engine.marketdata.pending import time_of
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.outcomes.forecasts import Forecasts
from streamrisk.engine.outcomes.history import OutcomeHistory
from streamrisk.engine.portfolio.positions import Book, LastChange, Positions, added, digest
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.events import Dividend, Split, Trade
from streamrisk.model.instruments import Position
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup
from streamrisk.model.times import MIN_TIME, NEVER
from streamrisk.risk.instruments import tables as u
from streamrisk.risk.instruments.terms import cash_paid
from streamrisk.risk.portfolio.tree import BookTree, symbols_of
from streamrisk.risk.portfolio.valuation import RiskModel, Valuation


class PortfolioState:
    """`risk_model` and `tree` follow a change of prices' kind or of positions only once `remodel` is called."""

    risk_model: RiskModel
    tree: BookTree

    def __init__(self, setup: Setup, context: EngineContext, stored: Stored, log: ChangeSet) -> None:
        self._setup, self._log = setup, log
        self._splits = json.decode(stored.get("market", {}).get("splits", b"{}"), type=Splits)
        self.model_builder = RiskModelBuilder(context.after_splits(setup, self._splits) if self._splits else context)
        self.positions, self.forecasts = Positions(stored), Forecasts(stored, log)
        self.record = OutcomeHistory(context.settings.backtest, stored, log)
        self.closes = int(stored.get("market", {}).get("closed", b"0"))
        self.first_start = "market" not in stored
        if self.first_start:
            self.prices = MarketPrices(context.history, len(context.history), context.risk.window)
        else:
            self.prices = MarketPrices.restored(stored, context.history, context.risk.window)
        self._track()

    @property
    def context(self) -> EngineContext:
        return self.model_builder.context

    def _track(self) -> None:
        reference = self.context.reference
        filed = (position.symbol for position in self._setup.positions)
        factors = reference.needs({*reference.listed, *filed, *symbols_of(self.positions.holdings())})
        named = [*(reference[factor].proxy for factor in factors), self.context.risk.benchmark]
        self.prices.track([*factors, *(symbol for symbol in named if symbol)])

    def use(self, risk: RiskSettings) -> None:
        if risk != self.context.risk:
            self.model_builder = RiskModelBuilder(replace(self.context, risk=risk))

    def follow_file(self, owns: Callable[[str], bool]) -> list[str]:
        """Replaces the positions of each book whose rows in the file have changed, and returns those books."""
        rows: dict[str, list[Position]] = {name: [] for name, book in self.positions.books.items() if book.filed}
        for position in self._setup.positions:
            if owns(position.book):
                rows.setdefault(position.book, []).append(position)
        digests = {name: digest(own) if own else "" for name, own in rows.items()}
        changed = [name for name in rows if self.positions.books.get(name, Book({})).filed != digests[name]]
        market = self.prices.market(self.prices.opens)
        quantities = self.context.quantities([row for name in changed for row in rows[name]], market)
        for name in changed:
            if self.first_start:
                self.positions.put(name, Book(quantities.get(name, {})))
            else:
                self.restate(name, quantities.get(name, {}))
            self.positions.put(
                name, structs.replace(self.positions.books[name], filed=digests[name], dropped=not rows[name])
            )
        return [] if self.first_start else changed

    def begin(self) -> Valuation:
        """Freezes the last close's forecast where none is frozen, after backfilling the record if that is asked."""
        context, history = self.context, self.context.history
        waiting = self.forecasts.waiting
        while waiting and waiting[0].frozen.horizon != context.risk.horizon:
            self.forecasts.drop_oldest()
        wanted = context.settings.backtest.window * context.risk.horizon + context.risk.horizon - 1
        if self.first_start and context.settings.backtest.backfill and len(history) > context.risk.window + 1:
            start = max(context.risk.window + 1, len(history) - wanted)
            self.prices = MarketPrices(history, start, context.risk.window)
            self._track()
            self.forecasts.freeze(self.remodel(), context.risk)
            for close, prices in zip(history.closes[start:].tolist(), history.prices[start:], strict=True):
                self.prices.last[: len(prices)] = prices
                self.close(close, backfilled=True)
        valuation = self.remodel()
        if not waiting and self.prices.close > MIN_TIME:
            opening = self.positions.opening()
            at_close = (
                valuation
                if self.first_start
                else self.model_builder.value(opening, self.prices.market(self.prices.closes))
            )
            self.forecasts.freeze(at_close, context.risk)
        return valuation

    def remodel(self, *, scenarios: bool = True, books: bool = True) -> Valuation:
        holdings, market = self.positions.holdings(), self.prices.market()
        if scenarios:
            symbols = symbols_of(holdings) if books else self.risk_model.layout.symbols
            self.risk_model = self.model_builder.risk_model(symbols, market)
        if books:
            self.tree = BookTree.of(holdings, self.risk_model.layout.index)
        return Valuation(self.risk_model, self.tree, market)

    def valuation(self) -> Valuation:
        return self.remodel(scenarios=False, books=False)

    def carry(self) -> FloatArray:
        return self.tree.roll_up(self.positions.carries())

    def restate(self, book: str, held: Mapping[str, float], at: int = MIN_TIME) -> dict[str, float]:
        """Makes `held` all that the book holds, at market prices. Returns the quantities that changed."""
        old = self.positions.held(book)
        changed = {s: q for s, q in (dict.fromkeys(old, 0.0) | dict(held)).items() if q != old.get(s, 0.0)}
        self.positions.change(book, changed, self._carry(book, changed, None), LastChange(at, restated=True))
        return changed

    def trade(self, trade: Trade, at: int) -> dict[str, float]:
        symbol, prices, reference = trade.symbol, self.prices, self.context.reference
        if trade.price and reference.factors(symbol) == (symbol,):
            prices.track([symbol])
            prices.open_at(prices.columns[symbol], trade.price)
        changed = {symbol: added(self.positions.held(trade.book).get(symbol, 0.0), trade.quantity)}
        self.positions.change(trade.book, changed, self._carry(trade.book, changed, trade.price), LastChange(at))
        return changed

    def _carry(self, book: str, quantities: Mapping[str, float], price: float | None) -> float:
        """Positions' gains count from the last close, but what was bought since must count from what it cost."""
        self.prices.track(self.context.reference.needs(quantities))
        market, held, carry = self.prices.market(), self.positions.held(book), 0.0
        units = self.context.layout(list(quantities), market).units(market.opens, market.prices)
        for unit, (symbol, quantity) in zip(units.instruments, quantities.items(), strict=True):
            gain = units.terms["unit"][unit["end_term"] + u.GAIN_AT]
            if price is not None and unit["kind"] not in (u.CASH, u.LAPSED):
                gain = unit["amount"] * price - unit["opening"] * (unit["amount"] if unit["kind"] == u.MARGINED else 1)
            carry -= 0.0 if math.isnan(gain) else (quantity - held.get(symbol, 0.0)) * float(gain)
        return carry

    def requantify(self, book: str, symbols: Collection[str]) -> None:
        """Brings the tree up to date, where the book had a position in each symbol when it was built."""
        index, tree = self.risk_model.layout.index, self.tree
        self.tree = tree.with_quantities(
            {
                tree.place(tree.index[node], index[symbol]): total
                for symbol in symbols
                for node, total in self.positions.totals(book, symbol).items()
            }
        )

    def adjust(self, action: Split | Dividend, *, last_too: bool) -> None:
        """`last_too` says that the symbol's last price is from before the action."""
        prices, symbol = self.prices, action.symbol
        ratio, less = (action.ratio, 0.0) if isinstance(action, Split) else (1.0, action.amount)
        column = prices.columns[symbol]
        if last_too:
            prices.last[column] = prices.last[column] / ratio - less
        before = self._gain(symbol)
        prices.adjust_close(column, ratio, less, absolute=self.context.reference.shock(symbol) == "absolute")
        if isinstance(action, Split):
            options = self._split_options(symbol, ratio)
            self.positions.split(options, ratio)
            self.positions.split_late(symbol, ratio, time_of(action, NEVER), before, self._gain(symbol))
            self.forecasts.split({symbol, *options}, ratio)

    def _gain(self, symbol: str) -> float:
        return float(np.nan_to_num(self.context.prices_only([symbol], self.prices.market()).gain[0]))

    def _split_options(self, symbol: str, ratio: float) -> list[str]:
        """They are adjusted as an exchange does: more of them, at a lower strike."""
        options = [row for row in self._setup.instruments if row.type == "option" and row.underlying == symbol]
        for row in options:
            strike, so_far = self._splits.get(row.symbol, (0.0, 1.0))
            self._splits[row.symbol] = (row.strike or 0.0, ratio * (so_far if strike == row.strike else 1.0))
        if options:
            self._log.write("market", "splits", json.encode(self._splits))
            self.model_builder.context = self.context.after_splits(self._setup, self._splits)
        return [row.symbol for row in options]

    def close(self, close: int, unfed: BoolArray | bool = False, *, backfilled: bool = False) -> Valuation:
        """Logs the outcome that is due, rolls the window, and freezes the next forecast."""
        before = self.valuation()
        self.prices.roll(close, unfed)
        moves = before.gain + self._ageing(before)
        actual = before.total(moves) + self.carry()
        symbols, names = before.layout.symbols, self.tree.names
        due = self.forecasts.accrue(
            dict(zip(symbols, moves.tolist(), strict=True)), dict(zip(names, actual.tolist(), strict=True))
        )
        if due:
            self.record.settle(due, self.context.calendar.label(close), close, backfilled=backfilled)
        lapsed = {symbols[place] for place in np.flatnonzero(before.units.instruments["kind"] == u.LAPSED)}
        after = self.remodel(books=self.positions.roll(self.forecasts.symbols(), lapsed))
        self.forecasts.freeze(after, self.context.risk)
        if not backfilled:
            self.closes += 1
            self._log.write("market", "closed", b"%d" % self.closes)
        return after

    def _ageing(self, before: Valuation) -> FloatArray:
        """By instrument: what the passing of the bar did to options and bonds, with all that they paid out."""
        context, table, ageing = self.context, before.units.instruments, np.zeros(len(before.worth))
        dated = np.flatnonzero(table["kind"] >= u.OPTION).tolist()
        if dated and before.market.close > MIN_TIME:
            after = context.prices_only([before.layout.symbols[place] for place in dated], self.prices.market())
            for place, symbol, worth in zip(dated, after.layout.symbols, after.worth, strict=True):
                spot = before.units.levels[table["first_slot"][place]]
                paid = cash_paid(
                    context.reference[symbol], context.calendar, before.market.close, self.prices.close, spot
                )
                ageing[place] = worth - before.worth[place] + paid * table["amount"][place]
        return ageing

    def save(self) -> None:
        self.prices.save(self._log)
        self.positions.save(self._log)
