"""The engine's input events. Instructions decode from JSON, where the field `type` gives their kind."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import numpy as np
from msgspec import UNSET, Struct, UnsetType
from numpy.typing import NDArray

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.books import DEFAULT_BOOK, check_book, check_name
from streamrisk.model.errors import require
from streamrisk.model.file_contents import FileKind, PriceTable
from streamrisk.model.instruments import Instrument, Position, check_number
from streamrisk.model.limits import Limit
from streamrisk.model.size_limits import MAX_COMMENT, MAX_NAME, MAX_SYMBOLS, MAX_WINDOW
from streamrisk.model.times import MIN_TIME, duration, to_nanos, written_time


@dataclass(frozen=True)
class Ticks:
    """Ticks stored as columns, in the order in which they are applied. Tick i is for `symbols[codes[i]]`."""

    symbols: tuple[str, ...]
    codes: NDArray[np.int32]
    timestamps: IntArray
    prices: FloatArray

    @classmethod
    def of(cls, rows: Iterable[tuple[int, str, float]]) -> "Ticks":
        """Builds the columns from (nanoseconds, symbol, price) rows."""
        timestamps, symbols, prices = tuple(zip(*rows, strict=True)) or ((), (), ())
        index: dict[str, int] = {}
        codes = np.array([index.setdefault(symbol, len(index)) for symbol in symbols], np.int32)
        return cls(tuple(index), codes, np.array(timestamps, np.int64), np.array(prices, np.float64))

    @classmethod
    def joined(cls, parts: "Sequence[Ticks]") -> "Ticks":
        """The ticks of one part after another."""
        index: dict[str, int] = {}
        tables = [np.array([index.setdefault(name, len(index)) for name in part.symbols], np.int32) for part in parts]
        codes = np.concatenate([table[part.codes] for table, part in zip(tables, parts, strict=True)])
        timestamps = np.concatenate([part.timestamps for part in parts])
        return cls(tuple(index), codes, timestamps, np.concatenate([part.prices for part in parts]))

    def rows(self) -> Iterator[tuple[int, str, float]]:
        symbols = map(self.symbols.__getitem__, self.codes.tolist())
        return zip(self.timestamps.tolist(), symbols, self.prices.tolist(), strict=True)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, which: slice | IntArray | NDArray[np.bool_]) -> "Ticks":
        return Ticks(self.symbols, self.codes[which], self.timestamps[which], self.prices[which])


class Sender(Struct, frozen=True, forbid_unknown_fields=True):
    """The user whom the web server has authenticated."""

    name: str
    needs_approval: bool = False

    def __post_init__(self) -> None:
        check_name(self.name, "name")


class BaseInstruction(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="type"):
    """An event that is applied only once for its `id`. Without a `timestamp`, it takes the monitor's current time."""

    id: str
    timestamp: datetime | None = None
    sender: Sender | UnsetType = UNSET  # unset, it is left out of the encoding, and so out of every digest

    def __post_init__(self) -> None:
        check_name(self.id, "id")
        require(self.timestamp is None or 1900 <= self.timestamp.year < 2200, "timestamp", "must be in 1900 to 2199.")

    @property
    def tag(self) -> str:
        """The instruction's `type` in JSON."""
        return str(self.__struct_config__.tag)

    def time_or(self, otherwise: int) -> int:
        """The timestamp in nanoseconds, or `otherwise` if the instruction has none."""
        return to_nanos(self.timestamp) if self.timestamp else otherwise


class PositionChange(BaseInstruction, frozen=True, kw_only=True):
    """A change to what one book holds. It waits for the bar that its timestamp falls in."""

    book: str = DEFAULT_BOOK

    def __post_init__(self) -> None:
        super().__post_init__()
        check_book(self.book)


class CorporateAction(BaseInstruction, frozen=True, kw_only=True):
    """A split or a dividend. It takes effect at its timestamp, which is when prices begin to reflect it."""

    symbol: str


class Trade(PositionChange, frozen=True, kw_only=True, tag="trade"):
    """A sale has a negative quantity. A trade without a `price` is booked at the market price."""

    symbol: str
    quantity: float
    price: float | None = None
    replaces: str | None = None  # the id of the trade that this one amends
    order: str | None = None  # the id of the reservation that it fills

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.replaces != self.id, "replaces", "names the trade itself. Give the amendment an id of its own.")
        if self.replaces is not None:
            check_name(self.replaces, "replaces")
        if self.order is not None:
            check_name(self.order, "order")
        check_name(self.symbol, "symbol")
        check_number(self.quantity, "quantity")
        check_number(self.price, "price")


