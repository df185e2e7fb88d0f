"""Carries how far each symbol has got across a restart, so that an old trade is not taken for news, nor the reverse."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress

from streamrisk.model.events import Event
from streamrisk.model.records import DeadLetter
from streamrisk.service.sources.holdings import FeedRecord
from streamrisk.service.sources.opening import FeedProgress
from streamrisk.service.sources.source import TickSink

_READ_WITHIN = 3.0
_WRITE_WITHIN = 1.0
_RETRY_EVERY = 1.0


class FeedMemory:
    """A tick's times are saved before the tick is, so they are there however the process ends."""

    def __init__(self, sink: TickSink) -> None:
        self._sink, self._writing, self._is_failing = sink, asyncio.Lock(), False
        # Ticks may wait on a topic, so the store alone does not show all that a bridge has sent.
        self.progress = FeedProgress(is_blind=True, saves_all=sink.setup.settings.kafka is not None)

    async def recall(self) -> FeedRecord:
        """The record is empty if the store does not answer."""
        with suppress(ConnectionError, TimeoutError):
            async with asyncio.timeout(_READ_WITHIN):
                record = await self._sink.record()
            self.progress.resume(record, time.time_ns())
            return record
        return FeedRecord()

    async def submit(self, *events: Event, letters: Sequence[DeadLetter] = ()) -> None:
        """An outage of the store must not hold back a bridge's ticks."""
        if not self._is_failing:
            await self._save()
        await self._sink.submit(*events, letters=letters)

    async def keep_up(self) -> None:
        """Runs until cancelled, and makes up for an outage of the store."""
        while True:
            await asyncio.sleep(_RETRY_EVERY)
            if self.progress.is_blind:
                await self.recall()
            await self._save()

    async def _save(self) -> None:
        progress = self.progress
        async with self._writing:
            if progress.is_blind or not (times := dict(progress.unsaved)):
                return
            self._is_failing = True
            with suppress(ConnectionError, TimeoutError):
                async with asyncio.timeout(_WRITE_WITHIN):
                    await self._sink.keep_times(times)
                progress.unsaved = {s: each for s, each in progress.unsaved.items() if each != times.get(s)}
                self._is_failing = False
