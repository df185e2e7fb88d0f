"""Keeps event time: which ticks are accepted, when a bar closes, and when a future-dated instruction takes effect.

A single timestamp is never trusted to close a bar. A tick past the close is parked until the next tick confirms or
contradicts it.
"""

from collections.abc import Generator
from typing import Any

import numpy as np
from msgspec import json
from numpy.typing import NDArray

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.marketdata import tick_filter
from streamrisk.engine.marketdata.events import (
    BarClosed,
    ContractsPriced,
    GapChanged,
    MarketEvent,
    MarketEvents,
    PriceEstablished,
    Reopened,
    RowAbandoned,
    TicksAccepted,
    TimeReached,
    TimeStep,
)
from streamrisk.engine.marketdata.own_prices import OwnPrices
from streamrisk.engine.marketdata.pending import PendingInstructions
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.marketdata.quality import Tick, TickQuality
from streamrisk.engine.marketdata.rejections import log_rejections, tick_at
from streamrisk.engine.marketdata.sampler import PriceSampler
from streamrisk.engine.marketdata.sequencer_state import SequencerState
from streamrisk.model.arrays import BoolArray
from streamrisk.model.events import Instruction, Ticks
from streamrisk.model.records import Stored
from streamrisk.model.times import DAY, MIN_TIME, NEVER, TIME_STEP, duration

# At the end of a finite feed, a parked tick is accepted unless it is further ahead of the clock than this.
_LONGEST_GAP = 7 * DAY
_MAX_PARKED = 2000