class PositionSnapshot(PositionChange, frozen=True, kw_only=True, tag="positions"):
    """Replaces all of one book's own positions. Its sub-books are left unchanged."""

    positions: dict[str, float]

    def __post_init__(self) -> None:
        super().__post_init__()
        require(len(self.positions) <= MAX_SYMBOLS, "positions", f"may hold at most {MAX_SYMBOLS:,} symbols.")
        for symbol, quantity in self.positions.items():
            check_name(symbol, "symbol")
            check_number(quantity, "quantity")


class Split(CorporateAction, frozen=True, kw_only=True, tag="split"):
    """Each old share becomes `ratio` new shares."""

    ratio: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require(1e-6 <= self.ratio <= 1e6, "ratio", "is new shares for one old: 7 for 7-for-1, 0.05 for 1-for-20.")


class Dividend(CorporateAction, frozen=True, kw_only=True, tag="dividend"):
    """`amount` is per share, in the same unit as the price. `timestamp` is when the share goes ex-dividend."""

    amount: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.amount, "amount")
        require(self.amount > 0, "amount", "must be above 0.")


class Rename(CorporateAction, frozen=True, kw_only=True, tag="rename"):
    """From `timestamp` on, the symbol is called `to`. Its positions, terms and history go with it."""

    to: str

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name(self.to, "to")
        require(self.to != self.symbol, "to", "is the symbol's present name. Give the new one.")


class WriteOff(CorporateAction, frozen=True, kw_only=True, tag="write-off"):
    """Every position in the symbol ends at `price`, as after a bankruptcy or a takeover for cash."""

    price: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.price, "price")
        require(self.price >= 0, "price", "cannot be negative. Write 0 for a total loss.")


class DataUpdate(BaseInstruction, frozen=True, kw_only=True):
    """A change to the book of record that every shard applies at once."""


class CancelTrade(DataUpdate, frozen=True, kw_only=True, tag="cancel"):
    """`trade` is the id of the trade. The cancellation may arrive first."""

    trade: str

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name(self.trade, "trade")


class CancelOrder(DataUpdate, frozen=True, kw_only=True, tag="cancel-order"):
    """Releases what is left of the reservation `order`, if there is one. With `book`, only of its orders there."""

    order: str
    book: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name(self.order, "order")
        if self.book is not None:
            check_book(self.book)


class DefineInstrument(DataUpdate, frozen=True, kw_only=True, tag="instrument"):
    """Adds an instrument, or replaces the terms of the one with the same symbol."""

    instrument: Instrument


class OfficialCloses(DataUpdate, frozen=True, kw_only=True, tag="closes"):
    """One symbol's closing prices, by date or by time. They fill what is missing, and with `restate` also replace."""

    symbol: str
    closes: dict[str, float]
    restate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name(self.symbol, "symbol")
        require(len(self.closes) <= MAX_WINDOW, "closes", f"may hold at most {MAX_WINDOW:,} prices.")
        for label, price in self.closes.items():
            written_time(label, "closes")
            check_number(price, "closes")


class SourceReport(DataUpdate, frozen=True, kw_only=True, tag="source"):
    """A source, or the reader of a topic, reports a problem. An empty `message` says that it does not have it."""

    source: str
    problem: Literal["disconnected", "unserved", "ticks-dropped", "rejected"]
    message: str = ""
    is_removed: bool = False  # whether the settings no longer have this source

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name(self.source, "source")
        require(len(self.message) <= MAX_COMMENT, "message", f"may have at most {MAX_COMMENT:,} characters.")


