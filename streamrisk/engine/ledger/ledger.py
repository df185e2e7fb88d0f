"""Stores the entries, and gives a book's positions: its latest snapshot, plus the trades and actions after it."""

import math
from bisect import insort
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain

from msgspec import Struct, json, msgpack, structs

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.ledger.actions import Actions
from streamrisk.engine.ledger.amendments import Amendments
from streamrisk.engine.ledger.cash import CashRules
from streamrisk.engine.ledger.entries import (
    FIRST_ARRIVAL_RANK,
    FIRST_KEY,
    SNAPSHOT_RANK,
    ActionEntry,
    Entry,
    EntryKey,
    EntryStamp,
    Leg,
    Lot,
    SnapshotEntry,
    TradeEntry,
)
from streamrisk.engine.ledger.lots import Holding, Moment, follow
from streamrisk.model.records import Stored
from streamrisk.model.times import HOUR, MIN_TIME, NEVER

_BOOKED_WITHIN = 17 * HOUR
_DECODER = msgpack.Decoder(Entry)


class Horizons(Struct):
    """What the ledger can no longer, or could never, take in."""

    firm: int = MIN_TIME  # the time of the latest snapshot of the whole firm
    trades: int = MIN_TIME  # trades up to here may have been folded into a snapshot, so no older snapshot can be used
    actions: int = MIN_TIME  # it is not known whether a split before this time is in the positions already


