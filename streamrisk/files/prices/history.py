"""Reads price files and merges them into one history of bars."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamrisk.files.formats.detect import Tabular, open_grids
from streamrisk.files.grids.grid import Grid
from streamrisk.files.notes import Note
from streamrisk.files.prices.bars import Bars, read_bars
from streamrisk.files.prices.detect.header import NO_ROWS
from streamrisk.files.prices.reader import QuoteReader
from streamrisk.files.prices.trading_days import on_trading_days
from streamrisk.files.symbols import match_symbols, same_but_for_case
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.history import History
from streamrisk.model.size_limits import MAX_CELLS
from streamrisk.model.times import MIN_TIME

_GUESSES_SHOWN = 10
_CONFLICTS_SHOWN = 3  # per symbol


@dataclass(frozen=True)
class LoadedPrices:
    """`adjusted` are the symbols whose prices are adjusted closes, taken in preference to plain ones."""

    history: History = field(default_factory=History)
    notes: list[Note] = field(default_factory=list)
    adjusted: frozenset[str] = frozenset()


def read_prices(
    tables: "Sequence[Tabular]",
    calendar: Calendar,
    options: FileOptions,
    wanted: Collection[str] = (),
    besides: Collection[str] = (),
) -> LoadedPrices:
    """Symbols are renamed to their spelling in `wanted`. The files in `besides` are left out of folders and globs."""
    bars: list[Bars] = []
    notes: list[Note] = []
    for grids in open_grids(tables, options, "prices", besides):
        bars += [read_bars(reader, calendar) for reader in readers_of(grids, options, calendar, notes)]
    if notes and not bars:
        raise InputError(notes[0].message)
    merged = merge_bars(bars, calendar, wanted)
    return LoadedPrices(merged.history, notes + merged.notes, merged.adjusted)


def readers_of(grids: list[Grid], options: FileOptions, calendar: Calendar, notes: list[Note]) -> list[QuoteReader]:
    """Makes a reader for each grid.

    A table with no rows, or a workbook's sheet with no prices, is skipped with a note.
    """
    readers, errors = [], []
    for grid in grids:
        try:
            readers.append(QuoteReader(grid, options, calendar))
        except InputError as error:
            if error.key in ("date_order", "decimal"):
                raise
            if error.key != NO_ROWS:
                errors.append(error)
            notes.append(Note(str(error) if len(grids) == 1 else f"{grid.name} holds no price table, and is left out."))
    if errors and not readers:
        raise errors[0]
    return readers


def merge_bars(tables: list[Bars], calendar: Calendar, wanted: Collection[str] = ()) -> LoadedPrices:
    """Merges tables on the union of their dates, or on those that are trading days if the user has set a calendar.

    If a symbol has two prices for one bar, the later in the files is used.
    """
    if not tables:
        return LoadedPrices()
    notes: list[Note] = []
    names = _names(tables, wanted, notes)
    used = [np.flatnonzero(np.bincount(table.quotes.codes)).tolist() for table in tables]
    symbols = list(dict.fromkeys(each[code] for each, codes in zip(names, used, strict=True) for code in codes))
    columns = {symbol: index for index, symbol in enumerate(symbols)}
    closes = np.unique(np.concatenate([_without_repeats(table.closes) for table in tables]))
    if len(closes) * len(symbols) > MAX_CELLS:
        message = f"{len(closes):,} bars of {len(symbols):,} symbols are too many. Give fewer, or a longer bar."
        raise InputError(message, tables[0].reader.grid.name)
    matrix = np.full((len(closes), len(symbols)), np.nan)
    instants = np.full(matrix.size, MIN_TIME)
    adjusted: set[str] = set()
    for table, each in zip(tables, names, strict=True):
        renamed = dict(zip(table.reader.symbols, each, strict=True))
        notes += [Note(note.message, renamed.get(note.symbol, note.symbol)) for note in table.notes]
        column = np.array([columns.get(name, -1) for name in each], np.int64)[table.quotes.codes]
        cells = np.searchsorted(closes, table.closes) * len(symbols) + column
        notes += _write_prices(matrix.reshape(-1), instants, cells, table, each, calendar)
        for series in (series for series in table.reader.plan.series if series.unadjusted is not None):
            adjusted |= {renamed[series.symbol]} if series.symbol in renamed else set(each)
    history, left_out = on_trading_days(History(closes, tuple(symbols), matrix), calendar)
    return LoadedPrices(history, notes + left_out, frozenset(adjusted))


def _without_repeats(closes: IntArray) -> IntArray:
    return np.compress(np.append(True, closes[1:] != closes[:-1]), closes)


def _names(tables: list[Bars], wanted: Collection[str], notes: list[Note]) -> list[list[str]]:
    """Each table's symbols, spelt as in `wanted`. A table with one unmatched symbol is matched by its file's name."""
    found = {symbol for table in tables for symbol in table.reader.symbols}
    matches = match_symbols(found, wanted)
    missing = set(wanted) - found - set(matches.values())
    # The feed most likely uses upper case, so an upper-case symbol is kept and the position is renamed instead.
    matches = {name: match for name, match in matches.items() if name != match.upper()}
    names = []
    guesses: dict[str, None] = {}
    for table in tables:
        reader = table.reader
        each = [matches.get(symbol, symbol) for symbol in reader.symbols]
        if len(each) == 1 and not any(same_but_for_case(each[0], name) for name in wanted):
            by_name = match_symbols([reader.own_name], missing).get(reader.own_name, reader.own_name)
            by_name = next((name for name in missing if same_but_for_case(name, reader.grid.stem)), by_name)
            if len(tables) == len(wanted) == 1 and reader.is_unnamed and not reader.own_name:
                (by_name,) = wanted
            each = [by_name] if by_name in missing else each
        pairs = zip(reader.symbols, each, strict=True)
        guesses |= {f'"{before}" for {after}': None for before, after in pairs if not same_but_for_case(before, after)}
        names.append(each)
    if guesses:
        more = f" and {len(guesses) - _GUESSES_SHOWN:,} more" if len(guesses) > _GUESSES_SHOWN else ""
        notes.append(Note(f"Prices are taken from other spellings: {', '.join(list(guesses)[:_GUESSES_SHOWN])}{more}."))
    return names


def _write_prices(
    matrix: FloatArray, instants: IntArray, cells: IntArray, table: Bars, names: list[str], calendar: Calendar
) -> Iterator[Note]:
    """Writes a table's prices and their times into flat matrices, and reports the prices that conflict."""
    prices, earlier = table.quotes.prices, matrix[cells]
    if table.resampled:
        # Two tick files may share a bar. That is not a conflict, and the later tick is used.
        later = table.quotes.instants >= instants[cells]
        matrix[cells[later]], instants[cells[later]] = prices[later], table.quotes.instants[later]
        return
    # Where an index repeats, numpy keeps the last value.
    matrix[cells], instants[cells] = prices, table.closes
    final = matrix[cells]
    within = np.flatnonzero(_differ(prices, final))
    if len(within) > max(10, len(prices) / 4):
        row = int(within[0])
        message = (
            f"{names[table.quotes.codes[row]]} has several prices on {calendar.label(int(table.closes[row]))}, as on "
            "most dates. If the table holds several series, name the column that tells them apart with "
            "--symbol-column; if it holds times of day, name theirs with --time-column."
        )
        raise InputError(message, table.reader.grid.place(int(table.quotes.lines[row])))
    across = np.flatnonzero(_differ(earlier, final) & (prices == final))
    for rows, lost, where in ((within, prices, "further down"), (across, earlier, "than an earlier file")):
        for code in np.unique(table.quotes.codes[rows]).tolist():
            own = rows[table.quotes.codes[rows] == code]
            more = f" It has {len(own):,} such conflicts." if len(own) > _CONFLICTS_SHOWN else ""
            for row in own[:_CONFLICTS_SHOWN].tolist():
                yield Note(
                    f"{table.reader.grid.place(int(table.quotes.lines[row]))}: conflicting duplicates: {names[code]} "
                    f"on {calendar.label(int(table.closes[row]))} has another price {where}. "
                    f"{final[row]:.10g} is used, and not {lost[row]:.10g}.{more}",
                    names[code],
                )


def _differ(one: FloatArray, other: FloatArray) -> BoolArray:
    return np.abs(one - other) > 1e-9 * np.abs(other)
