"""The immutable inputs of a view."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamrisk.engine.context import EngineContext
from streamrisk.engine.ledger.entries import Entry
from streamrisk.engine.limits.figures import GainAdjustments
from streamrisk.engine.limits.rules import LimitStates
from streamrisk.engine.outcomes.close_outcomes import CloseOutcomes
from streamrisk.model.approvals import ApprovalRow
from streamrisk.model.arrays import FloatArray
from streamrisk.model.limits import Limit
from streamrisk.model.orders import Reservation
from streamrisk.model.results import ZoneRow
from streamrisk.risk.market.window import Market, Window
from streamrisk.risk.portfolio.tree import BookTree, Holdings
from streamrisk.risk.scenarios.scenario_set import RiskModel


@dataclass(frozen=True, kw_only=True)
class ViewInputs:
    context: EngineContext
    risk_model: RiskModel
    tree: BookTree
    market: Market
    holdings: Holdings
    rules: Mapping[str, Limit]
    states: LimitStates
    # A change of VaR is explained from these positions and prices, on the window before its last roll.
    opening: Holdings
    closes: FloatArray
    earlier: Window
    adjustments: GainAdjustments = field(default_factory=GainAdjustments)
    now: int = 0  # the monitor's clock
    approvals: tuple[ApprovalRow, ...] = ()
    stale: tuple[str, ...] = ()
    outcomes: tuple[CloseOutcomes, ...] = ()
    zones: tuple[ZoneRow, ...] = ()
    feed: Mapping[str, Any] = field(default_factory=dict)  # the fields of a snapshot that describe the feed
    ledger: tuple[Sequence[Entry], int] = ((), 0)  # the ledger's log, and how many of its entries there are so far
    reservations: Mapping[str, Reservation] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
