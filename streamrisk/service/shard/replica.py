"""Read-only engines loaded from the store, for `report`, `backtest`, and queries about other workers' shards."""

import asyncio
import time
import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from streamrisk.engine.engine import Engine
from streamrisk.engine.views.view import View
from streamrisk.model.books import top_level
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup
from streamrisk.store.client import StoreClient
from streamrisk.store.logs import read_log
from streamrisk.store.meta import open_readonly, read_meta
from streamrisk.store.shards import ShardStore

T = TypeVar("T")

_PAGE = 10_000


def shard_of(book: str, shards: int) -> int:
    """This mapping is part of the store's format, so it must never change."""
    return zlib.crc32(top_level(book).encode()) % shards


def shard_count(setup: Setup) -> int:
    return setup.settings.kafka.shards if setup.settings.kafka else 1


def engine_of(setup: Setup, stored: Stored, shard: int, shards: int, *, follow_files: bool = False) -> Engine:
    owns = (lambda book: shard_of(book, shards) == shard) if shards > 1 else None
    return Engine(setup, stored or None, owns=owns, follow_files=follow_files)


async def load_engines(setup: Setup, store_client: StoreClient) -> list[Engine]:
    """A private copy of every shard, as of its last commit. Changes to it are never stored."""
    engines, shards = [], shard_count(setup)
    for shard in range(shards):
        commit, stored = await ShardStore(store_client, shard).load()
        if not commit:
            raise ConnectionError("A shard has not started yet.")
        engines.append(await asyncio.to_thread(engine_of, setup, stored, shard, shards))
    return engines


@dataclass(frozen=True)
class LiveRecord:
    """Holds a view of each shard, and the requested logs as JSON rows, oldest first."""

    views: list[View]
    logs: dict[str, list[bytes]]


def read_store(setup: Setup, logs: Collection[str] = ()) -> LiveRecord:
    """Is safe to call while a monitor runs. Raises `InputError` if the store is missing or unreachable."""
    return asyncio.run(_read_store(setup, logs))


async def _read_store(setup: Setup, logs: Collection[str]) -> LiveRecord:
    async with open_readonly(setup.settings) as store_client:
        shards = int((await read_meta(store_client))["shards"])
        states = [(await ShardStore(store_client, shard).load())[1] for shard in range(shards)]
        rows = {log: await _whole_log(store_client, log) for log in logs}
    return LiveRecord([engine_of(setup, state, shard, shards).view() for shard, state in enumerate(states)], rows)


async def _whole_log(store_client: StoreClient, log: str) -> list[bytes]:
    rows: list[bytes] = []
    past = None
    while page := await read_log(store_client, log, past, _PAGE):
        rows += [row for _, row in page]
        past = page[-1][0]
    return rows


class Replica:
    """A read-only copy of another worker's shard. It is reloaded from the store when a query finds it out of date."""

    def __init__(self, setup: Setup, store_client: StoreClient, shard: int) -> None:
        self._make = partial(engine_of, setup, shard=shard, shards=shard_count(setup))
        self._store = ShardStore(store_client, shard)
        self._in_use = asyncio.Lock()
        self._engine: Engine | None = None
        self._commit = 0
        self._made = 0.0

    async def ask(self, question: Callable[[Engine], T], *, max_age: float = 0.0) -> T:
        """Runs `question` on the replica's engine, which may be up to `max_age` seconds out of date."""
        oldest = time.monotonic() - max_age
        async with self._in_use:
            if self._engine is None or (self._made < oldest and (await self._store.head()).commit != self._commit):
                made = time.monotonic()
                commit, stored = await self._store.load()
                if not commit:
                    raise ConnectionError("A shard has not started yet.")
                self._engine, self._commit, self._made = await asyncio.to_thread(self._make, stored), commit, made
            return await asyncio.to_thread(question, self._engine)
