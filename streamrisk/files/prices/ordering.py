"""Puts streams of ticks in time order in bounded memory, without moving a tick that has a wrong timestamp.

The engine detects a wrong timestamp from the ticks around it, so a tick that was sorted by its wrong timestamp would
look valid. Ticks are therefore ordered by a key: the tick's own time or, if that is wrong, the time of the good tick
before it.
"""

from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from streamrisk.files.prices.bars import runs_backwards
from streamrisk.model.arrays import IntArray, RecordArray
from streamrisk.model.times import MIN_TIME, MINUTE, NEVER

TICK = np.dtype([("key", np.int64), ("time", np.int64), ("price", np.float64), ("code", np.int32)], align=True)

_LOOKAHEAD = 5
_MERGE_ROWS = 1 << 19  # the rows held in memory at once, over all the runs


def is_interleaved(ticks: RecordArray) -> bool:
    """Whether the symbols alternate, so that the table is not grouped by symbol."""
    codes = ticks["code"]
    return bool(np.count_nonzero(codes[1:] != codes[:-1]) > 2 * np.count_nonzero(np.bincount(codes)))


class Disorder:
    """Collects statistics on a table's order, and is true if the table needs sorting.

    It is false for a table that is in time order apart from some wrong or late ticks.
    """

    def __init__(self) -> None:
        self._last = np.empty(0, TICK)
        self._latest = MIN_TIME
        self._counts = np.zeros(0, np.int64)  # the number of ticks of each symbol
        self._rises = self._falls = self._long_falls = 0  # steps in time from one tick to the next
        self._changes = 0  # changes of symbol from one tick to the next
        self._restarts = 0  # steps back in time at a change of symbol
        self._behind = 0  # ticks that are earlier than the latest good time before them
        self._behind_two_rows = 0  # ticks that are earlier than the tick two rows before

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
            self._behind_two_rows += int(np.count_nonzero(times[2:] < times[:-2]))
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
        more_than_a_stray = self._behind > 0 or self._behind_two_rows > 1
        return bool(one_run_each and more_than_a_stray) or (long_runs and self._behind > max(3, total / 5))


def in_file_order(chunks: Iterable[RecordArray]) -> Iterator[RecordArray]:
    """Yields the ticks in file order, with keys that never decrease."""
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
    """Sorts one chunk of an unordered table. A wrong timestamp is detected from the symbol's ticks on either side."""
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
    """Keeps ticks in a temporary file until they are merged. A stretch of them is addressed by its range of rows."""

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
        """Reads a stretch in chunks that are small enough to merge `runs` runs at once."""
        step = min(1 << 16, max(256, _MERGE_ROWS // runs))
        return (self.get(stretch[first : first + step]) for first in range(0, len(stretch), step))


def merged(runs: list[Iterator[RecordArray]]) -> Iterator[RecordArray]:
    """Merges sorted runs by key. On equal keys, the earlier run comes first. No chunk may be empty."""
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
    """The running maximum of the times, ignoring any time that is later than most of the next few."""
    if (times[1:] >= times[:-1]).all():
        return np.maximum(times, floor)
    # Pad the end with the last time, unless that time is itself the outlier.
    tail = times[-1] if times[-1] >= times[-3:-1].min() else NEVER
    padded = np.concatenate([times, np.full(_LOOKAHEAD, tail)])
    earlier = sum((padded[step : step + len(times)] < times).astype(np.int8) for step in range(1, _LOOKAHEAD + 1))
    return np.maximum.accumulate(np.where(earlier > _LOOKAHEAD // 2, floor, np.maximum(times, floor)))
