"""Reads the logs, and serves the alert log as the outbox for delivery. A cursor is a row number."""

import re
from collections.abc import Callable

import msgspec

from streamrisk.model.errors import InputError
from streamrisk.model.records import Alert
from streamrisk.store.client import StoreClient, StoreUnreachableError
from streamrisk.store.commit import FencedError, Transaction

Rows = list[tuple[int, bytes]]

# Seconds. It must be well below the connection's own timeout.
_LONGEST_WAIT = 5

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
    """Implements `notify.outbox.Outbox` on the store. Only the owner of shard 0 can move a cursor."""

    def __init__(self, client: StoreClient, epoch: Callable[[], str]) -> None:
        self._client = client
        self._log = client.keys.log("alerts")
        self._epoch = epoch

    async def waiting(self, receiver: str, limit: int, wait: float) -> list[tuple[str, Alert]]:
        block = max(1, round(1000 * min(wait, _LONGEST_WAIT)))
        after = f"{await self._cursor(receiver)}-0"
        found = await self._client.call("XREAD", "COUNT", limit, "BLOCK", block, "STREAMS", self._log, after)
        return [(str(number), decode_alert(row)) for _, entries in found for number, row in _rows(entries)]

    async def settle(self, receiver: str, position: str | None, memo: dict[str, bytes | None]) -> None:
        transaction = Transaction(self._client, 0)
        if position is not None:
            transaction.change(self._client.keys.cursors, {receiver: position})
        transaction.change(self._client.keys.memo(receiver), memo)
        try:
            await transaction.run(self._epoch())
        except FencedError:
            raise StoreUnreachableError("Another worker delivers the alerts now.") from None

    async def memo(self, receiver: str) -> dict[str, bytes]:
        fields = await self._client.call("HGETALL", self._client.keys.memo(receiver))
        return {name.decode(): value for name, value in fields.items()}

    async def backlog(self, receiver: str) -> int:
        cursor = await self._cursor(receiver)
        return await log_length(self._client, "alerts") - cursor

    async def _cursor(self, receiver: str) -> int:
        return int(await self._client.call("HGET", self._client.keys.cursors, receiver) or 0)
