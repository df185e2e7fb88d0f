"""When contracts pay their coupons and expire, and the ledger's entries for that."""

import heapq
import math
from typing import NamedTuple

from streamrisk.engine.context import EngineContext
from streamrisk.engine.ledger.entries import ActionEntry, Delivery, EntryStamp, Mark
from streamrisk.model.calendar import date_at
from streamrisk.model.times import NEVER
from streamrisk.risk.instruments.kind import end_of
from streamrisk.risk.market.window import Market


class Payment(NamedTuple):
    time: int
    symbol: str
    coupon: float  # 0 for the expiry


class PaymentSchedule:
    """The next payment after `now` of every listed contract, held or not, since a trade in it may come late."""

    def __init__(self, context: EngineContext, now: int) -> None:
        self._context, self._due = context, list[Payment]()
        for symbol in context.reference.expiring:
            self._add_next(symbol, now)

    def _add_next(self, symbol: str, after: int) -> None:
        row, calendar = self._context.reference[symbol], self._context.calendar
        if (end := end_of(row, calendar)) > after:
            coupons = self._context.reference.kind(symbol).coupons(row, date_at(calendar.day_number(after)))
            due = (Payment(calendar.close_on(day), symbol, amount) for day, amount in coupons)
            heapq.heappush(self._due, next(due, Payment(end, symbol, 0.0)))

    @property
    def next_time(self) -> int:
        return self._due[0].time if self._due else NEVER

    def pop(self) -> Payment:
        payment = heapq.heappop(self._due)
        self._add_next(payment.symbol, payment.time)
        return payment


def expiry_entry(context: EngineContext, symbol: str, market: Market, stamp: EntryStamp) -> ActionEntry:
    """The contract ends at the market's prices. If it has none, it ends with no gain and no delivery."""
    reference = context.reference
    row, kind, levels = reference[symbol], reference.kind(symbol), context.levels(symbol, market)
    mark = Mark(kind.final_price(row, levels), context.fx_rate(symbol, market))
    if math.isnan(mark.price + mark.rate):
        return ActionEntry(stamp, symbol, ends=True)
    delivery = None
    if row.settlement == "physical" and (bought := kind.delivery(row, levels)):
        (name, amount), price = bought, float(levels[0])
        if name == row.underlying:
            delivery = Delivery(name, amount / reference[name].multiplier, Mark(price, context.fx_rate(name, market)))
        else:
            delivery = Delivery(reference.cash_in(name), amount, Mark(1.0, price * mark.rate), price)
    return ActionEntry(stamp, symbol, ends=True, mark=mark, delivery=delivery)