class EventSequencer:
    """Each method that returns events is a generator, and does nothing unless it is run to its end.

    The engine sets `alarm` to the next time at which it needs a `TimeReached`.
    """

    def __init__(self, context: EngineContext, prices: MarketPrices, stored: Stored, changes: ChangeSet) -> None:
        self._calendar, self._prices, self._changes = context.calendar, prices, changes
        self._saved = stored.get("feed", {}).get("state", b"{}")
        self.state = json.decode(self._saved, type=SequencerState)
        self.quality = TickQuality(context, prices, self.state.suspects, stored, changes)
        self._own_prices = OwnPrices(context.reference, self.quality)
        self._pending = PendingInstructions(self.state.position_changes, self.state.actions)
        self.alarm = NEVER
        changes.rejected.update(self.state.rejected)
        self._grace = duration(context.settings.feed.grace)
        self._clocks = self.state.restored_clock(context.settings.feed)
        self.clock = self._clocks[0]
        self.sampler = PriceSampler(context.calendar, prices, self.quality, self.clock)
        self.clock["closed"] = max(self.clock["closed"], prices.close)
        if self.clock["close"] <= prices.close:
            self._open_first_bar()
        self._numbering: tuple[object, object, NDArray[np.int32]] = (None, None, np.zeros(0, np.int32))
        self._set_stop_times()

    def _open_first_bar(self) -> None:
        last, self.clock["next_step"] = self._prices.close, MIN_TIME
        self.clock["close"], self.clock["ticked"] = (
            self._calendar.close_of(last + 1) if last > MIN_TIME else MIN_TIME,
            0,
        )

    @property
    def now(self) -> int:
        """The monitor's clock. It reads 1970 until there is a history or a tick."""
        now = max(int(self.clock["previous"] + self.clock["idle_time"]), int(self.clock["closed"]))
        return now if now > MIN_TIME else 0

    def reset_timer(self) -> None:
        """Makes the next tick run the timer, because the next staleness check or expiry may have changed."""
        self.clock["timer"] = MIN_TIME
        self.sampler.count_awaited()

    def ticks(self, ticks: Ticks, trusted: int = -1) -> MarketEvents:
        verdicts, at, rejected = np.empty(len(ticks), np.int32), 0, self.clock["rejected"]
        columns = (ticks.codes, ticks.timestamps, ticks.prices)
        while at < len(ticks):
            symbols, numbers = self.quality.symbols, self._numbers(ticks.symbols)
            stop, reason = tick_filter.filter_ticks(
                symbols, self._prices.last, self._clocks, numbers, *columns, verdicts, at, trusted
            )
            if trusted < 0 and at < stop:
                yield TicksAccepted(ticks, verdicts, at, stop)
            at = stop
            if reason != tick_filter.DONE:
                at += yield from self._handle_stop(reason, tick_at(ticks, stop))
            if trusted < 0 and self.clock["awaited_at"] > MIN_TIME and not self.clock["awaited"]:
                yield from self.sampler.complete_row(tick_at(ticks, at - 1))
        if self.clock["rejected"] != rejected:
            log_rejections(ticks, verdicts, self._changes)

    def _numbers(self, symbols: tuple[str, ...]) -> NDArray[np.int32]:
        columns = self._prices.columns
        if len(symbols) == 1:
            return np.array([columns.get(symbols[0], -1)], np.int32)
        if self._numbering[1] is not columns or (self._numbering[0] is not symbols and self._numbering[0] != symbols):
            self._numbering = (symbols, columns, np.array([columns.get(symbol, -1) for symbol in symbols], np.int32))
        return self._numbering[2]

    def _handle_stop(self, reason: int, tick: Tick) -> Generator[MarketEvent, None, bool]:
        """Handles the tick at which the filter stopped. Returns False if it has to go through the filter again."""
        clock = self.clock
        reached = max(int(clock["now"]), min(tick.time, int(clock["previous"])))
        if reason == tick_filter.CHECK_PRICE:
            yield from self._check_jump(tick)
            return True
        if reason == tick_filter.PAST_CLOSE:
            return (yield from self._pass_close(tick))
        if reason == tick_filter.CONTRADICTION:
            yield from self.sampler.contradict(tick.time)
            yield from self._reject_future(tick.time + int(clock["skew"]))
        elif reason == tick_filter.NEW_STEP:
            yield from self._step(tick.time)
        elif reason == tick_filter.ACTION_DUE:
            yield from self._pending.release_actions(reached)
            yield from self._pending.release_actions(tick.time, tick.symbol)
            self._set_stop_times()
        elif reason == tick_filter.TIMER_DUE:
            yield from self._run_timer(reached)
        elif reason == tick_filter.NO_LONGER_STALE:
            self.quality.end_stale(tick.symbol, tick.time)
        else:
            yield from self._open_bar(tick.time)
        return False

    def _step(self, time: int) -> MarketEvents:
        clock, close = self.clock, int(self.clock["close"])
        yield from self.sampler.step(time)
        if time == close and self._calendar.daily:
            clock["row"] = close
        following = time - time % TIME_STEP + TIME_STEP if self._own_prices.reference.expiring else NEVER
        clock["next_step"] = min(following, self.sampler.next_step(time), close + (time == close))
        self._set_stop_times()
        yield TimeStep(time)

    def row(self) -> BoolArray | None:
        """By symbol, whether it has a tick stamped at the open bar's daily close. None until there is one."""
        is_in_row = self.clock["row"] == self.clock["close"] > MIN_TIME
        return np.asarray(self.quality.symbols["last_time"] == self.clock["row"]) if is_in_row else None

    def _pass_close(self, tick: Tick) -> Generator[MarketEvent, None, bool]:
        state, clock = self.state, self.clock
        if clock["began"] == NEVER:
            # The very first tick closes no bar. It is accepted at once, and `_reject_future` can still undo its effect
            # on the clock.
            yield from self._close_official_bars(self._calendar.close_of(tick.time))
            state.first, clock["close"] = tick.time, self._calendar.close_of(tick.time)
            yield from self._pending.release_position_changes(int(clock["close"]), NEVER)
            self._set_stop_times()
            return False
        if len(state.parked) >= _MAX_PARKED and state.parked[-1] == tick:
            self._changes.set_aside([tick.set_aside("future", "It only repeats a tick that is past the bar's close.")])
        elif not state.parked or state.parked[-1] == tick or self._awaits_confirmation(tick):
            state.parked.append(tick)
            self._set_stop_times()
        else:
            yield from self._advance(min(state.parked[0].time, tick.time), tick)
            return False
        return True

    def _awaits_confirmation(self, tick: Tick) -> bool:
        """Whether the close should wait, within the grace period, for the next tick of a symbol with a held jump."""
        parked = self.state.parked
        if abs(tick.time - parked[0].time) > self._grace or len(parked) >= _MAX_PARKED:
            return False
        return not set(self.state.suspects.alerted) <= {each.symbol for each in (*parked, tick)}

    def _check_jump(self, tick: Tick) -> MarketEvents:
        limits, column = self.quality.symbols["max_jump"], self._prices.columns[tick.symbol]
        limit = limits[column]
        if tick.time == self.clock["row"] or self._own_prices.reference.kind(tick.symbol).may_jump:
            limits[column] = np.inf
        confirmed, trusted = self.quality.check_jump(tick)
        limits[column] = limit
        if confirmed:
            yield from self._accept(confirmed)
        if trusted:
            yield from self._accept(tick)
        elif confirmed:
            yield from self.ticks(Ticks.of([tick]))

    def _accept(self, tick: Tick) -> MarketEvents:
        # If a held tick's bar has closed in the meantime, the tick is moved to the start of the open bar.
        tick = tick._replace(time=max(tick.time, int(self.clock["closed"]) + 1))
        column, single = self._prices.columns[tick.symbol], Ticks.of([tick])
        last, count = self._prices.last[column], self.clock["accepted"]
        yield from self.ticks(single, trusted=0)
        if self.clock["accepted"] == count:
            return
        marked = self._own_prices.marked_by(tick)
        if marked == [tick.symbol]:
            self._prices.open_at(tick.symbol, tick.price)
        elif np.isnan(last) or (self.quality.symbols["check_sign"][column] and (last > 0) != (tick.price > 0)):
            yield PriceEstablished(tick)
        elif tick.symbol in self._prices.unopened:
            self._prices.open_at(tick.symbol, tick.price)
            yield Reopened(tick)
        elif not marked:
            yield TicksAccepted(single, np.array([column], np.int32), 0, 1)
        if marked:
            yield ContractsPriced(tick, marked)

    def _open_bar(self, at: int) -> MarketEvents:
        """The open bar has its first price. If bars are missing before it, that is reported, and may be a gap."""
        self.clock["ticked"], last, close = 1, self._prices.close, int(self.clock["close"])
        missing = self._calendar.bars_between(last, close) if last > MIN_TIME else 0
        is_gap = bool(missing) and self._prices.history_bars.get(close) != last and self.quality.is_gap(last, close)
        if missing:
            self.state.missing += missing
            span = f"between {self._calendar.label(last)} and {self._calendar.label(close)}"
            message = f"{missing} bar{'s' * (missing > 1)} {span} had no tick, and added no return."
            if is_gap:
                message += " The move across the gap counts in no return, loss or outcome. Load the missing closes."
            self._changes.data_alert("missing-bars", "warning", None, at, message)
        if is_gap or self._prices.follows_gap:
            self._prices.set_gap(is_gap, self.quality.ticked())
            yield GapChanged(at)

    def _close_official_bars(self, before: int) -> MarketEvents:
        """Closes each bar before this close that has had no tick, but whose official closes are known."""
        clock = self.clock
        for close in self._prices.ready_bars(self.quality.held_factors()):
            if self._prices.close < close < before:
                clock["close"] = close
                yield from self._pending.release_position_changes(close, NEVER)
                yield from self._pending.release_actions(close)
                yield TimeReached(close)
                if self._prices.history_bars.get(close) != self._prices.close:
                    yield from self._open_bar(close)
                clock["closed"], clock["close"], clock["ticked"] = close, self._calendar.close_of(close + 1), 0
                yield BarClosed(close)

    def follow_closes(self) -> None:
        """The table of closes may have gained rows before the open bar, which can end a gap."""
        clock, prices = self.clock, self._prices
        clock["closed"] = max(clock["closed"], prices.close)
        if clock["close"] <= prices.close:
            self._open_first_bar()
        if prices.follows_gap and not self.quality.is_gap(prices.close, int(clock["close"])):
            prices.set_gap(False)

    def close_through(self, close: int) -> MarketEvents:
        """Every bar up to this close is over, whether or not a tick has shown it."""
        if MIN_TIME < self.clock["close"] <= close:
            yield from self._advance(close + 1)

    def release_until(self, time: int) -> MarketEvents:
        """Applies the instructions that wait for a time up to this one, which a file has shown to be past."""
        yield from self._pending.release_position_changes(time, NEVER)
        yield from self._pending.release_actions(min(time, self.open_close))
        self._set_stop_times()

    @property
    def open_close(self) -> int:
        """The close of the open bar, or `NEVER` while there has been neither a history nor a tick."""
        return int(self.clock["close"]) if self.clock["close"] > MIN_TIME else NEVER

    def follow_columns(self, context: EngineContext) -> None:
        self.quality.follow_columns(context)
        if self._own_prices.reference is not context.reference or self._own_prices.names is not self.quality.names:
            self._own_prices, self.clock["next_step"] = OwnPrices(context.reference, self.quality), MIN_TIME
        self._set_stop_times()

    def _run_timer(self, now: int) -> MarketEvents:
        if now > MIN_TIME:
            yield TimeReached(now)
            self.clock["timer"] = min(self.alarm, self.quality.check_staleness(now, int(self.clock["began"])))
        else:
            self.clock["timer"] = now + 1

    def _advance(self, to: int, *later: Tick) -> MarketEvents:
        """Closes the open bar, and opens the one that covers `to`. `later` ticks follow those that are parked."""
        clock, state, close = self.clock, self.state, int(self.clock["close"])
        parked, state.parked, state.first = state.parked, [], MIN_TIME
        self._set_stop_times()
        # A crash in the bar's last tick belongs to this bar, though the tick that confirms it does not.
        for tick in {each.symbol: each for each in reversed((*parked, *later))}.values():
            if confirmed := self.quality.confirmed_by(tick):
                yield from self._accept(confirmed)
        yield from self._pending.release_actions(close)
        if close > MIN_TIME:
            yield TimeReached(close)
        clock["closed"], clock["close"] = close, self._calendar.close_of(to)
        if clock["ticked"]:
            clock["ticked"] = 0
            yield BarClosed(close)
        yield from self._close_official_bars(self._calendar.close_of(to))
        clock["close"] = self._calendar.close_of(to)
        yield from self._pending.release_position_changes(int(clock["close"]), NEVER)
        self._set_stop_times()
        yield from self.ticks(Ticks.of(parked))

    def _reject_future(self, horizon: int) -> MarketEvents:
        """Treats every unconfirmed timestamp after `horizon` as wrong.

        Parked ticks with such a time are rejected. Position changes are applied at once, so that no trade is lost.
        """
        state, clock = self.state, self.clock
        if state.first > horizon and clock["now"] == MIN_TIME:
            self._open_first_bar()
            self.quality.forget_times()
            clock["previous"], clock["began"], clock["idle_time"], state.missing = MIN_TIME, NEVER, 0, 0
        state.first = MIN_TIME if state.first > horizon else state.first
        if MIN_TIME < horizon < clock["row"] == clock["close"]:
            # The day is not over, so limits must not wait for the rest of a row.
            clock["row"] = clock["next_step"] = MIN_TIME
            yield RowAbandoned(horizon - int(clock["skew"]))
        if state.parked and state.parked[0].time > horizon:
            detail = "It is stamped past the bar's close, and the ticks around it are not."
            self._changes.set_aside([tick.set_aside("future", detail) for tick in state.parked])
            state.parked = []
        yield from self._pending.release_position_changes(int(clock["close"]), horizon)
        self._set_stop_times()

    def _set_stop_times(self) -> None:
        state, clock, columns = self.state, self.clock, self._prices.columns
        unconfirmed = max(
            state.first, self._pending.latest_position_change(), *(tick.time for tick in state.parked[:1])
        )
        row = clock["row"] if clock["row"] == clock["close"] else MIN_TIME
        clock["contradicts_before"] = max(unconfirmed, row, self.sampler.unconfirmed) - clock["skew"]
        self.sampler.count_awaited()
        actions, due = self._pending.action_times(), self.quality.symbols["action_time"]
        clock["action_time"], due[:] = min(actions.values(), default=NEVER), NEVER
        for symbol, time in actions.items():
            if columns.get(symbol, len(due)) < len(due):
                due[columns[symbol]] = time

    def instruct(self, instruction: Instruction) -> MarketEvents:
        self._pending.add(instruction)
        yield from self._pending.release_actions(self.now)
        close = int(self.clock["close"])
        yield from self._pending.release_position_changes(close, NEVER if close > MIN_TIME else MIN_TIME)
        self._set_stop_times()

    def idle(self, quiet: int) -> MarketEvents:
        clock = self.clock
        if clock["began"] != NEVER:
            # A report that is shorter than the last comes from a worker that has just started.
            clock["idle_time"] += quiet - clock["quiet"] if quiet >= clock["quiet"] else quiet
            clock["quiet"] = quiet
            yield from self._run_timer(self.now)
            # The next tick may be stamped earlier than the time that the idle clock has reached.
            self.reset_timer()
            if self.now - self._grace > clock["close"]:
                yield from self._advance(self.now - self._grace)
            yield from self._pending.release_actions(self.now)
        if quiet >= self._grace and not self.state.parked:
            yield from self._pending.release_position_changes(int(clock["close"]), self.now + int(clock["skew"]))
        self._set_stop_times()

    def end(self) -> MarketEvents:
        clock, state = self.clock, self.state
        if state.parked and state.parked[0].time <= self.now + _LONGEST_GAP:
            yield from self._advance(state.parked[0].time)
        state.first = MIN_TIME
        yield from self._reject_future(MIN_TIME)
        if clock["ticked"] and clock["previous"] == clock["close"]:
            yield from self._advance(int(clock["close"]) + 1)

    def status(self) -> dict[str, Any]:
        """The fields of a `Snapshot` that describe the feed."""
        status = self.state.status(self.clock, self._calendar, self.now, self._prices.close)
        return status | {"rejected": dict(self._changes.rejected)}

    def save(self) -> None:
        self.state.keep_clock(self.clock)
        self.state.rejected = dict(sorted(self._changes.rejected.items()))
        if (encoded := json.encode(self.state, order="deterministic")) != self._saved:
            self._saved = encoded
            self._changes.write("feed", "state", encoded)
        self.quality.save()
