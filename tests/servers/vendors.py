"""Stand-ins for Binance, OKX and Yahoo. Lists of markets are recorded ones, and the history is made up."""

import base64
import gzip
import json
import math
import re
import time
import zlib
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, urlsplit
from zoneinfo import ZoneInfo

from aiohttp import web

from tests.servers.stand_in import StandIn

DAY = 86_400


def made_up_price(symbol, seconds, level=100.0):
    """A price for any time, so that a test can work out what each close must be."""
    noise = zlib.crc32(f"{symbol} {seconds}".encode()) / 2**32 - 0.5
    return float(f"{level * math.exp(0.04 * noise):.6g}")


def wait_out_any_close():
    """A monitor on the real clock takes in new closes at these times, so a test must not run across one."""
    now = datetime.now(ZoneInfo("America/New_York"))
    times = [now.replace(hour=hour, minute=minute, second=5) for hour in (13, 16) for minute in (0, 20)]
    ahead = [(each - now).total_seconds() for each in times] + [-(time.time() - 35) % DAY]
    time.sleep(max((seconds for seconds in ahead if 0 < seconds < 120), default=0))


class Venue(StandIn):
    """Answers as Binance and as OKX. It has the candle that is still open too, at an absurd price."""

    PAGE = 100

    def __init__(self, feeds, levels=()):
        super().__init__()
        self.levels, self.listed_since, self.rate_limits = dict(levels), {}, 0
        self._lists = {}
        for path in feeds.glob("*.rest.gz"):
            for line in gzip.decompress(path.read_bytes()).decode().splitlines():
                if match := re.fullmatch(r"(http\S+) -> [\d.]+: (.*?)( header: .*)?", line):
                    url = urlsplit(match[1])
                    self._lists[self._key(f"/{url.netloc}{url.path}", parse_qs(url.query))] = match[2]

    @staticmethod
    def _key(path, query):
        return path, *(query.get(name, [""])[0] for name in ("instType", "uly"))

    def price(self, market, seconds):
        return made_up_price(market, seconds, self.levels.get(market, 100.0))

    def answer(self, request):
        path, query = request.path, request.query
        if not path.endswith(("klines", "candles")):
            recorded = self._lists.get(self._key(path, parse_qs(request.query_string)))
            return web.json_response(text=recorded or '{"code": "0", "data": [], "symbols": []}')
        if self.rate_limits:
            self.rate_limits -= 1
            return web.Response(status=429)
        if path.endswith("klines"):
            first = int(query["startTime"])
            return web.json_response(self._candles(query["symbol"], query["interval"], first, math.inf))
        candles = self._candles(query["instId"], query["bar"], int(query["before"]) + 1, int(query["after"]))
        return web.json_response({"code": "0", "data": candles[::-1]})

    def _candles(self, market, interval, first, before):
        count, unit = re.match(r"(\d+)([smhd])", interval.lower()).groups()
        length, now = int(count) * {"s": 1, "m": 60, "h": 3600, "d": DAY}[unit], time.time()
        first = max(first / 1000, self.listed_since.get(market, 0))
        starts = range(math.ceil(first / length) * length, int(min(now, before / 1000 - 0.001)) + 1, length)
        prices = (
            (at, self.price(market, at + length) * (1 if at + length <= now else 9)) for at in starts[: self.PAGE]
        )
        return [[at * 1000, *[str(price)] * 4, "1", "1", "1", "1"] for at, price in prices]

    def candle_requests(self):
        return [url for url in self.requests if url.path.endswith(("klines", "candles"))]


