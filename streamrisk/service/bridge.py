"""Reads the sources on behalf of a cluster, and puts what they give on its topics."""

import asyncio
import logging
import uuid
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, suppress

import numpy as np

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError
from streamrisk.model.events import BaseInstruction, Event, Ticks
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.model.sources import SourceSettings
from streamrisk.service.sources.backlog import source_report
from streamrisk.service.sources.feeds import run_feeds
from streamrisk.service.sources.holdings import FeedRecord, HeldSymbols, StoredHoldings, TickTimes
from streamrisk.store.client import connect
from streamrisk.stream.admin import FAILURES, OffsetReader, describe, ensure_topics, is_refusal, open_offset_reader
from streamrisk.stream.producer import Producer, instruction_parts, open_producer, tick_parts
from streamrisk.wire.codec import DecodedTicks
from streamrisk.wire.registry import CODECS

logger = logging.getLogger(__name__)

_RETRY_AFTER = 1.0
_TICKS_A_POST = 10_000
_FAREWELL_WITHIN = 2.0
_STOPPED = 'The source "{}" is disconnected: its bridge has stopped. Start `streamrisk bridge` again.'


class TopicSink:
    """Waits out an outage of Kafka. What was in flight then is sent again, and its id or key makes it count once."""

    def __init__(self, settings: Settings, kafka: KafkaSettings, holdings: StoredHoldings | None) -> None:
        self.setup = Setup(settings, ())
        self._kafka, self._holdings = kafka, holdings
        self._encode = CODECS[kafka.format].encoder(settings, kafka)
        self._stack = AsyncExitStack()
        self._clients: tuple[OffsetReader, Producer] | None = None
        self._in_use = asyncio.Lock()
        self._problem = ""
        self._has_connected = False

    async def held(self) -> HeldSymbols:
        stored = self._stored()
        try:
            return await stored.held()
        except ConnectionError as error:
            self._warn(f"The holdings cannot be read. {error}")
            raise

    async def record(self) -> FeedRecord:
        return await self._stored().record()

    async def keep_times(self, times: Mapping[str, TickTimes]) -> None:
        await self._stored().keep_times(times)

    def _stored(self) -> StoredHoldings:
        if not self._holdings:
            raise ConnectionError("The settings have no [redis] section.")
        return self._holdings

    async def submit(self, *events: Event, letters: Sequence[DeadLetter] = ()) -> None:
        async with self._in_use:
            for event in events:
                if isinstance(event, Ticks):
                    for start in range(0, len(event), _TICKS_A_POST):
                        await self._send(event[start : start + _TICKS_A_POST], letters)
                        letters = ()
                else:
                    await self._send(event, ())
            if letters:
                await self._send(Ticks.of([]), letters)

    async def _send(self, event: Event, letters: Sequence[DeadLetter]) -> None:
        key = uuid.uuid4().hex
        while True:
            try:
                return await self._post(event, letters, key)
            except FAILURES as error:
                if is_refusal(error) and not self._has_connected:
                    raise InputError(describe(self._kafka, error)) from None
                self._warn(describe(self._kafka, error))
                await self.close()
                await asyncio.sleep(_RETRY_AFTER)

    async def _post(self, event: Event, letters: Sequence[DeadLetter], key: str) -> None:
        if not self._clients:
            await ensure_topics(self._kafka)
            offsets = await self._stack.enter_async_context(open_offset_reader(self._kafka))
            self._clients = offsets, await self._stack.enter_async_context(open_producer(self._kafka))
            self._has_connected = True
        offsets, producer = self._clients
        if isinstance(event, Ticks):
            decoded = DecodedTicks(event, np.zeros(len(event), np.int64), [(0, letter) for letter in letters])
            if parts := await asyncio.to_thread(tick_parts, self._encode, decoded, key):
                await producer.post(self._kafka.ticks_topic, parts)
            elif letters:
                self._warn(f"Set aside as {letters[0].reason}: {letters[0].detail}")
        elif isinstance(event, BaseInstruction):
            ends = await offsets.ends_of(self._kafka.ticks_topic)
            await producer.post(self._kafka.events, instruction_parts([event], ends))

    def _warn(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            logger.warning("%s", problem)

    async def close(self) -> None:
        self._clients = None
        await self._stack.aclose()


async def run_bridge(settings: Settings, sources: Sequence[SourceSettings]) -> None:
    """Runs until cancelled, and then tells the cluster that its sources are disconnected."""
    if not settings.kafka:
        raise InputError(
            "The settings have no [kafka] section. Without one, `streamrisk run` reads the sources itself."
        )
    if not settings.redis and any(source.follows_holdings for source in sources):
        raise InputError("The bridge reads the holdings from the cluster's Redis. Add the workers' [redis] section.")
    async with AsyncExitStack() as stack:
        holdings = None
        if settings.redis:
            stack.push_async_callback((client := connect(settings.redis)).close)
            holdings = StoredHoldings(client, settings.kafka.shards)
        sink = TopicSink(settings, settings.kafka, holdings)
        stack.push_async_callback(sink.close)
        logger.info('Sending %s to "%s".', ", ".join(source.name for source in sources), settings.kafka.ticks_topic)
        try:
            await run_feeds(sink, sources)
        finally:
            with suppress(TimeoutError, InputError):
                async with asyncio.timeout(_FAREWELL_WITHIN):
                    await sink.submit(
                        *(source_report(s.name, "disconnected", _STOPPED.format(s.name)) for s in sources)
                    )
