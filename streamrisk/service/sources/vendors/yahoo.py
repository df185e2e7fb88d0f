"""Yahoo Finance, through yfinance: its stream of prices, its history and each share's currency."""

import asyncio
import json
import logging
import math
import re
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import yfinance
from curl_cffi.requests import Session
from yfinance.data import YfData
from yfinance.exceptions import YFRateLimitError, YFTickerMissingError

from streamrisk.files.source_cache import Listing, cache_folder
from streamrisk.model.calendar import EXCHANGE_OF_ZONE, Calendar
from streamrisk.model.instruments import Instrument
from streamrisk.model.settings import Settings
from streamrisk.model.sources import SourceSettings
from streamrisk.model.times import DAY, MINUTE, SECOND, to_datetime
from streamrisk.risk.instruments.currencies import COINS
from streamrisk.service.sources.connection import Link
from streamrisk.service.sources.vendors.vendor import Subscription, UnservedError, redirected, within_rate_limit
from streamrisk.wire.codec import dead_letter

# Yahoo's prices for many exchanges are a quarter of an hour late.
_DELAY = 20 * MINUTE
_BETWEEN_REQUESTS = 0.05
_CLOSE_WITHIN = 1
# In minutes, each with how far back Yahoo has it. Its longer intervals start at the open, and not on the hour.
_INTERVALS = {15: 59 * DAY, 5: 59 * DAY, 1: 7 * DAY}
# In a list of holdings these are cash, though a fund may have the same ticker.
_CASH = ("USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "NZD", "HKD")
# The underlyings of listed options, as an export names them.
_UNDERLYINGS = {"BRKB": "BRK-B", "BFB": "BF-B"} | {name: f"^{name}" for name in ("SPX", "NDX", "RUT", "OEX", "VIX")}
_SHARES = ("EQUITY", "ETF", "MUTUALFUND", "MONEYMARKET", "INDEX", "CRYPTOCURRENCY")


class _WatchedSession(Session[Any]):
    """Keeps the last answer's status, which yfinance does not look at. With a `server`, every request goes there."""

    def __init__(self, server: str) -> None:
        super().__init__(impersonate="chrome")
        self._server = server
        self.last_status = 0

    def request(self, method: Any, url: str, *arguments: Any, **options: Any) -> Any:
        self.last_status = 0
        response = super().request(method, redirected(url, self._server), *arguments, **options)
        self.last_status = response.status_code
        return response


class YahooVendor:
    def __init__(self, settings: Settings, source: SourceSettings) -> None:
        self._source, self._calendar = source, Calendar(settings.clock)
        self.settle = _DELAY if self._calendar.daily else 5 * SECOND
        self._session = _WatchedSession(source.rest_url)
        # Otherwise a failure would be logged, and look like a symbol without prices.
        yfinance.config.debug.hide_exceptions = False
        logging.getLogger("yfinance").setLevel(logging.CRITICAL + 1)
        logging.getLogger("bs4.dammit").setLevel(logging.ERROR)  # it remarks on an empty page of consent
        yfinance.set_tz_cache_location(str(cache_folder(settings).resolve() / "yfinance"))

    async def _chart(self, theirs: str, **span: Any) -> tuple[Any, Any]:
        """The closes, which are adjusted for splits but not for dividends, and what Yahoo says of the symbol."""

        def fetch() -> tuple[Any, Any]:
            ticker = yfinance.Ticker(theirs, session=self._session)
            closes = ticker.history(auto_adjust=False, actions=False, **span)["Close"].dropna()
            return closes, ticker.get_history_metadata()

        await asyncio.sleep(_BETWEEN_REQUESTS)
        try:
            request = partial(asyncio.to_thread, fetch)
            return await within_rate_limit(request, lambda error: isinstance(error, YFRateLimitError))
        except Exception as error:  # an answer that yfinance does not expect can raise anything
            status = getattr(getattr(error, "response", None), "status_code", None)
            YfData.cache_get.cache_clear()  # or it would give the failed answer again for as long as the process runs
            if (last := self._session.last_status) > 400 and last not in (404, 422):
                raise ConnectionError(f"Yahoo answered with status {last}") from None
            if isinstance(error, YFTickerMissingError) or status == 404:
                cure = 'Spell it as Yahoo does, such as "BRK-B" or "VOD.L", or give it an alias.'
                raise UnservedError(f'Yahoo has no prices of "{theirs}". {cure}') from None
            raise ConnectionError(_described(error)) from None

    async def listing(self, symbol: str, name: str, *, is_rate: bool) -> Listing:
        theirs, place = name.upper(), f'source "{self._source.name}"'
        if name == symbol and theirs in _CASH:
            return Listing(theirs="", terms=Instrument(symbol=symbol, type="cash", currency=theirs, place=place))
        if is_rate and (pair := re.fullmatch(r"([A-Z]{3,4})[/_.]?([A-Z]{3})", theirs)):
            is_coin = pair[1] in COINS or len(pair[1]) > 3
            theirs = f"{pair[1]}-{pair[2]}" if is_coin else f"{pair[1]}{pair[2]}=X"
        # Brokers write a class of shares as BRK.B, BRK/B or BRK B.
        theirs = re.sub(r"^([A-Z]+)[./ ]([ABC])$", r"\1-\2", theirs)
        theirs = _UNDERLYINGS.get(theirs, theirs)
        _, about = await self._chart(theirs, period="1mo")
        kind, currency, zone = (about.get(key) or "" for key in ("instrumentType", "currency", "exchangeTimezoneName"))
        if is_rate:
            return Listing(theirs=about.get("symbol") or theirs)
        listing = partial(Listing, theirs=about.get("symbol") or theirs, currency=currency, timezone=zone)
        if kind == "CURRENCY" and currency and re.fullmatch(r"([A-Z]{3}){1,2}=X", theirs):
            priced = theirs[:3] if len(theirs) > len("JPY=X") else "USD"
            return listing(
                terms=Instrument(symbol=symbol, type="fx", underlying=priced, currency=currency, place=place)
            )
        if kind not in _SHARES or not currency:
            return listing(objection=f"Yahoo does not give the terms of this {kind.lower() or 'symbol'}.")
        calendar = "24/7" if kind == "CRYPTOCURRENCY" else EXCHANGE_OF_ZONE.get(zone, "")
        return listing(terms=Instrument(symbol=symbol, currency=currency, calendar=calendar, place=place))

    async def closes(self, theirs: str, since: int, now: int) -> dict[int, float]:
        found = await (self._daily(theirs, since, now) if self._calendar.daily else self._intraday(theirs, since, now))
        # Yahoo keeps its prices in 32 bits, and writes them with the digits of 64.
        exact = {close: float(str(np.float32(price))) for close, price in found.items() if math.isfinite(price)}
        return {close: price for close, price in exact.items() if since <= close <= now and price}

    async def _daily(self, theirs: str, since: int, now: int) -> dict[int, float]:
        """A day's row is only the last price until that exchange has shut."""
        prices, about = await self._chart(theirs, start=(to_datetime(since) - timedelta(days=3)).date().isoformat())
        session = (about.get("currentTradingPeriod") or {}).get("regular", {})
        found = {}
        for stamp, price in prices.items():
            ends = stamp.normalize().value + DAY
            if "end" in session and session["start"].date() <= stamp.date() <= session["end"].date():
                ends = session["end"].value if stamp.date() == session["end"].date() else ends
            close = self._calendar.close_on(stamp.date())
            if ends + _DELAY <= now + self.settle and self._calendar.close_of(close) == close:
                found[close] = price
        return found

    async def _intraday(self, theirs: str, since: int, now: int) -> dict[int, float]:
        minutes = next((each for each in _INTERVALS if self._calendar.length % (each * MINUTE) == 0), None)
        if not minutes:
            raise UnservedError("Yahoo has no history of bars that are not whole minutes. Set history = false.")
        start = max(since - 4 * DAY, now - _INTERVALS[minutes])
        prices, about = await self._chart(theirs, start=to_datetime(start), interval=f"{minutes}m")
        reached = max(about["regularMarketTime"].value if about.get("regularMarketTime") else 0, now - _DELAY)
        closes = ((self._calendar.close_of(stamp.value + minutes * MINUTE), price) for stamp, price in prices.items())
        return {close: price for close, price in closes if close <= reached}

    async def stream(self, link: Link, subscription: Subscription) -> None:
        while not subscription.symbols:
            link.is_wanted = False
            await subscription.changed.wait()
        link.is_wanted = True
        client = yfinance.AsyncWebSocket(verbose=False, **({"url": self._source.url} if self._source.url else {}))
        try:
            await client.subscribe(sorted(subscribed := set(subscription.symbols)))
            link.opened()
            async with asyncio.TaskGroup() as group:
                group.create_task(_follow(client, link, subscription, subscribed))
                await _listen(client, link, subscription)
        except Exception as error:
            cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
            raise ConnectionError(str(cause) if type(cause) is ConnectionError else _described(cause)) from None
        finally:
            with suppress(TimeoutError, OSError):
                async with asyncio.timeout(_CLOSE_WITHIN):
                    await client.close()

    async def close(self) -> None:
        self._session.close()


async def _follow(client: Any, link: Link, subscription: Subscription, subscribed: set[str]) -> None:
    while True:
        wanted = set(subscription.symbols)
        link.is_wanted = bool(wanted)
        if wanted == subscribed:
            await subscription.changed.wait()
            continue
        if subscribed - wanted:
            await client.unsubscribe(sorted(subscribed - wanted))
        if wanted - subscribed:
            await client.subscribe(sorted(wanted - subscribed))
        subscribed = wanted


async def _listen(client: Any, link: Link, subscription: Subscription) -> None:
    """The client's own `listen` would reconnect without a word, and hide the outage."""
    async for message in client._ws:
        link.heard()
        try:
            quote = client._decode_message(json.loads(message).get("message", ""))
            # A field that is zero is left out, and heartbeats have no price.
            rows = (
                [(int(quote["time"]) * SECOND // 1000, quote["id"], float(quote["price"]))] if "price" in quote else []
            )
            ticks, letters = subscription.ticks(rows), []
        except Exception as error:
            payload = message.encode() if isinstance(message, str) else message
            ticks, letters = subscription.ticks([]), [dead_letter("malformed", _described(error), payload)]
        link.deliver(ticks, letters)
    raise ConnectionError("it closed the connection")


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {re.sub(r'crumb=[^& ]+', 'crumb=***', str(error))[:200]}".replace("\n", " ")


VENDOR = YahooVendor
