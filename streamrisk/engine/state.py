"""All of a running engine's state, and how its parts are brought back in step after a change."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import compress
from operator import attrgetter

import numpy as np
from msgspec import structs

from streamrisk.engine.changeset import Cause, ChangeSet
from streamrisk.engine.history.merge import HistoryMerger
from streamrisk.engine.ledger.entries import EntryStamp
from streamrisk.engine.limit_checker import LimitChecker, RuleScopes
from streamrisk.engine.limits.pending_changes import PendingChanges
from streamrisk.engine.limits.rules import books_of
from streamrisk.engine.limits.states import LimitRegister, has_its_scenarios
from streamrisk.engine.marketdata.sequencer import EventSequencer
from streamrisk.engine.portfolio.close import backfill, start_forecasting
from streamrisk.engine.portfolio.first_entries import migrate_ledger, open_ledger
from streamrisk.engine.portfolio.reservations import Reservations
from streamrisk.engine.portfolio.settlement import settle_first_close
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.seen_ids import SeenIds
from streamrisk.engine.symbol_alerts import SymbolAlerts
from streamrisk.model.books import counts_in, lineage
from streamrisk.model.events import BaseInstruction
from streamrisk.model.limits import Limit
from streamrisk.model.records import CauseKind, Stored
from streamrisk.model.setup import Setup
from streamrisk.model.symbols import looks_like_contract
from streamrisk.model.times import DAY, MIN_TIME, NEVER
from streamrisk.risk.instruments.kind import end_of
from streamrisk.risk.portfolio.valuation import Valuation

# A timestamp that is further than this beyond the open bar is taken for a mistake.
_FURTHEST_AHEAD = 31 * DAY
_NEEDS = attrgetter("measure", "method", "confidence", "horizon", "scenario")
_UNLISTED = (
    '"{}" looks like a future or an option, but has no terms, so it is valued as a share. '
    'Give it a row in the instruments file, with the type "share" if that is what it is.'
)
_AT_EXPIRY = {
    "cash": "Its positions end then, so roll them if they are to stay.",
    "physical": "Its settlement is physical, so close it if you do not want delivery.",
}


class EngineState:
    """Constructing it is the only way to start, whether or not there is a `stored` state.

    `owns` says which books belong to this shard, and is None if there is no other shard.
    """

    checker: LimitChecker

    def __init__(
        self, setup: Setup, stored: Stored, changes: ChangeSet, owns: Callable[[str], bool] | None, *, use_bounds: bool
    ) -> None:
        self.changes, self._owns, self._use_bounds = changes, owns, use_bounds
        self.warnings: list[str] = []
        self.is_deferring = False
        self._deferred: Cause | None = None
        self._held: set[str] = set()
        self.seen = SeenIds(stored, changes)
        self.reservations = Reservations(stored, changes)
        self.limits = LimitRegister(stored, changes)
        self.pending = PendingChanges(stored, changes)
        self.portfolio = portfolio = PortfolioState(setup, stored, changes)
        self._symbol_alerts = SymbolAlerts(stored, changes)
        self.add_methods_of_limits(setup.settings.limits if portfolio.first_start else ())
        if portfolio.first_start:
            open_ledger(portfolio, setup, self.owns)
            backfill(portfolio, setup, self.owns)
            settle_first_close(portfolio)
        elif "horizons" not in stored["market"]:
            migrate_ledger(portfolio, stored)
        self.sequencer = EventSequencer(portfolio.context, portfolio.prices, stored, changes)
        self.history = HistoryMerger(portfolio, self.sequencer, stored)
        if not portfolio.first_start and "contracts" not in stored["market"]:
            portfolio.mark_to_closes(self.sequencer.quality.ticked())
        if (has_cash := b"%d" % setup.settings.cash_ledger) != stored.get("market", {}).get("cash-ledger", b"0"):
            changes.write("market", "cash-ledger", has_cash)
            if not portfolio.first_start:
                portfolio.recompute(list(portfolio.ledger.snapshots))
                portfolio.forecasts.mark_outdated()
        # An earlier release kept a book's trade adjustment only as a total.
        books = portfolio.positions.books
        portfolio.recompute(
            [name for name in books if books[name].trade_adjustment and not books[name].symbol_adjustments]
        )
        start_forecasting(portfolio)

    @property
    def now(self) -> int:
        return self.sequencer.now

    @property
    def is_only_shard(self) -> bool:
        """Whether this is the only shard. If not, another may know a book or an alert that this one does not."""
        return self._owns is None

    def owns(self, book: str) -> bool:
        return self._owns is None or self._owns(book.partition("/")[0])

    def has_book_of(self, *rules: Limit | None) -> bool:
        """Whether any of these rules applies to a book of this shard."""
        return any(rule and books_of(rule, self.portfolio.tree.index) for rule in rules)

    def add_methods_of_limits(self, more: Iterable[Limit] = ()) -> bool:
        """Adds to the risk model all that the limits in force need. Returns whether it has to be rebuilt."""
        old, settings = self.portfolio.context, self.portfolio.context.settings
        # Many rules need the same, so one of each kind is enough.
        kinds = {_NEEDS(rule): rule for rule in (*more, *self.limits.rules.values())}
        limits = tuple(rule for rule in kinds.values() if has_its_scenarios(rule, settings))
        self.portfolio.use(structs.replace(settings, limits=limits).reported(), limits)
        return self.portfolio.context is not old

    def follow_positions(self, changed: Mapping[str, Collection[str]], cause: Cause) -> None:
        """Checks the limits after the quantities of these symbols have changed in these books."""
        portfolio, layout, before = self.portfolio, self.portfolio.risk_model.layout, self.portfolio.tree
        is_covered = all(symbol in layout.index for symbols in changed.values() for symbol in symbols)
        if self.is_deferring or not is_covered:
            self.refresh(portfolio.rebuild(scenarios=not is_covered), cause)
            return
        changes, tree = portfolio.update_tree(changed), portfolio.tree
        flipped = np.unique(changes.instruments[changes.opens_or_closes]).tolist()
        if any(tree.quantities[tree.instruments == at].any() != (layout.symbols[at] in self._held) for at in flipped):
            self.update_held_factors(cause)
        if not self.checker.follow_positions(before, changes, cause):
            self.rebuild_checker(portfolio.valuation(), cause)

    def follow_rules(self, scopes: RuleScopes, cause: Cause) -> None:
        """Checks the limits after a change to these rules or their raises. The risk model must have what they need."""
        if self.is_deferring or not self.checker.follow_rules(scopes, cause):
            self.rebuild_checker(self.portfolio.valuation(), cause)

    def expire_raises(self, at: int) -> None:
        scopes: dict[str, list[str]] = {}
        for (name, book), record in self.limits.states.items():
            if record.raised_until == at:
                scopes.setdefault(name, []).append(book)
        self.limits.expire(at)
        self.follow_rules(scopes, Cause("limit", at))

    def refresh(self, valuation: Valuation, cause: Cause) -> None:
        """Call this after any change that the limit checker cannot follow incrementally."""
        self.update_held_factors(cause)
        self.rebuild_checker(valuation, cause)

    def rebuild_checker(self, valuation: Valuation, cause: Cause) -> None:
        if self.is_deferring:
            self._deferred = cause
        else:
            row = self.sequencer.row()
            self.checker = LimitChecker(self.portfolio, self.limits, valuation, cause, row, use_bounds=self._use_bounds)

    @contextmanager
    def one_change(self, kind: CauseKind, id: str | None) -> Iterator[None]:
        """Limits are evaluated once, at the end, so that no alert comes of a state that was only passed through."""
        was_deferring, self.is_deferring = self.is_deferring, True
        yield
        self.is_deferring = was_deferring
        self.refresh(self.portfolio.valuation(), Cause(kind, self.now, None, id))

    @contextmanager
    def evaluated_after(self) -> Iterator[None]:
        """Like `one_change`, but with the cause that the change itself gives, if it gives any."""
        was_deferring, self.is_deferring, self._deferred = self.is_deferring, True, None
        yield
        self.is_deferring = was_deferring
        self.refresh(self.portfolio.valuation(), self._deferred or Cause("data", self.now))

    def has_limit_on(self, book: str) -> bool:
        """Whether a limit names this book, or one that it counts in and that would go with it."""
        named = {rule.book for rule in self.limits.rules.values()}.intersection(lineage(book))
        others = [other for other in self.portfolio.positions.books if other != book]
        return any(name == book or not any(counts_in(other, name) for other in others) for name in named)

    def stamp(self, instruction: BaseInstruction, rank: int, not_before: Callable[[], int]) -> EntryStamp:
        """Places an instruction in the ledger. Without a believable timestamp, it counts now and after `not_before`."""
        ledger, open_close = self.portfolio.ledger, self.sequencer.open_close
        time = instruction.time_or(NEVER)
        if time < NEVER and (open_close == NEVER or time <= open_close + _FURTHEST_AHEAD):
            if time <= self.portfolio.prices.close:
                self.portfolio.forecasts.mark_outdated()
                self.portfolio.set_late_since(min(time, self.portfolio.late_since))
            return ledger.stamp(time, rank, min(time, open_close))
        time = max(self.now, int(self.sequencer.clock["closed"]) + 1, not_before())
        return ledger.stamp(time, None, min(time, open_close))

    def update_held_factors(self, cause: Cause) -> None:
        """Tells the sequencer which factors are held, and raises an alert for each that lacks history or terms."""
        portfolio, reference = self.portfolio, self.portfolio.context.reference
        tree, layout, gaps = portfolio.tree, portfolio.risk_model.layout, portfolio.risk_model.window_shocks.gaps
        held = np.zeros(len(layout.symbols), bool)
        held[tree.instruments[tree.quantities != 0]] = True
        rows = np.unique(layout.needs[1, held[layout.needs[0]]]).tolist()
        self._held = set(compress(layout.symbols, held))
        in_file = [*reference.needs(portfolio.files.symbols), *self._held.intersection(reference.markable)]
        self.sequencer.follow_columns(portfolio.context)
        self.sequencer.quality.set_held_factors([layout.factors[row] for row in rows], in_file, cause.at)
        self.sequencer.reset_timer()
        if self.is_deferring:
            return
        self._symbol_alerts.update(
            "no-history", {layout.factors[row]: gaps[row].detail for row in rows if row in gaps}, cause
        )
        self._symbol_alerts.update("expiring", self._expiring(), cause)
        self.report_unusable_prices(cause)
        unlisted = (s for s in compress(layout.symbols, held) if s not in reference.listed and looks_like_contract(s))
        self._symbol_alerts.update(
            "unlisted-contract", {symbol: _UNLISTED.format(symbol) for symbol in unlisted}, cause
        )

    def report_unusable_prices(self, cause: Cause) -> None:
        """Within a row of closes it waits for the close, since the underlying's price may still be to come."""
        if not self.is_deferring and self.sequencer.row() is None:
            unusable = self.portfolio.prices.contracts.bar.unusable
            self._symbol_alerts.update(
                "unusable-price", {s: unusable[s] for s in sorted(self._held & unusable.keys())}, cause
            )

    def _expiring(self) -> dict[str, str]:
        """The held contracts that have at most one trading day left."""
        context, prices = self.portfolio.context, self.portfolio.prices
        rows = [context.reference[symbol] for symbol in context.reference.expiring if symbol in self._held]
        if not rows or prices.close == MIN_TIME:
            return {}
        too_late = context.calendar.trading_day_after(prices.close, 2)
        return {
            row.symbol: f'"{row.symbol}" expires on {row.expiry}. {_AT_EXPIRY[row.settlement]}'
            for row in rows
            if row.expiry and row.expiry < too_late and end_of(row, context.calendar) > prices.now
        }
