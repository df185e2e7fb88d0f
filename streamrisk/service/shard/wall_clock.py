"""The checks against the wall clock, which the engine cannot make because it reads no clock."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from msgspec import structs

from streamrisk.engine.engine import Engine
from streamrisk.model.calendar import Calendar
from streamrisk.model.events import Event, OfficialCloses, Ticks
from streamrisk.model.setup import Setup
from streamrisk.model.times import written_time
from streamrisk.wire.codec import dead_letter
from streamrisk.wire.json_ticks import encode_ticks

E = TypeVar("E", bound=Event)

_MOST_LETTERS = 100
_AHEAD = "{} has a row for {}, whose close is still ahead. It is no close, and is left out."


def without_future_ticks(engine: Engine, ticks: Ticks, max_skew: int) -> Ticks:
    """Returns `ticks` without those stamped more than `max_skew` ahead of the wall clock, which become dead letters."""
    ahead = ticks.timestamps > time.time_ns() + max_skew
    if not ahead.any():
        return ticks
    detail = "Its time is ahead of this machine's clock by more than feed.max_skew."
    payloads = encode_ticks(ticks[np.flatnonzero(ahead)[:_MOST_LETTERS]])
    engine.set_aside([dead_letter("future", detail, payload) for payload in payloads], {"future": int(ahead.sum())})
    return ticks[~ahead]


def with_closed_bars(setup: Setup, warn: Callable[[str], None]) -> Setup:
    """Leaves out the history's rows whose close is still ahead. A vendor's row for today is only the last price."""
    history = setup.history.until(time.time_ns())
    if len(history) < len(setup.history):
        first = Calendar(setup.settings.clock).label(int(setup.history.closes[len(history)]))
        warn(_AHEAD.format("The history", first))
    return replace(setup, history=history)


def without_future_closes(event: E, calendar: Calendar, warn: Callable[[str], None]) -> E:
    """Does the same for an instruction with official closes. Any other event is returned as it is."""
    if isinstance(event, OfficialCloses):
        now = time.time_ns()
        past = {
            label: price
            for label, price in event.closes.items()
            if calendar.instant_of(written_time(label, "closes")) <= now
        }
        if ahead := event.closes.keys() - past.keys():
            warn(_AHEAD.format(f'"{event.symbol}"', min(ahead)))
            return structs.replace(event, closes=past)
    return event
