"""Event time: which ticks count, when a bar closes, and when an instruction that is stamped ahead takes effect.

No one timestamp is believed so far as to close a bar. A tick past the close is parked until the next tick shows it
right or wrong.
"""

from typing import Protocol

import numpy as np
from msgspec import Struct, field, json
from numpy.typing import NDArray

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.marketdata import tick_filter as gate
from streamrisk.engine.marketdata.pending import Action, Deal, PendingInstructions, Timed, time_of
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.marketdata.quality import SuspectPrices, Tick, TickQuality
from streamrisk.model.events import Ticks
from streamrisk.model.records import Rejection, Stored
from streamrisk.model.times import DAY, MIN_TIME, NEVER, duration

# At the end of a finite feed, a last tick is believed unless it lies further ahead than this.
_LONGEST_GAP = 7 * DAY
_MOST_PARKED = 2000
_SAVED = ("closed", "close", "previous", "now", "began", "coast", "quiet", "ticked", "accepted", "ignored")
_REJECTIONS: dict[int, tuple[Rejection, str]] = {
    gate.NON_FINITE: ("non-finite", "The price is not a finite number of a believable size."),
    gate.NON_POSITIVE: (
        "non-positive",
        'The price is not above zero. If it can be, set the instrument\'s shock to "absolute".',
    ),
    gate.LATE: ("late", "Its bar is closed, or its symbol has a later tick."),
}


class Listener(Protocol):
    def accepted(self, ticks: Ticks, verdicts: NDArray[np.int32], start: int, stop: int) -> None: ...
    def repriced(self, tick: Tick) -> None:
        """In place of `accepted`, for a symbol's first price and one that crosses zero."""

    def closed(self, close: int) -> None: ...
    def due(self, instruction: Timed) -> None: ...
    def reached(self, now: int) -> int:
        """Returns the next time that it wants to hear of."""


class SequencerState(Struct):
    clock: dict[str, int] = {}
    parked: list[Tick] = []  # past the close
    first: int = MIN_TIME  # the time of a very first tick that was past the close, until a second bears it out
    deals: list[Deal] = []  # that wait for their bar
    actions: list[Action] = []  # that wait for their time, earliest first
    suspects: SuspectPrices = field(default_factory=SuspectPrices)
    rejected: dict[str, int] = {}
    missing: int = 0


