"""A monitor in this process, fed from files or frames, with no store and no server."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from streamrisk.engine.engine import Engine
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.grids.sources import find_sources
from streamrisk.files.prices.ticks import stream_ticks
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.events import CorporateAction, Event, FeedEnded, Instruction, Ticks
from streamrisk.model.file_options import FileOptions
from streamrisk.model.records import Alert, AuditEntry, DeadLetter, Outcome
from streamrisk.model.results import Snapshot
from streamrisk.model.setup import Setup
from streamrisk.model.times import MIN_TIME, duration, to_nanos
from streamrisk.service.shard.future_ticks import without_future_ticks
from streamrisk.wire.instructions import decode_instructions, localised
from streamrisk.wire.timestamps import message_zone

_TICKS_AT_ONCE = 20_000
# Daily ticks close a bar every few rows, and each close logs an outcome for every book, method and level.
_BARS_AT_ONCE = 20


class LocalSession:
    """`warn` is told of the set-up's warnings and of each instruction that is refused."""

    def __init__(self, setup: Setup, warn: Callable[[str], None]) -> None:
        self.engine = Engine(setup)
        self._settings, self._calendar, self._warn = setup.settings, Calendar(setup.settings.clock), warn
        self._symbols = {*setup.history.symbols, *(row.symbol for row in setup.positions)}
        self._symbols |= {row.symbol for row in setup.instruments}
        self._zone = message_zone(setup.settings)
        self._examples: dict[str, DeadLetter] = {}
        for warning in self.engine.warnings:
            warn(warning)

    def play(
        self,
        sources: Sequence[Tabular],
        messages: Iterable[Instruction] = (),
        progress: Callable[[float], None] | None = None,
    ) -> Iterator[list[Alert | Outcome]]:
        """The records of the ticks in `sources`, with `messages` merged in by time, as they arise."""
        for event in _merged(self._read(sources, progress), map(self.localised, messages)):
            yield self.apply(event)

    def replay(
        self,
        sources: Sequence[Tabular],
        messages: Iterable[Instruction],
        progress: Callable[[float], None] | None = None,
    ) -> Iterator[list[Alert | Outcome]]:
        """`play`, for a feed that ends with these ticks."""
        yield from self.play(sources, messages, progress)
        yield self.apply(FeedEnded())

    def apply(self, *events: Event) -> list[Alert | Outcome]:
        """All alerts and outcomes since the last call."""
        self.engine.apply(*events)
        found = []
        for record in self.engine.drain().records:
            if isinstance(record, DeadLetter):
                self._note(record)
            elif not isinstance(record, AuditEntry):
                found.append(record)
        return found

    def localised(self, message: Instruction) -> Instruction:
        """A time without an offset is in the zone that such a tick's is."""
        return localised(message, self._zone)

    def sum_up(self) -> Snapshot:
        """The last figures, after a warning for each reason for which ticks did not count."""
        snapshot = self.engine.view().snapshot()
        for reason, count in sorted(snapshot.rejected.items()):
            first = self._examples.get(reason)
            if count and reason != "refused":
                example = f" The first is {first.payload} ({first.detail})" if first else ""
                self._warn(f"Ticks set aside as {reason}: {count:,}.{example}")
        if snapshot.ignored:
            self._warn(f"Ticks ignored, as their symbol is neither held nor in the history: {snapshot.ignored:,}.")
        if snapshot.held_back:
            self._warn(f"A jump in {', '.join(snapshot.held_back)} was never confirmed, so the price before it stands.")
        for detail in dict.fromkeys(row.unavailable.detail for row in snapshot.risk if row.unavailable):
            if detail not in self.engine.warnings:
                self._warn(detail)
        return snapshot

    def mention_set_aside(self) -> None:
        """For a feed that has no end: warns of what was set aside since the last call."""
        examples, self._examples = self._examples, {}
        for reason, first in examples.items():
            self._warn(f"Set aside as {reason}: {first.payload} ({first.detail})")

    def _note(self, letter: DeadLetter) -> None:
        if letter.reason == "refused":
            self._warn(f'"{letter.id}" was refused. {letter.detail}')
        else:
            self._examples.setdefault(letter.reason, letter)

    def _unreadable(self, letter: DeadLetter) -> None:
        self._note(letter)
        self.engine.set_aside([letter])

    def _read(self, sources: Sequence[Tabular], progress: Callable[[float], None] | None) -> Iterator[Ticks]:
        """Progress is that of the engine, which a batch of daily ticks keeps busy for long after it was read."""
        read = deque([0.0, 0.0], maxlen=2)
        options, calendar = self._settings.files, self._calendar
        for batch in stream_ticks(sources, options, calendar, self._unreadable, read.append, symbols=self._symbols):
            applied = 0
            for part in self._parts(without_future_ticks(self.engine, batch, duration(self._settings.feed.max_skew))):
                yield part
                applied += len(part)
                if progress:
                    progress(read[0] + (read[1] - read[0]) * applied / len(batch))

    def _parts(self, ticks: Ticks) -> Iterator[Ticks]:
        """Small enough that their records can be held in memory."""
        span, start = _BARS_AT_ONCE * self._calendar.length, 0
        latest = np.maximum.accumulate(ticks.timestamps)
        while start < len(ticks):
            stop = min(start + _TICKS_AT_ONCE, int(np.searchsorted(latest, latest[start] + span, side="right")))
            yield ticks[start:stop]
            start = stop


def _merged(batches: Iterable[Ticks], messages: Iterable[Instruction]) -> Iterator[Ticks | Instruction]:
    waiting = deque(sorted(_timed(messages), key=lambda pair: pair[0]))
    for ticks in batches:
        # It takes two ticks in a row to show that a time has passed: one wrong stamp must not release every trade.
        times, start = ticks.timestamps, 0
        reached = np.maximum.accumulate(np.minimum(times, np.append(times[1:], times[-1:]))) if waiting else times
        while waiting and (stop := int(np.searchsorted(reached, waiting[0][0], side="right"))) < len(ticks):
            if stop > start:
                yield ticks[start:stop]
            start = stop
            yield waiting.popleft()[1]
        yield ticks[start:]
    yield from (message for _, message in waiting)


def _timed(messages: Iterable[Instruction]) -> Iterator[tuple[int, Instruction]]:
    """Each with the last instant whose ticks come before it. One without a timestamp follows the one above it."""
    after = MIN_TIME
    for message in messages:
        if message.timestamp:
            # A price with the very time of a corporate action already reflects it.
            after = to_nanos(message.timestamp) - isinstance(message, CorporateAction)
        yield after, message


def read_instructions(path: str | Path, options: FileOptions) -> list[Instruction]:
    """JSON lines, or one array. A lost trade would make every later figure wrong, so a bad line is refused."""
    messages = []
    for source in find_sources([path], options.max_inflation):
        text = b"".join(source.pieces())
        found, faults = decode_instructions(text)
        if faults:
            start = text.find(faults[0].payload.encode())
            line = text.count(b"\n", 0, start) + 1
            raise unreadable_instruction(faults[0], f"{source.name}, line {line}" if start >= 0 else source.name)
        messages += found
    return messages


def unreadable_instruction(fault: DeadLetter, place: str) -> InputError:
    example = '{"type": "trade", "id": "t1", "book": "firm", "symbol": "IBM", "quantity": 100}'
    return InputError(f"This is no instruction: {fault.detail}. Write one like {example}.", place)
