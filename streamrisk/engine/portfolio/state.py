"""The ledger, positions, prices and forecasts of one shard, and the risk model that values them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import compress

from msgspec import json, structs

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext, LimitNeeds
from streamrisk.engine.ledger.cash import CashRules
from streamrisk.engine.ledger.entries import SNAPSHOT_RANK
from streamrisk.engine.ledger.ledger import Ledger
from streamrisk.engine.ledger.trade_gains import trade_adjustment
from streamrisk.engine.ledger.unit_gains import UnitGains
from streamrisk.engine.limits.figures import GainAdjustments
from streamrisk.engine.marketdata.official import ClosesBySymbol
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.outcomes.forecasts import Forecasts
from streamrisk.engine.outcomes.history import OutcomeHistory
from streamrisk.engine.portfolio.files import FileRegister
from streamrisk.engine.portfolio.gains import gap_gains
from streamrisk.engine.portfolio.instruments import InstrumentRegister
from streamrisk.engine.portfolio.marks import mark_to_closes
from streamrisk.engine.portfolio.payments import PaymentSchedule
from streamrisk.engine.portfolio.positions import Positions
from streamrisk.engine.portfolio.shut_books import shut_books
from streamrisk.engine.risk_model import RiskModelBuilder
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.limits import Limit
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup
from streamrisk.model.times import NEVER
from streamrisk.risk.portfolio.tree import BookTree, PositionChanges, symbols_of
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.scenario_set import RiskModel


class PortfolioState:
    """`risk_model` and `tree` reflect a change of positions, prices or instruments only after `rebuild`."""

    risk_model: RiskModel
    tree: BookTree

    def __init__(self, setup: Setup, stored: Stored, changes: ChangeSet) -> None:
        self.changes, self.first_start = changes, "market" not in stored
        self.instruments = InstrumentRegister(setup, stored, changes)
        self.files = FileRegister(setup, stored, changes)
        self.archive = ClosesBySymbol("archive", stored, changes)
        context = replace(EngineContext.of(setup, self.instruments.reference()), archive=dict(self.archive.series))
        self.model_builder = RiskModelBuilder(context)
        self.ledger, self.positions = Ledger(stored, changes), Positions(stored)
        self.forecasts = Forecasts(stored, changes)
        self.outcomes = OutcomeHistory(
            context.settings.backtest, stored, changes, lambda *due: shut_books(self.context, self.prices, *due)
        )
        self.closes = int(stored.get("market", {}).get("closed", b"0"))
        self.prices = MarketPrices(context.history, len(context.history), context.risk.window, stored, changes)
        self.track_symbols()
        self._schedule: PaymentSchedule | None = None
        if context.settings.cash_ledger:
            self.ledger.cash = CashRules(lambda: self.context.reference, self._settlement_price)
        # The earliest time of the entries that have come since the last close, though they are from before it.
        self.late_since = int(stored.get("market", {}).get("late-since", NEVER))
        # The recent closes whose bars had no tick, and came from official closes.
        self.filled = json.decode(stored.get("market", {}).get("filled", b"[]"), type=list[int])
        # The monitor has outcomes only for later bars.
        self.first_close = int(stored.get("market", {}).get("first-close", self.prices.close))
        if "first-close" not in stored.get("market", {}):
            self.set_first_close(self.prices.close)

    def _settlement_price(self, symbol: str, time: int) -> float:
        """The first positions have been settled up to the first close, even if they have no time."""
        return self.prices.settlement_price(symbol, max(time, self.first_close))

    def payment_schedule(self) -> PaymentSchedule:
        self._schedule = self._schedule or PaymentSchedule(self.context, self.prices.now)
        return self._schedule

    def rewind(self, rows: int) -> None:
        """Goes back to the close of the history's first `rows` rows."""
        self.prices = MarketPrices(self.context.history, rows, self.context.risk.window, {}, self.changes)
        self._schedule, self.first_close = None, self.prices.close
        self.track_symbols()
        self.mark_to_closes()

    def mark_to_closes(self, ticked: BoolArray | None = None) -> None:
        """`ticked` says, by symbol, whether it has had a price in the open bar."""
        if markable := self.context.reference.markable:
            own = set() if ticked is None else set(compress(self.prices.columns, ticked)).intersection(markable)
            mark_to_closes(self.context, self.prices, own, self._has_split_since)

    def _has_split_since(self, symbol: str, close: int) -> bool:
        return any(action.ratio != 1 for action in self.ledger.actions.after(symbol, (close, SNAPSHOT_RANK)))

    def complete_marks(self) -> None:
        """Gives a price to each trade that was booked before there was one, so that it has its cash."""
        unmarked = [
            trade for trade in self.ledger.amendments.trades.values() if trade.mark is None and self.ledger.cash
        ]
        unmarked = [t for t in unmarked if t.book in self.ledger.snapshots and not t.id.startswith("before-upgrade-")]
        gains = self.unit_gains(trade.symbol for trade in unmarked) if unmarked else None
        marks = ((t, gains.mark(t.symbol, t.price, self.prices.now, t.stamp.booked)) for t in unmarked if gains)
        marked = [structs.replace(trade, mark=mark) for trade, mark in marks if mark]
        self.ledger.replace(marked)
        self.recompute(sorted({trade.book for trade in marked}))

    def set_late_since(self, time: int) -> None:
        self.late_since = time
        self.changes.write("market", "late-since", None if time == NEVER else b"%d" % time)

    def note_filled(self, close: int) -> None:
        self.filled = [*(each for each in self.filled if each > self.ledger.horizons.trades), close]
        self.changes.write("market", "filled", json.encode(self.filled))

    def set_first_close(self, close: int) -> None:
        self.first_close = close
        self.changes.write("market", "first-close", b"%d" % close)

    @property
    def context(self) -> EngineContext:
        return self.model_builder.context

    def factors_in_use(self) -> list[str]:
        """The prices that positions, listed instruments, proxies and the benchmark depend on."""
        reference = self.context.reference
        factors = reference.needs({*reference.listed, *self.files.symbols, *symbols_of(self.positions.holdings())})
        named = [*(reference[factor].proxy for factor in factors), self.context.risk.benchmark]
        return [*factors, *(symbol for symbol in named if symbol), *reference.not_priced_by_ticks]

    def track_symbols(self) -> None:
        self.prices.track(self.factors_in_use())

    def update_reference(self) -> None:
        """For use after a change to `instruments` or `archive`."""
        reference, archive = self.instruments.reference(), dict(self.archive.series)
        self.model_builder.context = replace(self.context, reference=reference, archive=archive)
        self._schedule = None
        self.track_symbols()

    def use(self, risk: RiskSettings, limits: Iterable[Limit] = ()) -> None:
        needs = LimitNeeds.of(limits, risk)
        if (risk, needs) != (self.context.risk, self.context.needs):
            self.model_builder = RiskModelBuilder(replace(self.context, risk=risk, needs=needs))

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

    def adjustments(self) -> GainAdjustments:
        adjustments, prices = self.positions.adjustments(), self.prices
        if not (prices.follows_gap and self.context.needs.drawdowns):
            return adjustments
        gap = gap_gains(self.risk_model, prices.market(), prices.closes, self.positions.opening())
        return replace(adjustments, gap=gap)

    def update_tree(self, changed: Mapping[str, Collection[str]]) -> PositionChanges:
        """Takes in these symbols of these books without a rebuild. The risk model must already have each symbol."""
        index, tree = self.risk_model.layout.index, self.tree.with_books(changed)
        quantities = {
            (tree.index[node], index[symbol]): total
            for book, symbols in changed.items()
            for symbol in symbols
            for node, total in self.positions.totals(book, symbol).items()
        }
        self.tree, changes = tree.with_quantities(quantities, [book for book, symbols in changed.items() if symbols])
        return changes

    def unit_gains(self, symbols: Iterable[str]) -> UnitGains:
        return UnitGains.of(self.context, symbols, self.prices.market())

    def recompute(self, books: Iterable[str]) -> dict[str, dict[str, float]]:
        """Derives these books from the ledger. Returns, for each book, the quantities that have changed."""
        changed, close = {}, self.prices.close
        for name in books:
            held, opening = self.ledger.held(name), self.ledger.held(name, through=close)
            self.prices.track(self.context.reference.needs({*held, *opening}))
            adjustment = trade_adjustment(self.ledger, name, close, NEVER, self.unit_gains)
            old = self.positions.books.get(name)
            if old or held or opening or adjustment.total:
                self.positions.update(name, held, opening, adjustment)
                now = self.positions.held(name)
                changed[name] = {s: quantity for s, quantity in now.items() if not old or old.held.get(s) != quantity}
        return changed

    def traded_books(self) -> list[str]:
        """The books whose gain or cash depends on the open bar's opening prices."""
        books = self.positions.books
        return list(
            dict.fromkeys([*(name for name in books if books[name].opening is not None), *self.margined_books()])
        )

    def margined_books(self) -> list[str]:
        """The books to which each close pays cash."""
        cash, books = self.ledger.cash, self.positions.books
        return [name for name, book in books.items() if any(map(cash.is_margined, book.held))] if cash else []

    def save(self) -> None:
        self.prices.save()
        self.positions.save(self.changes)
