"""The monitor: events in; records, state to store, and views out."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from msgspec import json

from streamrisk.engine.changeset import Changes, ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.core import Core
from streamrisk.engine.instructions.refusals import refusal
from streamrisk.engine.instructions.seen_ids import SeenIds
from streamrisk.engine.validation import check_counts, check_figures, check_setup, warnings_of
from streamrisk.engine.views.inputs import ViewInputs
from streamrisk.engine.views.view import View
from streamrisk.model import events as e
from streamrisk.model.errors import InputError
from streamrisk.model.records import DeadLetter, Stored
from streamrisk.model.setup import Setup
from streamrisk.model.times import MIN_TIME, NEVER, duration, iso


class Engine:
    """Deterministic: its records depend on the order of events, not on how they are batched or on restarts.

    `stored` is all that earlier drains wrote. `owns` says which top-level books belong to this shard, and is None
    where there is no other. Without `use_bounds` each limit's figure is computed after every tick, to the same effect.
    """

    def __init__(
        self,
        setup: Setup,
        stored: Stored | None = None,
        *,
        owns: Callable[[str], bool] | None = None,
        use_bounds: bool = True,
    ) -> None:
        stored, context = stored or {}, EngineContext.of(setup)
        self._owns, self._log = owns, ChangeSet()
        self._check(setup, context, stored)
        self._memory = SeenIds(stored, self._log)
        self._core = Core(setup, context, stored, self._log, self._is_own, use_bounds=use_bounds)
        portfolio = self._core.portfolio
        if portfolio.first_start and len(context.history):
            check_figures(setup, portfolio.context, portfolio.valuation())
        self.warnings = list(warnings_of(portfolio.context, portfolio.valuation()))

    def _check(self, setup: Setup, context: EngineContext, stored: Stored) -> None:
        settings, market = setup.settings, stored.get("market", {})
        if "bootstrap" in settings.risk.methods:
            message = '"bootstrap" is for the one-shot commands. Remove it from methods.'
            raise InputError(message, setup.places.get("risk.methods", ""))
        cure = "Change it back, or start a new store and keep this one for its logs."
        for key, value in (("currency", settings.currency), ("clock.bar", str(duration(settings.clock.bar)))):
            if key not in market:
                self._log.write("market", key, value.encode())
            elif market[key].decode() != value:
                raise InputError(f"The store was made with another {key}. {cure}", setup.places.get(key, ""))
        close, calendar = int(market.get("close", MIN_TIME)), context.calendar
        if close > MIN_TIME and close != (
            calendar.close_on(calendar.date_of(close)) if calendar.daily else calendar.close_of(close)
        ):
            message = f"The store's last close, {iso(close)}, is no close of this [clock]. {cure}"
            raise InputError(message, setup.places.get("clock.close") or setup.places.get("clock", ""))
        check_counts(setup, context)
        # Another shard may have been given, by a trade, the book that a limit names.
        books = [limit.book for limit in settings.limits] if self._owns and stored else []
        check_setup(setup, context, json.decode(market.get("symbols", b"[]")), [*stored.get("positions", ()), *books])

    def _is_own(self, book: str) -> bool:
        return self._owns is None or self._owns(book.partition("/")[0])

    def apply(self, *events: e.Event) -> None:
        feed = self._core.feed
        for event in events:
            if isinstance(event, e.Ticks):
                feed.ticks(_checked(event))
            elif isinstance(event, e.FeedIdled):
                feed.idle(event.quiet)
            elif isinstance(event, e.FeedEnded):
                feed.end()
            elif self._concerns(event):
                self._instruct(event)

    def _concerns(self, message: e.Instruction) -> bool:
        book = getattr(message, "book", None)
        return (book is None or self._is_own(book)) and message not in self._memory

    def _instruct(self, message: e.Instruction) -> None:
        if why := self.refusal(message):
            self._log.refuse(message, why)
            return
        self._memory.add(message)
        if isinstance(message, e.Decision):
            self._core.decide(message)
        else:
            self._core.feed.instruct(message)

    def refusal(self, message: e.Instruction) -> str | None:
        """Why `apply` would set the message aside. None also for a repeat, and for another shard's."""
        core = self._core
        if not self._concerns(message):
            return None
        return refusal(message, core.portfolio, core.limits, core.feed.now, alone=self._owns is None)

    def set_aside(self, letters: Sequence[DeadLetter], counts: Mapping[str, int] | None = None) -> None:
        """Logs and counts what could not be decoded. `counts`, by reason, may cover more than `letters`."""
        self._log.set_aside(letters, counts)

    def drain(self) -> Changes:
        """All that has happened since the last drain. Store it atomically."""
        self._core.portfolio.save()
        self._core.feed.save()
        return self._log.drain()

    def view(self) -> View:
        portfolio, feed = self._core.portfolio, self._core.feed
        clock, now = feed.clock, feed.now
        running = clock["close"] > MIN_TIME
        rules, standings = self._core.limits.shared()
        inputs = ViewInputs(
            context=portfolio.context,
            risk_model=portfolio.risk_model,
            tree=portfolio.tree,
            market=portfolio.prices.market(),
            holdings=portfolio.positions.holdings(),
            rules=rules,
            standings=standings,
            opening=portfolio.positions.opening(),
            closes=portfolio.prices.closes.copy(),
            earlier=portfolio.prices.bars[:-1],
            carries=portfolio.positions.carries(),
            stale=tuple(sorted(feed.state.suspects.stale)),
            bars=portfolio.record.bars,
            zones=portfolio.record.zones(),
            warnings=tuple(self.warnings),
            feed={
                "clock": iso(now) if running else None,
                "last_tick": None if clock["began"] == NEVER else iso(clock["previous"]),
                "last_close": iso(portfolio.prices.close) if portfolio.prices.close > MIN_TIME else None,
                "next_close": iso(clock["close"]) if running else None,
                "market_open": bool(running and portfolio.context.calendar.hours_from(now)[0] <= now),
                "ticks": int(clock["accepted"]),
                "ignored": int(clock["ignored"]),
                "rejected": dict(self._log.rejected),
                "closes": portfolio.closes,
                "missing_bars": feed.state.missing,
                "held_back": tuple(sorted(feed.state.suspects.jumps)),
            },
        )
        return View(inputs)


def _checked(ticks: e.Ticks) -> e.Ticks:
    """In the one layout that the kernels are compiled for. They check no index themselves."""
    codes = np.require(ticks.codes, np.int32, ("C", "A", "W"))
    times = np.require(ticks.timestamps, np.int64, ("C", "A", "W"))
    prices = np.require(ticks.prices, np.float64, ("C", "A", "W"))
    known = not len(codes) or 0 <= codes.min() <= codes.max() < len(ticks.symbols)
    if not (known and len(codes) == len(times) == len(prices)):
        raise ValueError("The columns of the ticks do not fit each other.")
    return e.Ticks(ticks.symbols, codes, times, prices)
