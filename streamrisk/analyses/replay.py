"""Runs the engine in this process on files or DataFrames, with no store and no server."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from streamrisk.engine.engine import Engine
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.grids.sources import find_sources
from streamrisk.files.holdings.trades import trades_in
from streamrisk.files.prices.ticks import stream_ticks
from streamrisk.files.table import table_grids
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.events import CorporateAction, Event, FeedEnded, Instruction, Ticks
from streamrisk.model.file_options import FileOptions
from streamrisk.model.records import Alert, AuditEntry, DeadLetter, Outcome
from streamrisk.model.results import Snapshot
from streamrisk.model.setup import Setup
from streamrisk.model.times import MIN_TIME, duration, to_nanos
from streamrisk.service.requests import with_contracts
from streamrisk.service.shard.wall_clock import with_closed_bars, without_future_closes, without_future_ticks
from streamrisk.wire.instructions import decode_instructions, localised
from streamrisk.wire.timestamps import message_zone

_TICKS_AT_ONCE = 20_000
# Daily ticks close a bar every few rows, and each close logs an outcome for every book, method and level.
_BARS_AT_ONCE = 20


class LocalSession:
    """`warn` is called with the set-up's warnings, and for each instruction that is rejected."""

    def __init__(self, setup: Setup, warn: Callable[[str], None]) -> None:
        self.engine = Engine(with_closed_bars(setup, warn))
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
        instructions: Iterable[Instruction] = (),
        progress: Callable[[float], None] | None = None,
    ) -> Iterator[list[Alert | Outcome]]:
        """Applies the ticks in `sources`, with `instructions` merged in by time, and yields each step's records."""
        for event in _merged(self._read(sources, progress), map(self.localised, instructions)):
            yield self.apply(event)

    def replay(
        self,
        sources: Sequence[Tabular],
        instructions: Iterable[Instruction],
        progress: Callable[[float], None] | None = None,
    ) -> Iterator[list[Alert | Outcome]]:
        """Does what `play` does, and then tells the engine that the feed has ended."""
        yield from self.play(sources, instructions, progress)
        yield self.apply(FeedEnded())

    def apply(self, *events: Event) -> list[Alert | Outcome]:
        """Applies the events, and returns all alerts and outcomes since the last call."""
        self.engine.apply(*(without_future_closes(event, self._calendar, self._warn) for event in events))
        for warning in self.engine.take_warnings():
            self._warn(warning)
        found = []
        for record in self.engine.drain().records:
            if isinstance(record, DeadLetter):
                self._note(record)
            elif not isinstance(record, AuditEntry):
                found.append(record)
        return found

    def localised(self, instruction: Instruction) -> Instruction:
        """Gives a timestamp without an offset the same time zone that a tick's would get."""
        return localised(instruction, self._zone)

    def sum_up(self) -> Snapshot:
        """Returns the final snapshot, and warns once for each reason that ticks were rejected or ignored."""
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
        """Warns of the ticks rejected since the last call.

        An open-ended feed uses this, since it has no final snapshot.
        """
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
        """Reports progress as ticks are applied, not read, because a batch of daily ticks takes far longer to apply."""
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
        """Splits the ticks into parts small enough for their records to fit in memory."""
        span, start = _BARS_AT_ONCE * self._calendar.length, 0
        latest = np.maximum.accumulate(ticks.timestamps)
        while start < len(ticks):
            stop = min(start + _TICKS_AT_ONCE, int(np.searchsorted(latest, latest[start] + span, side="right")))
            yield ticks[start:stop]
            start = stop


def _merged(batches: Iterable[Ticks], instructions: Iterable[Instruction]) -> Iterator[Ticks | Instruction]:
    waiting = deque(sorted(_timed(instructions), key=lambda pair: pair[0]))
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
    yield from (instruction for _, instruction in waiting)


def _timed(instructions: Iterable[Instruction]) -> Iterator[tuple[int, Instruction]]:
    """Pairs each instruction with the time of the last ticks that precede it.

    An instruction without a timestamp follows the previous one.
    """
    after = MIN_TIME
    for instruction in instructions:
        if instruction.timestamp:
            # A price with exactly the time of a corporate action already reflects it.
            after = to_nanos(instruction.timestamp) - isinstance(instruction, CorporateAction)
        yield after, instruction


def read_events(path: str | Path, setup: Setup, warn: Callable[[str], None]) -> list[Instruction]:
    """Reads instructions, or a list of transactions. A contract that only that list describes is defined first."""
    settings = setup.settings
    start = b"" if str(path) == "-" else find_sources([path], settings.files.max_inflation)[0].start(1000)
    if start.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"", b"{", b"["):
        return read_instructions(path, settings.files)
    grids = table_grids(path, settings.files, "events")
    found = trades_in(grids, settings.files, Calendar(settings.clock), settings.currency)
    for note in found.notes:
        warn(note.message)
    listed = {row.symbol for row in setup.instruments}
    return with_contracts(found.trades, list(found.instruments.values()), listed, setup.history.symbols)


def read_instructions(path: str | Path, options: FileOptions) -> list[Instruction]:
    """Reads JSON lines or one array.

    A bad line is an error, because a lost trade would make every later figure wrong.
    """
    instructions = []
    for source in find_sources([path], options.max_inflation):
        text = b"".join(source.pieces())
        found, faults = decode_instructions(text)
        if faults:
            start = text.find(faults[0].payload.encode())
            line = text.count(b"\n", 0, start) + 1
            raise unreadable_instruction(faults[0], f"{source.name}, line {line}" if start >= 0 else source.name)
        instructions += found
    return instructions


def unreadable_instruction(fault: DeadLetter, place: str) -> InputError:
    example = '{"type": "trade", "id": "t1", "book": "firm", "symbol": "IBM", "quantity": 100}'
    return InputError(f"This is no instruction: {fault.detail}. Write one like {example}.", place)
