"""Corrects a bar's gain for what was traded in it.

A position's gain is measured from the previous close. What was bought or sold since must count from its own price.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from streamrisk.engine.ledger.actions import Actions
from streamrisk.engine.ledger.entries import EntryStamp, Mark, added
from streamrisk.engine.ledger.ledger import Ledger
from streamrisk.engine.ledger.lots import Moment
from streamrisk.engine.ledger.unit_gains import UnitGains
from streamrisk.model.times import NEVER


class _Change(NamedTuple):
    """A change of position, in today's symbol and shares. The fields after the second are those of `UnitGains.gain`."""

    symbol: str
    quantity: float
    price: float = math.nan
    rate: float = math.nan
    dividends: float = 0.0
    coupons: float = 0.0


class TradeAdjustment(NamedTuple):
    total: float
    by_symbol: dict[str, float]


def _change(
    actions: Actions, symbol: str, quantity: float, mark: Mark | None, stamp: EntryStamp, through: int
) -> _Change:
    now, shares = actions.carried(symbol, quantity, stamp.key, lambda action: not action.ends)
    if mark is None:
        return _Change(now, shares)
    price, dividends, coupons = mark.price, 0.0, 0.0
    for action in actions.since_mark(symbol, mark, stamp):
        price, dividends = price / action.ratio, dividends / action.ratio
        if action.stamp.booked <= through:
            dividends, coupons = dividends + action.dividend, coupons + action.coupon * action.rate
    return _Change(now, shares, price, mark.rate, dividends, coupons)


def trade_adjustment(
    ledger: Ledger, book: str, after: int, through: int, gains_of: Callable[[Iterable[str]], UnitGains]
) -> TradeAdjustment:
    """What to add to the gain of the positions at `bar_end`, for the changes that were booked since `after`."""

    def is_in_bar(stamp: EntryStamp | None) -> bool:
        return stamp is not None and after < stamp.booked <= through

    actions, end = ledger.actions, bar_end(after, through)
    legs = [leg for leg in ledger.legs(book) if is_in_bar(leg.stamp)]
    changes = [
        _change(actions, trade.symbol, quantity, trade.mark, trade.stamp, through) for _, quantity, trade in legs
    ]
    unexplained, flows = ledger.follow(ledger.lots(book, end), end)
    if ledger.cash and (snapshot := ledger.latest_snapshot(book, through)):
        flows += ledger.follow((ledger.lot_of(leg) for leg in legs if snapshot.includes(leg.stamp)), end).flows
    changes += [_Change(flow.symbol, flow.amount, 1.0, flow.rate) for flow in flows if is_in_bar(flow.stamp)]

    # What these do not explain was changed by a snapshot, a write-off or an expiry, and counts from that entry's mark.
    start = end._replace(through=after)
    for symbol, quantity in [*ledger.follow(ledger.lots(book, start), start).held.items(), *(c[:2] for c in changes)]:
        unexplained[symbol] = added(unexplained.get(symbol, 0.0), -quantity)
    marks = []
    for each in (each for each in ledger.snapshots.get(book, ()) if is_in_bar(each.stamp)):
        marks += [(symbol, mark, each.stamp) for symbol, mark in each.marks.items()]
    ends = sorted((each for each in actions if each.mark and is_in_bar(each.stamp)), key=lambda each: not each.delivery)
    for action in (each for each in ends if unexplained.get(each.symbol)):
        assert action.mark is not None
        marks.append((action.symbol, action.mark, action.stamp))
        if delivery := action.delivery:
            delivered = -unexplained[action.symbol] * delivery.quantity
            changes.append(change := _change(actions, delivery.symbol, delivered, delivery.mark, action.stamp, through))
            unexplained[change.symbol] = added(unexplained.get(change.symbol, 0.0), -change.quantity)
    latest = {change.symbol: change for change in (_change(actions, s, 0.0, m, at, through) for s, m, at in marks)}
    changes += [
        latest[s]._replace(quantity=quantity) for s, quantity in unexplained.items() if quantity and s in latest
    ]

    gains = gains_of(change.symbol for change in changes) if changes else None
    parts = [(each.symbol, -each.quantity * gains.gain(each.symbol, *each[2:])) for each in changes if gains]
    parts += [(leg.trade.symbol, leg.trade.adjustment) for leg in legs if leg.stamp is leg.trade.stamp]
    by_symbol: dict[str, float] = {}
    for symbol, amount in parts:
        by_symbol[symbol] = by_symbol.get(symbol, 0.0) + amount
    return TradeAdjustment(math.fsum(amount for _, amount in parts), {s: each for s, each in by_symbol.items() if each})


def bar_end(after: int, through: int) -> Moment:
    """The end of a bar, before its close has paid the margin."""
    return Moment(through, settled_at=after if through < NEVER else NEVER)
