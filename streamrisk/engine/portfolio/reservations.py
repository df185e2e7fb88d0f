"""The allowed orders that hold room in their limits until they are filled, are cancelled or expire.

An order works at a venue in wall time, whatever the feed's clock does, so the caller passes that time in.
"""

from collections.abc import Collection, Iterator

from msgspec import json
from msgspec.structs import replace

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.ledger.entries import added
from streamrisk.model.books import counts_in
from streamrisk.model.events import CancelOrder, Trade
from streamrisk.model.orders import CheckRequest, Order, Reservation
from streamrisk.model.records import Stored
from streamrisk.model.times import NEVER


class Reservations:
    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        saved = sorted(stored.get("reservations", {}).items())
        self._by_id = {id: json.decode(value, type=Reservation) for id, value in saved}
        self._next_expiry = min((each.until for each in self._by_id.values()), default=NEVER)

    def __len__(self) -> int:
        return len(self._by_id)

    def get(self, id: str | None, wall_time: int) -> Reservation | None:
        found = self._by_id.get(id or "")
        return found if found and found.until > wall_time else None

    def unfilled(self, wall_time: int) -> Iterator[tuple[Order, float]]:
        """Each working order, with the quantity that it has left."""
        for each in self._by_id.values():
            if each.until > wall_time:
                yield from (pair for pair in zip(each.orders, each.remaining, strict=True) if pair[1])

    def copy(self) -> dict[str, Reservation]:
        return dict(self._by_id)

    def symbols(self) -> set[str]:
        return {order.symbol for each in self._by_id.values() for order in each.orders}

    def add(self, request: CheckRequest, wall_time: int) -> Reservation:
        assert request.id is not None
        quantities = tuple(order.quantity for order in request.orders)
        reservation = Reservation(request.orders, quantities, wall_time + request.lifetime, request.user)
        self._put(request.id, reservation)
        self._next_expiry = min(self._next_expiry, reservation.until)
        return reservation

    def fill(self, trade: Trade) -> None:
        """Releases what the trade has filled of the order that it names. An amendment fills nothing more."""
        if trade.order is None or trade.replaces or not (found := self._by_id.get(trade.order)):
            return
        left, remaining = trade.quantity, list(found.remaining)
        for place, order in enumerate(found.orders):
            if (order.book, order.symbol) == (trade.book, trade.symbol) and left * remaining[place] > 0:
                filled = min(left, remaining[place], key=abs)
                left, remaining[place] = added(left, -filled), added(remaining[place], -filled)
        self._leave(trade.order, remaining)

    def cancel(self, cancel: CancelOrder) -> None:
        if found := self._by_id.get(cancel.order):
            ended = [cancel.book is None or counts_in(order.book, cancel.book) for order in found.orders]
            self._leave(cancel.order, [0.0 if yes else left for left, yes in zip(found.remaining, ended, strict=True)])

    def _leave(self, id: str, remaining: list[float]) -> None:
        self._put(id, replace(self._by_id[id], remaining=tuple(remaining)) if any(remaining) else None)

    def expire(self, wall_time: int) -> None:
        """Forgets the reservations that no longer count, and audits each, since its order may still be working."""
        if wall_time < self._next_expiry:
            return
        for id, each in sorted(self._by_id.items()):
            if each.until <= wall_time:
                self._put(id, None)
                detail = "it was neither filled in full nor cancelled"
                self._changes.audit(each.until, "reservation-expired", detail, book=each.orders[0].book, subject=id)
        self._next_expiry = min((each.until for each in self._by_id.values()), default=NEVER)

    def follow_action(self, symbols: Collection[str], *, ratio: float = 1.0, to: str | None = None) -> None:
        """Restates the orders in these symbols after a split or a change of name."""

        def restated(order: Order) -> Order:
            price = None if order.price is None else order.price / ratio
            return replace(order, symbol=to or order.symbol, quantity=order.quantity * ratio, price=price)

        for id, each in list(self._by_id.items()):
            if any(concerned := [order.symbol in symbols for order in each.orders]):
                orders = (restated(order) if yes else order for order, yes in zip(each.orders, concerned, strict=True))
                left = (left * ratio if yes else left for left, yes in zip(each.remaining, concerned, strict=True))
                self._put(id, replace(each, orders=tuple(orders), remaining=tuple(left)))

    def _put(self, id: str, reservation: Reservation | None) -> None:
        if reservation:
            self._by_id[id] = reservation
        else:
            del self._by_id[id]
        self._changes.write("reservations", id, json.encode(reservation) if reservation else None)
