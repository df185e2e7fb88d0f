"""What the sources have received and the sink has not yet taken. Its memory is bounded, however long that takes."""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable
from itertools import groupby
from typing import Any

import numpy as np

from streamrisk.model.events import Event, Instruction, SourceReport, Ticks
from streamrisk.model.records import DeadLetter
from streamrisk.model.size_limits import MAX_COMMENT, MAX_SYMBOLS
from streamrisk.model.times import iso, to_datetime

MOST_TICKS = 2_000_000  # 40 MB
_MOST_LETTERS = 1_000
_MOST_REPORTS = 100
_JOINED_AT_ONCE = 256


def source_report(source: str, problem: Any, message: str = "", *, is_removed: bool = False) -> SourceReport:
    stamp, text = to_datetime(time.time_ns()), message[:MAX_COMMENT]
    return SourceReport(
        id=uuid.uuid4().hex, timestamp=stamp, source=source, problem=problem, message=text, is_removed=is_removed
    )


class Backlog:
    """Once `most` ticks wait, only each symbol's latest is kept, and an alert says how many were dropped."""

    def __init__(self, source: str, most: int = MOST_TICKS) -> None:
        self._source, self._most = source, most
        self._changed = asyncio.Event()
        self._clear()

    def _clear(self) -> None:
        self._events: list[Ticks | Instruction] = []
        self._recent: list[Ticks] = []  # small batches, which are joined to save their overhead
        self._letters: list[DeadLetter] = []
        self._count = self._reports = self._overflow = self._overflow_from = 0
        self._latest: dict[str, tuple[int, str, float]] = {}
        self._last_reports: dict[str, SourceReport] = {}

    def add(self, ticks: Ticks, letters: Iterable[DeadLetter] = ()) -> None:
        self._letters = [*self._letters, *letters][:_MOST_LETTERS] if letters else self._letters
        room = max(0, self._most - self._count)
        if len(kept := ticks[:room]):
            self._recent.append(kept)
            self._count += len(kept)
            if len(self._recent) >= _JOINED_AT_ONCE:
                self._join_recent()
        if len(rest := ticks[room:]):
            self._overflow_from = self._overflow_from or int(rest.timestamps[0])
            self._overflow += len(rest)
            _, lasts = np.unique(rest.codes[::-1], return_index=True)
            for row in rest[len(rest) - 1 - lasts].rows():
                if row[1] in self._latest or len(self._latest) < MAX_SYMBOLS:
                    self._latest[row[1]] = row
        self._changed.set()

    def instruct(self, *instructions: Instruction) -> None:
        self._join_recent()
        self._events += instructions
        self._changed.set()

    def report(self, problem: str, message: str = "") -> None:
        """Of a connection that keeps failing, only the first reports and the last are kept."""
        report = source_report(self._source, problem, message)
        self._reports += 1
        if self._reports > _MOST_REPORTS:
            self._last_reports[problem] = report
        else:
            self.instruct(report)

    def take(self) -> tuple[list[Event], list[DeadLetter]]:
        self._join_recent()
        events: list[Event] = []
        for are_ticks, run in groupby(self._events, lambda event: isinstance(event, Ticks)):
            same: list[Any] = list(run)
            events += [Ticks.joined(same)] if are_ticks else same
        if self._latest:
            events.append(Ticks.of(sorted(self._latest.values())))
        if dropped := self._overflow - len(self._latest):
            message = (
                f'{dropped:,} ticks of the source "{self._source}" from {iso(self._overflow_from)} on were dropped, '
                f"because {self._most:,} already waited to be stored. Each symbol's latest price was kept, but a "
                "breach in between may have been missed, and a bar may have closed on an earlier price."
            )
            events.append(source_report(self._source, "ticks-dropped", message))
        events += self._last_reports.values()
        letters = self._letters
        self._clear()
        return events, letters

    async def drain_into(self, submit: Callable[..., Awaitable[None]]) -> None:
        """Runs until cancelled. All that arrives during one submission shares the next."""
        while True:
            await self._changed.wait()
            self._changed.clear()
            events, letters = self.take()
            if events or letters:
                await submit(*events, letters=letters)

    def _join_recent(self) -> None:
        if self._recent:
            self._events.append(Ticks.joined(self._recent))
            self._recent = []
