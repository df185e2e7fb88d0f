"""Backups of the whole store as one file of gzipped JSON lines, which can be restored to any Redis or Valkey."""

import gzip
import zlib
from collections.abc import AsyncIterator, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct

from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings
from streamrisk.store.client import RedisCommand, StoreClient, StoreUnreachableError
from streamrisk.store.keys import FORMAT, LOGS
from streamrisk.store.logs import read_log
from streamrisk.store.meta import RESTORING, check_format, open_readonly, open_store, read_meta

Kind = Literal["hash", "set", "zset", "stream"]
Items = list[tuple[bytes, bytes]]

_ITEMS_A_LINE = 500
_LONGEST_LINE = 2**30


class _Header(Struct):
    streamrisk_backup: int


class _Entry(Struct, forbid_unknown_fields=True):
    """One line of a backup, which holds part of one Redis key.

    `key` has no prefix. Each item is a name with its value, score or row. Bytes are encoded as base64.
    """

    key: str
    kind: Kind
    items: Items

    def __post_init__(self) -> None:
        numbers = [item[self.kind == "zset"] for item in self.items] if self.kind in ("zset", "stream") else []
        if not (self.items and all(number.isdigit() for number in numbers)):
            raise ValueError("Its items are not those of a store")

    def commands(self, prefix: str) -> list[RedisCommand]:
        key = f"{prefix}:{self.key}"
        match self.kind:
            case "hash":
                return [("HSET", key, *chain.from_iterable(self.items))]
            case "set":
                return [("SADD", key, *(name for name, _ in self.items))]
            case "zset":
                return [("ZADD", key, *chain.from_iterable((score, name) for name, score in self.items))]
            case "stream":
                return [("XADD", key, number + b"-0", "json", row) for number, row in self.items]


async def export_store(settings: Settings, path: Path) -> int:
    """Writes a consistent backup, even while monitors write to the store. Returns the number of keys."""
    unfinished, keys = path.with_name(f".{path.name}.part"), set()
    async with open_readonly(settings) as client:
        try:
            with gzip.open(unfinished, "wb", compresslevel=3) as file:
                file.write(msgspec.json.encode(_Header(int((await read_meta(client))["format"]))) + b"\n")
                async for entry in _entries(client):
                    file.write(msgspec.json.encode(entry) + b"\n")
                    keys.add(entry.key)
            unfinished.replace(path)
        except StoreUnreachableError:
            raise
        except OSError as error:
            raise InputError(f"The backup cannot be written ({error.strerror}).", str(path)) from None
        finally:
            unfinished.unlink(missing_ok=True)
    return len(keys)


async def import_store(settings: Settings, path: Path, *, replace: bool) -> int:
    """The whole file is checked before the store is touched. Returns the number of keys."""
    meta = {name: value for entry in _read(path) if entry.key == "meta" for name, value in entry.items}
    if not meta.get(b"shards", b"").isdigit():
        raise InputError("The backup lacks the store's own description. Export it again.", str(path))
    check_format(meta.get(b"format", b"none").decode(errors="replace"), str(path))
    try:
        async with open_store(settings, alone=True) as client:
            return await _restore(client, path, replace)
    except StoreUnreachableError as error:
        raise InputError(str(error)) from None


async def _restore(client: StoreClient, path: Path, replace: bool) -> int:
    meta = client.keys.meta
    if stated := await client.call("HGET", meta, "format"):
        check_format(stated.decode(), client.name)
    old = await _own_keys(client)
    if old and not replace:
        raise InputError(f"{client.name} already holds a record. Add --replace to discard it for the backup.")
    # No monitor starts while this marker is set, so an interrupted import is never mistaken for a complete store.
    await client.together([("DEL", meta), ("HSET", meta, "format", FORMAT, RESTORING, 1)])
    for key in old - {meta}:
        await client.call("DEL", key)
    keys = set()
    for entry in _read(path):
        await client.together(entry.commands(client.keys.prefix))
        keys.add(entry.key)
    await client.call("HDEL", meta, RESTORING)
    return len(keys)


def _read(path: Path) -> Iterator[_Entry]:
    try:
        with gzip.open(path) as file:
            check_format(str(msgspec.json.decode(file.readline(1_000), type=_Header).streamrisk_backup), str(path))
            while line := file.readline(_LONGEST_LINE):
                yield msgspec.json.decode(line, type=_Entry)
    except (gzip.BadGzipFile, zlib.error, EOFError, msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"This is not a whole backup from `streamrisk export` ({error}).", str(path)) from None
    except OSError as error:
        raise InputError(f"The backup cannot be read ({error.strerror}).", str(path)) from None


async def _own_keys(client: StoreClient) -> set[str]:
    keys, cursor = set(), None
    while cursor != 0:
        cursor, found = await client.call("SCAN", cursor or 0, "MATCH", f"{client.keys.prefix}:*", "COUNT", 10_000)
        keys |= {key.decode() for key in found}
    return {key for key in keys if not key.startswith(client.keys.checks)}


async def _entries(client: StoreClient) -> AsyncIterator[_Entry]:
    state = await _state(client)
    for key, (kind, items) in state.items():
        for start in range(0, len(items), _ITEMS_A_LINE):
            yield _Entry(_suffix(key), kind, items[start : start + _ITEMS_A_LINE])
    # The logs are append-only, so they can be read outside the transaction, up to the lengths that it saw.
    lengths = dict(state[client.keys.lengths][1]) if client.keys.lengths in state else {}
    for log in LOGS:
        past, length = 0, int(lengths.get(log.encode(), 0))
        while rows := [row for row in await read_log(client, log, past, _ITEMS_A_LINE) if row[0] <= length]:
            yield _Entry(_suffix(client.keys.log(log)), "stream", [(b"%d" % number, row) for number, row in rows])
            past = rows[-1][0]


def _suffix(key: str) -> str:
    return key.partition(":")[2]


async def _state(client: StoreClient) -> dict[str, tuple[Kind, Items]]:
    """Reads everything except the logs and the published snapshots, in one transaction."""
    while True:
        keys = sorted(await _own_keys(client))
        kinds = [kind.decode() for kind in await client.together([("TYPE", key) for key in keys])]
        wanted = [(key, kind) for key, kind in zip(keys, kinds, strict=True) if kind in ("hash", "set", "zset")]
        replies = await client.together([_read_command(key, kind) for key, kind in wanted])
        if "none" not in kinds and await _own_keys(client) == set(keys):
            return {key: (kind, _items(kind, reply)) for (key, kind), reply in zip(wanted, replies, strict=True)}


def _read_command(key: str, kind: Kind) -> RedisCommand:
    return ("ZRANGE", key, 0, -1, "WITHSCORES") if kind == "zset" else ("SMEMBERS" if kind == "set" else "HGETALL", key)


def _items(kind: Kind, reply: Any) -> Items:
    if kind == "zset":
        return list(zip(reply[::2], reply[1::2], strict=True))
    return [(name, b"") for name in sorted(reply)] if kind == "set" else list(reply.items())
