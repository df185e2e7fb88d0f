"""Reads a user's files into the `Setup` that every calculation starts from."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from streamrisk.files.cells.conventions import date_style
from streamrisk.files.cells.dates import read_times, to_date
from streamrisk.files.config.settings import load_settings
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.grids.arrow import from_texts
from streamrisk.files.grids.sources import find_files
from streamrisk.files.holdings.instruments import read_instruments
from streamrisk.files.holdings.positions import read_positions
from streamrisk.files.holdings.reconcile import Reconciler
from streamrisk.files.notes import folded
from streamrisk.files.prices.checks import check_history
from streamrisk.files.prices.history import LoadedPrices, read_prices
from streamrisk.files.source_cache import SourceData
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.history import History
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.model.times import DAY, MIN_TIME, MINUTE, iso, to_nanos

_MOST_WARNINGS = 40
_LONGEST_HOLIDAY = 5 * DAY


def load_setup(
    config: Path | None,
    *,
    prices: Sequence[str | Path] = (),
    positions: str | Path | None = None,
    instruments: str | Path | None = None,
    risk: Mapping[str, Any] | None = None,
    files: Mapping[str, Any] | None = None,
    currency: str | None = None,
) -> Setup:
    """The arguments override the settings file."""
    given = {"history": list(prices), "positions": positions, "instruments": instruments, "currency": currency}
    overrides = {key: value for key, value in {**given, "risk": risk, "files": files}.items() if value}
    return read_setup(*load_settings(config, overrides))


def read_setup(
    settings: Settings,
    places: Mapping[str, str],
    *,
    prices: "Tabular | Sequence[Tabular] | None" = None,
    positions: "Tabular | Mapping[str, float] | None" = None,
    instruments: "Tabular | None" = None,
    as_of: str | date | None = None,
    need_positions: bool = True,
) -> Setup:
    """Reads the files that the settings name, or in their place the paths or frames that are given here."""
    options, calendar = settings.files, Calendar(settings.clock)
    _check_paths(settings, places)
    positions = settings.positions or None if positions is None else positions
    instruments = settings.instruments or None if instruments is None else instruments
    if positions is None and need_positions:
        raise InputError('There are no positions. Give --positions FILE, or positions = "FILE" in the settings.')
    holdings = None if positions is None else read_positions(positions, options, settings.currency)
    listed = (
        () if instruments is None else read_instruments(instruments, options, holdings.instruments if holdings else {})
    )
    fetched = SourceData(settings)
    reconciler = Reconciler(holdings, fetched.instruments(holdings, listed), settings.currency)
    tables: Any = settings.history if prices is None else prices
    tables = tables if isinstance(tables, list | tuple) else [tables]
    besides = [str(path) for path in (positions, instruments) if isinstance(path, str | Path)]
    found = read_prices(tables, calendar, options, reconciler.wanted(), besides)
    rates = reconciler.rate_spellings(found.history.symbols)
    history = replace(found.history, symbols=tuple(rates.get(symbol, symbol) for symbol in found.history.symbols))
    history = fetched.history(history) if prices is None else history
    late = [] if as_of is None else _ends_early(history, as_of, options, calendar)
    bars, history = len(history), history if as_of is None else _cut(history, as_of, options, calendar)
    then = fetched.when_priced(positions, history) if prices is None else None
    marked = reconciler.reconcile(
        history, calendar, is_cut=len(history) < bars, has_cash_ledger=settings.cash_ledger, then=then
    )
    if "adaptive" in settings.reported().methods:
        late += _ends_within_a_bar(history, found.last_time, calendar)
    warnings = [
        *folded(reconciler.notes),
        *_data_warnings(LoadedPrices(history, found.notes, found.adjusted), reconciler, calendar),
    ]
    setup = Setup(settings, reconciler.positions, reconciler.instruments, marked, places, (*late, *warnings))
    return fetched.dated(setup) if prices is None else setup


def _check_paths(settings: Settings, places: Mapping[str, str]) -> None:
    """Checks that the files named in the settings exist, so that an error can point at the line that names one."""
    paths = {"positions": settings.positions, "instruments": settings.instruments}
    for key, path in (paths | {f"history.{index}": path for index, path in enumerate(settings.history)}).items():
        if path and path != "-" and (place := places.get(key) or places.get(key.partition(".")[0])):
            try:
                find_files(path)
            except InputError as error:
                raise InputError(str(error), place, key=key) from None


def as_of_instant(as_of: str | date, calendar: Calendar, options: FileOptions) -> int:
    """The last instant that `as_of` includes. For a date, that is its daily close or, with intraday bars, its end."""
    column, latest = from_texts([str(as_of)]), date.today().year + 1
    times = read_times(
        column, date_style([(column, np.zeros(1, np.int64))], options, lambda _: "--as-of", latest), latest
    )
    if not times.readable[0]:
        raise InputError(f'--as-of "{as_of}" is not a date. Write it like 2020-03-16.', key="as_of")
    if times.timed[0] and (times.wall[0] % DAY or not calendar.daily):
        return int(times.instants(calendar.zone)[0])
    day = to_date(times.wall[0])
    end = to_nanos(datetime.combine(day + timedelta(days=1), time(), calendar.zone))
    return calendar.close_on(day) if calendar.daily else max(end, calendar.close_on(day))


def _cut(history: History, as_of: str | date, options: FileOptions, calendar: Calendar) -> History:
    cut = history.until(as_of_instant(as_of, calendar, options))
    if len(history) and not len(cut):
        first = calendar.label(int(history.closes[0]))
        raise InputError(f"--as-of {as_of} is before the history, which starts on {first}. Give a later date.")
    return cut


def _ends_early(history: History, as_of: str | date, options: FileOptions, calendar: Calendar) -> list[str]:
    if not len(history) or as_of_instant(as_of, calendar, options) - history.closes[-1] <= _LONGEST_HOLIDAY:
        return []
    return [f"--as-of is {as_of}, but the history ends on {calendar.label(int(history.closes[-1]))}."]


def _ends_within_a_bar(history: History, last_time: int, calendar: Calendar) -> list[str]:
    """The adaptive method counts the whole move of an open bar, but only the sub-bars of a closed one."""
    if not len(history) or last_time == MIN_TIME or calendar.close_of(last_time) != history.closes[-1]:
        return []
    if history.closes[-1] - last_time < min(30 * MINUTE, calendar.length / 4):
        return []
    return [
        f"The history ends at {iso(last_time)}, within its last bar. That bar is taken as closed, which can understate "
        "the adaptive figures, and later ticks of it are not used. End the history at the close before, and give the "
        "rest to `replay` or to a monitor as ticks."
    ]


def _data_warnings(prices: LoadedPrices, reconciler: Reconciler, calendar: Calendar) -> list[str]:
    """Warnings about the price data. If there are positions, only the symbols that they depend on are covered."""
    history = prices.history
    used = reconciler.used(history.symbols) if reconciler.positions else set(history.symbols)
    notes = [note for note in prices.notes if not note.symbol or note.symbol in used]
    notes += check_history(history, calendar, used - reconciler.of_type("cash"), reconciler.levels())
    warnings = folded(notes)
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"There are {more:,} more warnings. `streamrisk inspect` lists them."]
    if reconciler.positions and len(history):
        warnings += _adjusted_close_warnings(history, sorted(used & prices.adjusted))
    return warnings


def _adjusted_close_warnings(history: History, adjusted: Collection[str]) -> list[str]:
    columns = ((symbol, history.prices[:, history.symbols.index(symbol)]) for symbol in adjusted)
    last = [
        f"{symbol} at {column[~np.isnan(column)][-1]:.10g}" for symbol, column in columns if np.isfinite(column).any()
    ]
    if not last:
        return []
    shown = ", ".join(last[:5]) + (f" and {len(last) - 5:,} more" if len(last) > 5 else "")
    return [
        f"Adjusted closes give the returns, and the last of them values the position: {shown}. "
        "Before a later dividend or split, that is not the traded price; --price-column Close takes the plain close."
    ]
