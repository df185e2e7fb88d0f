"""What a vendor must provide."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Protocol, TypeVar

from streamrisk.files.source_cache import Listing
from streamrisk.model.events import Ticks
from streamrisk.model.settings import Settings
from streamrisk.model.sources import SourceSettings
from streamrisk.service.health import Signal
from streamrisk.service.sources.connection import Link
from streamrisk.wire.extras import import_extra

T = TypeVar("T")

# Seconds to wait after each refusal for too many requests.
RATE_LIMIT_PAUSES = (2.0, 8.0, 30.0)


class UnservedError(Exception):
    """The vendor has answered, but cannot supply this symbol. The message says why, and what to do."""


class Subscription:
    """The vendor's symbols that are wanted, and the symbols of ours that each of them prices."""

    def __init__(self) -> None:
        self.symbols: dict[str, list[tuple[str, bool]]] = {}
        self.changed = Signal()

    def follow(self, listings: Mapping[str, Listing]) -> None:
        symbols = defaultdict(list)
        for ours, listing in sorted(listings.items()):
            if listing.theirs:
                symbols[listing.theirs].append((ours, listing.is_inverted))
        if symbols != self.symbols:
            self.symbols = dict(symbols)
            self.changed.send()

    def ticks(self, rows: Iterable[tuple[int, str, float]]) -> Ticks:
        return Ticks.of(
            (time, ours, 1 / price if is_inverted else price)
            for time, theirs, price in rows
            for ours, is_inverted in self.symbols.get(theirs, ())
        )


class Vendor(Protocol):
    """Each coroutine raises `ConnectionError` if the vendor is unreachable, or refuses."""

    @property
    def settle(self) -> int:
        """How long after a bar's close its official prices are there, in nanoseconds."""

    async def listing(self, symbol: str, name: str, *, is_rate: bool) -> Listing:
        """`name` is the alias of our `symbol`, or that symbol itself. Raises `UnservedError`."""

    async def closes(self, theirs: str, since: int, now: int) -> dict[int, float]:
        """The closing prices of finished bars, from `since` on. Raises `UnservedError`."""

    async def stream(self, link: Link, subscription: Subscription) -> None:
        """Makes one connection, and follows the subscription for as long as it lasts."""

    async def close(self) -> None: ...


def open_vendor(settings: Settings, source: SourceSettings) -> Vendor:
    """Connects to nothing. Raises `InputError` if the vendor's extra is missing."""
    module = {"ccxt": "ccxt_venue", "yahoo": "yahoo"}[source.type]
    found = import_extra(f"{__package__}.{module}", source.type, f'The source "{source.name}"')
    vendor: Vendor = found.VENDOR(settings, source)
    return vendor


def redirected(url: str, server: str) -> str:
    """The URL on a `server` that stands in for the vendor's hosts. The host becomes the first part of the path."""
    return re.sub(r"^\w+://", lambda _: f"{server.rstrip('/')}/", url) if server else url


async def within_rate_limit(request: Callable[[], Awaitable[T]], is_refusal: Callable[[Exception], bool]) -> T:
    for pause in RATE_LIMIT_PAUSES:
        try:
            return await request()
        except Exception as error:
            if not is_refusal(error):
                raise
            await asyncio.sleep(pause)
    return await request()
