"""Puts a worker's files on the events topic, so that every shard and every rebuild meets them in the same order.

The files that the cluster first started from are there too. An empty shard starts from those, and not from the files of
whichever worker owns it.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np
from msgspec import structs

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.engine import Engine
from streamrisk.engine.instructions.files import news_of
from streamrisk.engine.instructions.positions_file import dropped_by
from streamrisk.engine.limits.states import has_its_scenarios
from streamrisk.engine.marketdata.close_table import CARRIED
from streamrisk.engine.portfolio.files import FileRegister, files_of
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.validation import check_start
from streamrisk.model.connections import KafkaSettings
from streamrisk.model.events import LoadFiles
from streamrisk.model.file_contents import FileKind, PriceTable, digest_of
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup
from streamrisk.model.times import NEVER, iso
from streamrisk.service.health import HealthTracker
from streamrisk.service.shard.replica import engine_of
from streamrisk.store.client import StoreClient, StoreUnreachableError
from streamrisk.store.shards import ShardStore, read_heads
from streamrisk.stream.admin import FAILURES, OffsetReader, describe
from streamrisk.stream.batches import START, source_name
from streamrisk.stream.files import find_first_files
from streamrisk.stream.producer import Producer, instruction_parts, open_producer

logger = logging.getLogger(__name__)

_POLL_EVERY = 0.05
_BEFORE_ALL_TICKS = [0]
_REBUILT = (
    "This cluster began with a store of format 1, so its first files are not in Kafka, and it was rebuilt from a "
    "worker's present ones. If those are newer, trades may count twice and outcomes are missing. Restore a backup, or "
    "check the positions and load the positions file."
)
_MARKET_DATA: tuple[FileKind, ...] = ("instruments", "history")


class ClusterFiles:
    def __init__(
        self, setup: Setup, kafka: KafkaSettings, store_client: StoreClient, health_tracker: HealthTracker
    ) -> None:
        self._setup, self._kafka, self._store_client, self._health_tracker = setup, kafka, store_client, health_tracker
        self._stores = [ShardStore(store_client, shard) for shard in range(kafka.shards)]
        self._end: int | None = None  # the offset after this worker's files; None until it has looked for news
        self._first_id = f"first-{digest_of([setup.settings.currency, setup.settings.clock])}"

    async def first_setup(self) -> Setup:
        """Raises `ConnectionError` while Kafka is unreachable."""
        try:
            while True:
                first, was_upgraded = await find_first_files(self._kafka, self._first_id)
                if first:
                    break
                await asyncio.to_thread(Engine, self._setup)  # files that cannot start a monitor must not be the first
                own = structs.replace(files_of(self._setup), id=self._first_id, is_first=True)
                warning = [LoadFiles(id=f"{self._first_id}-rebuilt", unconfirmed=_REBUILT)] * was_upgraded
                async with open_producer(self._kafka) as producer:
                    await producer.post(self._kafka.events, instruction_parts([own, *warning], _BEFORE_ALL_TICKS))
        except FAILURES as error:
            raise ConnectionError(describe(self._kafka, error)) from None
        return self._setup if first.digests == files_of(self._setup).digests else _with_files(self._setup, first)

    async def publish(self, offset_reader: OffsetReader, producer: Producer) -> None:
        """Sends each file that the store has not had. Raises `InputError` for one that no shard could apply."""
        if self._end is not None:
            return
        states = [(await store.load())[1] for store in self._stores]
        first = self._setup if all(states) else await self.first_setup()
        if not (news := await asyncio.to_thread(self._news, states, first)):
            self._end = 0
            return
        ends = await offset_reader.ends_of(self._kafka.ticks_topic)
        parts = []
        if news.history and (applied := await self._applied_if_all_are_down(ends)) != ends:
            # The history goes ahead of the ticks that wait, so that each of their bars ends on its official close.
            digests = {kind: news.digests[kind] for kind in _MARKET_DATA if kind in news.digests}
            early = LoadFiles(
                id=f"{news.id}-history", instruments=news.instruments, history=news.history, digests=digests
            )
            parts = instruction_parts([early], applied)
            news = structs.replace(news, instruments=None, history=())
        self._health_tracker.expect("files", "The worker's files are being applied.")
        self._end = await producer.post(self._kafka.events, parts + instruction_parts([news], ends))

    async def wait_until_applied(self) -> None:
        """Until then the worker is not ready, since its figures would be those of the old book."""
        while self._end and self._health_tracker.problem("files"):
            with suppress(StoreUnreachableError):
                heads = await read_heads(self._store_client, range(self._kafka.shards))
                if all(head.offsets.get(source_name(self._kafka.events, 0), START)[0] >= self._end for head in heads):
                    self._health_tracker.clear("files")
            await asyncio.sleep(_POLL_EVERY)

    def _news(self, states: Sequence[Stored], first: Setup) -> LoadFiles | None:
        setup, files = self._setup, files_of(self._setup)
        known = files_of(first).digests if first is not setup else files.digests
        registers = [FileRegister(setup, stored, ChangeSet()) for stored in states if stored]
        is_current = all(register.is_current(*each) for register in registers for each in files.digests.items())
        if is_current and known == files.digests:
            return None
        if not all(states):
            check_start(setup, max(states, key=len), ChangeSet(), is_only_shard=False)
        engines = [
            engine_of(setup if stored else first, stored, shard, len(states)) for shard, stored in enumerate(states)
        ]
        news = max((news_of(engine.state, files) for engine in engines), key=lambda each: len(each.digests))
        for warning in dict.fromkeys(warning for engine in engines for warning in engine.take_warnings()):
            logger.warning("%s", warning)
        if not news.digests:
            return None
        unconfirmed = dropped_by(news, [engine.state for engine in engines]) if all(states) else ""
        if unconfirmed:
            logger.warning("%s", unconfirmed)
        history = _unknown_rows(setup, engines[0].state.portfolio) if news.history else ()
        return structs.replace(news, history=history, unconfirmed=unconfirmed)

    async def _applied_if_all_are_down(self, ends: list[int]) -> list[int]:
        """Where the shards stand in each tick partition, or `ends` while one has an owner and may move on."""
        if any([await store.published() for store in self._stores]):
            return ends
        heads = await read_heads(self._store_client, range(self._kafka.shards))
        names = [source_name(self._kafka.ticks_topic, partition) for partition in range(len(ends))]
        return [
            max(head.offsets.get(name, START)[0] + bool(head.offsets.get(name, START)[1]) for head in heads)
            for name in names
        ]


def _with_files(setup: Setup, files: LoadFiles) -> Setup:
    limits = tuple(limit for limit in files.limits or () if has_its_scenarios(limit, setup.settings))
    as_of = "" if files.as_of is None else iso(files.as_of)
    settings = structs.replace(setup.settings, limits=limits, positions_as_of=as_of)
    history = files.history[0].unpacked()
    return replace(
        setup, settings=settings, positions=files.positions or (), instruments=files.instruments or (), history=history
    )


def _unknown_rows(setup: Setup, portfolio: PortfolioState) -> tuple[PriceTable, ...]:
    """The topic keeps all that is sent, so a nightly history is cut down to its new symbols and its last rows."""
    history, prices = setup.history, portfolio.prices
    is_known = np.array(
        [symbol in portfolio.instruments.quoted and symbol in prices.columns for symbol in history.symbols], bool
    )
    known = tuple(compress(history.symbols, is_known))
    table, given = prices.table, history.prices[:, is_known]
    _, here, there = np.intersect1d(table.closes, history.closes, return_indices=True)
    cells = np.ix_(here, np.array([prices.columns[symbol] for symbol in known], np.int64))
    tolerance = setup.settings.feed.close_tolerance * np.abs(table.prices[cells])
    agrees = np.isnan(given[there]) | (
        (table.sources[cells] != CARRIED) & (np.abs(given[there] - table.prices[cells]) <= tolerance)
    )
    is_news = history.closes >= table.closes[:1].min(initial=NEVER) if len(table) else np.ones(len(history), bool)
    is_news[there] = ~agrees.all(axis=1)
    if history.fixings is not None:
        has_fixings = ~np.isnan(history.fixings[..., is_known]).all(axis=(1, 2))
        is_stored = np.isin(history.closes, list(prices.sub_bars.closed))
        is_news |= has_fixings & ~is_stored & (history.closes >= prices.oldest_with_sub_bars)
    # The row before shows what the first one follows. Missed bars need the window before them, for their forecasts.
    first = int(np.argmax(is_news)) if is_news.any() else len(history)
    is_missed = is_news & (history.closes < prices.close) & ~np.isin(history.closes, table.closes)
    start = max(0, first - (setup.settings.risk.window + 2 if is_missed.any() else 1))
    tables = [history.part(slice(start, None), is_known), history.part(slice(None), ~is_known)]
    return tuple(PriceTable.of(each) for each in tables if each.symbols)