class EventSequencer:
    def __init__(
        self, context: EngineContext, prices: MarketPrices, listener: Listener, stored: Stored, log: ChangeSet
    ) -> None:
        self._calendar, self._prices, self._listener, self._log = context.calendar, prices, listener, log
        self._saved = stored.get("feed", {}).get("state", b"{}")
        self.state = json.decode(self._saved, type=SequencerState)
        self.quality = TickQuality(context, prices, self.state.suspects, stored, log)
        self._agenda = PendingInstructions(self.state.deals, self.state.actions, listener.due)
        log.rejected.update(self.state.rejected)
        self._grace = duration(context.settings.feed.grace)
        self._clocks = np.zeros(1, gate.CLOCK)
        self.clock = self._clocks[0]
        start = {
            "closed": MIN_TIME,
            "close": MIN_TIME,
            "previous": MIN_TIME,
            "now": MIN_TIME,
            "began": NEVER,
            "wake": MIN_TIME,
        }
        spans = {
            "skew": duration(context.settings.feed.max_skew),
            "patience": duration(context.settings.feed.stale_after),
        }
        for name, value in (start | self.state.clock | spans).items():
            self.clock[name] = value
        self.clock["closed"] = max(self.clock["closed"], prices.close)
        if self.clock["close"] <= prices.close:
            self._open_first_bar()
        self._numbering: tuple[object, object, NDArray[np.int32]] = (None, None, np.zeros(0, np.int32))
        self._set_alarms()

    def _open_first_bar(self) -> None:
        last = self._prices.close
        self.clock["close"], self.clock["ticked"] = (
            self._calendar.close_of(last + 1) if last > MIN_TIME else MIN_TIME,
            0,
        )

    @property
    def now(self) -> int:
        """The monitor's clock. It stands at 1970 until there is a history or a tick."""
        now = max(int(self.clock["previous"] + self.clock["coast"]), int(self.clock["closed"]))
        return now if now > MIN_TIME else 0

    def rouse(self) -> None:
        """What is timed may have changed."""
        self.clock["wake"] = MIN_TIME

    def ticks(self, ticks: Ticks, trusted: int = -1) -> None:
        verdicts, at, rejected = np.empty(len(ticks), np.int32), 0, self.clock["rejected"]
        columns = (ticks.codes, ticks.timestamps, ticks.prices)
        while at < len(ticks):
            symbols, numbers = self.quality.symbols, self._numbers(ticks.symbols)
            stop, why = gate.admit(symbols, self._clocks, numbers, *columns, verdicts, at, trusted)
            if trusted < 0:
                self._listener.accepted(ticks, verdicts, at, stop)
            at = stop if why == gate.DONE else stop + self._attend(why, _tick(ticks, stop))
        if self.clock["rejected"] != rejected:
            self._set_aside(ticks, verdicts)

    def _numbers(self, symbols: tuple[str, ...]) -> NDArray[np.int32]:
        columns = self._prices.columns
        if len(symbols) == 1:
            return np.array([columns.get(symbols[0], -1)], np.int32)
        if self._numbering[1] is not columns or (self._numbering[0] is not symbols and self._numbering[0] != symbols):
            self._numbering = (symbols, columns, np.array([columns.get(symbol, -1) for symbol in symbols], np.int32))
        return self._numbering[2]

    def _attend(self, why: int, tick: Tick) -> bool:
        """Whether that is the end of the tick. Otherwise it goes through the gate again."""
        clock = self.clock
        reached = max(int(clock["now"]), min(tick.time, int(clock["previous"])))
        if why == gate.SUSPECT:
            self._weigh(tick)
            return True
        if why == gate.PAST_CLOSE:
            return self._pass_close(tick)
        if why == gate.DOUBT:
            self._disbelieve(tick.time + int(clock["skew"]))
        elif why == gate.DUE:
            self._agenda.release_actions(reached)
            self._agenda.release_actions(tick.time, tick.symbol)
            self._set_alarms()
        elif why == gate.WAKE:
            self._wake(reached)
        elif why == gate.FRESH:
            self.quality.freshen(tick.symbol, tick.time)
        else:
            self._open_bar(tick.time)
        return False

    def _pass_close(self, tick: Tick) -> bool:
        state, clock = self.state, self.clock
        if clock["began"] == NEVER:
            # A very first tick closes no bar. It counts at once, and `_disbelieve` can still take its time back.
            state.first, clock["close"] = tick.time, self._calendar.close_of(tick.time)
            self._agenda.release_deals(int(clock["close"]), NEVER)
            self._set_alarms()
            return False
        if len(state.parked) >= _MOST_PARKED and state.parked[-1] == tick:
            self._log.set_aside([tick.set_aside("future", "It only repeats a tick that is past the bar's close.")])
        elif not state.parked or state.parked[-1] == tick or self._awaits_confirmation(tick):
            state.parked.append(tick)
            self._set_alarms()
        else:
            self._advance(min(state.parked[0].time, tick.time), tick)
            return False
        return True

    def _awaits_confirmation(self, tick: Tick) -> bool:
        """Whether the close should wait, within its grace, for the next tick of a symbol with a held jump."""
        parked = self.state.parked
        if abs(tick.time - parked[0].time) > self._grace or len(parked) >= _MOST_PARKED:
            return False
        return not set(self.state.suspects.alerted) <= {each.symbol for each in (*parked, tick)}

    def _weigh(self, tick: Tick) -> None:
        confirmed, trusted = self.quality.weigh(tick)
        if confirmed:
            self._accept(confirmed)
        if trusted:
            self._accept(tick)
        elif confirmed:
            self.ticks(Ticks.of([tick]))

    def _accept(self, tick: Tick) -> None:
        # A held tick whose bar has closed meanwhile counts from the start of the open one.
        tick = tick._replace(time=max(tick.time, int(self.clock["closed"]) + 1))
        column, single = self._prices.columns[tick.symbol], Ticks.of([tick])
        last, count = self._prices.last[column], self.clock["accepted"]
        self.ticks(single, trusted=0)
        if self.clock["accepted"] == count:
            return
        if np.isnan(last) or (self.quality.symbols["signs"][column] and (last > 0) != (tick.price > 0)):
            self._listener.repriced(tick)
        else:
            self._listener.accepted(single, np.array([column], np.int32), 0, 1)

    def _open_bar(self, at: int) -> None:
        self.clock["ticked"], last, close = 1, self._prices.close, int(self.clock["close"])
        if last > MIN_TIME and (missing := self._calendar.bars_between(last, close)):
            self.state.missing += missing
            span = f"between {self._calendar.label(last)} and {self._calendar.label(close)}"
            message = f"{missing} bar{'s' * (missing > 1)} {span} had no tick, and added no return."
            self._log.data_alert("missing-bars", "warning", None, at, message)

    def _wake(self, now: int) -> None:
        wanted = self._listener.reached(now) if now > MIN_TIME else now + 1
        silence = self.quality.look_for_silence(now, int(self.clock["began"])) if now > MIN_TIME else now + 1
        self.clock["wake"] = min(wanted, silence)

    def _advance(self, to: int, *later: Tick) -> None:
        """Closes the open bar, and opens the one that covers `to`. `later` ticks follow those that are parked."""
        clock, state, close = self.clock, self.state, int(self.clock["close"])
        parked, state.parked, state.first = state.parked, [], MIN_TIME
        self._set_alarms()
        # A crash in the bar's last tick belongs to this bar, though the tick that confirms it does not.
        for tick in {each.symbol: each for each in reversed((*parked, *later))}.values():
            if confirmed := self.quality.confirmed_by(tick):
                self._accept(confirmed)
        self._agenda.release_actions(close)
        if close > MIN_TIME:
            self._listener.reached(close)
        clock["closed"], clock["close"] = close, self._calendar.close_of(to)
        if clock["ticked"]:
            clock["ticked"] = 0
            self._listener.closed(close)
        self._agenda.release_deals(int(clock["close"]), NEVER)
        self._set_alarms()
        self.ticks(Ticks.of(parked))

    def _disbelieve(self, horizon: int) -> None:
        """What is stamped after `horizon`, and has not been borne out, is wrong. A trade is not lost for that."""
        state, clock = self.state, self.clock
        if state.first > horizon and clock["now"] == MIN_TIME:
            self._open_first_bar()
            self.quality.forget_times()
            clock["previous"], clock["began"], clock["coast"], state.missing = MIN_TIME, NEVER, 0, 0
        state.first = MIN_TIME if state.first > horizon else state.first
        if state.parked and state.parked[0].time > horizon:
            detail = "It is stamped past the bar's close, and the ticks around it are not."
            self._log.set_aside([tick.set_aside("future", detail) for tick in state.parked])
            state.parked = []
        self._agenda.release_deals(int(clock["close"]), horizon)
        self._set_alarms()

    def _set_alarms(self) -> None:
        state, clock, columns = self.state, self.clock, self._prices.columns
        unconfirmed = max(state.first, self._agenda.latest_deal(), *(tick.time for tick in state.parked[:1]))
        clock["doubt"] = unconfirmed - clock["skew"]
        clock["due"] = time_of(state.actions[0]) if state.actions else NEVER
        due = self.quality.symbols["due"]
        due[:] = NEVER
        for action in reversed(state.actions):
            if columns.get(action.symbol, len(due)) < len(due):
                due[columns[action.symbol]] = time_of(action)

    def instruct(self, instruction: Timed) -> None:
        self._agenda.add(instruction)
        self._agenda.release_actions(self.now)
        close = int(self.clock["close"])
        self._agenda.release_deals(close, NEVER if close > MIN_TIME else MIN_TIME)
        self._set_alarms()

    def idle(self, quiet: int) -> None:
        clock = self.clock
        if clock["began"] != NEVER:
            # A report that is shorter than the last comes from a worker that has just started.
            clock["coast"] += quiet - clock["quiet"] if quiet >= clock["quiet"] else quiet
            clock["quiet"] = quiet
            self._wake(self.now)
            # The next tick may be stamped earlier than this clock has run.
            self.rouse()
            if self.now - self._grace > clock["close"]:
                self._advance(self.now - self._grace)
            self._agenda.release_actions(self.now)
        if quiet >= self._grace and not self.state.parked:
            self._agenda.release_deals(int(clock["close"]), self.now + int(clock["skew"]))
        self._set_alarms()

    def end(self) -> None:
        clock, state = self.clock, self.state
        if state.parked and state.parked[0].time <= self.now + _LONGEST_GAP:
            self._advance(state.parked[0].time)
        state.first = MIN_TIME
        self._disbelieve(MIN_TIME)
        if clock["ticked"] and clock["previous"] == clock["close"]:
            self._advance(int(clock["close"]) + 1)

    def _set_aside(self, ticks: Ticks, verdicts: NDArray[np.int32]) -> None:
        for verdict, (reason, detail) in _REJECTIONS.items():
            places = np.flatnonzero(verdicts == verdict)
            if len(places):
                letters = [_tick(ticks, at).set_aside(reason, detail) for at in places[: max(0, self._log.room)]]
                self._log.set_aside(letters, {reason: len(places)})

    def save(self) -> None:
        self.state.clock = {name: int(self.clock[name]) for name in _SAVED}
        self.state.rejected = dict(sorted(self._log.rejected.items()))
        if (encoded := json.encode(self.state, order="deterministic")) != self._saved:
            self._saved = encoded
            self._log.write("feed", "state", encoded)
        self.quality.save()


def _tick(ticks: Ticks, at: int) -> Tick:
    return Tick(int(ticks.timestamps[at]), ticks.symbols[ticks.codes[at]], float(ticks.prices[at]))
