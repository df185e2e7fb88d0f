"""The result types that users see. Money is in the base currency, and a loss is positive."""

import math
from typing import Literal

from msgspec import Struct

from streamrisk.model.approvals import ApprovalRow
from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.limits import FigureUnit, LimitState, Measure
from streamrisk.model.records import Contributor, Zone

Reason = Literal[
    "no-price", "no-history", "short-history", "warming-up", "out-of-domain", "no-value", "no-reference", "unclassified"
]


class Unavailable(Struct, frozen=True):
    """Why there is no figure."""

    reason: Reason
    detail: str


class RiskRow(Struct, frozen=True, kw_only=True):
    book: str
    method: str
    confidence: float
    horizon: int
    var: float | None
    es: float | None
    value: float | None
    var_share: float | None = None  # VaR as a share of the book's value, if that is above zero
    es_share: float | None = None
    standard_error: float | None = None  # the simulation error of VaR, for the simulated methods
    es_standard_error: float | None = None
    interval: tuple[float, float] | None = None  # the 95% confidence interval of a bootstrapped VaR
    observations: int = 0
    coverage: float | None = None  # the share of gross exposure that the figure covers
    proxied: float | None = None  # the share of gross exposure whose history comes partly from a proxy
    diversification: float | None = None  # for a parent book, the sum of its parts' VaRs less its own VaR
    superadditive: bool = False  # whether a parent's VaR exceeds the sum of its parts' VaRs
    stale: bool = False
    unavailable: Unavailable | None = None


class BookRow(Struct, frozen=True, kw_only=True):
    """A book's value, exposures and sensitivities. A figure is None if a price that it needs is missing."""

    book: str
    value: float | None
    loss: float | None  # since the last close, including this bar's trades
    gross: float | None
    net: float | None
    concentration: float | None  # the largest single exposure
    delta: float | None  # the gain if every price rises 1%
    gamma: float | None  # the change of that delta in the same move
    vega: float | None  # the gain for one point of volatility
    dv01: float | None  # the gain if rates fall one basis point
    theta: float | None = None  # the gain if one day passes and no price moves
    beta: float | None  # the book's beta to the benchmark; also None if the book's value is not above zero
    beta_exposure: float | None = None  # the holding of the benchmark that moves like the book
    # These three are given where the method `adaptive` is in use.
    volatility: float | None = None  # of one bar's P&L, now
    usual_volatility: float | None = None  # the same over the whole window
    volatility_ratio: float | None = None  # the first over the second
    stale: bool = False


class LimitStatus(Struct, frozen=True, kw_only=True):
    rule: str
    book: str
    measure: Measure
    method: str | None
    confidence: float | None
    scenario: str | None
    unit: FigureUnit
    limit: float  # the amount in force, including any temporary raise
    warn: float
    value: float | None
    utilisation: float | None
    state: LimitState
    alert: str | None = None  # the id of the alert that began this state
    since: str | None = None
    acknowledged: bool = False
    acknowledged_by: str = ""
    comment: str = ""
    raised_until: str | None = None
    stale: bool = False
    unavailable: Unavailable | None = None
    unjudged: bool = False  # whether the figure is unknown, so that `state` may understate it
    partial_value: float | None = None  # of an unjudged limit: the figure of the positions that can be valued
    horizon: int | None = None  # given only if the limit has one of its own
    reference: str | None = None
    slice: str | None = None  # such as "sector=energy"
    persist: str | None = None
    pending: LimitState | None = None  # the state that the figure is in, but has not been in for `persist` yet
    crossed_at: str | None = None  # when it got there
    days_in_breach: int = 0  # the trading days of the present breach, with its first and today


class PositionRow(Struct, frozen=True):
    """What a book holds itself. Cash is under its currency's code."""

    book: str
    symbol: str
    quantity: float


class TradeRow(Struct, frozen=True, kw_only=True):
    """A trade as it was sent. Without a timestamp of its own, it has the monitor's clock."""

    id: str
    timestamp: str
    book: str
    symbol: str
    quantity: float
    price: float | None
    replaces: str | None
    status: Literal["live", "amended", "cancelled"]


