"""The entries of the ledger. They are stored, so their fields must not be renamed."""

import math
from decimal import Decimal
from typing import NamedTuple

from msgspec import Struct

from streamrisk.model.times import MIN_TIME

# Entries count in the order of their keys: by time, and then by rank. At one time, a corporate action comes before a
# trade, and a snapshot includes both. An entry that had no timestamp ranks after those, in its order of arrival.
ACTION_RANK, TRADE_RANK, SNAPSHOT_RANK, FIRST_ARRIVAL_RANK = range(4)
EntryKey = tuple[int, int]
FIRST_KEY: EntryKey = (MIN_TIME, ACTION_RANK)


class EntryStamp(Struct, frozen=True, array_like=True):
    time: int
    rank: int
    booked: int  # places it in a bar. It is `time`, or the open bar's close if `time` was later than that
    number: int  # in order of arrival

    @property
    def key(self) -> EntryKey:
        return self.time, self.rank


class Mark(Struct, frozen=True, array_like=True):
    """The price at which a position changed. `rate` converts the instrument's currency into the base currency."""

    price: float
    rate: float
    quoted_at: int | None = None  # the time of the market price that stood in for a price that was not given


class TradeEntry(Struct, frozen=True, tag="trade", omit_defaults=True):
    stamp: EntryStamp
    id: str
    book: str
    symbol: str
    quantity: float
    price: float | None = None
    replaces: str | None = None
    mark: Mark | None = None
    adjustment: float = 0.0  # of the bar's gain, for a trade from a store of format 1, which kept no prices


class CancelEntry(Struct, frozen=True, tag="cancel"):
    stamp: EntryStamp
    replaces: str


class SnapshotEntry(Struct, frozen=True, tag="snapshot", omit_defaults=True):
    """It includes every trade up to the key `covers`, and any up to its own time that arrived before it."""

    stamp: EntryStamp
    book: str
    positions: dict[str, float]
    covers: EntryKey
    marks: dict[str, Mark] = {}
    settled: dict[str, float] = {}  # of margined positions: the close up to which the snapshot's cash has their gains

    def includes(self, stamp: EntryStamp) -> bool:
        return stamp.key <= self.covers or (stamp.number < self.stamp.number and stamp.key <= self.stamp.key)


class Delivery(Struct, frozen=True, array_like=True):
    """What one contract turns into at its expiry. It is bought at `mark`, or for `cost` in the contract's currency."""

    symbol: str
    quantity: float
    mark: Mark
    cost: float | None = None


class ActionEntry(Struct, frozen=True, tag="action", omit_defaults=True):
    """A split, a dividend, a coupon, a new name, or the end of all positions in a symbol."""

    stamp: EntryStamp
    symbol: str
    ratio: float = 1.0
    dividend: float = 0.0
    to: str = ""
    ends: bool = False
    mark: Mark | None = None  # at which the positions end
    delivery: Delivery | None = None
    coupon: float = 0.0
    rate: float = 1.0  # converts the coupon into the base currency

    @property
    def is_expiry(self) -> bool:
        """An expiry is stamped just after its close, so that it follows a snapshot of that close."""
        return self.ends and self.stamp.time == self.stamp.booked + 1


Entry = TradeEntry | CancelEntry | SnapshotEntry | ActionEntry


class Leg(NamedTuple):
    """A trade, or its reversal when it is amended or cancelled. The quantity is in the shares of the trade's time."""

    stamp: EntryStamp
    quantity: float
    trade: TradeEntry


class Lot(NamedTuple):
    """A quantity that a book has held since `key`. `price` is what it was bought or last settled at."""

    symbol: str
    quantity: float
    key: EntryKey
    bought: EntryStamp | None = None  # None if it is from a snapshot, or has been paid for otherwise
    price: float = math.nan
    rate: float = math.nan


def added(held: float, traded: float) -> float:
    """Adds in decimals, as the quantities were written, so that 0.1 + 0.2 − 0.3 is exactly zero."""
    return float(Decimal(str(held)) + Decimal(str(traded)))
