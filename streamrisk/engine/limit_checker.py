"""Runs the compiled fast path over ticks, trades and changes of limits."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.changeset import Cause
from streamrisk.engine.incremental.adaptive_inputs import AdaptiveInputs
from streamrisk.engine.incremental.evaluate import MAX_UPDATES
from streamrisk.engine.incremental.on_tick import apply_ticks
from streamrisk.engine.incremental.pools import OutOfRoomError
from streamrisk.engine.incremental.reporter import LimitReporter
from streamrisk.engine.incremental.rows import row_spans
from streamrisk.engine.incremental.tables import KernelTables
from streamrisk.engine.incremental.trackers import TrackerSet
from streamrisk.engine.limits.figures import GainAdjustments, LimitFigures, adjustment_of
from streamrisk.engine.limits.rules import STATES, BookLimit, apply_rules
from streamrisk.engine.limits.states import LimitRegister
from streamrisk.engine.marketdata.events import TicksAccepted
from streamrisk.engine.marketdata.quality import Tick
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.times import NEVER, TIME_STEP, duration
from streamrisk.risk.instruments.tables import GAIN, revalue_all
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.limit_measures import BELOW_PEAK, MEASURES
from streamrisk.risk.portfolio.tree import BookTree, PositionChanges
from streamrisk.risk.portfolio.valuation import Valuation

# By the id of a rule: the books to which it is to be applied again, or None for all books.
RuleScopes = Mapping[str, Collection[str] | None]

_NONE = np.zeros(0, np.int64)


class LimitChecker:
    """A checker is valid until the risk model changes, or until one of its `follow` methods returns False.

    The tick filter validates a whole run of ticks before any limit sees the first, so the market's prices can be ahead
    of the tick that is being checked. The checker therefore replays the run on a working copy of them.
    """

    def __init__(
        self,
        portfolio: PortfolioState,
        register: LimitRegister,
        valuation: Valuation,
        cause: Cause,
        row: BoolArray | None,
        *,
        use_bounds: bool,
    ) -> None:
        """Evaluates every limit at `valuation`, which must be at the present prices. `row` is as for `hold`."""
        self._portfolio, self._register = portfolio, register
        # The tables hold only the addresses of the scenario matrices, so this keeps them alive.
        self._risk_model = valuation.risk_model
        self._prices = valuation.market.prices.copy()
        self._pricing = valuation.layout.pricing_tables(valuation.market)
        self._trackers = TrackerSet(valuation, self._pricing, use_bounds=use_bounds)
        skew = duration(portfolio.context.settings.feed.max_skew)
        self._reporter = LimitReporter(register, self._trackers, lambda: portfolio.tree, skew)
        self._adaptive: AdaptiveInputs | None = None
        self._row: BoolArray | None = None
        self._dated = _NONE
        limits = register.book_limits(portfolio.tree.index, portfolio.context.risk)
        figures = LimitFigures(valuation, limits, GainAdjustments())
        changed = self._replace_limits((), figures)
        register.retire(limits, portfolio.tree.index, cause)
        self._follow_trackers(_NONE, valuation)
        self.hold(row)
        self._check((), changed, cause, figures)

    @property
    def tables(self) -> KernelTables:
        return self._trackers.tables

    @property
    def limits(self) -> list[BookLimit]:
        """The limits that have a figure, in the order of `tables.limits`."""
        return [*map(self._reporter.in_tree, self._trackers.rows[: len(self._reporter.table)])]

    @property
    def is_holding(self) -> bool:
        return bool(self.tables.counts["queued"][0])

    def hold(self, row: BoolArray | None) -> None:
        """`row` marks the symbols that have their daily close. A limit waits while it has only some of its closes."""
        if row is not None:
            self._row = row[: len(self._prices)]
            self._hold_until(np.where(self._row, -1, NEVER))

    def _hold_until(self, arrivals: IntArray) -> None:
        layout = self._risk_model.layout
        trackers = self.tables.trackers
        trackers["hold_from"], trackers["hold_until"] = row_spans(layout, self.tables, arrivals)

    def check_ticks(self, accepted: TicksAccepted, row: BoolArray | None) -> None:
        """`row` is as for `hold`, after these ticks."""
        ticks, symbols, start, stop = accepted
        if row is not None:
            arrivals = np.where(False if self._row is None else self._row, -1, np.full(len(self._prices), NEVER))
            run = slice(start, stop)
            in_row = start + np.flatnonzero(
                (symbols[run] >= 0) & (ticks.timestamps[run] == ticks.timestamps[run].max())
            )
            in_row = in_row[row[symbols[in_row]]]
            np.minimum.at(arrivals, symbols[in_row], in_row)
            self._hold_until(arrivals)
        while start < stop:
            end, is_due = self._reporter.timers.stop_in(accepted, start, self._portfolio.prices.close)
            if (at := self._apply(symbols, ticks.prices, start, end)) < end:
                symbol, price = ticks.symbols[ticks.codes[at]], float(ticks.prices[at])
                self._report(Cause("tick", int(ticks.timestamps[at]), symbol, None, price))
            elif is_due:
                self.believe(int(ticks.timestamps[end]))
                self.run_timers(int(ticks.timestamps[end]))
            start = min(at + 1, end)
        self._reporter.keep_peaks()
        self.hold(row)

    @property
    def next_timer(self) -> int:
        return self._reporter.timers.next_due

    def believe(self, now: int) -> None:
        """See `PersistTimers.believe`."""
        self._reporter.timers.believe(now)

    def run_timers(self, now: int) -> None:
        """Enters each state that has persisted by this time. It must come before anything that happens at that time."""
        while (due := self._reporter.timers.next_due) <= now:
            place, crossing = self._reporter.timers.first(self._reporter.rank)
            self._reporter.table["state"][place] = STATES.index(crossing.state)
            # As for any change of state, the figure is computed from scratch.
            self.tables.trackers["updates"][self._trackers.owners[place]] = MAX_UPDATES
            self._evaluate((), self._trackers.owners[place : place + 1])
            self.tables.counts["changed"] = 1
            self._report(Cause(crossing.kind, due, crossing.symbol, crossing.id, crossing.price), crossing.at)

    @property
    def sees_time(self) -> bool:
        """Whether a limit that is being evaluated depends on a contract that ages."""
        return len(self._dated) > 0 and self._row is None

    def set_time(self, now: int) -> None:
        """For time that has passed unseen."""
        if not self.sees_time:
            self._age(now)
            self._reporter.keep_peaks()

    def pass_time(self, start: int, end: int) -> int:
        """Ages the contracts up to `end`, or to the first step that changes a state or precedes a timer. Returns when.

        With no price moving, a figure is taken to cross a threshold at most once in between, so the steps are bisected.
        """
        if self._reporter.timers.next_due < NEVER:
            self.run_timers(min(end, start // TIME_STEP * TIME_STEP + TIME_STEP) - 1)
            end = min(end, self._reporter.timers.next_due // TIME_STEP * TIME_STEP)
        if end - start > TIME_STEP and self._changes_at(end):
            while end - start > TIME_STEP:
                middle = (start + end) // 2 // TIME_STEP * TIME_STEP
                middle += TIME_STEP * (middle <= start)
                start, end = (start, middle) if self._changes_at(middle) else (middle, end)
        elif end - start > TIME_STEP:
            self._reporter.keep_peaks()
            return end
        self._age(end)
        self._portfolio.prices.contracts.bar.now = end
        self._report(Cause("time", end))
        return end

    def _age(self, now: int) -> None:
        layout = self._risk_model.layout
        layout.set_time(self._pricing, now)
        self.tables.trackers["outdated"][self._dated] = 1
        if self._adaptive and len(self._dated):
            self._adaptive.follow_market(replace(self._market(), now=now), self._portfolio.tree)
        self._evaluate(layout.repriced.tolist() if len(self._dated) else (), self._dated)

    def _changes_at(self, now: int) -> bool:
        """If a state would change at this time, the states are left as they were."""
        limits = self.tables.limits
        kept = ["state", "called_for", "undefined", "peak"]
        before = limits[kept].copy()
        self._age(now)
        changed, self.tables.counts["changed"] = bool(self.tables.counts["changed"][0]), 0
        if changed:
            limits[kept] = before
        return changed

    def check_marks(self, tick: Tick, symbols: Sequence[str], row: BoolArray | None) -> None:
        """For a tick that has given these contracts new implied levels."""
        prices, layout = self._portfolio.prices, self._risk_model.layout
        self._prices[prices.columns[tick.symbol]] = tick.price
        layout.set_implied(self._pricing, prices.contracts.implied)
        moved = layout.needs[0, layout.needs[1] == layout.factor_rows.get(tick.symbol, -1)].tolist()
        self.hold(row)
        marked, trackers = [layout.index[s] for s in symbols if s in layout.index], _NONE
        if self._adaptive and marked:
            self._adaptive.follow_market(self._market(), self._portfolio.tree)
            trackers = np.intersect1d(self._dated, self._adaptive.trackers)
        self._evaluate([*{*moved, *marked}], trackers)
        self._report(Cause("tick", tick.time, tick.symbol, None, tick.price))

    def check_samples(self, cause: Cause) -> None:
        """For new samples of the open bar's prices."""
        if self._adaptive:
            self._adaptive.follow_market(self._market(), self._portfolio.tree)
            self._evaluate((), self._adaptive.trackers, may_estimate=True)
            self._report(cause)

    def follow_positions(self, before: BookTree, changes: PositionChanges, cause: Cause) -> bool:
        """Checks the limits after these `changes` have been made to the portfolio's tree, which was `before`."""
        tree = self._portfolio.tree
        has_grown = tree.instruments is not before.instruments
        if (has_grown and self._row is not None) or self._may_change_coverage(changes):
            return False
        if tree.names is not before.names:
            self._trackers.follow_books(before, tree)
        scopes = {} if tree.names is before.names else self._rules_for_new_books(before)
        try:
            traded, grown = self._trackers.follow_positions(changes)
            changed, figures = self._apply_rules(scopes, cause) if scopes else (_NONE, None)
        except OutOfRoomError:
            return False
        if has_grown:
            self._follow_trackers(grown, figures.valuation if figures else None)
        if changes.opens_or_closes.any():
            self.hold(self._row)
        self._check(np.unique(changes.instruments).tolist(), changed, cause, figures, traded)
        return True

    def follow_rules(self, scopes: RuleScopes, cause: Cause) -> bool:
        """Checks the limits after these rules, or their raises, have been added, changed or removed."""
        if self._row is not None:
            return False
        try:
            changed, figures = self._apply_rules(scopes, cause)
        except OutOfRoomError:
            return False
        self._follow_trackers(_NONE, figures.valuation)
        self._check((), changed, cause, figures)
        return True

    def _may_change_coverage(self, changes: PositionChanges) -> bool:
        """Whether a position that opens or closes could take a limit's whole figure away, or give it back."""
        gaps, tree, flips = self._trackers.gaps, self._portfolio.tree, changes.opens_or_closes
        if gaps[changes.instruments[flips]].any():
            return True
        # Where positions without history are left out, a book needs one other position to have a figure.
        for node in np.unique(changes.nodes[flips]).tolist() if self._risk_model.exclude else ():
            lacking = gaps[tree.instruments[tree.span(node)][tree.quantities[tree.span(node)] != 0]]
            if lacking.any() and np.count_nonzero(~lacking) <= np.count_nonzero(changes.nodes[flips] == node):
                return True
        return False

    def _rules_for_new_books(self, before: BookTree) -> RuleScopes:
        new = self._portfolio.tree.index.keys() - before.index.keys()
        return {
            name: None if rule.book in new or rule.reference in new else new
            for name, rule in self._register.rules.items()
            if rule.book not in before.index or rule.reference in new
        }

    def _apply_rules(self, scopes: RuleScopes, cause: Cause) -> tuple[IntArray, LimitFigures]:
        """Returns the trackers whose limits have changed, and the figures of the limits that now apply."""
        register, tree, risk = self._register, self._portfolio.tree, self._portfolio.context.risk
        limits = []
        for name in scopes.keys() & register.rules.keys():
            rule, books = register.rules[name], scopes[name]
            # A book with exactly the rule's name keeps the rule from being a glob.
            is_narrowed = books is not None and rule.book not in tree.index
            index = (
                {book: tree.index[book] for book in books or () if book in tree.index} if is_narrowed else tree.index
            )
            found = apply_rules({name: rule}, register.states, index, risk)
            limits += [self._reporter.in_tree(limit) for limit in found if books is None or limit.book in books]
        limits.sort(key=lambda limit: (limit.id, limit.node))
        gone = [
            place
            for place, limit in enumerate(self._trackers.rows)
            if limit.id in scopes and ((books := scopes[limit.id]) is None or limit.book in books)
        ]
        # Contracts that no tracker follows are not revalued as time passes.
        revalue_all(self._pricing, self._prices)
        figures = LimitFigures(self._value(tree), limits, GainAdjustments())
        changed = self._replace_limits(gone, figures)
        if whole := {name for name, books in scopes.items() if books is None}:
            register.retire(limits, tree.index, cause, whole)
        return changed, figures

    def _replace_limits(self, gone: Sequence[int], figures: LimitFigures) -> IntArray:
        changed, sources = self._trackers.replace_limits(gone, figures)
        self._reporter.follow_rows(sources)
        # The first limit of each tracker that adds up gains.
        gaining = np.flatnonzero(self._reporter.table["component"] == GAIN)
        self._gaining = gaining[self.tables.trackers["first_limit"][self._trackers.owners[gaining]] == gaining]
        return changed

    def _follow_trackers(self, grown: IntArray, valuation: Valuation | None) -> None:
        """For trackers that have come, gone or `grown`. Only a new limit needs the `valuation`."""
        was_dated, self._dated = len(self._dated) > 0, self._trackers.dated
        if not len(AdaptiveInputs.among(self._trackers)):
            self._adaptive = None
        elif self._adaptive:
            self._adaptive.follow_trackers(grown)
            if len(self._dated) and not was_dated:
                self._adaptive.follow_market(self._market(), self._portfolio.tree)
        else:
            assert valuation is not None
            self._adaptive = AdaptiveInputs(self._trackers, valuation)
            self._adaptive.follow_trackers(grown)

    def _check(
        self,
        instruments: Sequence[int],
        trackers: IntArray,
        cause: Cause,
        applied: LimitFigures | None = None,
        traded: IntArray = _NONE,
    ) -> None:
        """Evaluates `trackers`, whose limits have changed, and what new quantities in the `traded` ones call for."""
        due = [trackers, self._follow_adjustments()]
        if self._adaptive:
            due.append(self._adaptive.follow_positions(np.append(trackers, traded), self._portfolio.tree))
        self._evaluate(instruments, np.unique(np.concatenate(due)))
        if applied:
            for limit in applied.limits:
                if limit.record.counts_from is None and MEASURES[limit.rule.measure].figure == BELOW_PEAK:
                    self._register.set_peak(limit.id, limit.book, 0.0, self._portfolio.prices.close)
            self._reporter.report_unjudged(cause, self._value, [*filter(applied.why_no_figure, applied.limits)])
        self._report(cause)

    def _follow_adjustments(self) -> IntArray:
        """Gives the trackers that add up gains their present `trade_adjustment`. Returns those whose has changed."""
        trackers, portfolio = self._trackers.owners[self._gaining], self._portfolio
        if not len(trackers):
            return _NONE
        given = portfolio.adjustments(), portfolio.trade_adjustments(), portfolio.context.reference
        limits = (self._reporter.in_tree(self._trackers.rows[place]) for place in self._gaining.tolist())
        present = np.array([adjustment_of(limit, *given) for limit in limits])
        moved: IntArray = trackers[self.tables.trackers["trade_adjustment"][trackers] != present]
        self.tables.trackers["trade_adjustment"][trackers] = present
        return moved

    def reopen(self, symbol: str, cause: Cause) -> None:
        """The symbol has a new opening price, which is also its last."""
        prices, layout = self._portfolio.prices, self._risk_model.layout
        self._prices[prices.columns[symbol]] = prices.last[prices.columns[symbol]]
        layout.revalue(self._pricing, self._market())
        if self._adaptive:
            self._adaptive.follow_market(self._market(), self._portfolio.tree, has_new_opens=True)
        instruments = layout.needs[0, layout.needs[1] == layout.factor_rows[symbol]]
        self._check(instruments.tolist(), _NONE, cause, traded=self._trackers.holding(instruments))

    def _apply(self, symbols: NDArray[np.int32], prices: FloatArray, start: int, stop: int) -> int:
        trackers = self._trackers
        return apply_ticks(trackers.tables, trackers.index, self._pricing, self._prices, symbols, prices, start, stop)

    def _evaluate(self, instruments: Sequence[int], trackers: IntArray, *, may_estimate: bool = False) -> None:
        """Revalues the entries of `instruments`, and evaluates `trackers` whatever their headroom.

        With `may_estimate`, their scenarios have not changed, so an estimate may prove that no state has.
        """
        if not may_estimate:
            self.tables.trackers["headroom"][trackers] = -1
        index, dummy = self._trackers.index, np.array([len(self._prices)], np.int32)
        index.dependant_starts[-1] = index.dependant_starts[-2] + len(instruments)
        index.dependants[index.dependant_starts[-2] : index.dependant_starts[-1]] = instruments
        waiting, trackers = (
            int(self.tables.counts["queued"][0]),
            trackers[self.tables.trackers["queued"][trackers] == 0],
        )
        index.queue[waiting : waiting + len(trackers)], self.tables.counts["queued"] = trackers, waiting + len(trackers)
        self.tables.trackers["queued"][trackers] = 1
        self._apply(dummy, np.zeros(1), 0, 1)

    def _report(self, cause: Cause, crossed_at: int | None = None) -> None:
        self._reporter.report(cause, self._value, crossed_at)

    def _market(self) -> Market:
        """At the prices of the tick that is being checked."""
        return self._portfolio.prices.market(self._prices)

    def _value(self, tree: BookTree) -> Valuation:
        valuation = Valuation(self._risk_model, tree, self._market())
        if self._adaptive:
            valuation.book_weights = self._adaptive.weights
        return valuation