class Contribution(Struct, frozen=True, kw_only=True):
    """What a position (`symbol`), a sub-book (`sub_book`) or a slice (`group`) adds to a book's ES and VaR."""

    book: str
    method: str
    confidence: float
    symbol: str | None
    quantity: float | None
    per_unit: float | None
    contribution: float  # the contribution to ES
    rank: int
    sub_book: str | None = None
    share: float | None = None  # the contribution as a share of the book's ES
    component_var: float
    marginal_var: float | None  # the change in VaR from one more unit
    incremental_var: float | None  # the book's VaR with this part, less its VaR without
    column: str | None = None  # the column of the instruments file in which the slice has the value `group`
    group: str | None = None  # it is empty for the instruments that have no value there


class Contributors(Struct, frozen=True, kw_only=True):
    """The largest contributions to a book's ES."""

    book: str
    method: str
    confidence: float
    top: tuple[Contributor, ...]


class StressRow(Struct, frozen=True, kw_only=True):
    """`scenario` is a name, or the date of a historical scenario."""

    book: str
    scenario: str
    loss: float | None
    loss_share: float | None = None
    unavailable: Unavailable | None = None


class VarChange(Struct, frozen=True, kw_only=True):
    """The change in VaR since just before the last close. `previous` and the four parts add up to `var`."""

    book: str
    method: str
    confidence: float
    previous: float | None
    roll: float | None
    prices: float | None
    volatility: float | None = 0.0  # only the method `adaptive` has this part
    trades: float | None
    var: float | None


class Distribution(Struct, frozen=True, kw_only=True):
    """A histogram of scenario P&L at the horizon, with one more edge than shares."""

    book: str
    method: str
    edges: tuple[float, ...]
    shares: tuple[float, ...]


class ProposedTrade(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    book: str = DEFAULT_BOOK
    symbol: str
    quantity: float


class Cut(Struct, frozen=True, kw_only=True):
    """The smallest trade towards zero in one position that ends the breach of `rule` on `limit_book`."""

    rule: str
    limit_book: str
    book: str
    symbol: str
    quantity: float  # the quantity to trade
    exposure: float  # the exposure that the trade removes
    value: float  # the limit's figure afterwards


class WhatIfResult(Struct, frozen=True, kw_only=True):
    """Results for the books that the trades affect, or for all books if there are no trades.

    `before` and `risk` match row by row.
    """

    before: tuple[RiskRow, ...]
    risk: tuple[RiskRow, ...]
    limits: tuple[LimitStatus, ...]
    cuts: tuple[Cut, ...]


class ZoneRow(Struct, frozen=True, kw_only=True):
    """The rolling count of exceptions."""

    book: str
    method: str
    confidence: float
    observations: int
    exceptions: int
    zone: Zone | None
    date: str  # the date of the last outcome, which the next three fields describe
    var: float | None
    pnl: float | None
    exception: bool | None


class SourceStatus(Struct, frozen=True):
    """`problems` has the message of each lasting problem that the source has now."""

    problems: dict[str, str] = {}
    disconnections: int = 0


class Snapshot(Struct, frozen=True, kw_only=True):
    """Everything that dashboards show about one monitor. Times are event times."""

    currency: str
    clock: str | None
    last_tick: str | None
    last_close: str | None
    next_close: str | None
    market_open: bool
    observations: int  # returns in the window
    window: int
    ticks: int  # ticks accepted since the store was created; the next four counts also start then
    ignored: int  # ticks of symbols that are neither held nor in the history
    rejected: dict[str, int]  # by reason
    closes: int
    missing_bars: int
    stale: tuple[str, ...]  # held symbols that have gone quiet
    held_back: tuple[str, ...]  # symbols with a jump that waits for confirmation
    risk: tuple[RiskRow, ...]
    books: tuple[BookRow, ...]
    limits: tuple[LimitStatus, ...]
    stress: tuple[StressRow, ...]
    contributors: tuple[Contributors, ...]
    zones: tuple[ZoneRow, ...]
    sources: dict[str, SourceStatus] = {}
    approvals: tuple[ApprovalRow, ...] = ()


def number_or_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
