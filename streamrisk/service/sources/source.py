"""What a tick source must provide. docs/extending.md says how to add one."""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any, Protocol

from streamrisk.model.events import Event
from streamrisk.model.records import DeadLetter
from streamrisk.model.setup import Setup
from streamrisk.service.sources.holdings import FeedRecord, HeldSymbols, TickTimes


class TickSink(Protocol):
    setup: Setup

    async def submit(self, *events: Event, letters: Sequence[DeadLetter] = ()) -> None:
        """Returns once the events are durable. It waits out an outage of the store, and applies them exactly once."""

    async def held(self) -> HeldSymbols:
        """This and the methods below raise `ConnectionError` while the store is unreachable."""

    async def record(self) -> FeedRecord: ...

    async def keep_times(self, times: Mapping[str, TickTimes]) -> None:
        """They come back as the record's `sent`."""


# A source runs until its input ends or it is cancelled. The monitor keeps running after a source ends.
TickSource = Callable[[TickSink], Coroutine[Any, Any, None]]
