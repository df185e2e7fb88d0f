"""A shard's part of the store: who owns it, the engine's state, and the offsets that the state reflects."""

from collections.abc import Callable, Mapping, Sequence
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
# A published snapshot expires after this long, so a dead owner's books become unavailable rather than out of date.
_SNAPSHOT_MILLISECONDS = 10_000
_LOG_OF = {Outcome: "outcomes", AuditEntry: "audit", DeadLetter: DEAD_LETTERS}

# Maps "topic:partition" to the offset of the next message, and the number of its ticks that are already applied.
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


async def read_heads(client: StoreClient, shards: Sequence[int]) -> list[ShardHead]:
    keys = [key for shard in shards for key in (client.keys.head(shard), client.keys.offsets(shard))]
    replies = await client.together([("HGETALL", key) for key in keys])
    return [_head(*pair) for pair in zip(replies[::2], replies[1::2], strict=True)]


class ShardStore:
    """`shared` says that other shards write to the same logs.

    `on_alerts` is called after each commit that has alerts, with them and with the result of `Transaction.run`.
    """

    def __init__(
        self,
        client: StoreClient,
        shard: int,
        *,
        shared: bool = False,
        on_alerts: Callable[[Sequence[bytes], int], None] = lambda *_: None,
    ) -> None:
        self._on_alerts = on_alerts
        self._client = client
        self._keys = client.keys
        self._shard = shard
        self._shared = shared

    async def head(self) -> ShardHead:
        return (await read_heads(self._client, [self._shard]))[0]

    async def claim(self, epoch: str) -> ShardHead:
        """Fences all earlier epochs. A commit that was in flight has now either been written or never will be."""
        await self._client.call("HSET", self._keys.head(self._shard), "epoch", epoch)
        return await self.head()

    async def load(self) -> tuple[int, Stored]:
        """Returns the last commit's number and the state after it. The two agree even while an owner is writing."""
        keys, shard = self._keys, self._shard
        names: list[str] = []
        while True:
            listed, number, *sections = await self._client.together(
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

    async def fields(self, section: str, names: Sequence[str]) -> list[bytes | None]:
        """These fields of one section of the state, as of the last commit."""
        return list(await self._client.call("HMGET", self._keys.section(self._shard, section), *names))

    async def commit(self, epoch: str, commit: Commit) -> None:
        """The commit is durable on return.

        After `FencedError` nothing was written. After `StoreUnreachableError` either all of it was written or none.
        """
        keys, shard = self._keys, self._shard
        transaction, alerts = Transaction(self._client, shard), []
        for name, fields in commit.writes.items():
            transaction.add("SADD", keys.sections(shard), "set", name)
            transaction.change(keys.section(shard, name), fields)
        for record in commit.records:
            log, row = _LOG_OF.get(type(record), "alerts"), msgspec.json.encode(record)
            most = MAX_DEAD_LETTERS if log == DEAD_LETTERS else 0
            transaction.append(log, row, digest=_common_digest(record, row) if self._shared else b"", most=most)
            if log == "alerts":
                alerts.append(row)
        places = {source: msgspec.json.encode(place) for source, place in commit.offsets.items()}
        transaction.change(keys.offsets(shard), places)
        remember(transaction, keys, commit.posts, commit.number)
        length = await transaction.run(epoch, commit.number)
        if alerts:
            self._on_alerts(alerts, length)

    async def move(self, offsets: Offsets) -> None:
        """Overwrites offsets outside a commit, and fences the shard's owner so that it reloads them."""
        moves = [
            ("HSET", self._keys.offsets(self._shard), name, msgspec.json.encode(to)) for name, to in offsets.items()
        ]
        if moves:
            await self._client.together([("HDEL", self._keys.head(self._shard), "epoch"), *moves])

    async def publish(self, epoch: str, snapshot: Snapshot) -> None:
        """Stores a snapshot for other workers to serve."""
        key, transaction = self._keys.snapshot(self._shard), Transaction(self._client, self._shard)
        transaction.add("SET", key, "string", msgspec.msgpack.encode(snapshot), "PX", _SNAPSHOT_MILLISECONDS)
        await transaction.run(epoch)

    async def published(self) -> Snapshot | None:
        packed = await self._client.call("GET", self._keys.snapshot(self._shard))
        return msgspec.msgpack.decode(packed, type=Snapshot) if packed else None


def _common_digest(record: LogRecord, row: bytes) -> bytes:
    """Identifies a record that several shards can produce from one event, so that it is logged once. Others get b""."""
    if isinstance(record, DataAlert):
        return record.id.encode()
    return blake2b(row, digest_size=16).digest() if isinstance(record, AuditEntry | DeadLetter) else b""
