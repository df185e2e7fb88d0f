"""Runs the compiled fast path over ticks and trades, and turns each change of a limit's state into an alert."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.changeset import Cause
from streamrisk.engine.incremental.adaptive_inputs import AdaptiveInputs
from streamrisk.engine.incremental.build import build_tables
from streamrisk.engine.incremental.contributors import contributors_to
from streamrisk.engine.incremental.evaluate import MAX_UPDATES
from streamrisk.engine.incremental.on_tick import apply_ticks
from streamrisk.engine.incremental.rows import row_spans
from streamrisk.engine.incremental.tables import WITH_OPEN_BAR
from streamrisk.engine.incremental.timers import PersistTimers
from streamrisk.engine.limits.figures import GainAdjustments, LimitFigures, adjustment_of
from streamrisk.engine.limits.rules import STATES, BookLimit
from streamrisk.engine.limits.states import LimitRegister
from streamrisk.engine.marketdata.events import TicksAccepted
from streamrisk.engine.marketdata.quality import Tick
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.records import Contributor
from streamrisk.model.results import number_or_none
from streamrisk.model.times import NEVER, TIME_STEP, duration
from streamrisk.risk.instruments.tables import GAIN
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.limit_measures import BELOW_PEAK, MEASURES
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.portfolio.valuation import Valuation


class LimitChecker:
    """A checker is valid only until the risk model, the limits or the shape of the book tree change.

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
        limits = register.book_limits(portfolio.tree.index, portfolio.context.risk)
        register.retire(limits, portfolio.tree.index, cause)
        figures = LimitFigures(valuation, limits, GainAdjustments())
        built = build_tables(figures, use_bounds=use_bounds)
        self.tables, self._index, self.limits, self._nodes, set_keys, self._positions = built
        # The tables hold only the addresses of the scenario matrices, so this keeps them alive.
        self._risk_model = valuation.risk_model
        self._slices = figures.slices
        self._prices = valuation.market.prices.copy()
        self._pricing = valuation.layout.pricing_tables(valuation.market)
        self.has_gaps = figures.slices.has_unclassified or any(
            valuation.coverage(key).excluded.any() for key in valuation.risk_model.scenario_sets
        )
        trackers, entries, table = self.tables.trackers, self.tables.entries, self.tables.limits[: len(self.limits)]
        self._table, self._reported, self._called_for = table, table["state"].copy(), table["called_for"].copy()
        self._trackers = np.searchsorted(trackers["end_limit"], np.arange(len(table)), side="right")  # by limit
        self._timers = PersistTimers(register, self.limits, duration(portfolio.context.settings.feed.max_skew))
        self._drawdowns = np.flatnonzero(table["figure"] == BELOW_PEAK)
        self._peaks = table["peak"][self._drawdowns]
        # The first limit of each tracker that adds up gains.
        self._gaining = np.intersect1d(np.flatnonzero(table["component"] == GAIN), trackers["first_limit"])
        self._follow_adjustments()
        self._dated = np.unique(entries["tracker"][np.isin(entries["instrument"], valuation.layout.repriced)])
        is_adaptive = (trackers["mode"] == WITH_OPEN_BAR).any()
        self._adaptive = (
            AdaptiveInputs(self.tables, self._nodes, set_keys, figures.with_slices) if is_adaptive else None
        )
        self._row: BoolArray | None = None
        self.hold(row)
        self._evaluate((), np.arange(len(self._nodes)))
        self._unjudged = (table["undefined"] | table["partial"]) != 0
        unjudged = {limit.order: each for limit, each in zip(self.limits, self._unjudged.tolist(), strict=True)}
        for limit in limits:
            if limit.record.counts_from is None and MEASURES[limit.rule.measure].figure == BELOW_PEAK:
                register.set_peak(limit.id, limit.book, 0.0, portfolio.prices.close)
            if limit.order not in unjudged:
                register.follow_crossings(limit, limit.record.state, None, cause)
            self._set_unjudged(limit, figures if unjudged.get(limit.order, True) else None, cause)
        self._report(cause)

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
            end, is_due = self._timers.stop_in(accepted, start, self._portfolio.prices.close)
            if (at := self._apply(symbols, ticks.prices, start, end)) < end:
                symbol, price = ticks.symbols[ticks.codes[at]], float(ticks.prices[at])
                self._report(Cause("tick", int(ticks.timestamps[at]), symbol, None, price))
            elif is_due:
                self.believe(int(ticks.timestamps[end]))
                self.run_timers(int(ticks.timestamps[end]))
            start = min(at + 1, end)
        self._keep_peaks()
        self.hold(row)

    @property
    def next_timer(self) -> int:
        return self._timers.next_due

    def believe(self, now: int) -> None:
        """See `PersistTimers.believe`."""
        self._timers.believe(now)

    def run_timers(self, now: int) -> None:
        """Enters each state that has persisted by this time. It must come before anything that happens at that time."""
        while (due := self._timers.next_due) <= now:
            place, crossing = self._timers.first()
            self._table["state"][place] = STATES.index(crossing.state)
            # As for any change of state, the figure is computed from scratch.
            self.tables.trackers["updates"][self._trackers[place]] = MAX_UPDATES
            self._evaluate((), self._trackers[place : place + 1])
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
            self._keep_peaks()

    def pass_time(self, start: int, end: int) -> int:
        """Ages the contracts up to `end`, or to the first step that changes a state or precedes a timer. Returns when.

        With no price moving, a figure is taken to cross a threshold at most once in between, so the steps are bisected.
        """
        if self._timers.next_due < NEVER:
            self.run_timers(min(end, start // TIME_STEP * TIME_STEP + TIME_STEP) - 1)
            end = min(end, self._timers.next_due // TIME_STEP * TIME_STEP)
        if end - start > TIME_STEP and self._changes_at(end):
            while end - start > TIME_STEP:
                middle = (start + end) // 2 // TIME_STEP * TIME_STEP
                middle += TIME_STEP * (middle <= start)
                start, end = (start, middle) if self._changes_at(middle) else (middle, end)
        elif end - start > TIME_STEP:
            self._keep_peaks()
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
            self._adaptive.follow_market(replace(self._market(), now=now), self._tree())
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
        marked, trackers = [layout.index[s] for s in symbols if s in layout.index], self._dated[:0]
        if self._adaptive and marked:
            self._adaptive.follow_market(self._market(), self._tree())
            trackers = np.intersect1d(self._dated, self._adaptive.trackers)
        self._evaluate([*{*moved, *marked}], trackers)
        self._report(Cause("tick", tick.time, tick.symbol, None, tick.price))

    def check_samples(self, cause: Cause) -> None:
        """For new samples of the open bar's prices."""
        if self._adaptive:
            self._adaptive.follow_market(self._market(), self._tree())
            self._evaluate((), self._adaptive.trackers, may_estimate=True)
            self._report(cause)

    def check_positions(self, instruments: Sequence[int], cause: Cause) -> None:
        """Checks the limits after the quantities of these instruments have changed in the portfolio's tree."""
        starts, table, tree = self._index.entry_starts, self._pricing.instruments, self._portfolio.tree
        touched = [self._dated[:0]]
        for instrument in instruments:
            span = slice(starts[table["first_component"][instrument]], starts[table["end_component"][instrument]])
            self.tables.entries["quantity"][span] = tree.quantities[self._positions[span]]
            touched.append(self.tables.entries["tracker"][span])
        moved = self._follow_adjustments()
        if self._adaptive:
            moved = np.append(moved, self._adaptive.follow_positions(np.concatenate(touched), self._tree()))
        self._evaluate(instruments, moved)
        self._report(cause)

    def _follow_adjustments(self) -> IntArray:
        """Gives the trackers that add up gains their present `trade_adjustment`. Returns those whose has changed."""
        trackers, portfolio = self._trackers[self._gaining], self._portfolio
        if not len(trackers):
            return trackers
        given = portfolio.adjustments(), portfolio.trade_adjustments(), portfolio.context.reference
        present = np.array([adjustment_of(self.limits[place], *given) for place in self._gaining.tolist()])
        moved: IntArray = trackers[self.tables.trackers["trade_adjustment"][trackers] != present]
        self.tables.trackers["trade_adjustment"][trackers] = present
        return moved

    def reopen(self, symbol: str, cause: Cause) -> None:
        """The symbol has a new opening price, which is also its last."""
        prices, layout = self._portfolio.prices, self._risk_model.layout
        self._prices[prices.columns[symbol]] = prices.last[prices.columns[symbol]]
        layout.revalue(self._pricing, self._market())
        if self._adaptive:
            self._adaptive.follow_market(self._market(), self._tree(), has_new_opens=True)
        self.check_positions(layout.needs[0, layout.needs[1] == layout.factor_rows[symbol]].tolist(), cause)

    def _apply(self, symbols: NDArray[np.int32], prices: FloatArray, start: int, stop: int) -> int:
        return apply_ticks(self.tables, self._index, self._pricing, self._prices, symbols, prices, start, stop)

    def _evaluate(self, instruments: Sequence[int], trackers: IntArray, *, may_estimate: bool = False) -> None:
        """Revalues the entries of `instruments`, and evaluates `trackers` whatever their headroom.

        With `may_estimate`, their scenarios have not changed, so an estimate may prove that no state has.
        """
        if not may_estimate:
            self.tables.trackers["headroom"][trackers] = -1
        index, dummy = self._index, np.array([len(self._prices)], np.int32)
        index.dependant_starts[-1] = index.dependant_starts[-2] + len(instruments)
        index.dependants[index.dependant_starts[-2] : index.dependant_starts[-1]] = instruments
        waiting, trackers = (
            int(self.tables.counts["queued"][0]),
            trackers[self.tables.trackers["queued"][trackers] == 0],
        )
        index.queue[waiting : waiting + len(trackers)], self.tables.counts["queued"] = trackers, waiting + len(trackers)
        self.tables.trackers["queued"][trackers] = 1
        self._apply(dummy, np.zeros(1), 0, 1)

    def _keep_peaks(self) -> None:
        if len(self._drawdowns):
            before, self._peaks = self._peaks, self._table["peak"][self._drawdowns]
            for place in self._drawdowns[self._peaks != before].tolist():
                self._register.set_peak(
                    self.limits[place].id, self.limits[place].book, float(self._table["peak"][place])
                )

    def _report(self, cause: Cause, crossed_at: int | None = None) -> None:
        """Records each peak, state and crossing that has changed since the last call, in the order of the rules."""
        table, valuation = self._table, None
        self._keep_peaks()
        if not self.tables.counts["changed"][0]:
            return
        self.tables.counts["changed"] = 0
        unjudged = (table["undefined"] | table["partial"]) != 0
        for place in np.flatnonzero(unjudged != self._unjudged).tolist():
            limit = self.limits[place]
            self._set_unjudged(limit, self._figures(limit) if unjudged[place] else None, cause)
        is_new, self._unjudged = table["state"] != self._reported, unjudged
        changed = np.flatnonzero(is_new | (table["called_for"] != self._called_for)).tolist()
        self._reported[changed], self._called_for[changed] = table["state"][changed], table["called_for"][changed]
        for place in sorted(changed, key=lambda place: self.limits[place].order):
            limit, state, tracker = self.limits[place], STATES[table["state"][place]], self._trackers[place]
            value, partial = number_or_none(table["value"][place]), bool(table["partial"][place])
            top: tuple[Contributor, ...] = ()
            if is_new[place] and state == "breach":
                valuation = valuation or self._valuation()
                top = contributors_to(limit, valuation, self._nodes[tracker], self.tables, tracker)
            if is_new[place]:
                self._register.change_state(limit, state, value, cause, top, partial=partial, crossed_at=crossed_at)
            if table["persists"][place]:
                self._register.follow_crossings(limit, STATES[table["called_for"][place]], value, cause)
                self._timers.follow(place)

    def _market(self) -> Market:
        """At the prices of the tick that is being checked."""
        return self._portfolio.prices.market(self._prices)

    def _tree(self) -> BookTree:
        """The tree with the slices, at the present quantities."""
        return self._slices.following(self._portfolio.tree)

    def _valuation(self) -> Valuation:
        valuation = Valuation(self._risk_model, self._tree(), self._market())
        if self._adaptive:
            valuation.book_weights = self._adaptive.weights
        return valuation

    def _figures(self, limit: BookLimit) -> LimitFigures:
        return LimitFigures(
            Valuation(self._risk_model, self._portfolio.tree, self._market()), [limit], GainAdjustments()
        )

    def _set_unjudged(self, limit: BookLimit, lacking: LimitFigures | None, cause: Cause) -> None:
        """`lacking` is None if the limit has its whole figure."""
        why = lacking and (lacking.why_no_figure(limit) or lacking.why_partial(limit) or lacking.why_undefined(limit))
        self._register.set_unjudged(limit.id, limit.book, why.detail if why else None, cause)
