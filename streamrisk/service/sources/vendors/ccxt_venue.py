"""A crypto venue, through ccxt: its trades, its candles and the terms of its contracts."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count, groupby, takewhile
from typing import Any, TypeVar

import aiohttp
import ccxt.pro
import numpy as np

from streamrisk.files.source_cache import Listing
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.model.sources import SourceSettings
from streamrisk.model.times import DAY, SECOND
from streamrisk.service.sources.connection import Link
from streamrisk.service.sources.vendors.ccxt_markets import VenueMarkets
from streamrisk.service.sources.vendors.vendor import Subscription, UnservedError, redirected, within_rate_limit
from streamrisk.wire.codec import dead_letter

T = TypeVar("T")

_MILLISECOND = SECOND // 1000
_CANDLES_A_PAGE = 300
# No venue's page is shorter, so an empty one shows that at least so many candles are missing.
_SHORTEST_PAGE = 100
_SYMBOLS_A_SUBSCRIPTION = 10
_RELOAD_AFTER = 300.0
_CHECK_EVERY = 0.1
_CLOSE_WITHIN = 2
_READ_AT_ONCE = 500  # messages
_SUBSCRIBE_AGAIN_AFTER = 300.0
_ENDS = (aiohttp.WSMsgType.CLOSE, aiohttp.WSMsgType.CLOSING, aiohttp.WSMsgType.CLOSED, aiohttp.WSMsgType.ERROR)


class CcxtVenue:
    def __init__(self, settings: Settings, source: SourceSettings) -> None:
        if source.venue not in ccxt.pro.exchanges:
            hint = did_you_mean(source.venue, ccxt.pro.exchanges) or ' Give its id, such as "binance" or "okx".'
            raise InputError(f'ccxt has no stream of the venue "{source.venue}".{hint}', key="venue")
        self._source, self._currency, self._calendar = source, settings.currency, Calendar(settings.clock)
        self.settle = min(self._calendar.length // 4, 30 * SECOND)
        self._rest = self._exchange()
        if not self._rest.has.get("watchTrades"):
            raise InputError(f'ccxt has no stream of the trades of "{source.venue}". Use a websocket source.')
        self._markets: VenueMarkets | None = None
        self._loaded_at = 0.0
        self._loading = asyncio.Lock()
        self._in_doubt: set[str] = set()  # the symbols that have had no trade since the venue last sent an error

    def _exchange(self) -> Any:
        """ccxt spaces its requests by the venue's rate limit."""
        source = self._source
        exchange = getattr(ccxt.pro, source.venue)({"enableRateLimit": True, "options": dict(source.options)})
        exchange.timeout_on_exit = 0

        def moved(urls: Any) -> Any:
            if isinstance(urls, dict):
                return {key: moved(each) for key, each in urls.items()}
            is_stream = isinstance(urls, str) and urls.startswith("ws")
            return redirected(urls, source.url if is_stream else source.rest_url) if isinstance(urls, str) else urls

        exchange.urls["api"] = moved(exchange.urls["api"])
        return exchange

    async def _ask(self, request: Callable[[], Awaitable[T]]) -> T:
        try:
            return await within_rate_limit(request, _is_too_many)
        except (ccxt.BadSymbol, ccxt.NotSupported) as error:
            raise UnservedError(_described(error)) from None
        except Exception as error:  # an answer that ccxt does not expect can raise anything
            raise ConnectionError(_described(error)) from None

    async def _load(self, *, again: bool = False) -> VenueMarkets:
        async with self._loading:
            if not self._markets or (again and time.monotonic() - self._loaded_at > _RELOAD_AFTER):
                markets = await self._ask(partial(self._rest.load_markets, True))
                place = f'source "{self._source.name}"'
                self._markets = VenueMarkets(markets.values(), self._currency, self._calendar, place)
                self._loaded_at = time.monotonic()
            return self._markets

    async def listing(self, symbol: str, name: str, *, is_rate: bool) -> Listing:
        with suppress(UnservedError):
            return (await self._load()).listing(symbol, name, is_rate=is_rate)
        return (await self._load(again=True)).listing(symbol, name, is_rate=is_rate)

    async def closes(self, theirs: str, since: int, now: int) -> dict[int, float]:
        """Uses the longest candles of which none reaches across the close of a bar."""
        await self._load()
        for timeframe, length in self._timeframes(since, now):
            candles = await self._candles(theirs, timeframe, length, since - self._calendar.length, now)
            starts = np.array([start for start in sorted(candles) if start + length <= now], np.int64)
            closes = self._calendar.closes_of(starts + length)
            if (self._calendar.closes_of(starts + 1) == closes).all():
                pairs = zip(closes.tolist(), starts.tolist(), strict=True)
                return {close: candles[start] for close, start in pairs if since <= close <= now}
        raise UnservedError("The venue has no candles that end when the bars of [clock] do. Set history = false.")

    def _timeframes(self, since: int, now: int) -> Iterator[tuple[str, int]]:
        closes = np.unique(self._calendar.closes_of(np.linspace(since, now, 1000).astype(np.int64)))
        lengths = {name: self._rest.parse_timeframe(name) * SECOND for name in self._rest.timeframes or ()}
        for name, length in sorted(lengths.items(), key=lambda pair: -pair[1]):
            if length <= min(DAY, self._calendar.length) and not (closes % length).any():
                yield name, length

    async def _candles(self, theirs: str, timeframe: str, length: int, start: int, now: int) -> dict[int, float]:
        """Closing prices by the candle's start. A page is empty if it is from before the market was listed."""
        candles: dict[int, float] = {}
        start -= start % length
        while start + length <= now:
            request = partial(self._rest.fetch_ohlcv, theirs, timeframe, start // _MILLISECOND, _CANDLES_A_PAGE)
            page = {row[0] * _MILLISECOND: row[4] for row in await self._ask(request) if row[0] * _MILLISECOND >= start}
            candles |= {begins: float(price) for begins, price in page.items() if price}
            start = max(page) + length if page else start + _SHORTEST_PAGE * length
        return candles

    async def stream(self, link: Link, subscription: Subscription) -> None:
        """Each connection has a new client, so that it starts with no subscription and no old trade."""
        await self._load()
        exchange = self._exchange()
        reader = _TradeReader(exchange, link, subscription)
        watched: set[str] = set()
        watches: list[asyncio.Task[Any]] = []
        try:
            while not reader.failure:
                link.is_wanted = bool(subscription.symbols)
                if new := subscription.symbols.keys() - watched:
                    await self._load(again=not new <= self._rest.markets.keys())
                    exchange.set_markets_from_exchange(self._rest)
                    watched |= new
                    # One call subscribes, and the reader takes the trades. Its result only shows a refusal.
                    watches += [asyncio.create_task(watch) for watch in _watches(exchange, new)]
                await asyncio.sleep(_CHECK_EVERY)
                reader.collect()
                self._judge_refusal(reader, link, subscription)
                for watch in [watch for watch in watches if watch.done()]:
                    watches.remove(watch)
                    if not watch.cancelled() and (error := watch.exception()) and not reader.refused_at:
                        reader.failure = reader.failure or _described(error)
            raise ConnectionError(reader.failure)
        finally:
            reader.deliver()
            for task in (tasks := [*watches, *reader.tasks]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await _close(exchange)

    def _judge_refusal(self, reader: "_TradeReader", link: Link, subscription: Subscription) -> None:
        """An error does not say whose subscription it ends. The connection stays, for the sake of the others."""
        if reader.refusal:
            self._in_doubt = set(subscription.symbols)
            message = f'The venue of the source "{self._source.name}" has sent an error ({reader.refusal}).'
            link.unserved("refusal", f"{message} A symbol may get no prices.")
        was_in_doubt = bool(self._in_doubt or reader.refusal)
        self._in_doubt = (self._in_doubt & subscription.symbols.keys()) - reader.traded
        reader.refusal, reader.traded = "", set()
        if was_in_doubt and not self._in_doubt:
            link.unserved("refusal")
        elif self._in_doubt and reader.refused_at and time.monotonic() - reader.refused_at > _SUBSCRIBE_AGAIN_AFTER:
            reader.fail("it subscribes again after the venue's error")

    async def close(self) -> None:
        await _close(self._rest)


class _TradeReader:
    """Takes the new trades from ccxt's caches after every message. A loop over `watch_trades` would miss a burst's."""

    def __init__(self, exchange: Any, link: Link, subscription: Subscription) -> None:
        self._exchange, self._link, self._subscription = exchange, link, subscription
        self._last: dict[str, Any] = {}
        self._rows: list[tuple[int, str, float]] = []
        self._letters: list[DeadLetter] = []
        self.failure = self.refusal = ""
        self.refused_at = 0.0
        self.traded: set[str] = set()  # the symbols with a trade since `refusal`
        self.tasks: list[asyncio.Task[None]] = []
        self._is_handling = False
        self._clients: set[Any] = set()
        self._client, exchange.client = exchange.client, self._own_client
        self._handle, exchange.handle_message = exchange.handle_message, self._on_message
        self._connected, exchange.on_connected = exchange.on_connected, self._on_connected
        exchange.on_error = lambda client, error: self.fail(_described(error))
        exchange.on_close = lambda client, code: self.fail(f"it closed the connection ({code})")

    def fail(self, why: str) -> None:
        self.failure = self.failure or why

    def _own_client(self, url: str) -> Any:
        """Reads in the client's place, and sees the errors that it would only hand to whoever waits."""
        if (client := self._client(url)) in self._clients:
            return client
        self._clients.add(client)
        make_future, reject = client.future, client.reject

        def future(name: str) -> Any:
            # Else asyncio logs each error that nobody has waited for.
            (made := make_future(name)).add_done_callback(lambda done: done.cancelled() or done.exception())
            return made

        def rejected(error: Any, name: str | None = None) -> Any:
            if self._is_handling:
                self._refuse(error)
            return reject(error, name)

        client.future, client.reject = future, rejected
        client.receive_loop = lambda: self.tasks.append(asyncio.create_task(self._read(client)))
        return client

    async def _read(self, client: Any) -> None:
        """ccxt's own loop takes messages behind the back of aiohttp's flow control, which then pauses for good.

        It also stops without a word at a message that it cannot decode.
        """
        try:
            for number in count(1):
                message = await client.receive()
                try:
                    client.handle_message(message)
                except Exception as error:
                    self._set_aside(error, message.data)
                if message.type in _ENDS:
                    break
                if number % _READ_AT_ONCE == 0:
                    await asyncio.sleep(0)
        except Exception as error:
            self.fail(_described(error))
        self.fail("its connection broke")

    def _refuse(self, error: BaseException) -> None:
        self.refusal, self.refused_at, self.traded = _described(error), self.refused_at or time.monotonic(), set()

    def _set_aside(self, error: Exception, message: object) -> None:
        if not self._rows and not self._letters:
            asyncio.get_running_loop().call_soon(self.deliver)
        self._letters.append(dead_letter("malformed", _described(error), str(message).encode()))

    def _on_connected(self, client: Any, message: Any = None) -> None:
        self._link.opened()
        self._connected(client, message)

    def _on_message(self, client: Any, message: Any) -> None:
        self._link.heard()
        self._is_handling = True
        try:
            self._handle(client, message)
        except ccxt.ExchangeError as error:
            self._refuse(error)
        except Exception as error:
            self._set_aside(error, message)
        self._is_handling = False
        self.collect()

    def collect(self) -> None:
        for symbol, cache in (self._exchange.trades or {}).items():
            if len(cache) and cache[-1] is not (last := self._last.get(symbol)):
                if not self._rows:
                    asyncio.get_running_loop().call_soon(self.deliver)
                new = list(takewhile(lambda trade: trade is not last, reversed(cache)))[::-1]
                self._last[symbol] = cache[-1]
                self.traded.add(symbol)
                # Some venues report what is no trade, such as a liquidation's leg, at a price of zero.
                rows = [(_time_of(trade), symbol, float(trade["price"])) for trade in new if trade["price"]]
                self._rows += sorted(rows, key=lambda row: row[0])

    def deliver(self) -> None:
        rows, letters, self._rows, self._letters = self._rows, self._letters, [], []
        if rows or letters:
            self._link.deliver(self._subscription.ticks(rows), letters)


def _is_too_many(error: Exception) -> bool:
    """For some venues, ccxt reports the status 429 as an outage."""
    return isinstance(error, ccxt.RateLimitExceeded | ccxt.DDoSProtection) or " 429 " in str(error)


def _time_of(trade: dict[str, Any]) -> int:
    stamp = trade["timestamp"]
    return int(stamp) * _MILLISECOND if stamp and 0 < stamp < 2**62 // _MILLISECOND else time.time_ns()


def _watches(exchange: Any, symbols: set[str]) -> Iterator[Any]:
    """A venue has a stream for each kind of market, and one subscription cannot mix them."""

    def kind(symbol: str) -> tuple[str, str]:
        return exchange.markets[symbol]["type"], str(exchange.markets[symbol].get("settle"))

    for _, group in groupby(sorted(symbols & exchange.markets.keys(), key=lambda each: (kind(each), each)), kind):
        same = list(group)
        if exchange.has.get("watchTradesForSymbols"):
            for start in range(0, len(same), _SYMBOLS_A_SUBSCRIPTION):
                yield exchange.watch_trades_for_symbols(same[start : start + _SYMBOLS_A_SUBSCRIPTION], params={})
        else:
            yield from (exchange.watch_trades(symbol, params={}) for symbol in same)


async def _close(exchange: Any) -> None:
    # A dead connection never answers a request to close, and the session ends it in any case.
    with suppress(TimeoutError, OSError):
        async with asyncio.timeout(_CLOSE_WITHIN):
            await exchange.close_ws_clients()
    exchange.clients = {}
    await exchange.close()


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error)[:200]}"


VENDOR = CcxtVenue