class Yahoo(StandIn):
    """Its market is always open today, and today's row is at an absurd price."""

    def __init__(self):
        super().__init__()
        self.symbols = {
            "IBM": ("EQUITY", "USD", "America/New_York", 180.0),
            "BRK-B": ("EQUITY", "USD", "America/New_York", 400.0),
            "AIG": ("EQUITY", "USD", "America/New_York", 50.0),
            "VOD.L": ("EQUITY", "GBp", "Europe/London", 70.0),
            "SAP.DE": ("EQUITY", "EUR", "Europe/Berlin", 200.0),
            "GBPUSD=X": ("CURRENCY", "USD", "Europe/London", 1.25),
            "EURUSD=X": ("CURRENCY", "USD", "Europe/London", 1.1),
            "ES=F": ("FUTURE", "USD", "America/New_York", 5000.0),
        }
        self.now, self.splits, self.rate_limits = time.time, {}, 0

    def price(self, symbol, day):
        return made_up_price(symbol, day, self.symbols[symbol][3]) / self.splits.get(symbol, 1)

    def answer(self, request):
        if "getcrumb" in request.path:
            return web.Response(text="made-up-crumb")
        symbol = request.path.partition("/v8/finance/chart/")[2]
        if symbol and self.rate_limits:
            self.rate_limits -= 1
            return web.Response(status=429, text="Too Many Requests")
        if symbol not in self.symbols:
            error = {"code": "Not Found", "description": "No data found, symbol may be delisted"}
            return web.json_response({"chart": {"result": None, "error": error}}, status=404)
        return web.json_response({"chart": {"result": [self._chart(symbol, request.query)], "error": None}})

    def _chart(self, symbol, query):
        kind, currency, zone, _ = self.symbols[symbol]
        now = datetime.fromtimestamp(self.now(), ZoneInfo(zone))
        first = datetime.fromtimestamp(int(query.get("period1", self.now() - 30 * DAY)), now.tzinfo)
        opens = now.replace(hour=9, minute=30, second=0, microsecond=0)
        days = [opens - timedelta(days=back) for back in range((now.date() - first.date()).days, -1, -1)]
        days = [day for day in days if day.weekday() < 5 and day <= now]
        shuts = timedelta(hours=6.5)
        if query["interval"] == "1d":
            rows = {day: self.price(symbol, day.date()) * (1 if day + shuts <= now else 9) for day in days}
        else:
            step = timedelta(minutes=int(query["interval"][:-1]))
            starts = [day + number * step for day in days for number in range(shuts // step)]
            rows = {
                at: self.price(symbol, (at + step).astimezone(UTC)) * (1 if at + step <= now else 9)
                for at in starts
                if at <= now
            }
        period = {
            "timezone": "",
            "gmtoffset": 0,
            "start": int(opens.timestamp()),
            "end": int((opens + shuts).timestamp()),
        }
        meta = {"symbol": symbol, "currency": currency, "instrumentType": kind, "exchangeTimezoneName": zone}
        meta |= {"regularMarketTime": int(now.timestamp()), "validRanges": ["1d", "5d", "1mo"], "priceHint": 2}
        meta["currentTradingPeriod"] = dict.fromkeys(("pre", "regular", "post"), period)
        prices = list(rows.values())
        quote = dict.fromkeys(("open", "high", "low", "close"), prices) | {"volume": [1] * len(prices)}
        indicators = {"quote": [quote], "adjclose": [{"adjclose": [price * 0.9 for price in prices]}]}
        return {"meta": meta, "timestamp": [int(at.timestamp()) for at in rows], "indicators": indicators}

    def chart_requests(self):
        return [url for url in self.requests if "/chart/" in url.path]

    def subscribed(self):
        """What the latest connection has asked for, and not given up since."""
        symbols = set()
        for message in map(json.loads, self.connections[-1].received if self.connections else ()):
            symbols = (symbols | set(message.get("subscribe", ()))) - set(message.get("unsubscribe", ()))
        return symbols

    @staticmethod
    def quote(symbol, price, seconds):
        from yfinance.pricing_pb2 import PricingData

        body = PricingData(id=symbol, price=price, time=round(seconds * 1000)).SerializeToString()
        return json.dumps({"type": "pricing", "message": base64.b64encode(body).decode()})


if __name__ == "__main__":
    # For trying the product by hand: a Yahoo that sends a price a second for all that is subscribed to.
    with Yahoo() as yahoo:
        print(f"It has {', '.join(yahoo.symbols)}. Use --url {yahoo.url} --rest-url {yahoo.rest_url}", flush=True)
        while True:
            time.sleep(1)
            if names := yahoo.subscribed():
                yahoo.send([yahoo.quote(name, yahoo.price(name, time.time()), time.time()) for name in names])
