"""Saves what the sources give to a file."""

import asyncio
import csv
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import TextIO

import numpy as np

from streamrisk.model.events import Event, Ticks
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.model.sources import SourceSettings
from streamrisk.service.sources.feeds import run_feeds
from streamrisk.service.sources.holdings import FeedRecord, HeldSymbols, held_in_files

logger = logging.getLogger(__name__)

_LETTERS_SHOWN = 5


class Recorder:
    """Writes ticks as CSV or, with `messages`, a websocket's messages as they came. It stops after `most` of them."""

    def __init__(self, settings: Settings, sources: Sequence[SourceSettings], most: int | None, messages: bool) -> None:
        self.setup = Setup(settings, ())
        self.count = self.rejected = 0
        self._sources, self._most, self._messages = sources, most, messages
        self._held = held_in_files(settings) if any(source.follows_holdings for source in sources) else HeldSymbols()
        self._is_full = asyncio.Event()
        self._file: TextIO | None = None

    async def run(self, file: TextIO, seconds: float | None) -> None:
        self._file = file
        if not self._messages:
            file.write("timestamp,symbol,price\n")
        tap = self._write_message if self._messages else None
        async with asyncio.TaskGroup() as group:
            feeds = group.create_task(run_feeds(self, self._sources, as_received=True, tap=tap))
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._is_full.wait()
            feeds.cancel()

    async def held(self) -> HeldSymbols:
        return self._held

    async def record(self) -> FeedRecord:
        return FeedRecord()

    async def keep_times(self, times: object) -> None:
        """A recording changes no time."""

    async def submit(self, *events: Event, letters: Sequence[DeadLetter] = ()) -> None:
        assert self._file
        for letter in letters[: max(0, _LETTERS_SHOWN - self.rejected)]:
            logger.warning("Set aside as %s: %r (%r).", letter.reason, letter.payload[:200], letter.detail)
        self.rejected += len(letters)
        for ticks in (event for event in events if isinstance(event, Ticks) and not self._messages):
            kept = ticks[: self._room(len(ticks))]
            unit = "ns" if (kept.timestamps % 1000).any() else "us"
            times = np.datetime_as_string(kept.timestamps.astype("datetime64[ns]"), unit, "UTC")  # type: ignore[call-overload]
            rows = ((stamp, symbol, price) for stamp, (_, symbol, price) in zip(times, kept.rows(), strict=True))
            csv.writer(self._file, lineterminator="\n").writerows(rows)
        self._file.flush()

    def _write_message(self, received: float, text: str) -> None:
        assert self._file
        if self._room(1):
            print(f"{received:.6f}:", " ".join(text.replace("\r", "\n").split("\n")), file=self._file, flush=True)

    def _room(self, wanted: int) -> int:
        taken = wanted if self._most is None else min(wanted, self._most - self.count)
        self.count += taken
        if self.count == self._most:
            self._is_full.set()
        return taken
