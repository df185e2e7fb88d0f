"""What each event that the feed lets through does to the desk and its limits."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from msgspec import json
from msgspec.structs import replace
from numpy.typing import NDArray

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.instructions.refusals import action_refusal
from streamrisk.engine.limit_checker import LimitChecker
from streamrisk.engine.limits.rules import books_of
from streamrisk.engine.limits.states import Cause, Limits, describe_change
from streamrisk.engine.marketdata.pending import Timed, time_of
from streamrisk.engine.marketdata.quality import Tick
from streamrisk.engine.marketdata.sequencer import EventSequencer
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model import events as e
from streamrisk.model.records import AuditEntry, Stored
from streamrisk.model.setup import Setup
from streamrisk.model.times import NEVER, iso
from streamrisk.risk.portfolio.valuation import Valuation


class Core:
    """The feed's listener. Making one is the only start there is, first or not."""

    def __init__(
        self,
        setup: Setup,
        context: EngineContext,
        stored: Stored,
        log: ChangeSet,
        owns: Callable[[str], bool],
        *,
        use_bounds: bool,
    ) -> None:
        self._log = log
        self.limits = Limits(setup.settings, stored, log)
        self.portfolio = portfolio = PortfolioState(setup, context, stored, log)
        self.sentry = LimitChecker(portfolio, self.limits, use_bounds=use_bounds)
        self._filed = context.reference.needs({position.symbol for position in setup.positions})
        self._lacking = json.decode(stored.get("feed", {}).get("lacking", b"[]"), type=list[str])
        self._report_for_limits()
        if portfolio.first_start:
            portfolio.follow_file(owns)
            valuation = portfolio.begin()
            self.feed = EventSequencer(context, portfolio.prices, self, stored, log)
        else:
            # The feed restores the last prices, at which a changed book is restated.
            self.feed = EventSequencer(context, portfolio.prices, self, stored, log)
            for book in portfolio.follow_file(owns):
                self._audit("settings", "its rows in the positions file changed, and replaced its positions", book=book)
            valuation = portfolio.begin()
        for name in sorted(self.limits.rules.keys() | self.limits.former.keys()):
            old, new = self.limits.former.get(name), self.limits.rules.get(name)
            if old != new and any(rule and books_of(rule, portfolio.tree.index) for rule in (old, new)):
                self._audit("settings", describe_change(old, new), rule=name)
        self._refresh(valuation, Cause("start", self.feed.now))

    def _audit(
        self, action: str, detail: str, *, book: str | None = None, rule: str | None = None, cause: str | None = None
    ) -> None:
        at = iso(self.feed.now)
        self._log.add(AuditEntry(timestamp=at, action=action, detail=detail, book=book, rule=rule, cause_id=cause))

    def _report_for_limits(self) -> bool:
        """Whether the methods or confidence levels changed."""
        old = self.portfolio.context.risk
        self.portfolio.use(
            replace(self.portfolio.context.settings, limits=tuple(self.limits.rules.values())).reported()
        )
        return self.portfolio.context.risk != old

    def _refresh(self, valuation: Valuation, cause: Cause) -> None:
        self._expect(cause)
        self.sentry.rewatch(valuation, cause)

    def _expect(self, cause: Cause) -> None:
        """Tells the feed what is held, and says which of that lacks history."""
        portfolio, layout = self.portfolio, self.portfolio.risk_model.layout
        held = np.zeros(len(layout.symbols), bool)
        held[portfolio.tree.instruments[portfolio.tree.quantities != 0]] = True
        rows = np.unique(layout.needs[1, held[layout.needs[0]]]).tolist()
        self.feed.quality.expect([layout.factors[row] for row in rows], self._filed, cause.at)
        self.feed.rouse()
        gaps = portfolio.risk_model.sample.gaps
        lacking = {layout.factors[row]: gaps[row].detail for row in rows if row in gaps}
        if list(lacking) != self._lacking:
            for symbol in sorted(lacking.keys() ^ set(self._lacking)):
                message = lacking.get(symbol, f'"{symbol}" has enough history, or is no longer held.')
                state: Literal["warning", "resolved"] = "warning" if symbol in lacking else "resolved"
                self._log.data_alert("no-history", state, symbol, cause.at, message, cause.id)
            self._lacking = list(lacking)
            self._log.write("feed", "lacking", json.encode(self._lacking))

    def accepted(self, ticks: e.Ticks, verdicts: NDArray[np.int32], start: int, stop: int) -> None:
        self.sentry.ticks(ticks, verdicts, start, stop)

    def repriced(self, tick: Tick) -> None:
        portfolio, layout = self.portfolio, self.portfolio.risk_model.layout
        column = portfolio.prices.columns[tick.symbol]
        portfolio.prices.last[column] = tick.price
        portfolio.prices.open_at(column, tick.price)
        cause = Cause("tick", tick.time, tick.symbol, None, tick.price)
        if tick.symbol not in layout.factor_rows:
            self._expect(cause)
            return
        changed = not np.array_equal(layout.absolute, layout.absolute_in(portfolio.prices.market()))
        valuation = portfolio.remodel(scenarios=changed or bool(portfolio.context.settings.stress), books=False)
        self._refresh(valuation, cause)

    def closed(self, close: int) -> None:
        self._refresh(self.portfolio.close(close, self.feed.quality.unfed()), Cause("close", close))

    def reached(self, now: int) -> int:
        while (expiry := self.limits.next_expiry()) <= now:
            self.limits.expire(expiry)
            self.sentry.rewatch(self.portfolio.valuation(), Cause("limit", expiry))
        return expiry

    def due(self, instruction: Timed) -> None:
        if isinstance(instruction, e.Split | e.Dividend):
            self._adjust(instruction)
            return
        portfolio, book = self.portfolio, instruction.book
        is_new = book not in portfolio.positions.books
        held, at = portfolio.positions.held(book), time_of(instruction, self.feed.now)
        if isinstance(instruction, e.Trade):
            changed = portfolio.trade(instruction, at)
            cause = Cause("trade", at, instruction.symbol, instruction.id)
        else:
            changed = portfolio.restate(book, instruction.positions, at)
            self._audit("positions", f"{len(changed)} positions changed", book=book, cause=instruction.id)
            cause = Cause("positions", at, None, instruction.id)

        index = portfolio.risk_model.layout.index
        if is_new or not changed.keys() <= held.keys():
            self._refresh(portfolio.remodel(scenarios=not changed.keys() <= index.keys()), cause)
            return
        portfolio.requantify(book, changed)
        instruments = [index[symbol] for symbol in changed]
        if not all(changed.values()) or not all(held[symbol] for symbol in changed):
            # A position that opens or closes can then make a figure unavailable, or available again.
            if self.sentry.watch.has_gaps:
                self._refresh(portfolio.valuation(), cause)
                return
            self._expect(cause)
        self.sentry.positions(instruments, cause)

    def _adjust(self, action: e.Split | e.Dividend) -> None:
        portfolio, symbols = self.portfolio, self.feed.quality.symbols
        column = portfolio.prices.columns.get(action.symbol)
        if column is None:
            return
        if why := action_refusal(action, portfolio):
            self._log.refuse(action, why)
            return
        # A tick from the action's time on already reflects it, unless that tick made the last close.
        stamp = symbols["stamp"][column]
        portfolio.adjust(action, last_too=bool(stamp < time_of(action, NEVER) or stamp <= portfolio.prices.close))
        symbols["last"][column], symbols["unsaved"][column] = portfolio.prices.last[column], 1
        if action.symbol in portfolio.risk_model.layout.factor_rows:
            size = f"{action.ratio:g} for 1" if isinstance(action, e.Split) else f"{action.amount:g} a share"
            detail = f"{action.symbol}: {size}"
            self._audit(str(action.__struct_config__.tag), detail, cause=action.id)
            cause = Cause("corporate-action", time_of(action, self.feed.now), action.symbol, action.id)
            self._refresh(portfolio.remodel(), cause)

    def decide(self, decision: e.Decision) -> None:
        limits, portfolio, now = self.limits, self.portfolio, self.feed.now
        if isinstance(decision, e.Acknowledge):
            limits.acknowledge(decision, now)
            return
        if isinstance(decision, e.CommentOutcome):
            self._log.decision(
                decision, now, "comment on outcomes", book=decision.book, rule=None, subject=decision.date
            )
            return
        if isinstance(decision, e.RaiseLimit):
            limits.raise_limit(decision, now)
        elif isinstance(decision, e.SetLimit | e.RemoveLimit):
            name, new = (
                (decision.limit.rule, decision.limit) if isinstance(decision, e.SetLimit) else (decision.rule, None)
            )
            old = limits.rules.get(name)
            limits.set_rule(name, new)
            if any(rule and books_of(rule, portfolio.tree.index) for rule in (old, new)):
                self._log.decision(decision, now, describe_change(old, new), book=None, rule=name)
        valuation = portfolio.remodel(scenarios=self._report_for_limits(), books=False)
        self._refresh(valuation, Cause("limit", now, None, decision.id))
