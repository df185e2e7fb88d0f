"""The records that the engine writes to the logs. Each encodes to the JSON that users see, with times in ISO 8601."""

from typing import Literal

from msgspec import Struct

from streamrisk.model.limits import FigureUnit, Measure

Zone = Literal["green", "amber", "red"]
# Why an outcome is no observation of the backtest.
SkipReason = Literal["no-risk", "markets-shut"]
CauseKind = Literal["tick", "trade", "positions", "corporate-action", "close", "start", "limit", "data", "time"]
# A lasting problem is resolved by a later alert. An incident is over when it is reported.
LastingProblem = Literal[
    "jump",
    "stale",
    "no-history",
    "limit-unjudged",
    "unlisted-contract",
    "expiring",
    "unusable-price",
    "disconnected",
    "unserved",
]
Incident = Literal[
    "missing-bars",
    "conflict",
    "rejected",
    "reconciliation",
    "positions-unconfirmed",
    "close-mismatch",
    "expired",
    "ticks-dropped",
    "unapproved",
    "peak-in-doubt",
]
DataProblem = Literal[LastingProblem, Incident]
Rejection = Literal["malformed", "non-finite", "non-positive", "crossed-quote", "late", "future", "jump", "refused"]


class Contributor(Struct, frozen=True):
    """A position's contribution to a figure."""

    symbol: str
    amount: float


class LimitAlert(Struct, frozen=True, kw_only=True, tag_field="kind", tag="limit"):
    """A limit changed its state. `limit` is the amount in force, and `value` is in the same `unit`."""

    event: Literal["alert"] = "alert"
    id: str
    state: Literal["warning", "breach", "resolved"]
    book: str
    method: str | None
    measure: Measure
    confidence: float | None
    value: float | None  # None if the limit was removed, or is on a share of a value that is not above zero
    limit: float
    timestamp: str
    symbol: str | None
    rule: str
    previous: Literal["ok", "warning", "breach"]
    cause: CauseKind
    cause_id: str | None = None  # the id of the trade or other instruction that caused the change
    price: float | None = None  # the price of the tick that caused the change
    unit: FigureUnit = "money"
    scenario: str | None = None
    contributors: tuple[Contributor, ...] = ()  # filled in for a breach only
    partial: bool = False  # whether `value` leaves out positions that cannot be valued
    horizon: int | None = None  # this field and the next two are as in `LimitStatus`
    reference: str | None = None
    slice: str | None = None
    crossed_at: str | None = None  # with `persist`: the time of the cause, since when the figure has stayed beyond


class DataAlert(Struct, frozen=True, kw_only=True, tag_field="kind", tag="data"):
    """Something is wrong with the feed or the book of record."""

    event: Literal["alert"] = "alert"
    id: str
    state: Literal["warning", "resolved"]
    problem: DataProblem
    symbol: str | None
    timestamp: str
    message: str
    book: str | None = None  # this and the next name the limit of a "limit-unjudged" alert
    rule: str | None = None

    @property
    def pages_as_breach(self) -> bool:
        """A limit that cannot be judged may be in breach."""
        return self.problem == "limit-unjudged"


class BacktestAlert(Struct, frozen=True, kw_only=True, tag_field="kind", tag="backtest"):
    """An exception, or a change of zone. Only a return to the green zone is "resolved"."""

    event: Literal["alert"] = "alert"
    id: str
    state: Literal["warning", "resolved"]
    problem: Literal["exception", "zone"]
    book: str
    method: str
    confidence: float
    date: str
    timestamp: str
    zone: Zone
    exceptions: int
    observations: int
    message: str
    revision: int = 0  # of the outcome that it reports


class Outcome(Struct, frozen=True, kw_only=True):
    """A forecast and the P&L that followed it. A figure that could not be computed is None; `unavailable` says why."""

    event: Literal["outcome"] = "outcome"
    date: str
    book: str
    method: str
    confidence: float
    var: float | None
    es: float | None
    pnl: float | None  # the hypothetical P&L, of the positions held when the forecast was made
    exception: bool | None
    actual_pnl: float | None  # the P&L including the trades made since the forecast
    actual_exception: bool | None
    horizon: int
    exceptions: int  # in the rolling window, this outcome included
    observations: int
    zone: Zone | None
    backfilled: bool = False
    causes: tuple[Contributor, ...] = ()  # for an exception, the positions that lost most, with their P&L
    unavailable: str | None = None
    revision: int = 0  # counts the restatements of this book's P&L on this date
    superseded: bool = False  # whether a later revision exists. It is worked out when the log is read
    skipped: SkipReason | None = None  # a skipped outcome is in no count, and its `exception` is None


class AuditEntry(Struct, frozen=True, kw_only=True):
    """`action` is "state", "crossing", "raise-expired", "settings", or the `type` of an instruction but a trade."""

    event: Literal["audit"] = "audit"
    timestamp: str
    action: str
    detail: str
    book: str | None = None
    rule: str | None = None
    subject: str | None = None  # the alert's id; for a comment, the outcome's date
    cause_id: str | None = None
    user: str = ""
    comment: str = ""


class DeadLetter(Struct, frozen=True, kw_only=True):
    """A tick or message that was rejected. `id` is set only for a rejected instruction."""

    event: Literal["dead-letter"] = "dead-letter"
    reason: Rejection
    detail: str
    payload: str
    id: str | None = None


Alert = LimitAlert | DataAlert | BacktestAlert
LogRecord = Alert | Outcome | AuditEntry | DeadLetter

# The engine's stored state is a set of sections, each with named fields. In `Writes`, None deletes the field.
Stored = dict[str, dict[str, bytes]]
Writes = dict[str, dict[str, bytes | None]]
