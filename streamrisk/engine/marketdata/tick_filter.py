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
DONE = 0
PAST_CLOSE = 1  # the tick is stamped after the open bar's close
CONTRADICTION = 2  # the tick shows that a waiting tick or position change is stamped too far ahead
ACTION_DUE = 3  # a corporate action takes effect before the tick
TIMER_DUE = 4  # a price may have gone stale, or a limit's raise may have expired
CHECK_PRICE = 5  # the price jumps, crosses zero, follows a held jump, or is the symbol's first
FIRST_IN_BAR = 6  # the tick is the first that makes the open bar count
NO_LONGER_STALE = 7  # the tick's symbol was stale
NEW_STEP = 8  # the tick is in a later step of a grid, or is the first that is stamped at a daily close

SYMBOL = np.dtype(
    [
        ("last_time", "i8"),  # the time of its last accepted tick
        ("late_time", "i8"),  # the time of a tick that was rejected for being older than `last_time`
        ("action_time", "i8"),  # the time of its next corporate action
        ("marked_at", "i8"),  # the last time at which a contract that is priced from it had a price of its own
        ("max_jump", "f8"),  # the largest relative move that needs no confirmation
        ("min_price", "f8"),
        ("max_abs_price", "f8"),
        ("needs_check", "i1"),  # whether its next tick must go through `TickQuality.check_jump`
        ("stale", "i1"),
        ("check_sign", "i2"),  # whether crossing zero changes its kind of shock
        ("makes_bar", "i2"),  # whether a tick of this symbol is enough for a bar to add a return
        ("unsaved", "i2"),
        ("is_contract", "i8"),  # whether a model values it, so that each of its ticks goes to Python
    ]
)
CLOCK = np.dtype(
    [
        ("closed", "i8"),  # the last close that has passed
        ("close", "i8"),  # the close of the open bar
        ("previous", "i8"),  # the last tick's time
        ("now", "i8"),  # the latest time that two ticks in a row have reached
        ("began", "i8"),  # the first tick's time
        ("idle_time", "i8"),  # the wall time that has been added to the clock since the last tick
        ("quiet", "i8"),  # the length of the silence in the last `FeedIdled` event
        ("ticked", "i8"),  # whether the open bar has had a tick of a `makes_bar` symbol
        ("accepted", "i8"),
        ("ignored", "i8"),
        ("skew", "i8"),  # the `max_skew` setting
        ("stale_after", "i8"),  # how long a symbol may go without a tick before its price is stale
        ("contradicts_before", "i8"),  # a tick before this time stops the loop with `CONTRADICTION`
        ("action_time", "i8"),  # the time of the next corporate action
        ("timer", "i8"),  # the time at which the loop next stops with `TIMER_DUE`
        ("next_step", "i8"),  # the time from which a tick stops the loop with `NEW_STEP`
        ("row", "i8"),  # the last daily close that ticks have been stamped with. Those ticks are one row of closes
        ("rejected", "i8"),
        ("awaited_at", "i8"),  # the time of a row of prices within the bar. The loop returns when that is complete
        ("awaited", "i8"),  # how many `makes_bar` symbols, contracts apart, that row still lacks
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
    """Writes each accepted price to `last`. Returns the index at which it stopped, and the reason.

    `numbers` maps the ticks' codes to symbols. The tick at `trusted` skips the check for a jump.
    """
    clock: Row = clocks[0]
    is_row_complete = False
    for at in range(start, len(codes)):
        number, time, price = numbers[codes[at]], times[at], prices[at]
        verdicts[at] = IGNORED
        if number >= 0:
            symbol: Row = symbols[number]
            # One tick that is older than the last is late. A second shows that the last was stamped far ahead.
            last_time_is_wrong = (
                symbol.late_time <= time < symbol.last_time - clock.skew and time >= clock.now - clock.skew
            )
            last_time_is_wrong |= clock.now == MIN_TIME and time < clock.contradicts_before
            if not abs(price) <= symbol.max_abs_price:
                verdicts[at] = NON_FINITE
            elif price < symbol.min_price:
                verdicts[at] = NON_POSITIVE
            elif time <= clock.closed:
                verdicts[at] = LATE
            elif time < symbol.last_time and not last_time_is_wrong:
                verdicts[at], symbol.late_time, symbol.unsaved = LATE, time, 1
            if verdicts[at] != IGNORED:
                clock.rejected += 1
                continue
        elif time <= clock.closed or not math.isfinite(price):
            clock.ignored += 1
            continue

        reached = max(clock.now, min(time, clock.previous))
        if time > clock.close:
            return at, PAST_CLOSE
        if time < clock.contradicts_before and at != trusted:
            return at, CONTRADICTION
        if time >= clock.next_step:
            return at, NEW_STEP
        if reached >= clock.action_time or (number >= 0 and time >= symbols[number]["action_time"]):
            return at, ACTION_DUE
        if reached >= clock.timer:
            return at, TIMER_DUE
        if number >= 0:
            symbol = symbols[number]
            jumps = abs(price - last[number]) > symbol.max_jump * abs(last[number])
            needs_check = symbol.needs_check or symbol.is_contract or time == symbol.marked_at
            crosses_zero = symbol.check_sign and (price > 0) != (last[number] > 0)
            if ((jumps and time != clock.row) or needs_check or crosses_zero) and at != trusted:
                return at, CHECK_PRICE
            if symbol.makes_bar and not clock.ticked:
                return at, FIRST_IN_BAR
            if symbol.stale:
                return at, NO_LONGER_STALE
            if clock.stale_after:
                clock.timer = min(clock.timer, time + clock.stale_after)
            if time == clock.awaited_at and symbol.makes_bar and not symbol.is_contract and symbol.last_time != time:
                clock.awaited -= 1
                is_row_complete = clock.awaited == 0
            last[number], symbol.last_time, symbol.late_time, symbol.unsaved = price, time, NEVER, 1
            verdicts[at] = number
            clock.accepted += 1
        else:
            clock.ignored += 1
        clock.previous, clock.now, clock.began = time, reached, time if clock.began == NEVER else clock.began
        clock.idle_time = clock.quiet = 0
        if is_row_complete:
            return at + 1, DONE
    return len(codes), DONE
