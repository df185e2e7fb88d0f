"""The engine, which applies events and produces log records, state to store, and views."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import assert_never

import numpy as np

from streamrisk.engine.ageing import begin_row, pass_time, run_timers
from streamrisk.engine.changeset import Cause, Changes, ChangeSet
from streamrisk.engine.history.restate import revise_filled_bars
from streamrisk.engine.instructions.dispatch import carry_out, reason_to_reject
from streamrisk.engine.instructions.drawdowns import end_bar, following_drawdowns
from streamrisk.engine.instructions.reconciliation import report_unmatched
from streamrisk.engine.instructions.start import start_from_files
from streamrisk.engine.marketdata.events import (
    BarClosed,
    ContractsPriced,
    GapChanged,
    InstructionDue,
    MarketEvent,
    MarketEvents,
    PriceEstablished,
    PricesSampled,
    Reopened,
    RowAbandoned,
    TicksAccepted,
    TimeReached,
    TimeStep,
)
from streamrisk.engine.marketdata.quality import Tick
from streamrisk.engine.portfolio.close import BarTicks, close_bar
from streamrisk.engine.portfolio.forgetting import forget_unused
from streamrisk.engine.portfolio.marks import mark_to_prices
from streamrisk.engine.pretrade.checker import OrderChecker
from streamrisk.engine.state import EngineState
from streamrisk.engine.validation import check_figures, check_start, warnings_of
from streamrisk.engine.views.inputs import ViewInputs
from streamrisk.engine.views.view import View
from streamrisk.model.books import counts_in
from streamrisk.model.errors import ConflictError, InputError
from streamrisk.model.events import (
    CancelTrade,
    CorporateAction,
    DataUpdate,
    Decision,
    Event,
    FeedEnded,
    FeedIdled,
    Instruction,
    PositionChange,
    Ticks,
)
from streamrisk.model.orders import CheckRequest, CheckResult
from streamrisk.model.records import DeadLetter, Stored
from streamrisk.model.setup import Setup
from streamrisk.model.times import NEVER


class Engine:
    """The engine is deterministic: its records depend on the order of events, but not on batching or restarts.

    `stored` is all that earlier drains wrote. `owns` says which top-level books belong to this shard, and is None if
    there is no other shard. Without `use_bounds`, every limit's figure is computed after every tick, which is slower
    and gives the same alerts.
    """

    def __init__(
        self,
        setup: Setup,
        stored: Stored | None = None,
        *,
        owns: Callable[[str], bool] | None = None,
        use_bounds: bool = True,
        follow_files: bool = True,
    ) -> None:
        """A new store always starts from `setup`. An existing one takes in its changed files with `follow_files`.

        In a cluster it is off, because the files must reach every shard in order, through the events topic.
        """
        stored, self._changes = stored or {}, ChangeSet()
        # A cluster's first files were checked when they were new. Today's settings may name what they did not have.
        check_start(setup, stored, self._changes, is_only_shard=owns is None, check_files=bool(stored) or follow_files)
        self.state = state = EngineState(setup, stored, self._changes, owns, use_bounds=use_bounds)
        self._order_checker, self._version = OrderChecker(state), 0
        with state.one_change("start", None):
            state.update_held_factors(Cause("start", state.now))
            for event in start_from_files(state, setup, follow=follow_files):
                self._handle(event)
        portfolio = state.portfolio
        if portfolio.first_start and follow_files and len(portfolio.context.history):
            check_figures(setup, portfolio.context, portfolio.valuation())
        self.warnings = [
            *self.take_warnings(),
            *warnings_of(portfolio.context, portfolio.valuation(), portfolio.prices.contracts.bar.unusable),
        ]

    def take_warnings(self) -> list[str]:
        """What the operator should read about the files and closes that have been applied since the last call."""
        warnings, self.state.warnings = list(dict.fromkeys(self.state.warnings)), []
        return warnings

    def apply(self, *events: Event) -> None:
        for event in events:
            self._version += 1
            for sequenced in self._sequence(event):
                self._handle(sequenced)
            # Until the first tick the clock stands still, and shows nothing about an instruction's timestamp.
            if isinstance(event, FeedIdled) and self.state.sequencer.clock["began"] != NEVER:
                run_timers(self.state, self.state.now, is_feed_time=True)

    def _sequence(self, event: Event) -> MarketEvents:
        sequencer = self.state.sequencer
        if isinstance(event, Ticks):
            return sequencer.ticks(_checked(event))
        if isinstance(event, FeedIdled):
            return sequencer.idle(event.quiet)
        if isinstance(event, FeedEnded):
            return sequencer.end()
        if refusal := self.refusal(event):
            self._changes.refuse(event, refusal.message, self.state.now, is_conflict=isinstance(refusal, ConflictError))
            return iter(())
        if event in self.state.seen:
            return iter(())
        # Every shard remembers every id, so that one which returns for another book is a conflict too.
        self.state.seen.add(event)
        if not self._concerns(event):
            return iter(())
        return iter([InstructionDue(event)]) if isinstance(event, Decision | DataUpdate) else sequencer.instruct(event)

    def _handle(self, event: MarketEvent) -> None:
        state, portfolio = self.state, self.state.portfolio
        match event:
            case TicksAccepted():
                if not state.is_deferring:
                    state.checker.check_ticks(event, state.sequencer.row())
            case PriceEstablished(tick):
                run_timers(state, tick.time)
                self._establish_price(tick)
            case ContractsPriced(tick, symbols):
                run_timers(state, tick.time)
                self._mark(tick, symbols)
            case TimeStep(time):
                if state.sequencer.row() is None:
                    pass_time(state, time)
                else:
                    run_timers(state, time)
                    begin_row(state)
            case PricesSampled(at, last):
                if not state.is_deferring:
                    cause = Cause("tick", at, last.symbol, None, last.price) if last else Cause("time", at)
                    run_timers(state, at)
                    state.checker.check_samples(cause)
            case RowAbandoned(at):
                state.rebuild_checker(portfolio.valuation(), Cause("data", at))
            case GapChanged(at):
                run_timers(state, at)
                portfolio.recompute(portfolio.traded_books())
                state.refresh(portfolio.rebuild(), Cause("data", at))
            case Reopened(tick):
                run_timers(state, tick.time)
                self._reopen(tick)
            case BarClosed(close):
                self._close_bar(close)
            case InstructionDue(instruction):
                self._follow(instruction)
            case TimeReached(now):
                while (expiry := state.limits.next_expiry()) <= now:
                    pass_time(state, expiry)
                    run_timers(state, expiry)
                    state.expire_raises(expiry)
                state.sequencer.alarm = expiry
                # A bar that only official closes will fill is a row, whose hours pass unseen.
                if now < state.sequencer.open_close or state.sequencer.clock["ticked"]:
                    pass_time(state, now)
                run_timers(state, now)
            case _:
                assert_never(event)

    def _follow(self, instruction: Instruction) -> None:
        state, clock = self.state, self.state.sequencer.clock
        if isinstance(instruction, CorporateAction):
            pass_time(state, instruction.time_or(state.now))
        # A decision is stamped with the wall time, and a stamp beyond the open bar is a mistake.
        time = (
            instruction.time_or(NEVER)
            if isinstance(instruction, PositionChange | CorporateAction | CancelTrade)
            else NEVER
        )
        is_believed = time < NEVER and time <= state.sequencer.open_close
        time = max(time, int(clock["previous"]), int(clock["closed"])) if is_believed else state.now
        state.limits.instruction_time = time
        run_timers(state, time if _may_end_a_wait(state, instruction) else min(time, state.now))
        with following_drawdowns(state, instruction) if state.portfolio.context.needs.drawdowns else nullcontext():
            for following in carry_out(state, instruction):
                self._handle(following)
        pass_time(state, state.now)  # it may have brought the first contract

    def _mark(self, tick: Tick, symbols: list[str]) -> None:
        state, portfolio, prices = self.state, self.state.portfolio, self.state.portfolio.prices
        cause = Cause("tick", tick.time, tick.symbol, None, tick.price)
        quotes = {symbol: float(prices.last[prices.columns[symbol]]) for symbol in symbols}
        if mark_to_prices(portfolio.context, prices, quotes):
            portfolio.complete_marks()
            portfolio.recompute(portfolio.traded_books())
            state.refresh(portfolio.rebuild(), cause)
        elif not state.is_deferring:
            state.checker.check_marks(tick, symbols, state.sequencer.row())
        state.report_unusable_prices(cause)

    def _reopen(self, tick: Tick) -> None:
        state, portfolio = self.state, self.state.portfolio
        if tick.symbol in portfolio.risk_model.layout.factor_rows:
            cause = Cause("tick", tick.time, tick.symbol, None, tick.price)
            if any(portfolio.recompute(portfolio.traded_books()).values()):
                state.refresh(portfolio.rebuild(), cause)
            elif not state.is_deferring:
                state.checker.hold(state.sequencer.row())
                state.checker.reopen(tick.symbol, cause)

    def _establish_price(self, tick: Tick) -> None:
        state, portfolio = self.state, self.state.portfolio
        layout, cause = portfolio.risk_model.layout, Cause("tick", tick.time, tick.symbol, None, tick.price)
        portfolio.prices.open_at(tick.symbol, tick.price)
        if portfolio.context.reference.markable:
            portfolio.mark_to_closes(state.sequencer.quality.ticked())
        if tick.symbol not in layout.factor_rows:
            state.update_held_factors(cause)
            return
        changed = not np.array_equal(layout.absolute, layout.absolute_in(portfolio.prices.market()))
        if has_cash := portfolio.ledger.cash is not None:
            portfolio.complete_marks()
            portfolio.recompute(portfolio.traded_books())
        scenarios = changed or has_cash or bool(portfolio.context.settings.stress)
        valuation = portfolio.rebuild(scenarios=scenarios, books=has_cash)
        state.refresh(valuation, cause)

    def _close_bar(self, close: int) -> None:
        state, portfolio, sequencer = self.state, self.state.portfolio, self.state.sequencer
        sequencer.follow_columns(portfolio.context)
        sequencer.sampler.finish(close)
        report_unmatched(state, close)
        revise_filled_bars(portfolio, Cause("close", close))
        quality = sequencer.quality
        if not quality.ticked().any():
            portfolio.note_filled(close)

        def judge(has_changed: bool) -> None:
            if not state.is_deferring and (has_changed or state.checker.is_holding):
                state.rebuild_checker(portfolio.valuation(), Cause("close", close))

        bar = BarTicks(quality.ticked(), quality.symbols["last_time"] == close, quality.unfed())
        valuation = close_bar(portfolio, close, bar, state.has_limit_on, judge, lambda: end_bar(state))
        if forget_unused(portfolio, sequencer.state.awaited_symbols() | state.reservations.symbols()):
            valuation = portfolio.rebuild()
        state.refresh(valuation, Cause("close", close))

    def _concerns(self, instruction: Instruction) -> bool:
        """Whether it is for a book of this shard, for every shard, or may amend a trade of this one."""
        book = getattr(instruction, "book", None)
        return book is None or self.state.owns(book) or getattr(instruction, "replaces", None) is not None

    def refusal(self, instruction: Instruction) -> InputError | None:
        """Why `apply` would reject the instruction. It is None for a repeat too, and for another shard's."""
        if conflict := self.state.seen.conflict(instruction):
            return ConflictError(conflict)
        if instruction in self.state.seen or not self._concerns(instruction):
            return None
        why = reason_to_reject(self.state, instruction)
        return InputError(why) if why else None

    def judge_order(self, request: CheckRequest, wall_time: int) -> CheckResult:
        """The pre-trade check's answer. It changes nothing, so it reserves nothing and audits no denial."""
        return self._order_checker.judge(request, self._version, wall_time)

    def check_order(self, request: CheckRequest, wall_time: int, denial: CheckResult | None = None) -> CheckResult:
        """The whole pre-trade check. With a `denial` that has been decided already, it only audits that."""
        return self._order_checker.record(request, denial or self.judge_order(request, wall_time), wall_time)

    def set_aside(self, letters: Sequence[DeadLetter], counts: Mapping[str, int] | None = None) -> None:
        """Logs and counts what could not be decoded. `counts`, by reason, may cover more than `letters`."""
        self._changes.set_aside(letters, counts)

    def drain(self) -> Changes:
        """Returns the records and state writes since the last drain. The caller must store them atomically."""
        self.state.portfolio.save()
        self.state.sequencer.save()
        return self._changes.drain()

    def view(self) -> View:
        portfolio, sequencer = self.state.portfolio, self.state.sequencer
        rules, states = self.state.limits.shared()
        inputs = ViewInputs(
            context=portfolio.context,
            risk_model=portfolio.risk_model,
            tree=portfolio.tree,
            market=portfolio.prices.market(),
            holdings=portfolio.positions.holdings(),
            rules=rules,
            states=states,
            approvals=self.state.pending.rows(rules),
            opening=portfolio.positions.opening(),
            closes=portfolio.prices.closes.copy(),
            earlier=portfolio.prices.bars[:-1],
            adjustments=portfolio.adjustments(),
            now=sequencer.now,
            stale=tuple(sorted(sequencer.state.suspects.stale)),
            outcomes=portfolio.outcomes.by_close,
            zones=portfolio.outcomes.zones(),
            ledger=(portfolio.ledger.log, len(portfolio.ledger.log)),
            reservations=dict(self.state.reservations.working),
            warnings=tuple(self.warnings),
            feed=sequencer.status() | {"closes": portfolio.closes},
        )
        return View(inputs)


def _may_end_a_wait(state: EngineState, instruction: Instruction) -> bool:
    """The time of a change in another book says nothing of how long a figure has persisted."""
    if not isinstance(instruction, PositionChange) or state.is_deferring or state.checker.next_timer == NEVER:
        return True
    waiting = [
        (book, state.limits.rules[name].reference)
        for (name, book), each in state.limits.states.items()
        if each.crossings
    ]
    return any(book and counts_in(instruction.book, book) for books in waiting for book in books)


def _checked(ticks: Ticks) -> Ticks:
    """Converts the columns to the layout that the kernels are compiled for, and checks the indices, as they do not."""
    codes = np.require(ticks.codes, np.int32, ("C", "A", "W"))
    times = np.require(ticks.timestamps, np.int64, ("C", "A", "W"))
    prices = np.require(ticks.prices, np.float64, ("C", "A", "W"))
    known = not len(codes) or 0 <= codes.min() <= codes.max() < len(ticks.symbols)
    if not (known and len(codes) == len(times) == len(prices)):
        raise ValueError("The columns of the ticks do not fit each other.")
    return Ticks(ticks.symbols, codes, times, prices)
