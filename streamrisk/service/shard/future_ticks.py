"""The check of ticks against the wall clock, which the engine cannot make because it reads no clock."""

import time

import numpy as np

from streamrisk.engine.engine import Engine
from streamrisk.model.events import Ticks
from streamrisk.wire.codec import dead_letter
from streamrisk.wire.json_ticks import encode_ticks

_MOST_LETTERS = 100


def without_future_ticks(engine: Engine, ticks: Ticks, max_skew: int) -> Ticks:
    """Returns `ticks` without those stamped more than `max_skew` ahead of the wall clock, which become dead letters."""
    ahead = ticks.timestamps > time.time_ns() + max_skew
    if not ahead.any():
        return ticks
    detail = "Its time is ahead of this machine's clock by more than feed.max_skew."
    payloads = encode_ticks(ticks[np.flatnonzero(ahead)[:_MOST_LETTERS]])
    engine.set_aside([dead_letter("future", detail, payload) for payload in payloads], {"future": int(ahead.sum())})
    return ticks[~ahead]
