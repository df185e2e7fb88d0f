"""Runs the `[[sources]]` of the settings, for a monitor, a bridge or a recording."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

from streamrisk.files.source_cache import read_cache
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.settings import Settings
from streamrisk.model.sources import SourceSettings
from streamrisk.service.sources.aliases import watch_aliases
from streamrisk.service.sources.backlog import Backlog, source_report
from streamrisk.service.sources.connection import Link
from streamrisk.service.sources.holdings import FeedRecord, HeldSymbols, held_in_files
from streamrisk.service.sources.memory import FeedMemory
from streamrisk.service.sources.source import TickSink
from streamrisk.service.sources.vendors.catalogue import Catalogue
from streamrisk.service.sources.vendors.follower import HoldingsFollower
from streamrisk.service.sources.vendors.vendor import open_vendor
from streamrisk.service.sources.websocket import WebsocketFeed

MessageTap = Callable[[float, str], None]

_FLUSH_WITHIN = 2.0


def chosen_sources(settings: Settings, names: Sequence[str]) -> list[SourceSettings]:
    """All of them, if no name is given."""
    known = [source.name for source in settings.sources]
    if not known:
        raise InputError("The settings have no [[sources]]. Add one, or start with `streamrisk init --source`.")
    for name in set(names).difference(known):
        raise InputError(f'There is no source "{name}".{did_you_mean(name, known)} The sources are {", ".join(known)}.')
    return [source for source in settings.sources if not names or source.name in names]


async def fetch_histories(settings: Settings) -> list[str]:
    """Brings the cache up to date for the positions file. Returns a warning for each source that fell short."""
    sources = [source for source in settings.sources if source.follows_holdings]
    holdings = held_in_files(settings) if sources else HeldSymbols()
    warnings: dict[str, str] = {}
    # A later source's terms may need a rate from an earlier one, which therefore has a second turn.
    for source in [*sources, *sources[:-1]]:
        vendor = open_vendor(settings, source)
        try:
            # What was traded while the monitor ran is not in the file, but its missed closes are needed as well.
            traded = frozenset(read_cache(settings, source))
            update = await Catalogue(settings, source, vendor).update(holdings, time.time_ns(), also=traded)
        finally:
            await vendor.close()
        warnings[source.name] = update.summary(source.name)
    return list(filter(None, warnings.values()))


async def run_feeds(
    sink: TickSink, sources: Sequence[SourceSettings], *, as_received: bool = False, tap: MessageTap | None = None
) -> None:
    """Runs until cancelled. With `as_received`, it passes on every tick unchanged, and fetches no history."""
    settings, memory = sink.setup.settings, FeedMemory(sink)
    record = await memory.recall()
    backlogs = [Backlog(source.name) for source in sources]
    progress = None if as_received else memory.progress
    links = [Link(settings, source, backlog, progress) for source, backlog in zip(sources, backlogs, strict=True)]
    async with AsyncExitStack() as stack:
        jobs: list[Callable[[], Coroutine[Any, Any, None]]] = [partial(_forget_removed, sink, record)]
        jobs += [memory.keep_up] if sources else []
        for source, backlog, link in zip(sources, backlogs, links, strict=True):
            jobs.append(partial(backlog.drain_into, memory.submit))
            if not source.follows_holdings:
                jobs.append(partial(link.keep_up, WebsocketFeed(settings, source, tap).stream))
                jobs += [] if as_received else [partial(watch_aliases, sink, source, link, links)]
                continue
            vendor = open_vendor(settings, source)
            stack.push_async_callback(vendor.close)
            follower = HoldingsFollower(sink.setup, source, vendor)
            jobs.append(partial(follower.run, sink, link, with_history=not as_received))
            jobs.append(partial(link.keep_up, partial(vendor.stream, subscription=follower.subscription)))
        stack.push_async_callback(_flush, memory, backlogs)
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job())


async def _forget_removed(sink: TickSink, record: FeedRecord) -> None:
    for name in set(record.sources).difference(source.name for source in sink.setup.settings.sources):
        await sink.submit(*(source_report(name, problem, is_removed=True) for problem in ("disconnected", "unserved")))


async def _flush(memory: FeedMemory, backlogs: Sequence[Backlog]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_FLUSH_WITHIN):
            for events, letters in (backlog.take() for backlog in backlogs):
                if events or letters:
                    await memory.submit(*events, letters=letters)
