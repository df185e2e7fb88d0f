"""A shard's part of the store: who owns it, the engine's state, and the offsets that the state reflects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b

import msgspec

from streamrisk.model.records import AuditEntry, DataAlert, DeadLetter, LogRecord, Outcome, Stored, Writes
from streamrisk.model.results import Snapshot
from streamrisk.store.client import StoreClient
from streamrisk.store.commit import Transaction
from streamrisk.store.keys import DEAD_LETTERS
from streamrisk.store.posts import remember

MAX_DEAD_LETTERS = 10_000
# A snapshot outlives its owner by this long, and then its books are unavailable rather than out of date.
_SNAPSHOT_MILLISECONDS = 10_000
_LOG_OF = {Outcome: "outcomes", AuditEntry: "audit", DeadLetter: DEAD_LETTERS}

# By source, "topic:partition": the next message's offset, and how many of its ticks are applied already.
Offsets = Mapping[str, tuple[int, int]]


@dataclass(frozen=True)
class ShardHead:
    epoch: str = ""
    commit: int = 0
    offsets: Offsets = field(default_factory=dict)


@dataclass(frozen=True)
class Commit:
    number: int
    writes: Writes
    records: Sequence[LogRecord] = ()
    offsets: Offsets = field(default_factory=dict)
    posts: Sequence[str] = ()  # idempotency keys


def _head(fields: dict[bytes, bytes], offsets: dict[bytes, bytes]) -> ShardHead:
    return ShardHead(
        fields.get(b"epoch", b"").decode(),
        int(fields.get(b"commit", 0)),
        {source.decode(): msgspec.json.decode(place, type=tuple[int, int]) for source, place in offsets.items()},
    )


async def read_heads(link: StoreClient, shards: Sequence[int]) -> list[ShardHead]:
    keys = [key for shard in shards for key in (link.keys.head(shard), link.keys.offsets(shard))]
    replies = await link.together([("HGETALL", key) for key in keys])
    return [_head(*pair) for pair in zip(replies[::2], replies[1::2], strict=True)]


class ShardStore:
    """`shared` says that other shards write to the same logs."""

    def __init__(self, link: StoreClient, shard: int, *, shared: bool = False) -> None:
        self._link = link
        self._keys = link.keys
        self._shard = shard
        self._shared = shared

    async def head(self) -> ShardHead:
        return (await read_heads(self._link, [self._shard]))[0]

    async def claim(self, epoch: str) -> ShardHead:
        """Refuses every earlier epoch from now on, which also settles the fate of a commit that is on its way."""
        await self._link.call("HSET", self._keys.head(self._shard), "epoch", epoch)
        return await self.head()

    async def load(self) -> tuple[int, Stored]:
        """The number of the last commit and the state that it left, also while an owner writes."""
        keys, shard = self._keys, self._shard
        names: list[str] = []
        while True:
            listed, number, *sections = await self._link.together(
                [
                    ("SMEMBERS", keys.sections(shard)),
                    ("HGET", keys.head(shard), "commit"),
                    *(("HGETALL", keys.section(shard, name)) for name in names),
                ]
            )
            if len(listed) == len(names):
                break
            names = sorted(name.decode() for name in listed)
        pairs = zip(names, sections, strict=True)
        return int(number or 0), {name: {k.decode(): v for k, v in fields.items()} for name, fields in pairs if fields}

    async def commit(self, epoch: str, commit: Commit) -> None:
        """Durable on return. After `FencedError` nothing is written; after `StoreUnreachableError`, all or nothing."""
        keys, shard = self._keys, self._shard
        transaction = Transaction(self._link, shard)
        for name, fields in commit.writes.items():
            transaction.add("SADD", keys.sections(shard), "set", name)
            transaction.change(keys.section(shard, name), fields)
        for record in commit.records:
            log, row = _LOG_OF.get(type(record), "alerts"), msgspec.json.encode(record)
            most = MAX_DEAD_LETTERS if log == DEAD_LETTERS else 0
            transaction.append(log, row, digest=_common_digest(record, row) if self._shared else b"", most=most)
        places = {source: msgspec.json.encode(place) for source, place in commit.offsets.items()}
        transaction.change(keys.offsets(shard), places)
        remember(transaction, keys, commit.posts, commit.number)
        await transaction.run(epoch, commit.number)

    async def move(self, offsets: Offsets) -> None:
        """Sets offsets from outside, which fences the shard's owner."""
        moves = [
            ("HSET", self._keys.offsets(self._shard), name, msgspec.json.encode(to)) for name, to in offsets.items()
        ]
        if moves:
            await self._link.together([("HDEL", self._keys.head(self._shard), "epoch"), *moves])

    async def publish(self, epoch: str, snapshot: Snapshot) -> None:
        """For other workers to serve."""
        key, transaction = self._keys.snapshot(self._shard), Transaction(self._link, self._shard)
        transaction.add("SET", key, "string", msgspec.msgpack.encode(snapshot), "PX", _SNAPSHOT_MILLISECONDS)
        await transaction.run(epoch)

    async def published(self) -> Snapshot | None:
        packed = await self._link.call("GET", self._keys.snapshot(self._shard))
        return msgspec.msgpack.decode(packed, type=Snapshot) if packed else None


def _common_digest(record: LogRecord, row: bytes) -> bytes:
    """Of a record that several shards can make from one event."""
    if isinstance(record, DataAlert):
        return record.id.encode()
    return blake2b(row, digest_size=16).digest() if isinstance(record, AuditEntry | DeadLetter) else b""
