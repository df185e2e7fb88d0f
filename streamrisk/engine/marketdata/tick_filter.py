"""Validates ticks in compiled code, and returns to Python at the first jump, close or bad timestamp."""

import math

import numpy as np
from numpy.typing import NDArray

from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.model.times import MIN_TIME, NEVER
from streamrisk.risk.jit import Row, entry_kernel

# A tick's verdict is its symbol's number if it is accepted, or else one of these.
IGNORED, NON_FINITE, NON_POSITIVE, LATE = -1, -2, -3, -4
# Why the loop stopped.
DONE, PAST_CLOSE, DOUBT, DUE, WAKE, SUSPECT, FIRST, FRESH = range(8)

SYMBOL = np.dtype(
    [
        ("stamp", "i8"),
        ("behind", "i8"),  # the time of a tick that was late for being older than `stamp`
        ("due", "i8"),  # the time of its next corporate action
        ("jump", "f8"),  # the largest relative move that needs no confirmation
        ("least", "f8"),
        ("most", "f8"),  # in size
        ("attend", "i1"),  # whether its next tick must be looked at
        ("stale", "i1"),
        ("signs", "i2"),  # whether crossing zero changes its kind of shock
        ("counts", "i2"),  # whether its tick makes a bar
        ("unsaved", "i2"),
    ]
)
CLOCK = np.dtype(
    [
        ("closed", "i8"),
        ("close", "i8"),  # of the open bar
        ("previous", "i8"),  # the last tick's time
        ("now", "i8"),  # the latest time that two ticks in a row have reached
        ("began", "i8"),  # the first tick's time
        ("idle_time", "i8"),  # wall time that has been added since the last tick
        ("quiet", "i8"),  # as last reported
        ("ticked", "i8"),  # whether the open bar has a tick that counts
        ("accepted", "i8"),
        ("ignored", "i8"),
        ("skew", "i8"),
        ("stale_after", "i8"),  # the silence that makes a price stale
        ("doubt", "i8"),  # a tick before this shows that something which waits is stamped wrongly
        ("due", "i8"),  # the time of the next corporate action
        ("wake", "i8"),
        ("rejected", "i8"),
    ]
)


@entry_kernel
def filter_ticks(
    symbols: RecordArray,
    last: FloatArray,
    clocks: RecordArray,
    numbers: NDArray[np.int32],
    codes: NDArray[np.int32],
    times: IntArray,
    prices: FloatArray,
    verdicts: NDArray[np.int32],
    start: int,
    trusted: int,
) -> tuple[int, int]:
    """Writes each accepted price to `last`, and returns the place at which it stopped and the reason.

    `numbers` maps the ticks' codes to symbols. The tick at `trusted` skips the check for a jump.
    """
    clock: Row = clocks[0]
    for at in range(start, len(codes)):
        number, time, price = numbers[codes[at]], times[at], prices[at]
        verdicts[at] = IGNORED
        if number >= 0:
            symbol: Row = symbols[number]
            # One tick that is older than the last is late. A second shows that the last was stamped far ahead.
            overruled = symbol.behind <= time < symbol.stamp - clock.skew and time >= clock.now - clock.skew
            overruled |= clock.now == MIN_TIME and time < clock.doubt
            if not abs(price) <= symbol.most:
                verdicts[at] = NON_FINITE
            elif price < symbol.least:
                verdicts[at] = NON_POSITIVE
            elif time <= clock.closed:
                verdicts[at] = LATE
            elif time < symbol.stamp and not overruled:
                verdicts[at], symbol.behind, symbol.unsaved = LATE, time, 1
            if verdicts[at] != IGNORED:
                clock.rejected += 1
                continue
        elif time <= clock.closed or not math.isfinite(price):
            clock.ignored += 1
            continue

        reached = max(clock.now, min(time, clock.previous))
        if time > clock.close:
            return at, PAST_CLOSE
        if time < clock.doubt and at != trusted:
            return at, DOUBT
        if reached >= clock.due or (number >= 0 and time >= symbols[number]["due"]):
            return at, DUE
        if reached >= clock.wake:
            return at, WAKE
        if number >= 0:
            symbol = symbols[number]
            jumps = abs(price - last[number]) > symbol.jump * abs(last[number])
            if (jumps or symbol.attend or (symbol.signs and (price > 0) != (last[number] > 0))) and at != trusted:
                return at, SUSPECT
            if symbol.counts and not clock.ticked:
                return at, FIRST
            if symbol.stale:
                return at, FRESH
            if clock.stale_after:
                clock.wake = min(clock.wake, time + clock.stale_after)
            last[number], symbol.stamp, symbol.behind, symbol.unsaved = price, time, NEVER, 1
            verdicts[at] = number
            clock.accepted += 1
        else:
            clock.ignored += 1
        clock.previous, clock.now, clock.began = time, reached, time if clock.began == NEVER else clock.began
        clock.idle_time = clock.quiet = 0
    return len(codes), DONE