class Ledger:
    """`log` is only ever appended to or replaced, so a view can keep it with its present length."""

    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        self.cash: CashRules | None = None  # set if positions include the cash that they have cost and earned
        self.horizons = json.decode(stored.get("market", {}).get("horizons", b"{}"), type=Horizons)
        self.next_number = int(stored.get("market", {}).get("entries", b"0"))
        self._index(sorted(map(_DECODER.decode, stored.get("ledger", {}).values()), key=lambda each: each.stamp.number))

    def _index(self, entries: Iterable[Entry]) -> None:
        self.log: list[Entry] = []
        self.amendments, self.actions = Amendments(), Actions()
        self.snapshots: dict[str, list[SnapshotEntry]] = {}  # by book, earliest first
        self.trades: dict[str, list[TradeEntry]] = {}  # by book
        for entry in entries:
            self._insert(entry)

    def _insert(self, entry: Entry) -> None:
        self.log.append(entry)
        self.next_number = max(self.next_number, entry.stamp.number + 1)
        if isinstance(entry, SnapshotEntry):
            insort(self.snapshots.setdefault(entry.book, []), entry, key=lambda each: each.stamp.key)
        elif isinstance(entry, ActionEntry):
            self.actions.add(entry)
        else:
            self.amendments.add(entry)
            if isinstance(entry, TradeEntry):
                self.trades.setdefault(entry.book, []).append(entry)

    def stamp(self, time: int, rank: int | None, booked: int) -> EntryStamp:
        """Without a `rank`, the entry follows all that have arrived with the same time."""
        number, self.next_number = self.next_number, self.next_number + 1
        return EntryStamp(time, FIRST_ARRIVAL_RANK + number if rank is None else rank, booked, number)

    def add(self, entry: Entry) -> None:
        self._insert(entry)
        self._changes.write("ledger", str(entry.stamp.number), msgpack.encode(entry))

    def open_book(self, book: str) -> None:
        """A book that the latest snapshot of the whole firm did not list was empty at that time."""
        if book not in self.snapshots:
            stamp = self.stamp(self.horizons.firm, SNAPSHOT_RANK, MIN_TIME)
            self.add(SnapshotEntry(stamp, book, {}, stamp.key))

    def remove(self, numbers: Collection[int]) -> None:
        for number in numbers:
            self._changes.write("ledger", str(number), None)
        self._changes.write("market", "entries", b"%d" % self.next_number)
        self._index([entry for entry in self.log if entry.stamp.number not in numbers])

    def save_horizons(self) -> None:
        self._changes.write("market", "horizons", json.encode(self.horizons))

    def legs(self, book: str) -> Iterator[Leg]:
        return chain.from_iterable(map(self.amendments.legs, self.trades.get(book, ())))

    def latest_snapshot(self, book: str, through: int = NEVER, at: int = NEVER) -> SnapshotEntry | None:
        known = reversed(self.snapshots.get(book, ()))
        return next((each for each in known if each.stamp.booked <= through and each.stamp.time <= at), None)

    def knows(self, book: str, close: int) -> bool:
        """Whether the book's positions at this close can still be worked out."""
        return book not in self.snapshots or self.latest_snapshot(book, close) is not None

    def held_before(self, snapshot: SnapshotEntry) -> dict[str, float] | None:
        """What the book would hold at the snapshot's time without it. None if there is no earlier one."""
        time = snapshot.stamp.time
        earlier = self.latest_snapshot(snapshot.book, at=time - 1)
        return None if earlier is None else self.held(snapshot.book, at=time, units_at=time, start=earlier)

    def held(
        self,
        book: str,
        *,
        through: int = NEVER,
        at: int = NEVER,
        units_at: int = NEVER,
        start: SnapshotEntry | None = None,
    ) -> dict[str, float]:
        """The book's own positions, from the entries that are booked up to `through` and stamped up to `at`.

        Symbols and quantities are those after every split and new name up to `units_at`. None is zero. `start` is a
        snapshot to use in place of the latest.
        """
        moment = Moment(through, at, units_at, min(through, at))
        return self.follow(self.lots(book, moment, start), moment).held

    def lots(self, book: str, moment: Moment, start: SnapshotEntry | None = None) -> list[Lot]:
        """The positions of the book's latest snapshot, and the trades after it."""
        snapshot = start or self.latest_snapshot(book, moment.through, moment.at)
        lots = []
        for symbol, quantity in snapshot.positions.items() if snapshot else ():
            assert snapshot is not None
            lots.append(
                Lot(symbol, quantity, self._held_since(snapshot, symbol), price=self._settled(snapshot, symbol))
            )
        legs = (leg for leg in self.legs(book) if moment.knows(leg.stamp))
        return lots + [self.lot_of(leg) for leg in legs if not (snapshot and snapshot.includes(leg.stamp))]

    def lot_of(self, leg: Leg) -> Lot:
        return self.actions.lot_of(leg) if self.cash else Lot(leg.trade.symbol, leg.quantity, leg.trade.stamp.key)

    def follow(self, lots: Iterable[Lot], moment: Moment) -> Holding:
        return follow(lots, self.actions, self.cash, moment)

    def _held_since(self, snapshot: SnapshotEntry, symbol: str) -> EntryKey:
        """A snapshot from the evening of an expiry that still has the contract has not yet booked its settlement."""
        for action in self.actions.after(symbol, (snapshot.stamp.time - _BOOKED_WITHIN, 0)):
            if action.is_expiry and action.stamp.key <= snapshot.stamp.key:
                return action.stamp.booked, SNAPSHOT_RANK
        return snapshot.stamp.key

    def _settled(self, snapshot: SnapshotEntry, symbol: str) -> float:
        if self.cash is None or not self.cash.is_margined(symbol):
            return math.nan
        known = snapshot.settled.get(symbol)
        return self.cash.settlement_price(symbol, snapshot.stamp.time) if known is None else known

    def keep_settlement_prices(self, until: int) -> None:
        """Writes into the snapshots up to this time the closes that they were settled at, before those are dropped."""
        changed = []
        for snapshot in (each for own in self.snapshots.values() for each in own if each.stamp.time <= until):
            prices = {s: price for s in snapshot.positions if not math.isnan(price := self._settled(snapshot, s))}
            if prices.keys() - snapshot.settled.keys():
                changed.append(structs.replace(snapshot, settled=prices))
        self.replace(changed)

    def replace(self, entries: Sequence[Entry]) -> None:
        """Each takes the place of the entry with its number."""
        new = {entry.stamp.number: entry for entry in entries}
        for number, entry in new.items():
            self._changes.write("ledger", str(number), msgpack.encode(entry))
        if new:
            self._index([new.get(entry.stamp.number, entry) for entry in self.log])

    def symbols(self, book: str) -> set[str]:
        """Every symbol in the book's entries, under the name that it had and each that it has turned into since."""
        found = {trade.symbol for trade in self.trades.get(book, ())}
        found.update(*(snapshot.positions for snapshot in self.snapshots.get(book, ())))
        later = [each for symbol in found for each in self.actions.after(symbol, FIRST_KEY)]
        return (
            found | {each.to for each in later if each.to} | {each.delivery.symbol for each in later if each.delivery}
        )

    def books_with(self, symbols: Iterable[str]) -> list[str]:
        wanted = set(symbols)
        return [book for book in self.snapshots if not wanted.isdisjoint(self.symbols(book))]

    def latest_time(self, book: str | None = None) -> int:
        """The latest time of the book's entries, or of all."""
        entries = self.log if book is None else [*self.snapshots.get(book, ()), *self.trades.get(book, ())]
        return max((entry.stamp.time for entry in entries), default=MIN_TIME)
