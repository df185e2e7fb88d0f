"""What the sequencer yields. The engine handles each event before the sequencer goes on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.marketdata.quality import Tick
from streamrisk.model.events import Instruction, Ticks


class TicksAccepted(NamedTuple):
    """The ticks from `start` up to `stop` have been validated. An accepted tick's verdict is its symbol's number."""

    ticks: Ticks
    verdicts: NDArray[np.int32]
    start: int
    stop: int


class PriceEstablished(NamedTuple):
    """Replaces `TicksAccepted` for a symbol's first price, or one that crosses zero. Either can change the model."""

    tick: Tick


class GapChanged(NamedTuple):
    """The open bar has been found to follow a gap, or not to follow one after all. Its opening prices have changed."""

    at: int


class Reopened(NamedTuple):
    """In place of `TicksAccepted`, for a symbol's first price after a gap. That price is now its opening price."""

    tick: Tick


class ContractsPriced(NamedTuple):
    """In place of `TicksAccepted`, for a contract's own price, or a factor's price that has the same timestamp."""

    tick: Tick
    symbols: list[str]  # the contracts that are marked again


class TimeStep(NamedTuple):
    """The next tick is in a later step of the grid on which contracts age, or is the first of a daily row."""

    time: int


class PricesSampled(NamedTuple):
    """The open bar's earlier prices have changed, with the time or with the `tick` that has completed a row."""

    at: int
    tick: Tick | None = None


class RowAbandoned(NamedTuple):
    """A tick from earlier in the day has followed one that is stamped at the close."""

    at: int


class BarClosed(NamedTuple):
    close: int


class InstructionDue(NamedTuple):
    instruction: Instruction


class TimeReached(NamedTuple):
    now: int


MarketEvent = (
    TicksAccepted
    | PriceEstablished
    | ContractsPriced
    | GapChanged
    | Reopened
    | TimeStep
    | PricesSampled
    | RowAbandoned
    | BarClosed
    | InstructionDue
    | TimeReached
)
MarketEvents = Iterator[MarketEvent]
