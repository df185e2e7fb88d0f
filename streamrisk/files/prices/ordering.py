"""Puts streams of ticks in time order, in flat memory, while a tick with a wrong time keeps its place.

The engine judges a wrong time by the ticks around it. Sorted to where its time says, it would pass for a good one.
So ticks are ordered by a key: a tick's own time, or else that of the good tick before it.
"""

from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from streamrisk.files.prices.bars import runs_backwards
from streamrisk.model.arrays import IntArray, RecordArray
from streamrisk.model.times import MIN_TIME, MINUTE, NEVER

TICK = np.dtype([("key", np.int64), ("time", np.int64), ("price", np.float64), ("code", np.int32)], align=True)

_LOOKAHEAD = 5
_MERGE_ROWS = 1 << 19  # held at once, over all the runs


def is_interleaved(ticks: RecordArray) -> bool:
    """Whether symbols take turns, so that the table is not grouped by symbol."""
    codes = ticks["code"]
    return bool(np.count_nonzero(codes[1:] != codes[:-1]) > 2 * np.count_nonzero(np.bincount(codes)))


class Disorder:
    """True of a table that is ordered some other way, and false of one in time order with some wrong or late ticks."""

    def __init__(self) -> None:
        self._last = np.empty(0, TICK)
        self._latest = MIN_TIME
        self._counts = np.zeros(0, np.int64)  # of each symbol's ticks
        self._rises = self._falls = self._long_falls = 0  # of the time, from one tick to the next
        self._changes = 0  # of the symbol
        self._restarts = 0  # falls at a change
        self._behind = 0  # ticks earlier than the stream before them
        self._sunk = 0  # ticks earlier than the last but one

    def add(self, ticks: RecordArray) -> "Disorder":
        times, codes = (np.concatenate([self._last[name], ticks[name]]) for name in ("time", "code"))
        falls, changes = times[1:] < times[:-1], codes[1:] != codes[:-1]
        counts = np.bincount(ticks["code"], minlength=len(self._counts))
        counts[: len(self._counts)] += self._counts
        self._counts = counts
        self._rises += int(np.count_nonzero(times[1:] > times[:-1]))
        self._falls += int(np.count_nonzero(falls))
        self._changes += int(np.count_nonzero(changes))
        if self._falls:
            self._long_falls += int(np.count_nonzero(times[1:] < times[:-1] - MINUTE))
            self._restarts += int(np.count_nonzero(falls & changes))
            self._behind += int(np.count_nonzero(times < _keys(times, self._latest)))
            self._sunk += int(np.count_nonzero(times[2:] < times[:-2]))
        self._latest, self._last = max(self._latest, int(np.median(times[-3:]))), ticks[-1:].copy()
        return self

    @property
    def backwards(self) -> bool:
        return self._falls > 2 * self._rises

    def __bool__(self) -> bool:
        counts, total = self._counts[self._counts > 0], int(self._counts.sum())
        shuffled = self._long_falls > max(3, total / 4)
        if self.backwards or shuffled or not self._restarts:
            return self.backwards or shuffled
        one_run_each = self._changes < len(counts) and np.median(counts[1:]) > 1
        long_runs = 3 * self._changes <= total and 2 * self._restarts >= self._falls
        more_than_a_stray = self._behind > 0 or self._sunk > 1
        return bool(one_run_each and more_than_a_stray) or (long_runs and self._behind > max(3, total / 5))


def in_file_order(chunks: Iterable[RecordArray]) -> Iterator[RecordArray]:
    """The same ticks, with keys that never fall."""
    held, floor = np.empty(0, TICK), MIN_TIME
    for chunk in chunks:
        ticks = np.concatenate([held, chunk])
        ticks["key"] = _keys(ticks["time"], floor)
        ready, held = ticks[:-_LOOKAHEAD], ticks[-_LOOKAHEAD:]
        if len(ready):
            floor = int(ready["key"][-1])
            yield ready
    if len(held):
        yield held


def sorted_run(ticks: RecordArray) -> RecordArray:
    """One stretch of a disordered table, sorted. A wrong time is known by the symbol's ticks on either side."""
    ticks = ticks.copy()
    ticks["key"] = ticks["time"]
    by_symbol = np.argsort(ticks["code"], kind="stable")
    times, codes = ticks["time"][by_symbol], ticks["code"][by_symbol]
    inner = codes[:-2] == codes[2:]
    steady = np.count_nonzero(inner & (times[1:-1] < times[:-2])) <= max(1, len(ticks) / 20)
    if steady and not runs_backwards(times):
        stray = inner & (times[:-2] <= times[2:]) & ((times[1:-1] < times[:-2]) | (times[1:-1] > times[2:]))
        ticks["key"][by_symbol[1:-1]] = np.where(stray, times[:-2], times[1:-1])
    return ticks[np.argsort(ticks["key"], kind="stable")]


class Spool:
    """Stretches of ticks, kept in a temporary file until they are merged."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._end = 0

    def put(self, ticks: RecordArray) -> range:
        stretch = range(self._end, self._end + len(ticks))
        self.replace(stretch, ticks)
        self._end = stretch.stop
        return stretch

    def replace(self, stretch: range, ticks: RecordArray) -> None:
        self._file.seek(stretch.start * TICK.itemsize)
        self._file.write(ticks.tobytes())

    def get(self, stretch: range) -> RecordArray:
        self._file.seek(stretch.start * TICK.itemsize)
        return np.frombuffer(self._file.read(len(stretch) * TICK.itemsize), TICK)

    def chunks(self, stretch: range, runs: int) -> Iterator[RecordArray]:
        """In parts small enough for `runs` of them to be merged."""
        step = min(1 << 16, max(256, _MERGE_ROWS // runs))
        return (self.get(stretch[first : first + step]) for first in range(0, len(stretch), step))


def merged(runs: list[Iterator[RecordArray]]) -> Iterator[RecordArray]:
    """By key. Of equal keys, those of the earlier run come first. No chunk may be empty."""
    if len(runs) == 1:
        yield from runs[0]
        return
    heads = {index: chunk for index, run in enumerate(runs) if (chunk := next(run, None)) is not None}
    while heads:
        bound, slowest = min((int(chunk["key"][-1]), index) for index, chunk in heads.items())
        parts = []
        for index, chunk in list(heads.items()):
            cut = int(np.searchsorted(chunk["key"], bound, side="right" if index <= slowest else "left"))
            parts.append(chunk[:cut])
            rest = chunk[cut:]
            # Topping up every run that is low keeps the rounds few when there are many runs.
            if len(rest) <= cut and (more := next(runs[index], None)) is not None:
                rest = np.concatenate([rest, more])
            if len(rest):
                heads[index] = rest
            else:
                del heads[index]
        ticks = np.concatenate(parts)
        yield ticks[np.argsort(ticks["key"], kind="stable")]


def _keys(times: IntArray, floor: int) -> IntArray:
    """The running latest time, leaving out each that is later than most of the next few."""
    if (times[1:] >= times[:-1]).all():
        return np.maximum(times, floor)
    # Past the end the last time goes on, unless it is itself the stray one.
    tail = times[-1] if times[-1] >= times[-3:-1].min() else NEVER
    padded = np.concatenate([times, np.full(_LOOKAHEAD, tail)])
    earlier = sum((padded[step : step + len(times)] < times).astype(np.int8) for step in range(1, _LOOKAHEAD + 1))
    return np.maximum.accumulate(np.where(earlier > _LOOKAHEAD // 2, floor, np.maximum(times, floor)))
