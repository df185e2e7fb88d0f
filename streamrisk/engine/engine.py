"""The engine, which applies events and produces log records, state to store, and views."""

from collections.abc import Callable, Mapping, Sequence
from typing import assert_never

import numpy as np

from streamrisk.engine.changeset import Changes, ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.instructions.registry import HANDLERS
from streamrisk.engine.instructions.seen_ids import SeenIds
from streamrisk.engine.limits.states import Cause
from streamrisk.engine.marketdata.events import (
    BarClosed,
    InstructionDue,
    MarketEvent,
    MarketEvents,
    PriceEstablished,
    TicksAccepted,
    TimeReached,
)
from streamrisk.engine.marketdata.quality import Tick
from streamrisk.engine.portfolio.close import close_bar
from streamrisk.engine.state import EngineState
from streamrisk.engine.validation import check_figures, check_start, warnings_of
from streamrisk.engine.views.inputs import ViewInputs
from streamrisk.engine.views.view import View
from streamrisk.model.events import Decision, Event, FeedEnded, FeedIdled, Instruction, Ticks
from streamrisk.model.records import DeadLetter, Stored
from streamrisk.model.setup import Setup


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
    ) -> None:
        stored, context, self._changes = stored or {}, EngineContext.of(setup), ChangeSet()
        check_start(setup, context, stored, self._changes, is_only_shard=owns is None)
        self._seen = SeenIds(stored, self._changes)
        self.state = EngineState(setup, context, stored, self._changes, owns, use_bounds=use_bounds)
        portfolio = self.state.portfolio
        if portfolio.first_start and len(context.history):
            check_figures(setup, portfolio.context, portfolio.valuation())
        self.warnings = list(warnings_of(portfolio.context, portfolio.valuation()))

    def apply(self, *events: Event) -> None:
        for event in events:
            for sequenced in self._sequence(event):
                self._handle(sequenced)

    def _sequence(self, event: Event) -> MarketEvents:
        sequencer = self.state.sequencer
        if isinstance(event, Ticks):
            return sequencer.ticks(_checked(event))
        if isinstance(event, FeedIdled):
            return sequencer.idle(event.quiet)
        if isinstance(event, FeedEnded):
            return sequencer.end()
        if not self._concerns(event):
            return iter(())
        if why := self.refusal(event):
            self._changes.refuse(event, why)
            return iter(())
        self._seen.add(event)
        return iter([InstructionDue(event)]) if isinstance(event, Decision) else sequencer.instruct(event)

    def _handle(self, event: MarketEvent) -> None:
        state = self.state
        match event:
            case TicksAccepted():
                state.checker.check_ticks(event)
            case PriceEstablished(tick):
                self._establish_price(tick)
            case BarClosed(close):
                valuation = close_bar(state.portfolio, close, state.sequencer.quality.unfed())
                state.refresh(valuation, Cause("close", close))
            case InstructionDue(instruction):
                HANDLERS[type(instruction)].apply(state, instruction)
            case TimeReached(now):
                while (expiry := state.limits.next_expiry()) <= now:
                    state.limits.expire(expiry)
                    state.rebuild_checker(state.portfolio.valuation(), Cause("limit", expiry))
                state.sequencer.alarm = expiry
            case _:
                assert_never(event)

    def _establish_price(self, tick: Tick) -> None:
        state, portfolio = self.state, self.state.portfolio
        layout, cause = portfolio.risk_model.layout, Cause("tick", tick.time, tick.symbol, None, tick.price)
        portfolio.prices.open_at(portfolio.prices.columns[tick.symbol], tick.price)
        if tick.symbol not in layout.factor_rows:
            state.update_held_factors(cause)
            return
        changed = not np.array_equal(layout.absolute, layout.absolute_in(portfolio.prices.market()))
        valuation = portfolio.rebuild(scenarios=changed or bool(portfolio.context.settings.stress), books=False)
        state.refresh(valuation, cause)

    def _concerns(self, instruction: Instruction) -> bool:
        """Whether the instruction is meant for this shard and has not been seen before."""
        book = getattr(instruction, "book", None)
        return (book is None or self.state.owns(book)) and instruction not in self._seen

    def refusal(self, instruction: Instruction) -> str | None:
        """Why `apply` would reject the instruction, or None. It is also None for a repeat, or for another shard's."""
        return HANDLERS[type(instruction)].check(self.state, instruction) if self._concerns(instruction) else None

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
            opening=portfolio.positions.opening(),
            closes=portfolio.prices.closes.copy(),
            earlier=portfolio.prices.bars[:-1],
            trade_adjustments=portfolio.positions.trade_adjustments(),
            stale=tuple(sorted(sequencer.state.suspects.stale)),
            outcomes=portfolio.outcomes.by_close,
            zones=portfolio.outcomes.zones(),
            warnings=tuple(self.warnings),
            feed=sequencer.status() | {"closes": portfolio.closes},
        )
        return View(inputs)


def _checked(ticks: Ticks) -> Ticks:
    """Converts the columns to the layout that the kernels are compiled for, and checks the indices, as they do not."""
    codes = np.require(ticks.codes, np.int32, ("C", "A", "W"))
    times = np.require(ticks.timestamps, np.int64, ("C", "A", "W"))
    prices = np.require(ticks.prices, np.float64, ("C", "A", "W"))
    known = not len(codes) or 0 <= codes.min() <= codes.max() < len(ticks.symbols)
    if not (known and len(codes) == len(times) == len(prices)):
        raise ValueError("The columns of the ticks do not fit each other.")
    return Ticks(ticks.symbols, codes, times, prices)
