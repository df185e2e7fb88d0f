"""Moves the time at which contracts are valued along with the event clock, within the open bar."""

from streamrisk.engine.changeset import Cause
from streamrisk.engine.portfolio.settlement import settle_until
from streamrisk.engine.state import EngineState
from streamrisk.model.times import HOUR, MIN_TIME, SECOND, TIME_STEP

# The closes of a daily row are valued this long before the close, whose payments are made only when it has passed.
_BEFORE_CLOSE = SECOND // 1000


def pass_time(state: EngineState, until: int) -> None:
    """Limits see every step of the grid up to `until`, and each payment on the way. The close is not reached."""
    portfolio = state.portfolio
    if not portfolio.context.reference.expiring or portfolio.prices.close == MIN_TIME:
        return
    until = min(until, state.sequencer.open_close - 1) // TIME_STEP * TIME_STEP
    while (due := portfolio.payment_schedule().next_time) <= until:
        _step_to(state, (due - 1) // TIME_STEP * TIME_STEP)
        run_timers(state, due - 1)
        settle_until(portfolio, due)
        state.refresh(portfolio.rebuild(), Cause("time", due))
    _step_to(state, until)


def run_timers(state: EngineState, now: int, *, is_feed_time: bool = False) -> None:
    """Enters each state that has lasted for its limit's `persist` by this time, with the contracts aged until then.

    A timer that is due after the open bar's close waits for that close.
    """
    if state.is_deferring:
        return
    if is_feed_time:
        state.checker.believe(now)
    while (due := state.checker.next_timer) <= now and due <= state.sequencer.open_close:
        if state.sequencer.row() is None:
            pass_time(state, due)
        state.checker.run_timers(due)


def begin_row(state: EngineState) -> None:
    """A daily row says nothing of the hours before it, so they pass unseen, and with the prices of the row."""
    portfolio, row = state.portfolio, state.sequencer.row()
    if not state.is_deferring:
        state.checker.hold(row)
    if portfolio.context.reference.expiring and portfolio.prices.close > MIN_TIME:
        now = state.sequencer.open_close - _BEFORE_CLOSE
        if portfolio.payment_schedule().next_time <= now:
            settle_until(portfolio, now)
            state.refresh(portfolio.rebuild(), Cause("time", state.sequencer.open_close))
        _step_to(state, now)


def _step_to(state: EngineState, time: int) -> None:
    prices = state.portfolio.prices
    if prices.now >= time:
        return
    while prices.now < time:
        # Over a night or a weekend a figure can rise and fall again, but hardly within an hour.
        end = min(time, prices.now // HOUR * HOUR + HOUR)
        is_seen = not state.is_deferring and state.checker.sees_time
        prices.contracts.bar.now = state.checker.pass_time(prices.now, end) if is_seen else time
    if not state.is_deferring:
        state.checker.set_time(prices.now)
