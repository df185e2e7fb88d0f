"""The allowed orders that hold room in their limits until they are filled, are cancelled or expire.

An order works at a venue in wall time, whatever the feed's clock does, so the caller passes that time in.
"""

from collections.abc import Collection, Iterator

from msgspec import json
from msgspec.structs import replace

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.ledger.amendments import Amendments, Successor
from streamrisk.engine.ledger.entries import TradeEntry, added
from streamrisk.model.books import counts_in
from streamrisk.model.events import CancelOrder
from streamrisk.model.orders import CheckRequest, Order, Reservation
from streamrisk.model.records import Stored
from streamrisk.model.size_limits import MAX_RESERVATIONS
from streamrisk.model.times import NEVER


class Reservations:
    """One that is filled is kept for a while, because a fill may yet be amended, and its check may be retried."""

    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        self.working: dict[str, Reservation] = {}
        self._filled: dict[str, Reservation] = {}
        self._by_trade: dict[str, str] = {}
        self._next_expiry = NEVER
        for id, value in sorted(stored.get("reservations", {}).items()):
            self._keep(id, json.decode(value, type=Reservation))

    def _find(self, id: str | None) -> Reservation | None:
        return self.working.get(id or "") or self._filled.get(id or "")

    def get(self, id: str | None, wall_time: int) -> Reservation | None:
        found = self._find(id)
        return found if found and found.until > wall_time else None

    def unfilled(self, wall_time: int) -> Iterator[tuple[Order, float]]:
        """Each working order, with the quantity that it has left."""
        for each in self.working.values():
            if each.until > wall_time:
                yield from (pair for pair in zip(each.orders, each.remaining, strict=True) if pair[1])

    def symbols(self) -> set[str]:
        return {order.symbol for each in self.working.values() for order in each.orders}

    def add(self, request: CheckRequest, wall_time: int) -> int:
        """Returns when it expires. A reservation that is asked for again lasts at least as long as is asked then."""
        assert request.id is not None
        quantities, until = tuple(order.quantity for order in request.orders), wall_time + request.lifetime
        found = self.get(request.id, wall_time) or Reservation(
            request.orders, quantities, quantities, until, request.user
        )
        self._put(request.id, replace(found, until=max(found.until, until)))
        return max(found.until, until)

    def follow_trade(self, amendments: Amendments, entry: Successor, order: str | None = None) -> None:
        """For a trade or a cancellation that has entered the ledger. A trade may name the `order` that it fills."""
        if not (self.working or self._filled):
            return
        family = [each.id for each in amendments.family(entry) if isinstance(each, TradeEntry)]
        before = {self._by_trade[id] for id in family if id in self._by_trade}
        for id in sorted(before.union([order] if order else [])):
            if found := self._find(id):
                fills = found.fills
                if order:
                    fills = (*(each for each in fills if each not in family), *family[:1] * (id == order))
                self._put(id, _with_fills(replace(found, fills=fills), amendments))

    def cancel(self, cancel: CancelOrder) -> None:
        if found := self._find(cancel.order):
            is_kept = [cancel.book is not None and not counts_in(order.book, cancel.book) for order in found.orders]
            reserved, remaining = (
                tuple(quantity if yes else 0.0 for quantity, yes in zip(each, is_kept, strict=True))
                for each in (found.reserved, found.remaining)
            )
            self._put(cancel.order, replace(found, reserved=reserved, remaining=remaining) if any(reserved) else None)

    def expire(self, wall_time: int) -> None:
        """Forgets the reservations that no longer count, and audits each whose order may still be working."""
        if len(self._filled) > MAX_RESERVATIONS:
            for id in sorted(self._filled, key=lambda id: (self._filled[id].until, id))[: MAX_RESERVATIONS // 10]:
                self._put(id, None)
        if wall_time < self._next_expiry:
            return
        for id, each in [pair for pair in (self.working | self._filled).items() if pair[1].until <= wall_time]:
            self._put(id, None)
            if any(each.remaining):
                detail = "it was neither filled in full nor cancelled"
                self._changes.audit(each.until, "reservation-expired", detail, book=each.book, subject=id)
        self._next_expiry = min((each.until for each in (self.working | self._filled).values()), default=NEVER)

    def follow_action(self, symbols: Collection[str], *, ratio: float = 1.0, to: str | None = None) -> None:
        """Restates the orders in these symbols after a split or a change of name. Their fills so far are then final."""

        def restated(order: Order) -> Order:
            price = None if order.price is None else order.price / ratio
            return replace(order, symbol=to or order.symbol, quantity=order.quantity * ratio, price=price)

        for id, each in (self.working | self._filled).items():
            if any(concerned := [order.symbol in symbols for order in each.orders]):
                orders = (restated(order) if yes else order for order, yes in zip(each.orders, concerned, strict=True))
                left = tuple(q * ratio if yes else q for q, yes in zip(each.remaining, concerned, strict=True))
                self._put(id, replace(each, orders=tuple(orders), reserved=left, remaining=left, fills=()))

    def _keep(self, id: str, reservation: Reservation) -> None:
        (self.working if any(reservation.remaining) else self._filled)[id] = reservation
        self._by_trade.update(dict.fromkeys(reservation.fills, id))
        self._next_expiry = min(self._next_expiry, reservation.until)

    def _put(self, id: str, reservation: Reservation | None) -> None:
        if old := self.working.pop(id, None) or self._filled.pop(id, None):
            for trade in old.fills:
                if self._by_trade.get(trade) == id:
                    del self._by_trade[trade]
        if reservation:
            self._keep(id, reservation)
        self._changes.write("reservations", id, json.encode(reservation) if reservation else None)


def _with_fills(reservation: Reservation, amendments: Amendments) -> Reservation:
    """What remains is what was reserved, less its fills as they now stand."""
    remaining = list(reservation.reserved)
    standing = (amendments.family(amendments.trades[id])[-1] for id in reservation.fills if id in amendments.trades)
    for trade in {each.id: each for each in standing if isinstance(each, TradeEntry)}.values():
        left = trade.quantity
        for place, order in enumerate(reservation.orders):
            if (order.book, order.symbol) == (trade.book, trade.symbol) and left * remaining[place] > 0:
                filled = min(left, remaining[place], key=abs)
                left, remaining[place] = added(left, -filled), added(remaining[place], -filled)
    return replace(reservation, remaining=tuple(remaining))
