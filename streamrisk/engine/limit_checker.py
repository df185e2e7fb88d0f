"""Runs the compiled fast path over ticks and trades, and turns each change of a limit's state into an alert."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.changeset import Cause
from streamrisk.engine.incremental.adaptive_inputs import AdaptiveInputs
from streamrisk.engine.incremental.build import build_tables
from streamrisk.engine.incremental.on_tick import apply_ticks
from streamrisk.engine.incremental.rows import row_spans
from streamrisk.engine.incremental.tables import EXPOSURE_ONLY, TAIL_ONLY, WITH_OPEN_BAR
from streamrisk.engine.limits.rules import STATES, BookLimit
from streamrisk.engine.limits.states import LimitRegister
from streamrisk.engine.marketdata.events import TicksAccepted
from streamrisk.engine.marketdata.quality import Tick
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.limits import LimitState
from streamrisk.model.records import Contributor
from streamrisk.model.results import number_or_none
from streamrisk.model.times import NEVER, TIME_STEP
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.contributions import largest, marginal_figures
from streamrisk.risk.portfolio.limit_measures import ES, MEASURES, parts_of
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
        built = build_tables(valuation, limits, use_bounds=use_bounds)
        self.tables, self._index, self.limits, self._nodes, self._positions = built
        # The tables hold only the addresses of the scenario matrices, so this keeps them alive.
        self._risk_model = valuation.risk_model
        self._prices = valuation.market.prices.copy()
        self._pricing = valuation.layout.pricing_tables(valuation.market)
        self.has_gaps = any(valuation.coverage(key).excluded.any() for key in valuation.risk_model.scenario_sets)
        self._reported = self.tables.limits["state"].copy()
        self._exposure_only = np.flatnonzero(self.tables.trackers["mode"] == EXPOSURE_ONLY)
        self.tables.trackers["trade_adjustment"] = portfolio.trade_adjustments()[self._nodes]
        entries = self.tables.entries
        self._dated = np.unique(entries["tracker"][np.isin(entries["instrument"], valuation.layout.repriced)])
        is_adaptive = (self.tables.trackers["mode"] == WITH_OPEN_BAR).any()
        self._adaptive = AdaptiveInputs(self.tables, self._nodes, valuation) if is_adaptive else None
        self._row: BoolArray | None = None
        self.hold(row)
        self._evaluate((), np.arange(len(self._nodes)))
        table = self.tables.limits
        self._unjudged = (table["undefined"] | table["partial"]) != 0
        judged = {
            limit.order for limit, unjudged in zip(self.limits, self._unjudged.tolist(), strict=True) if not unjudged
        }
        for limit in limits:
            self._set_unjudged(limit, None if limit.order in judged else valuation, cause)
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
        while (at := self._apply(symbols, ticks.prices, start, stop)) < stop:
            symbol, price = ticks.symbols[ticks.codes[at]], float(ticks.prices[at])
            self._report(Cause("tick", int(ticks.timestamps[at]), symbol, None, price))
            start = at + 1
        self.hold(row)

    @property
    def sees_time(self) -> bool:
        """Whether a limit that is being evaluated depends on a contract that ages."""
        return len(self._dated) > 0 and self._row is None

    def set_time(self, now: int) -> None:
        """For time that has passed unseen."""
        if not self.sees_time:
            self._age(now)

    def pass_time(self, start: int, end: int) -> int:
        """Ages the contracts up to `end`, or to the first step that changes a limit's state. Returns that time.

        With no price moving, a figure is taken to cross a threshold at most once in between, so the steps are bisected.
        """
        if end - start > TIME_STEP and self._changes_at(end):
            while end - start > TIME_STEP:
                middle = (start + end) // 2 // TIME_STEP * TIME_STEP
                middle += TIME_STEP * (middle <= start)
                start, end = (start, middle) if self._changes_at(middle) else (middle, end)
        elif end - start > TIME_STEP:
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
        before = limits[["state", "undefined"]].copy()
        self._age(now)
        changed, self.tables.counts["changed"] = bool(self.tables.counts["changed"][0]), 0
        limits[["state", "undefined"]] = before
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

    def check_positions(self, instruments: Sequence[int], cause: Cause) -> None:
        """Checks the limits after the quantities of these instruments have changed in the portfolio's tree."""
        starts, table, tree = self._index.entry_starts, self._pricing.instruments, self._portfolio.tree
        touched = [self._dated[:0]]
        for instrument in instruments:
            span = slice(starts[table["first_component"][instrument]], starts[table["end_component"][instrument]])
            self.tables.entries["quantity"][span] = tree.quantities[self._positions[span]]
            touched.append(self.tables.entries["tracker"][span])
        known, present = self.tables.trackers["trade_adjustment"], self._portfolio.trade_adjustments()[self._nodes]
        moved = self._exposure_only[(known != present)[self._exposure_only]]
        known[moved] = present[moved]
        if self._adaptive:
            moved = np.append(moved, self._adaptive.follow_positions(np.concatenate(touched), tree))
        self._evaluate(instruments, moved)
        self._report(cause)

    def reopen(self, symbol: str, cause: Cause) -> None:
        """The symbol has a new opening price, which is also its last."""
        prices, layout = self._portfolio.prices, self._risk_model.layout
        self._prices[prices.columns[symbol]] = prices.last[prices.columns[symbol]]
        layout.revalue(self._pricing, self._market())
        if self._adaptive:
            self._adaptive.follow_market(self._market(), self._portfolio.tree, has_new_opens=True)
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

    def _report(self, cause: Cause) -> None:
        """Records each state that has changed since the last call, in the order of the rules."""
        table, valuation = self.tables.limits, None
        if not self.tables.counts["changed"][0]:
            return
        self.tables.counts["changed"] = 0
        unjudged = (table["undefined"] | table["partial"]) != 0
        for place in np.flatnonzero(unjudged != self._unjudged).tolist():
            self._set_unjudged(self.limits[place], self._valuation() if unjudged[place] else None, cause)
        changed, self._unjudged = np.flatnonzero(table["state"] != self._reported).tolist(), unjudged
        self._reported[changed] = table["state"][changed]
        for place in sorted(changed, key=lambda place: self.limits[place].order):
            state: LimitState = STATES[table["state"][place]]
            top: tuple[Contributor, ...] = ()
            if state == "breach":
                valuation = valuation or self._valuation()
                top = self._contributors(valuation, place)
            value, partial = number_or_none(table["value"][place]), bool(table["partial"][place])
            self._register.change_state(self.limits[place], state, value, cause, top, partial=partial)

    def _market(self) -> Market:
        """At the prices of the tick that is being checked."""
        return self._portfolio.prices.market(self._prices)

    def _valuation(self) -> Valuation:
        valuation = Valuation(self._risk_model, self._portfolio.tree, self._market())
        if self._adaptive:
            valuation.book_weights = self._adaptive.weights
        return valuation

    def _set_unjudged(self, limit: BookLimit, without_figure: Valuation | None, cause: Cause) -> None:
        why = (
            without_figure.why_not(limit.scenario_set, limit.node, limit.confidence_index).detail
            if without_figure
            else None
        )
        self._register.set_unjudged(limit.id, limit.book, why, cause)

    def _contributors(self, valuation: Valuation, place: int) -> tuple[Contributor, ...]:
        limit, tree = self.limits[place], valuation.tree
        span, spec = tree.span(limit.node), MEASURES[limit.rule.measure]
        instruments, quantities = tree.instruments[span], tree.quantities[span]
        if limit.scenario_set:
            slopes = marginal_figures(
                valuation, limit.scenario_set, limit.node, limit.confidence_index, instruments, self._pnl(place)
            )
            parts = quantities * slopes[:, ES]
        else:
            parts = parts_of(spec.figure, quantities * valuation.per_unit(spec.component)[instruments])
        return largest(valuation, instruments, parts)

    def _pnl(self, place: int) -> FloatArray:
        """The P&L of a limit's book: exact in the scenarios that its figure reads, and infinite in the others."""
        tables = self.tables
        tracker = tables.trackers[np.searchsorted(tables.trackers["end_limit"], place, side="right")]
        if tracker["mode"] != TAIL_ONLY:
            return tables.vectors[tracker["vector"] : tracker["vector"] + tracker["width"]]
        tail = slice(tracker["tail"], tracker["tail"] + tracker["candidates"])
        pnl = np.full(tracker["scenarios"], np.inf)
        pnl[tables.tail_index[tail]] = tables.tail_pnl[tail]
        return pnl
