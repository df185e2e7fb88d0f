"""Reads the logs, and serves the alert log as the outbox for delivery. A cursor is a row number."""

import asyncio
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import msgspec

from streamrisk.model.errors import InputError
from streamrisk.model.records import Alert
from streamrisk.store.client import RedisCommand, StoreClient, StoreUnreachableError
from streamrisk.store.commit import FencedError, Transaction

Rows = list[tuple[int, bytes]]

# Seconds. It must be well below the connection's own timeout.
_LONGEST_WAIT = 5
_FENCED = "Another worker delivers the alerts now."

decode_alert: Callable[[bytes], Alert] = msgspec.json.Decoder(Alert).decode


def parse_cursor(cursor: str | None) -> int | None:
    if cursor and not re.fullmatch(r"[0-9]{1,18}", cursor):
        raise InputError("cursor is not one that this monitor gave. Use the one from the last reply.", key="cursor")
    return int(cursor) if cursor else None


async def read_log(client: StoreClient, log: str, past: int | None, limit: int, *, newest_first: bool = False) -> Rows:
    """Returns (number, JSON) for up to `limit` rows that follow row number `past` in the chosen order."""
    if not newest_first:
        span = ("XRANGE", client.keys.log(log), f"{(past or 0) + 1}-0", "+")
    else:
        span = ("XREVRANGE", client.keys.log(log), "+" if past is None else f"{max(past - 1, 0)}-0", "-")
    return _rows(await client.call(*span, "COUNT", limit))


def _rows(entries: list[tuple[bytes, dict[bytes, bytes]]]) -> Rows:
    return [(int(name.partition(b"-")[0]), fields[b"json"]) for name, fields in entries]


async def log_length(client: StoreClient, log: str) -> int:
    """Counts all rows ever appended, including those that have been trimmed."""
    return int(await client.call("HGET", client.keys.lengths, log) or 0)


class StoredOutbox:
    """Implements `notify.outbox.Outbox` on the store. Only the owner of shard 0 is given alerts, or can move a cursor.

    A receiver that is up to date gets the alerts of the last commit from memory, and any other reads the log. `shared`
    says that other shards append to the log too. Only Redis then knows what comes next, so every receiver waits there.
    """

    def __init__(self, client: StoreClient, epoch: Callable[[], str], *, shared: bool = True) -> None:
        self._client = client
        self._log = client.keys.log("alerts")
        self._epoch = epoch
        self._shared = shared
        # What is remembered holds only for its epoch, because a store that has lost commits numbers its rows anew.
        self._cursors: dict[str, tuple[str, int]] = {}
        self._last_commit: tuple[str, int, Sequence[bytes]] = ("", 0, ())  # with the cursor just before its alerts
        self._committed = asyncio.Event()

    def hand_over(self, alerts: Sequence[bytes], length: int) -> None:
        """Takes the alerts that the owner has just committed, and the log's length after them, or 0 if unknown."""
        if length and not self._shared:
            self._last_commit = (self._epoch(), length - len(alerts), alerts)
        self._committed.set()
        self._committed = asyncio.Event()

    async def waiting(self, receiver: str, limit: int, wait: float) -> list[tuple[str, Alert]]:
        committed = self._committed
        rows = self._handed_over(receiver, limit) or await self._read(receiver, limit, wait)
        if not rows and not self._shared:
            with suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await committed.wait()
            rows = self._handed_over(receiver, limit)
        return [(str(number), decode_alert(row)) for number, row in rows]

    def _handed_over(self, receiver: str, limit: int) -> Rows:
        epoch, before, alerts = self._last_commit
        is_next = epoch == self._epoch() and self._cursors.get(receiver) == (epoch, before)
        return list(enumerate(alerts[:limit], before + 1)) if is_next else []

    async def _read(self, receiver: str, limit: int, wait: float) -> Rows:
        epoch, cursor = self._epoch(), await self._cursor(receiver)
        self._cursors[receiver] = (epoch, cursor)
        block: RedisCommand = ("BLOCK", max(1, round(1000 * min(wait, _LONGEST_WAIT)))) if self._shared else ()
        read: RedisCommand = ("XREAD", "COUNT", limit, *block, "STREAMS", self._log, f"{cursor}-0")
        found, owner = await self._client.in_order([read, ("HGET", self._client.keys.head(0), "epoch")])
        if found and owner != self._epoch().encode():
            raise StoreUnreachableError(_FENCED)
        return [row for _, entries in found for row in _rows(entries)]

    async def settle(self, receiver: str, position: str | None, memo: dict[str, bytes | None]) -> None:
        epoch, transaction = self._epoch(), Transaction(self._client, 0)
        if position is not None:
            transaction.change(self._client.keys.cursors, {receiver: position})
        transaction.change(self._client.keys.memo(receiver), memo)
        try:
            await transaction.run(epoch)
        except FencedError:
            raise StoreUnreachableError(_FENCED) from None
        if position is not None:
            self._cursors[receiver] = (epoch, int(position))

    async def memo(self, receiver: str) -> dict[str, bytes]:
        fields = await self._client.call("HGETALL", self._client.keys.memo(receiver))
        return {name.decode(): value for name, value in fields.items()}

    async def backlog(self, receiver: str) -> int:
        cursor = await self._cursor(receiver)
        return await log_length(self._client, "alerts") - cursor

    async def _cursor(self, receiver: str) -> int:
        return int(await self._client.call("HGET", self._client.keys.cursors, receiver) or 0)
