"""Reads tick files as one stream in time order."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from itertools import chain
from queue import SimpleQueue
from tempfile import SpooledTemporaryFile

import numpy as np

from streamrisk.files.formats.detect import Tabular, open_grids
from streamrisk.files.grids.grid import Grid
from streamrisk.files.grids.skips import FAULTS, Skip
from streamrisk.files.grids.sources import prefetched
from streamrisk.files.prices.bars import closes_on
from streamrisk.files.prices.batch import Quotes
from streamrisk.files.prices.history import readers_of
from streamrisk.files.prices.ordering import TICK, Disorder, Spool, in_file_order, is_interleaved, merged, sorted_run
from streamrisk.files.prices.reader import QuoteReader
from streamrisk.files.symbols import match_symbols
from streamrisk.model.arrays import RecordArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.events import Ticks
from streamrisk.model.file_options import FileOptions
from streamrisk.model.records import DeadLetter, Rejection

_REJECTIONS: dict[str, Rejection] = {
    **dict.fromkeys([*FAULTS, "not a row of prices"], "malformed"),
    "infinite price": "non-finite",
    "no price": "non-finite",
}
_OPEN_AT_ONCE = 8  # how many tables are streamed directly; the others are written to the spool
_SPOOL_IN_MEMORY = 1 << 23
_FEW = 1000  # a chunk with no more ticks than this is too small to show how a table is ordered


def stream_ticks(
    paths: "Sequence[Tabular]",
    options: FileOptions,
    calendar: Calendar,
    on_bad: Callable[[DeadLetter], None],
    on_progress: Callable[[float], None] | None = None,
    *,
    symbols: Collection[str] = (),
) -> Iterator[Ticks]:
    """Yields the ticks of all the files in time order, in bounded memory. A date with no time means that day's close.

    A file that is newest first, grouped by symbol or shuffled is sorted; in any other, rows keep their order. Symbols
    are renamed to their spelling in `symbols`. `on_progress` receives the fraction done. The next batch is read in
    another thread, but both callbacks run in the caller's thread.
    """
    stream = _Stream(options, calendar, symbols)
    files = open_grids(paths, options, "ticks")
    with (
        SpooledTemporaryFile(_SPOOL_IN_MEMORY) as file,
        closing(prefetched(stream.batches(files, Spool(file)))) as batches,
    ):
        for ticks in chain(batches, [None]):
            while not stream.dead_letters.empty():
                on_bad(stream.dead_letters.get())
            if on_progress:
                on_progress(1.0 if ticks is None else stream.share_done)
            if ticks is not None:
                yield ticks


class _Stream:
    def __init__(self, options: FileOptions, calendar: Calendar, wanted: Collection[str]) -> None:
        self.dead_letters: SimpleQueue[DeadLetter] = SimpleQueue()
        self.share_done = 0.0
        self._options = options
        self._calendar = calendar
        self._wanted = set(wanted)
        self._codes: dict[str, int] = {}
        self._counts: dict[QuoteReader, int] = {}

    def batches(self, files: Iterator[list[Grid]], spool: Spool) -> Iterator[Ticks]:
        plans: list[Iterator[RecordArray] | range] = []
        for grids in files:
            for reader in readers_of(grids, self._options, self._calendar, []):
                plans += self._runs(reader, spool, may_stream=len(self._counts) < _OPEN_AT_ONCE)
        done = 0
        for ticks in merged([spool.chunks(run, len(plans)) if isinstance(run, range) else run for run in plans]):
            done += len(ticks)
            expected = sum(count / (reader.grid.share_read() or 1) for reader, count in self._counts.items())
            self.share_done = max(self.share_done, min(1.0, done / expected))
            yield Ticks(tuple(self._codes), *(np.ascontiguousarray(ticks[name]) for name in ("code", "time", "price")))

    def _runs(self, reader: QuoteReader, spool: Spool, *, may_stream: bool) -> list[Iterator[RecordArray] | range]:
        """Splits a table into runs sorted by key. Each is either a lazy iterator or a range of the spool."""
        chunks = self._chunks(reader)
        first = next(chunks, None)
        if first is None:
            return []
        # A long run of one symbol may be a single-symbol file, or only the first group of a file grouped by symbol.
        plain = reader.plan.symbol is None or is_interleaved(first)
        if may_stream and plain and not Disorder().add(first):
            return [in_file_order(chain([first], _still_ordered(chunks, reader.grid.name)))]
        disorder, stretches = Disorder(), []
        for chunk in chain([first], chunks):
            disorder.add(chunk)
            stretches.append(spool.put(chunk))
        if not disorder:
            whole = range(stretches[0].start, stretches[-1].stop)
            done = whole.start
            for chunk in in_file_order(spool.chunks(whole, 1)):
                spool.replace(range(done, done := done + len(chunk)), chunk)
            return [whole]
        step = -1 if disorder.backwards else 1
        for stretch in stretches:
            spool.replace(stretch, sorted_run(spool.get(stretch)[::step]))
        return [*stretches[::step]]

    def _chunks(self, reader: QuoteReader) -> Iterator[RecordArray]:
        self._counts[reader] = 0
        codes: list[int] = []
        first_fault = None
        for quotes, skipped in reader.read():
            bad = sorted(skip for batch in skipped if batch.reason in _REJECTIONS for skip in batch.skips())
            first_fault = first_fault or next((skip for skip in bad if skip.reason in FAULTS), None)
            for skip in bad:
                self._reject(reader, skip, _REJECTIONS[skip.reason])
            if quotes.crossed.any():
                self._reject_crossed(reader, quotes[quotes.crossed])
                quotes = quotes[~quotes.crossed]
            if len(codes) < len(reader.symbols):
                codes += self._new_codes(reader, len(codes))
            if len(quotes):
                self._counts[reader] += len(quotes)
                yield self._records(quotes, codes)
        if first_fault and not self._counts[reader]:
            message = f"{first_fault.describe()}, and no row can be read. {FAULTS[first_fault.reason]}"
            raise InputError(message, reader.grid.place(first_fault.line))

    def _new_codes(self, reader: QuoteReader, known: int) -> list[int]:
        names = list(reader.symbols)
        matches = match_symbols(names, self._wanted)
        if reader.is_unnamed and not reader.own_name and self._wanted and not {*matches, *self._wanted} & {*names}:
            if len(self._wanted) > 1:
                message = "Nothing says whose ticks these are. Name the file for its symbol, or give --symbol."
                raise InputError(message, reader.grid.name)
            matches = dict.fromkeys(names, *self._wanted)
        return [self._codes.setdefault(matches.get(name, name), len(self._codes)) for name in names[known:]]

    def _records(self, quotes: Quotes, codes: list[int]) -> RecordArray:
        ticks = np.empty(len(quotes), TICK)
        ticks["time"], ticks["price"] = quotes.instants, quotes.prices
        ticks["code"] = np.array(codes, np.int32)[quotes.codes]
        if quotes.dated.any():
            ticks["time"][quotes.dated] = closes_on(quotes.walls[quotes.dated], self._calendar)
        return ticks

    def _reject(self, reader: QuoteReader, skip: Skip, reason: Rejection) -> None:
        detail = f"{reader.grid.place(skip.line)}: {skip.describe()}"
        self.dead_letters.put(DeadLetter(reason=reason, detail=detail, payload=skip.row))

    def _reject_crossed(self, reader: QuoteReader, quotes: Quotes) -> None:
        names = list(reader.symbols)
        for line, code, mid in zip(quotes.lines.tolist(), quotes.codes.tolist(), quotes.prices.tolist(), strict=True):
            skip = Skip(line, "the bid is above the ask", "", f"{names[code]}, mid {mid:.10g}")
            self._reject(reader, skip, "crossed-quote")


def _still_ordered(chunks: Iterator[RecordArray], name: str) -> Iterator[RecordArray]:
    for chunk in chunks:
        if len(chunk) > _FEW and Disorder().add(chunk):
            raise InputError("This file starts in time order, and goes on in another. Sort it by time.", name)
        yield chunk
