"""A treasury's future cash flows, and the risk in them."""

import math
from datetime import date
from typing import Literal

from msgspec import Struct

from streamrisk.model.books import check_name
from streamrisk.model.errors import require
from streamrisk.model.instruments import check_number

SpotDistribution = Literal["lognormal", "normal"]
Period = Literal["date", "month", "quarter", "year"]

TOTAL = "total"
# The `[risk]` keys that affect cash-flow-at-risk.
FLOW_SETTINGS = (
    *("confidence", "seed", "quantile", "volatility", "correlation"),
    *("window", "covariance", "decay", "shrinkage", "bars_per_year"),
)
_MAX_YEARS = 100


class FlowOptions(Struct, frozen=True, kw_only=True):
    distribution: SpotDistribution = "lognormal"
    period: Period = "date"
    as_of: date | None = None  # the date from which the time to each flow is measured; None means today
    simulations: int = 100_000


class Flow(Struct, frozen=True, kw_only=True):
    """A flow of `amount` plus `quantity` times the spot price of `symbol`, due in `years` years. A cost is negative.

    The fraction `hedge_ratio` of the quantity is fixed at `hedge_price` instead, or at `forward` if there is no hedge
    price.
    """

    period: str
    years: float
    symbol: str = ""
    quantity: float = 0.0
    forward: float = 0.0  # the expected spot price
    volatility: float | None = None  # yearly
    hedge_ratio: float = 0.0
    hedge_price: float | None = None
    amount: float = 0.0
    place: str = ""

    def __post_init__(self) -> None:
        check_name(self.period, "period")
        require(self.period.casefold() != TOTAL, "period", f'"{TOTAL}" names the whole. Remove the row, or rename it.')
        require(0 <= self.years <= _MAX_YEARS, "years", f"is the time until the flow, from 0 to {_MAX_YEARS}.")
        if self.symbol:
            check_name(self.symbol, "symbol")
        for key in ("quantity", "forward", "hedge_price", "amount"):
            check_number(getattr(self, key), key)
        require(0 <= (self.volatility or 0) < 5, "volatility", "is a yearly decimal. Write 22% as 0.22.")
        require(0 <= self.hedge_ratio <= 2, "the hedge", "must be 0 to 2 times the quantity. Write 80% as 0.8.")

    @property
    def exposed(self) -> float:
        """The unhedged quantity, which is exposed to the spot price."""
        return self.quantity * (1 - self.hedge_ratio)

    @property
    def expected(self) -> float:
        hedge_gain = 0.0 if self.hedge_price is None else self.hedge_price - self.forward
        return math.fsum([self.amount, self.quantity * self.forward, self.quantity * self.hedge_ratio * hedge_gain])


class CashFlowRisk(Struct, frozen=True, kw_only=True):
    period: str
    confidence: float
    expected: float
    at_risk: float  # `expected` less `tail`
    tail: float  # the outcome at the quantile
    shortfall: float  # `expected` less the mean of the outcomes in the tail
    standard_error: float  # the simulation error of `at_risk`