class LoadFiles(DataUpdate, frozen=True, kw_only=True, tag="files"):
    """The contents of files, applied together. A part that is None or empty is left as it is.

    `digests` identifies each part that is from a file which the settings name. The engine ignores such a part if it
    has had it before, unless a newer one has replaced it since and `force` is set.
    """

    instruments: tuple[Instrument, ...] | None = None
    history: tuple[PriceTable, ...] = ()
    through: int | None = None  # every bar up to this close is over, whether or not a tick has shown it
    positions: tuple[Position, ...] | None = None
    as_of: int | None = None  # if given, `positions` is the whole firm at this time
    limits: tuple[Limit, ...] | None = None
    digests: dict[FileKind, str] = {}
    force: bool = False
    restate: bool = False
    by_hand: bool = False  # whether it is from `streamrisk load`, and not from a start
    is_partial: bool = False  # whether the books that `positions` leaves out stay as they are
    confirmed: bool = False  # whether `positions` may leave out most of the firm
    unconfirmed: str = ""  # set by the sender if it does, where no single shard can tell; or else any warning
    is_first: bool = False  # whether these are the files that a cluster first started from

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("through", "as_of"):
            require(abs(getattr(self, key) or 0) < -MIN_TIME, key, "is not a time.")


class FilesPart(DataUpdate, frozen=True, kw_only=True, tag="files-part"):
    """A piece of a `LoadFiles` in MessagePack, small enough for a Kafka message. `whole` is the digest of all of it."""

    whole: str
    number: int
    count: int
    data: bytes
    is_first: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.number < self.count, "number", "must be from 0 to below count.")


class Decision(BaseInstruction, frozen=True, kw_only=True):
    """An action that a person took. It is applied at once, and recorded in the audit log under its `timestamp`."""

    user: str = ""
    comment: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(len(self.user) <= MAX_NAME, "user", f"may have at most {MAX_NAME} characters.")
        require(len(self.comment) <= MAX_COMMENT, "comment", f"may have at most {MAX_COMMENT:,} characters.")


class SetLimit(Decision, frozen=True, kw_only=True, tag="set-limit"):
    """Adds a limit, or replaces the one with the same `Limit.rule`."""

    limit: Limit


class RemoveLimit(Decision, frozen=True, kw_only=True, tag="remove-limit"):
    rule: str


class RaiseLimit(Decision, frozen=True, kw_only=True, tag="raise-limit"):
    """Overrides a limit's amount for one book, `until` a time or for a `duration`, both on the monitor's clock."""

    rule: str
    book: str
    amount: float
    until: datetime | None = None
    duration: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.amount, "amount")
        require(self.amount > 0, "amount", "must be above 0.")
        require((self.until is None) == bool(self.duration), "until", "or duration must be given, and not both.")
        require(self.until is None or self.until.year < 2200, "until", "must be before the year 2200.")
        require(not self.duration or duration(self.duration) <= duration("3660d"), "duration", "is over ten years.")


class ResetDrawdown(Decision, frozen=True, kw_only=True, tag="reset-drawdown"):
    """Makes the present P&L of one book the peak that a limit measures its drawdown from."""

    rule: str
    book: str


class Acknowledge(Decision, frozen=True, kw_only=True, tag="acknowledge"):
    """`alert` is the id of the alert that began a limit's present warning or breach."""

    alert: str


class CommentOutcome(Decision, frozen=True, kw_only=True, tag="comment"):
    """A comment on a book's outcomes of one date."""

    book: str
    date: str


class ApprovalDecision(Decision, frozen=True, kw_only=True):
    """Settles a request that waits. The web server fills in `request_book`, which leads to the shard that has it."""

    request: str
    request_book: str | None = None

    @property
    def book(self) -> str | None:
        return self.request_book


class ApproveChange(ApprovalDecision, frozen=True, kw_only=True, tag="approve"):
    pass


class RejectChange(ApprovalDecision, frozen=True, kw_only=True, tag="reject"):
    pass


class WithdrawChange(ApprovalDecision, frozen=True, kw_only=True, tag="withdraw"):
    pass


class FeedIdled(Struct, frozen=True):
    """The feed has no lag, and has been quiet for this many nanoseconds of wall time since its last tick."""

    quiet: int


class FeedEnded(Struct, frozen=True):
    """A finite feed has ended, so no further tick will arrive to confirm one that is waiting."""


Instruction = (
    Trade
    | PositionSnapshot
    | CancelTrade
    | CancelOrder
    | Split
    | Dividend
    | Rename
    | WriteOff
    | DefineInstrument
    | OfficialCloses
    | SourceReport
    | LoadFiles
    | FilesPart
    | ApproveChange
    | RejectChange
    | WithdrawChange
    | SetLimit
    | RemoveLimit
    | RaiseLimit
    | ResetDrawdown
    | Acknowledge
    | CommentOutcome
)
Event = Ticks | Instruction | FeedIdled | FeedEnded
