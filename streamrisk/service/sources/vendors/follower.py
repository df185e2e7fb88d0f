"""Keeps a vendor's subscription, and the monitor's history and terms, in step with the holdings and the closes."""

import asyncio
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress

from streamrisk.files.source_cache import CachedSymbol
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.events import DefineInstrument, Instruction, OfficialCloses
from streamrisk.model.setup import Setup
from streamrisk.model.sources import SourceSettings
from streamrisk.model.times import MIN_TIME, MINUTE, SECOND
from streamrisk.service.sources.connection import Link
from streamrisk.service.sources.holdings import HeldSymbols
from streamrisk.service.sources.source import TickSink
from streamrisk.service.sources.vendors.catalogue import RECHECK_AFTER, Catalogue, CatalogueUpdate, is_same_close
from streamrisk.service.sources.vendors.vendor import Subscription, Vendor

_POLL_EVERY = 1.0
_FIRST_RETRY, _LAST_RETRY = 5 * SECOND, 15 * MINUTE
# An instruction must fit in a Kafka message.
_CLOSES_A_MESSAGE = 10_000


class HoldingsFollower:
    def __init__(self, setup: Setup, source: SourceSettings, vendor: Vendor) -> None:
        self._source, self._vendor, self._calendar = source, vendor, Calendar(setup.settings.clock)
        self._catalogue = Catalogue(setup.settings, source, vendor)
        self.subscription = Subscription()
        # By symbol, the last close that the monitor has had from this source, and its price.
        self._sent = {
            symbol: max(entry.closes.items())
            for symbol, entry in self._catalogue.entries.items()
            if entry.closes and symbol in setup.history.symbols
        }
        self._defined: set[str] = set()
        self._retry = _FIRST_RETRY

    async def run(self, sink: TickSink, link: Link, *, with_history: bool) -> None:
        """Runs until cancelled."""
        known, due = None, 0
        while True:
            with suppress(ConnectionError):  # the monitor itself reports an outage of its store
                holdings, now = await sink.held(), time.time_ns()
                if holdings != known or now >= due:
                    try:
                        update = await self._update(sink, holdings, now, with_history)
                        problem, due = update.summary(self._source.name), self.next_update(update, now)
                    except InputError as error:
                        problem, due = f'The source "{self._source.name}" cannot follow the book. {error}', now + MINUTE
                    link.unserved("listings", problem)
                    known = holdings
            await asyncio.sleep(_POLL_EVERY)

    async def _update(self, sink: TickSink, holdings: HeldSymbols, now: int, with_history: bool) -> CatalogueUpdate:
        update = await (self._catalogue.update if with_history else self._catalogue.find)(holdings, now)
        # The terms and the history go first, so that the first tick is valued with them.
        if with_history and (news := list(self.news(update, holdings))):
            await sink.submit(*news)
        self.subscription.follow({symbol: entry.listing for symbol, entry in update.served.items()})
        return update

    def next_update(self, update: CatalogueUpdate, now: int) -> int:
        due = self._calendar.close_of(now - self._vendor.settle + 1) + self._vendor.settle
        if update.is_unreachable:
            due, self._retry = min(due, now + self._retry), min(2 * self._retry, _LAST_RETRY)
            return due
        self._retry, last = _FIRST_RETRY, self._catalogue.last_close(now)
        is_behind = any(entry.listing.theirs and last not in entry.closes for entry in update.served.values())
        if (is_behind and self._source.history) or update.problems:
            due = min(due, now + RECHECK_AFTER)
        return max(due, now + MINUTE) if self._calendar.length < MINUTE else due

    def news(self, update: CatalogueUpdate, holdings: HeldSymbols) -> Iterator[Instruction]:
        """What the monitor does not have yet."""
        listed = {row.symbol for row in holdings.listed}
        self._defined = (self._defined & update.served.keys()) - listed
        self._sent = {symbol: last for symbol, last in self._sent.items() if symbol in update.served}
        for symbol, entry in sorted(update.served.items()):
            if entry.listing.terms and symbol not in listed | self._defined:
                self._defined.add(symbol)
                yield DefineInstrument(id=uuid.uuid4().hex, instrument=entry.listing.terms)
        for symbol, entry in sorted(update.served.items()):
            if entry.closes and self._source.history:
                yield from self._closes(symbol, entry)

    def _closes(self, symbol: str, entry: CachedSymbol) -> Iterator[OfficialCloses]:
        """A new close replaces the last tick. A history that the vendor has changed is only compared with the store."""
        last, price = self._sent.get(symbol, (MIN_TIME, 0.0))
        follows = last in entry.closes and is_same_close(entry.closes[last], price)
        closes = [(self._calendar.label(at), each) for at, each in entry.closes.items() if at > last or not follows]
        self._sent[symbol] = max(entry.closes.items())
        for start in range(0, len(closes), _CLOSES_A_MESSAGE):
            part = dict(closes[start : start + _CLOSES_A_MESSAGE])
            yield OfficialCloses(id=uuid.uuid4().hex, symbol=symbol, closes=part, restate=follows)
