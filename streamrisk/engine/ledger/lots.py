"""Follows lots through the actions after them, to the positions and the cash that they have become."""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from msgspec import structs

from streamrisk.engine.ledger.actions import Actions
from streamrisk.engine.ledger.cash import CashFlow, CashRules, Step
from streamrisk.engine.ledger.entries import SNAPSHOT_RANK, ActionEntry, EntryStamp, Lot, added
from streamrisk.model.times import NEVER

# Cash below this is rounding error.
_DUST = 1e-11


class Moment(NamedTuple):
    """Which entries count. The default is the present."""

    through: int = NEVER  # the last time at which they are booked
    at: int = NEVER  # the last time with which they are stamped
    units_at: int = NEVER  # the last time of splits and new names
    settled_at: int = NEVER  # the time up to which margined positions have been settled

    def knows(self, stamp: EntryStamp) -> bool:
        return stamp.booked <= self.through and stamp.time <= self.at

    def counts(self, action: ActionEntry) -> bool:
        return action.stamp.time <= self.units_at if action.ratio != 1 or action.to else self.knows(action.stamp)


class Holding(NamedTuple):
    held: dict[str, float]  # with the cash of the `flows`. No quantity is zero
    flows: list[CashFlow]


def follow(lots: Iterable[Lot], actions: Actions, cash: CashRules | None, moment: Moment) -> Holding:
    waiting, held, flows = deque(lots), dict[str, float](), list[CashFlow]()
    while waiting:
        lot = waiting.popleft()
        symbol, quantity, steps = lot.symbol, lot.quantity, []
        for action in filter(moment.counts, actions.after(symbol, lot.key)):
            steps.append(Step(action, symbol, quantity))
            if action.delivery and quantity:
                delivered, size, mark, cost = structs.astuple(action.delivery)
                bought = action.stamp if cost is None else None
                key = action.stamp.booked, SNAPSHOT_RANK  # a future may expire together with its option
                waiting.append(Lot(delivered, quantity * size, key, bought, mark.price, mark.rate))
            symbol, quantity = action.to or symbol, 0.0 if action.ends else quantity * action.ratio
        held[symbol] = added(held[symbol], quantity) if symbol in held else quantity
        flows += cash.flows(lot, steps, (symbol, quantity), moment.settled_at) if cash else ()
    amounts: dict[str, list[float]] = {}
    for flow in flows:
        amounts.setdefault(flow.symbol, [held.get(flow.symbol, 0.0)]).append(flow.amount)
    held |= {symbol: total if abs(total := math.fsum(each)) > _DUST else 0.0 for symbol, each in amounts.items()}
    return Holding({symbol: quantity for symbol, quantity in held.items() if quantity}, flows)
