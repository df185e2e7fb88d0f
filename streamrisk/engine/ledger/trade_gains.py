"""Corrects a bar's gain for what was traded in it.

A position's gain is measured from the previous close. What was bought or sold since must count from its own price.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from streamrisk.engine.context import EngineContext
from streamrisk.engine.ledger.actions import Actions, adjusted
from streamrisk.engine.ledger.entries import TRADE_RANK, EntryStamp, Mark, added
from streamrisk.engine.ledger.ledger import Ledger
from streamrisk.risk.instruments.kind import CASH, EXPIRED, MARGINED
from streamrisk.risk.instruments.tables import WORTH_AT
from streamrisk.risk.market.window import Market


class UnitGains:
    """One unit's gain from the bar's opening prices up to a mark. An instrument without a price gains nothing."""

    def __init__(self, context: EngineContext, symbols: Iterable[str], market: Market) -> None:
        priced = [
            s for s in sorted(set(symbols)) if all(factor in market.columns for factor in context.reference.needs([s]))
        ]
        self._layout = context.layout(priced, market)
        self._pricing = self._layout.pricing_tables(market.opens, market.prices)

    def mark(self, symbol: str, price: float | None, quoted_at: int) -> Mark | None:
        """At this price, or else at the market's, which is from the time `quoted_at`."""
        if symbol not in self._layout.index:
            return None
        row = self._pricing.instruments[self._layout.index[symbol]]
        rate, is_given = float(row["amount"] / row["size"]), price is not None and row["pricer"] != CASH
        if not is_given and row["pricer"] == MARGINED:
            price = self._pricing.levels[row["first_slot"]]
        elif not is_given:
            price = self._pricing.components["per_unit"][row["end_component"] + WORTH_AT] / row["amount"]
        assert price is not None
        return None if math.isnan(price + rate) else Mark(float(price), rate, None if is_given else quoted_at)

    def gain(self, symbol: str, price: float, rate: float) -> float:
        if symbol not in self._layout.index:
            return 0.0
        row = self._pricing.instruments[self._layout.index[symbol]]
        amount = row["size"] * rate
        gain = amount * price - row["opening"] * (amount if row["pricer"] == MARGINED else 1)
        return 0.0 if math.isnan(gain) or row["pricer"] == EXPIRED else float(gain)


class _Change(NamedTuple):
    """A change of position, in today's symbol and shares."""

    symbol: str
    quantity: float
    price: float
    rate: float


def _change(actions: Actions, symbol: str, quantity: float, mark: Mark | None, stamp: EntryStamp) -> _Change:
    price, rate, moves = (
        (math.nan, math.nan, ()) if mark is None else (mark.price, mark.rate, actions.after(symbol, stamp.key))
    )
    if mark and mark.quoted_at is not None:
        # A market price already reflects the actions that had been applied when it was taken.
        moves = (
            each for each in actions.after(symbol, (mark.quoted_at, TRADE_RANK)) if each.stamp.number > stamp.number
        )
    now, shares = actions.carried(symbol, quantity, stamp.key, lambda action: not action.ends)
    return _Change(now, shares, adjusted(price, moves), rate)


def trade_adjustment(
    ledger: Ledger, book: str, after: int, through: int, gains_of: Callable[[Iterable[str]], UnitGains]
) -> float:
    """What to add to the gain of the positions at `through`, for the changes that were booked since `after`."""

    def is_in_bar(stamp: EntryStamp) -> bool:
        return after < stamp.booked <= through

    legs = [leg for leg in ledger.legs(book) if is_in_bar(leg.stamp)]
    changes = [_change(ledger.actions, trade.symbol, quantity, trade.mark, trade.stamp) for _, quantity, trade in legs]

    # What the trades do not explain was changed by a snapshot or a write-off, and counts from that entry's mark.
    unexplained = ledger.held(book, through=through)
    for symbol, quantity in [*ledger.held(book, through=after).items(), *(change[:2] for change in changes)]:
        unexplained[symbol] = added(unexplained.get(symbol, 0.0), -quantity)
    marks = [
        (s, m, each.stamp)
        for each in ledger.snapshots.get(book, ())
        if is_in_bar(each.stamp)
        for s, m in each.marks.items()
    ]
    marks += [(each.symbol, each.mark, each.stamp) for each in ledger.actions if each.mark and is_in_bar(each.stamp)]
    latest = {
        change.symbol: change for change in (_change(ledger.actions, s, 0.0, mark, stamp) for s, mark, stamp in marks)
    }
    changes += [
        latest[symbol]._replace(quantity=quantity)
        for symbol, quantity in unexplained.items()
        if quantity and symbol in latest
    ]

    gains = gains_of(change.symbol for change in changes) if changes else None
    traded = math.fsum(each.quantity * gains.gain(each.symbol, each.price, each.rate) for each in changes if gains)
    return math.fsum(leg.trade.adjustment for leg in legs if leg.stamp is leg.trade.stamp) - traded
