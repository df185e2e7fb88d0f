"""Works out what a source must price, and keeps its cache of listings and closes up to date."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from streamrisk.files.source_cache import CachedSymbol, Listing, read_cache, write_cache
from streamrisk.model.books import matches
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Instrument, major_unit
from streamrisk.model.settings import Settings
from streamrisk.model.sources import SourceSettings
from streamrisk.model.times import DAY, HOUR
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.service.sources.holdings import HeldSymbols
from streamrisk.service.sources.vendors.vendor import UnservedError, Vendor

# How soon a symbol that lacks the last close is asked for again.
RECHECK_AFTER = HOUR

_LIST_AGAIN_AFTER = 7 * DAY
_OVERLAP = 3  # closes
_SAME_CLOSE = 1e-5
_MOST_FAILURES = 3
_DOLLARS = ("USD", "USDT", "USDC")


@dataclass
class CatalogueUpdate:
    """`problems` says why a symbol is not served, or not up to date."""

    served: dict[str, CachedSymbol] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    failures: int = 0  # requests in a row that had no usable answer
    is_unreachable: bool = False

    def summary(self, source: str) -> str:
        """It is empty if all is well."""
        symbols: dict[str, list[str]] = {}
        for symbol, why in sorted(self.problems.items()):
            symbols.setdefault(why, []).append(symbol)
        parts = [
            f"{', '.join(names[:5])}{f' and {len(names) - 5:,} more' * (len(names) > 5)}: {why.rstrip('.')}."
            for why, names in symbols.items()
        ]
        return f'The source "{source}" lacks data. {" ".join(parts)}' if parts else ""


class Catalogue:
    def __init__(self, settings: Settings, source: SourceSettings, vendor: Vendor) -> None:
        self._settings, self._source, self._vendor = settings, source, vendor
        self._calendar = Calendar(settings.clock)
        self._theirs = {ours: theirs for theirs, ours in source.aliases.items()}
        self.entries = read_cache(settings, source)
        self._saved = dict(self.entries)

    async def find(self, holdings: HeldSymbols, now: int) -> CatalogueUpdate:
        """Lists each symbol that the holdings need. Its terms may name a currency, and so another symbol."""
        update, listed = CatalogueUpdate(), {row.symbol: row for row in holdings.listed}
        asked: set[str] = set()
        others = [each for each in self._settings.sources if each.follows_holdings and each.name != self._source.name]
        elsewhere = {symbol: entry for each in others for symbol, entry in read_cache(self._settings, each).items()}
        while True:
            supplied = {s: each.listing.terms for s, each in (elsewhere | self.entries).items() if each.listing.terms}
            # The symbols that have a history decide which rates the engine converts with.
            quoted = holdings.quoted | {symbol for symbol, each in elsewhere.items() if each.closes}
            quoted |= {symbol for symbol, each in self.entries.items() if each.listing.theirs and self._source.history}
            reference = ReferenceData((supplied | listed).values(), self._settings.currency, quoted)
            needs = self._needs(holdings.held, reference)
            if not (new := [symbol for symbol in needs if symbol not in asked]):
                break
            # A rate may turn out to be a holding's own symbol, so those are listed first.
            for symbol in [each for each in new if not needs[each]] or new:
                asked.add(symbol)
                if symbol not in self.entries or now - self.entries[symbol].listed_at > _LIST_AGAIN_AFTER:
                    await self._try(update, symbol, partial(self._list, symbol, needs[symbol], now))
        update.problems = {s: why for s, why in update.problems.items() if s in needs and s not in self.entries}
        for symbol in needs.keys() & self.entries.keys():
            if why := self._objection(self.entries[symbol].listing, listed.get(symbol)):
                update.problems[symbol] = why
            else:
                update.served[symbol] = self.entries[symbol]
        return update

    async def update(self, holdings: HeldSymbols, now: int, *, also: frozenset[str] = frozenset()) -> CatalogueUpdate:
        """Also fetches the closes. The cache keeps only what is served, and the symbols in `also`."""
        update = await self.find(holdings, now)
        kept = (update.served.keys() | (also - update.problems.keys())) & self.entries.keys()
        self.entries = {symbol: self.entries[symbol] for symbol in sorted(kept)}
        since, last = self._first_close(now), self.last_close(now)
        for symbol, entry in list(self.entries.items()) if self._source.history else ():
            is_asked = entry.fetched_at >= max(last + self._vendor.settle, now - RECHECK_AFTER)
            if entry.listing.theirs and not (entry.since <= since and (last in entry.closes or is_asked)):
                await self._try(update, symbol, partial(self._fetch, symbol, since, now))
        update.served = {symbol: self.entries[symbol] for symbol in update.served}
        update.problems = {s: why for s, why in update.problems.items() if s in update.served or s not in kept}
        if self.entries != self._saved:
            await asyncio.to_thread(write_cache, self._settings, self._source, self.entries)
            self._saved = dict(self.entries)
        return update

    async def _try(self, update: CatalogueUpdate, symbol: str, request: Callable[[], Awaitable[None]]) -> None:
        if update.failures >= _MOST_FAILURES:
            update.problems[symbol] = "It was not asked for, since the vendor keeps failing."
            return
        try:
            await request()
            update.failures = 0
        except (UnservedError, InputError) as error:
            update.problems[symbol] = str(error)
        except ConnectionError as error:
            update.problems[symbol] = f"The request failed ({error})."
            update.failures, update.is_unreachable = update.failures + 1, True

    def _needs(self, held: frozenset[str], reference: ReferenceData) -> dict[str, bool]:
        """This source's symbols, each with whether it is only an exchange rate."""
        sources = [source for source in self._settings.sources if source.follows_holdings]

        def claimant(symbol: str) -> SourceSettings | None:
            return next((s for s in sources if any(matches(symbol, each) for each in s.symbols or "*")), None)

        owners: dict[str, SourceSettings | None] = {}
        rates: set[str] = set()
        for symbol in sorted(held | ({self._settings.risk.benchmark} - {""})):
            factors, route = reference.factors(symbol), [rate for rate, _ in reference.route(symbol)]
            for factor in (*factors, *filter(None, (reference[each].proxy for each in factors))):
                owners[factor] = claimant(factor)
            for rate in route:
                # A rate that no source claims comes from where the price does.
                owners[rate] = owners.get(rate) or claimant(rate) or claimant(factors[0] if factors else symbol)
            rates.update(rate for rate in route if rate not in held)
            rates.update(s for s in factors if reference[s].type == "fx" and s not in self.entries)
        return {
            symbol: symbol in rates for symbol, owner in owners.items() if owner and owner.name == self._source.name
        }

    async def _list(self, symbol: str, is_rate: bool, now: int) -> None:
        listing = await self._vendor.listing(symbol, self._theirs.get(symbol, symbol), is_rate=is_rate)
        old = self.entries.get(symbol)
        is_same = old and (old.listing.theirs, old.listing.is_inverted) == (listing.theirs, listing.is_inverted)
        base = old if old and is_same else CachedSymbol(listing=listing, listed_at=now)
        self.entries[symbol] = replace(base, listing=listing, listed_at=now)

    def _objection(self, listing: Listing, row: Instrument | None) -> str:
        """The user's terms stand, but not if they would read the vendor's prices in another currency."""
        if row is None:
            return listing.objection and f"{listing.objection} Give it a row in the instruments file."
        ours, theirs = row.currency or self._settings.currency, listing.currency
        if not theirs or row.type not in ("share", "future") or {ours, theirs} <= set(_DOLLARS):
            return ""
        is_same = major_unit(ours) == major_unit(theirs)
        return "" if is_same else f"Its prices are in {theirs}, but its terms say {ours}. Correct its currency."

    async def _fetch(self, symbol: str, since: int, now: int) -> None:
        """Fetches only the new closes, unless the last old ones have changed, as they do after a split."""
        entry = self.entries[symbol]

        async def closes_from(start: int) -> dict[int, float]:
            found = await self._vendor.closes(entry.listing.theirs, start, now - self._vendor.settle)
            return {close: 1 / price if entry.listing.is_inverted else price for close, price in found.items()}

        old = entry.closes if entry.since <= since else {}
        new = await closes_from(max(since, min(list(old)[-_OVERLAP:], default=since)))
        shared = old.keys() & new.keys()
        if old and new and not (shared and all(is_same_close(old[close], new[close]) for close in shared)):
            old, new = {}, await closes_from(since)
        closes = {close: price for close, price in sorted((new | old).items()) if close >= since}
        if not closes:
            raise UnservedError("The vendor has no history of it.")
        self.entries[symbol] = replace(entry, closes=closes, since=since, fetched_at=now)

    def last_close(self, now: int) -> int:
        """The last close whose official prices should be there."""
        until, reach = now - self._vendor.settle, self._calendar.length
        while (close := self._calendar.close_of(until - reach)) > until:
            reach *= 2
        while (following := self._calendar.close_of(close + 1)) <= until:
            close = following
        return close

    def _first_close(self, now: int) -> int:
        """Early enough for the window, for a backtest's first outcomes, and for the dates that the settings name."""
        settings, last = self._settings, self.last_close(now)
        bars = settings.risk.window + settings.risk.horizon + settings.backtest.window + 1
        first = last
        while first > 0 and (missing := bars - self._calendar.bars_between(first, last)) > 0:
            first -= max(missing * self._calendar.length, (last - first) // 50)
        dates = [*(settings.risk.stress_window or ()), *(each.start for each in settings.stress if each.start)]
        return max(min([first, *(self._calendar.close_on(day) - 7 * DAY for day in dates)]), 0)


def is_same_close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME_CLOSE)
