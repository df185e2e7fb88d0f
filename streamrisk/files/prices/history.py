"""Reads price files and merges them into one history of bars."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamrisk.files.formats.detect import Tabular, open_grids
from streamrisk.files.grids.grid import Grid
from streamrisk.files.notes import Note
from streamrisk.files.prices.bars import Bars, closes_of, read_bars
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
from streamrisk.model.sub_bars import sub_bar_grid
from streamrisk.model.times import MIN_TIME

_GUESSES_SHOWN = 10
_CONFLICTS_SHOWN = 3  # per symbol
# A close that is further than this from the last intraday price, by the same factor in two bars, is in other terms.
_SAME_TERMS = 0.005


@dataclass(frozen=True)
class LoadedPrices:
    """`adjusted` are the symbols whose prices are adjusted closes, taken in preference to plain ones."""

    history: History = field(default_factory=History)
    notes: list[Note] = field(default_factory=list)
    adjusted: frozenset[str] = frozenset()
    last_time: int = MIN_TIME  # of the latest price. A daily row counts at its close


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
    last_time = max(
        (int((each.quotes.instants if each.resampled else each.closes).max()) for each in bars), default=MIN_TIME
    )
    return LoadedPrices(merged.history, notes + merged.notes, merged.adjusted, last_time)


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
    if any(len(table.within) for table in tables):
        history = replace(history, fixings=_prices_at_fixings(history, tables, names, calendar, notes))
    return LoadedPrices(history, notes + left_out, frozenset(adjusted))


def _prices_at_fixings(
    history: History, tables: list[Bars], names: list[list[str]], calendar: Calendar, notes: list[Note]
) -> FloatArray | None:
    """None if every price is in the last sub-bar of its bar."""
    grid, columns = sub_bar_grid(calendar), {symbol: index for index, symbol in enumerate(history.symbols)}
    if history.prices.size * grid.fixings > MAX_CELLS:
        notes.append(Note("The history is too large to keep its sub-bars, so only its closes are used. Give less."))
        return None
    fixings = np.full((len(history), grid.fixings + 1, len(columns)), np.nan)
    instants = np.full(fixings.shape, MIN_TIME)
    for table, each in zip(tables, names, strict=True):
        quotes = table.within[~table.within.dated]
        closes = closes_of(quotes, calendar)
        is_bar = np.isin(closes, history.closes)
        quotes, closes = quotes[is_bar], closes[is_bar]
        column = np.array([columns.get(name, -1) for name in each], np.int64)[quotes.codes]
        cells = np.array([np.searchsorted(history.closes, closes), grid.places(quotes.instants, closes), column])
        is_later = quotes.instants >= instants[tuple(cells)]
        later = tuple(cells[:, is_later])
        fixings[later], instants[later] = quotes.prices[is_later], quotes.instants[is_later]
    # Another file may have given the close in other terms, such as adjusted ones. The sub-bars then follow it.
    last = np.take_along_axis(fixings, instants.argmax(axis=1)[:, None], axis=1)[:, 0]
    with np.errstate(all="ignore"):
        ratios = history.prices / last
        is_alike = np.abs(np.diff(ratios, axis=0)) < np.abs(ratios[1:] - 1) / 4
    is_alike = np.pad(is_alike, ((1, 0), (0, 0))) | np.pad(is_alike, ((0, 1), (0, 0)))
    is_rescaled = is_alike & (np.abs(ratios - 1) > _SAME_TERMS)
    fixings = fixings[:, :-1] * np.where(is_rescaled, ratios, 1.0)[:, None]
    return None if np.isnan(fixings).all() else fixings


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
            "--symbol-column; if it holds times of day, name theirs with --time-column. If it has no such column, its "
            "layout is not supported."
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
