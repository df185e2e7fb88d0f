"""Figures at one moment. Money is in the base currency, and a loss is positive."""

import math
from typing import Literal

from msgspec import Struct

from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.limits import LimitState, Measure, Unit
from streamrisk.model.records import Contributor, Zone

Reason = Literal["no-price", "no-history", "short-history", "warming-up", "out-of-domain", "no-value"]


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
    var_share: float | None = None  # of the value, where that is above zero
    es_share: float | None = None
    standard_error: float | None = None  # of a simulated VaR
    es_standard_error: float | None = None
    interval: tuple[float, float] | None = None  # 95%, of a bootstrapped VaR
    observations: int = 0
    coverage: float | None = None  # the share of gross exposure that the figure covers
    proxied: float | None = None  # the share of gross exposure whose history is in part a proxy's
    diversification: float | None = None  # the VaRs of a parent's parts, added up, less its own
    superadditive: bool = False  # its own VaR is the larger
    stale: bool = False
    unavailable: Unavailable | None = None


class BookRow(Struct, frozen=True, kw_only=True):
    """What needs no model. None stands for a figure that lacks a price."""

    book: str
    value: float | None
    loss: float | None  # since the last close, with the bar's trades
    gross: float | None
    net: float | None
    concentration: float | None  # the largest single exposure
    delta: float | None  # the gain if every price rises 1%
    gamma: float | None  # the change of that delta in the same move
    vega: float | None  # the gain for one point of volatility
    dv01: float | None  # the gain if rates fall one basis point
    beta: float | None  # of the book's return on the benchmark's; None also where its value is not above zero
    beta_exposure: float | None = None  # the holding of the benchmark that moves like the book
    stale: bool = False


class LimitStatus(Struct, frozen=True, kw_only=True):
    rule: str
    book: str
    measure: Measure
    method: str | None
    confidence: float | None
    scenario: str | None
    unit: Unit
    limit: float  # in force now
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


class Contribution(Struct, frozen=True, kw_only=True):
    """The part of a position (`symbol`) or of a sub-book (`sub_book`) in a book's ES and VaR."""

    book: str
    method: str
    confidence: float
    symbol: str | None
    quantity: float | None
    per_unit: float | None
    contribution: float  # to ES
    rank: int
    sub_book: str | None = None
    share: float | None = None  # of the book's ES
    component_var: float
    marginal_var: float | None  # for one more unit
    incremental_var: float | None  # the VaR with it, less the VaR without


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
    """From the VaR just before the last close to now: `previous` + `roll` + `prices` + `trades` = `var`."""

    book: str
    method: str
    confidence: float
    previous: float | None
    roll: float | None
    prices: float | None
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
    quantity: float  # to trade
    exposure: float  # given up
    value: float  # the limit's figure afterwards


class WhatIfResult(Struct, frozen=True, kw_only=True):
    """The books that the trades touch, or all without trades. `before` and `risk` match row by row."""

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
    date: str  # of the last outcome, which the next three describe
    var: float | None
    pnl: float | None
    exception: bool | None


class Snapshot(Struct, frozen=True, kw_only=True):
    """All that dashboards show of one monitor. Times are event times."""

    currency: str
    clock: str | None
    last_tick: str | None
    last_close: str | None
    next_close: str | None
    market_open: bool
    observations: int  # returns in the window
    window: int
    ticks: int  # accepted since the store was made; the next four count from then too
    ignored: int  # for symbols that are neither held nor in the history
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


def number_or_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
