"""Links each trade to the amendment or cancellation that ends it, in whatever order they arrived."""

from collections.abc import Iterable

from streamrisk.engine.ledger.entries import CancelEntry, EntryStamp, Leg, TradeEntry
from streamrisk.model.results import TradeRow
from streamrisk.model.times import iso

Successor = TradeEntry | CancelEntry


class Amendments:
    """A trade's family is the trade and all that amends or cancels it, directly or not. Its last member stands."""

    def __init__(self, entries: Iterable[Successor] = ()) -> None:
        self.trades: dict[str, TradeEntry] = {}
        self._successors: dict[str, list[Successor]] = {}
        for entry in entries:
            self.add(entry)

    def add(self, entry: Successor) -> None:
        if isinstance(entry, TradeEntry):
            self.trades[entry.id] = entry
        if entry.replaces is not None:
            self._successors.setdefault(entry.replaces, []).append(entry)

    def family(self, entry: Successor) -> list[Successor]:
        """The members that have arrived: the original, then each generation of amendments, then the cancellations."""
        if isinstance(entry, TradeEntry) and entry.replaces is None and entry.id not in self._successors:
            return [entry]
        root = entry.id if isinstance(entry, TradeEntry) else entry.replaces
        visited: list[str] = []
        while root in self.trades and (earlier := self.trades[root].replaces) is not None:
            if root in visited:  # trades that amend each other
                root = min(visited[visited.index(root) :])
                break
            visited.append(root)
            root = earlier
        members: list[Successor] = [self.trades[root]] if root in self.trades else []
        generation = [root]
        while generation:
            found = [each for id in generation for each in self._successors.get(id, ()) if each not in members[:1]]
            members += sorted(found, key=lambda each: each.stamp.key)
            generation = [each.id for each in found if isinstance(each, TradeEntry)]
        return sorted(members, key=lambda each: isinstance(each, CancelEntry))

    def unmatched(self) -> list[Successor]:
        return [each for id, found in self._successors.items() if id not in self.trades for each in found]

    def ended_by(self, trade: TradeEntry) -> Successor | None:
        family = self.family(trade)
        return next(iter(family[family.index(trade) + 1 :]), None)

    def legs(self, trade: TradeEntry) -> list[Leg]:
        """The trade, and its reversal if it has ended. A snapshot between the two includes only the first."""
        if (successor := self.ended_by(trade)) is None:
            return [Leg(trade.stamp, trade.quantity, trade)]
        first, second = trade.stamp, successor.stamp
        time, rank = max(first.key, second.key)
        reversal = EntryStamp(time, rank, max(first.booked, second.booked), max(first.number, second.number))
        return [Leg(first, trade.quantity, trade), Leg(reversal, -trade.quantity, trade)]


def trade_rows(entries: Iterable[Successor]) -> list[TradeRow]:
    """In order of time."""
    amendments, rows = Amendments(entries), []
    for trade in sorted(amendments.trades.values(), key=lambda trade: trade.stamp.key):
        successor = amendments.ended_by(trade)
        row = TradeRow(
            id=trade.id,
            timestamp=iso(trade.stamp.time),
            book=trade.book,
            symbol=trade.symbol,
            quantity=trade.quantity,
            price=trade.price,
            replaces=trade.replaces,
            status="live" if successor is None else "amended" if isinstance(successor, TradeEntry) else "cancelled",
        )
        rows.append(row)
    return rows
