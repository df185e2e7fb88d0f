"""Stores the entries, and gives a book's positions: its latest snapshot, plus the trades and actions after it."""

from bisect import insort
from collections.abc import Collection, Iterable, Iterator
from itertools import chain

from msgspec import Struct, json, msgpack

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.ledger.actions import Actions
from streamrisk.engine.ledger.amendments import Amendments
from streamrisk.engine.ledger.entries import (
    FIRST_ARRIVAL_RANK,
    FIRST_KEY,
    SNAPSHOT_RANK,
    ActionEntry,
    Entry,
    EntryStamp,
    Leg,
    SnapshotEntry,
    TradeEntry,
    added,
)
from streamrisk.model.records import Stored
from streamrisk.model.times import MIN_TIME, NEVER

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

        def is_known(stamp: EntryStamp) -> bool:
            return stamp.booked <= through and stamp.time <= at

        def counts(action: ActionEntry) -> bool:
            return is_known(action.stamp) if action.ends else action.stamp.time <= units_at

        snapshot = start or self.latest_snapshot(book, through, at)
        held: dict[str, float] = {}
        parts = (
            [(symbol, quantity, snapshot.stamp.key) for symbol, quantity in snapshot.positions.items()]
            if snapshot
            else []
        )
        for stamp, quantity, trade in self.legs(book):
            if is_known(stamp) and not (snapshot and snapshot.includes(stamp)):
                parts.append((trade.symbol, quantity, trade.stamp.key))
        for symbol, quantity, key in parts:
            symbol, quantity = self.actions.carried(symbol, quantity, key, counts)
            held[symbol] = added(held[symbol], quantity) if symbol in held else quantity
        return {symbol: quantity for symbol, quantity in held.items() if quantity}

    def symbols(self, book: str) -> set[str]:
        """Every symbol in the book's entries, under the name that it had and each that it has had since."""
        found = {trade.symbol for trade in self.trades.get(book, ())}
        found.update(*(snapshot.positions for snapshot in self.snapshots.get(book, ())))
        return found | {each.to for symbol in found for each in self.actions.after(symbol, FIRST_KEY) if each.to}

    def books_with(self, symbols: Iterable[str]) -> list[str]:
        wanted = set(symbols)
        return [book for book in self.snapshots if not wanted.isdisjoint(self.symbols(book))]

    def latest_time(self, book: str | None = None) -> int:
        """The latest time of the book's entries, or of all."""
        entries = self.log if book is None else [*self.snapshots.get(book, ()), *self.trades.get(book, ())]
        return max((entry.stamp.time for entry in entries), default=MIN_TIME)
