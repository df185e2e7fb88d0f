"""The history and the terms that sources have fetched, kept in `data_dir`. Every command reads them with the files."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
from msgspec import Struct, structs

from streamrisk.files.holdings.positions_file import PositionsFile
from streamrisk.model.errors import InputError
from streamrisk.model.file_contents import digest_of
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.model.sources import SourceSettings
from streamrisk.model.times import MIN_TIME, NEVER, iso

_UNDATED = 'positions_as_of is "close", but the history is from a source, and its last close moves on each day.'


class Listing(Struct, frozen=True, kw_only=True):
    """How a vendor quotes one of our symbols."""

    theirs: str  # empty for cash, which has no price
    is_inverted: bool = False  # whether our price is one over theirs
    terms: Instrument | None = None
    currency: str = ""
    objection: str = ""  # why it cannot be valued unless the instruments file has its terms
    timezone: str = ""


class CachedSymbol(Struct, frozen=True, kw_only=True):
    listing: Listing
    listed_at: int
    closes: dict[int, float] = {}  # by the time of the bar's close, oldest first
    since: int = NEVER  # the start of the span that has been asked for
    fetched_at: int = MIN_TIME


class _CacheFile(Struct):
    identity: str
    symbols: dict[str, CachedSymbol]


def cache_folder(settings: Settings) -> Path:
    return Path(settings.data_dir) / "sources"


def _identity(settings: Settings, source: SourceSettings) -> str:
    """What the cache depends on. If any of it changes, all is fetched again."""
    return digest_of([settings.currency, repr(settings.clock), source.type, source.venue, source.aliases])


def read_cache(settings: Settings, source: SourceSettings) -> dict[str, CachedSymbol]:
    """By our symbols. A cache that is missing, damaged or for other settings is empty."""
    with suppress(OSError, msgspec.DecodeError, UnicodeDecodeError):
        found = msgspec.json.decode((cache_folder(settings) / f"{source.name}.json").read_bytes(), type=_CacheFile)
        if found.identity == _identity(settings, source):
            return found.symbols
    return {}


def write_cache(settings: Settings, source: SourceSettings, symbols: Mapping[str, CachedSymbol]) -> None:
    """Replaces the file in one step, so that a reader never sees half of it."""
    path = cache_folder(settings) / f"{source.name}.json"
    partial = path.with_suffix(f".{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(msgspec.json.encode(_CacheFile(_identity(settings, source), dict(symbols))))
        partial.replace(path)
    except OSError as error:
        raise InputError(f"The history cannot be saved ({error.strerror}). Check data_dir.", str(path)) from None


def is_plain(row: Instrument) -> bool:
    """Whether a row that a positions file implies says no more than a currency, and leaves the terms to a source."""
    return (row.type, row.multiplier) == ("share", 1)


class SourceData:
    """Adds to the user's files, which always take precedence."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._sources = [source for source in settings.sources if source.follows_holdings]
        self._caches = [read_cache(settings, source) for source in self._sources]
        self._own_close: int | None = None

    def instruments(self, holdings: PositionsFile | None, listed: tuple[Instrument, ...]) -> tuple[Instrument, ...]:
        wanted = {row.underlying for row in listed} | {row.symbol for row in (holdings.positions if holdings else ())}
        wanted |= {row.underlying for row in (holdings.instruments.values() if holdings else ())}
        wanted -= {row.symbol for row in listed}
        wanted -= {row.symbol for row in (holdings.instruments.values() if holdings else ()) if not is_plain(row)}
        terms = {symbol: each.listing.terms for cache in reversed(self._caches) for symbol, each in cache.items()}
        return (*listed, *(row for symbol in sorted(wanted) if (row := terms.get(symbol))))

    def history(self, own: History) -> History:
        """A symbol that the files have takes only the closes after its last one there."""
        self._own_close = int(own.closes[-1]) if len(own) else None
        if not (series := dict(self._series(own))):
            return own
        closes = np.unique(np.concatenate([own.closes, *(np.array(list(each), np.int64) for each in series.values())]))
        symbols = tuple(dict.fromkeys([*own.symbols, *sorted(series)]))
        prices = np.full((len(closes), len(symbols)), np.nan)
        prices[closes.searchsorted(own.closes), : len(own.symbols)] = own.prices
        for column, symbol in enumerate(symbols):
            if each := series.get(symbol):
                prices[closes.searchsorted(list(each)), column] = list(each.values())
        return own.widened(closes, symbols, prices)

    def _series(self, own: History) -> Iterator[tuple[str, dict[int, float]]]:
        lasts = dict(zip(own.symbols, (own.closes[~np.isnan(each)][-1:] for each in own.prices.T), strict=True))
        for source, cache in reversed(list(zip(self._sources, self._caches, strict=True))):
            for symbol, each in cache.items() if source.history else ():
                last = int(lasts[symbol].max(initial=MIN_TIME)) if symbol in lasts else MIN_TIME
                if later := {close: price for close, price in each.closes.items() if close > last}:
                    yield symbol, later

    def when_priced(self, positions: object, history: History) -> History:
        """The history up to the saving of the positions file. A source's moves on, while the file's prices do not."""
        if not (any(self._caches) and isinstance(positions, str | Path) and Path(positions).is_file()):
            return history
        earlier = history.until(max(Path(positions).stat().st_mtime_ns, self._own_close or MIN_TIME))
        return earlier if len(earlier) else history

    def dated(self, setup: Setup) -> Setup:
        """Ties "close" to the user's own history. Else each start would take the same file for a newer one."""
        if self._settings.positions_as_of != "close" or not any(source.history for source in self._sources):
            return setup
        if not self._own_close and setup.settings.kafka and setup.settings.kafka.trades:
            raise InputError(f"{_UNDATED} Give its date, which [kafka.trades] needs.", key="positions_as_of")
        warning = f"{_UNDATED} The positions file is taken to have no time. Give its date, or remove the key."
        settings = structs.replace(setup.settings, positions_as_of=iso(self._own_close) if self._own_close else "")
        return replace(setup, settings=settings, warnings=(*setup.warnings, *[warning] * (not self._own_close)))
