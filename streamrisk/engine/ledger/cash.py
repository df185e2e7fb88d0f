"""The cash that a lot has cost and earned, for the setting `cash_ledger`.

Cash is derived from the ledger as positions are, so it too does not depend on the order in which entries arrive.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from streamrisk.engine.ledger.entries import ActionEntry, EntryStamp, Lot
from streamrisk.risk.instruments.kind import CASH, MARGINED, size_of
from streamrisk.risk.instruments.reference_data import ReferenceData


class Step(NamedTuple):
    """An action, and what a lot was just before it."""

    action: ActionEntry
    symbol: str
    quantity: float


class CashFlow(NamedTuple):
    symbol: str  # of the cash
    amount: float
    stamp: EntryStamp | None  # None for the margin that closes have paid on a snapshot's position
    rate: float  # into the base currency at that time. With NaN, the cash counts as held since the bar began


class CashRules:
    """`settlement_price` gives the price up to which a margined symbol had been settled at a time."""

    def __init__(self, reference: Callable[[], ReferenceData], settlement_price: Callable[[str, int], float]) -> None:
        self._reference, self.settlement_price = reference, settlement_price

    def is_margined(self, symbol: str) -> bool:
        return self._reference().kind(symbol).pricer == MARGINED

    def flows(self, lot: Lot, steps: Sequence[Step], now: tuple[str, float], settled_at: int) -> Iterator[CashFlow]:
        """`now` is the lot's symbol and quantity after its `steps`."""
        reference = self._reference()
        row, kind = reference[lot.symbol], reference.kind(lot.symbol)
        cash, size = reference.cash_in(row.currency), size_of(row)
        end = next((step for step in steps if step.action.ends), None)
        if kind.pricer == MARGINED:
            flows = self._margin(lot, end, now, settled_at)
        elif kind.pricer == CASH:
            # Foreign cash is bought with the base currency. A trade in the base currency is a deposit.
            cash, flows = reference.cash_in(reference.base), []
            if lot.bought and reference.route(lot.symbol):
                flows = [(-lot.quantity * lot.rate, lot.bought, 1.0)]
        else:
            flows = [(-lot.quantity * lot.price, lot.bought, lot.rate)] if lot.bought else []
            for action, _, quantity in steps:
                stamp = _later(lot.bought, action.stamp)
                flows += [(quantity * action.dividend, stamp, math.nan), (quantity * action.coupon, stamp, action.rate)]
            if end and (mark := end.action.mark):
                cost = (end.action.delivery and end.action.delivery.cost) or 0.0
                flows.append((end.quantity * (mark.price - cost), _later(lot.bought, end.action.stamp), mark.rate))
        for amount, when, rate in flows:
            if amount and not math.isnan(amount):
                yield CashFlow(cash, amount * size, when, rate)

    def _margin(
        self, lot: Lot, end: Step | None, now: tuple[str, float], settled_at: int
    ) -> list[tuple[float, EntryStamp | None, float]]:
        """Each close pays the move since the one before, so together they pay the move from the lot's own price."""
        is_inverse, mark = self._reference().kind(lot.symbol).is_inverse, end and end.action.mark

        def worth(quantity: float, price: float) -> float:
            return quantity * (-1 / price if is_inverse and price else price)

        symbol, quantity = end[1:] if end else now
        settled = self.settlement_price(symbol, end.action.stamp.time if end and not mark else settled_at)
        settled = mark.price if mark and math.isnan(settled) else settled
        flows = [(worth(quantity, settled) - worth(lot.quantity, lot.price), lot.bought, lot.rate)]
        if end and mark:
            stamp = _later(lot.bought, end.action.stamp)
            flows.append((worth(quantity, mark.price) - worth(quantity, settled), stamp, mark.rate))
        return flows


def _later(one: EntryStamp | None, other: EntryStamp) -> EntryStamp:
    return one if one and one.booked > other.booked else other
