"""A small firm, a real embedded monitor in a thread, and a plain HTTP client for it."""

import asyncio
import json
import re
import threading
from concurrent.futures import Future
from dataclasses import dataclass
from email.message import Message
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pandas as pd

from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import ClockSettings
from streamrisk.model.connections import ServerSettings
from streamrisk.model.history import History
from streamrisk.model.instruments import Position
from streamrisk.model.limits import Limit, Stress
from streamrisk.model.methods import RiskSettings
from streamrisk.model.settings import BacktestSettings, Settings
from streamrisk.model.setup import Setup
from streamrisk.service.run import open_monitor

WINDOW = 100
BACKFILLED = 40
HOLDINGS = {"firm/a": {"AAA": 1_000}, "firm/b": {"BBB": 500, "AAA": -200}}
RULE = "firm/a:var:historical:0.99"

# Both shares end at 100, on Friday 28 June 2024.
_WALKS = np.random.default_rng(7).normal(0, 0.01, (WINDOW + BACKFILLED + 1, 2)).cumsum(axis=0)
PRICES = pd.DataFrame(
    100 * np.exp(_WALKS - _WALKS[-1]), pd.bdate_range(end="2024-06-28", periods=len(_WALKS)), ["AAA", "BBB"]
)


def scenario_pnl(exposures):
    """By brute force, on the history's last window."""
    returns = PRICES.pct_change().tail(WINDOW)
    return sum(returns[symbol] * exposure for symbol, exposure in exposures.items())


def worst_loss(exposures):
    """VaR and ES at 99%, of 100 scenarios."""
    return -scenario_pnl(exposures).min()


# Book firm/a is in warning once AAA is above 106.2, and in breach above 118.
LIMIT = worst_loss({"AAA": 118_000})


def small_firm(data_dir, holdings=HOLDINGS, **settings):
    calendar = Calendar(ClockSettings())
    closes = np.array([calendar.close_on(day.date()) for day in PRICES.index])
    usual = {
        "data_dir": str(data_dir),
        "risk": RiskSettings(window=WINDOW, confidence=(0.95, 0.99), methods=("historical", "parametric")),
        "backtest": BacktestSettings(window=BACKFILLED, backfill=True),
        "limits": (Limit(book="firm/a", amount=float(LIMIT)),),
        "stress": (Stress(name="fall", prices=-0.1),),
        "server": ServerSettings(port=0),
    }
    positions = [Position(book, *position) for book, held in holdings.items() for position in held.items()]
    history = History(closes, tuple(PRICES.columns), PRICES.to_numpy())
    return Setup(Settings(**usual | settings), tuple(positions), history=history)


def tick(price, at="2024-07-01T14:00:00Z", symbol="AAA"):
    return {"timestamp": at, "symbol": symbol, "price": price}


@dataclass
class Answer:
    status: int
    headers: Message
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Running:
    """Paths without a leading slash are under /api/v1/."""

    def __init__(self, setup):
        self._started = Future()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve(setup)], daemon=True)
        self._thread.start()
        self._loop, self.backend = self._started.result()
        self.address = self.backend.address
        self.port = urlsplit(self.address).port

    async def _serve(self, setup):
        try:
            async with open_monitor(setup) as backend:
                self._started.set_result((asyncio.get_running_loop(), backend))
                await backend.stopping.wait()
        except Exception as error:
            self._started.set_exception(error)

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self.backend.stop)
            self._thread.join()

    def ask(self, method, path, body=None, headers=None):
        connection = HTTPConnection("127.0.0.1", self.port, timeout=120)
        try:
            content = json.dumps(body) if isinstance(body, dict | list) else body
            connection.request(method, path if path.startswith("/") else f"/api/v1/{path}", content, headers or {})
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    def get(self, path):
        answer = self.ask("GET", path)
        assert answer.status == 200, answer.body
        return answer.json

    def post(self, path, body, headers=None):
        answer = self.ask("POST", path, body, headers)
        assert answer.status == 200, answer.body
        return answer.json

    def refusal(self, method, path, body=None, headers=None, status=400):
        answer = self.ask(method, path, body, headers)
        assert answer.status == status, answer.body
        return answer.json["error"]

    def var(self, book):
        [row] = self.get(f"risk?book={book}&method=historical&confidence=0.99")
        return row["var"]


def pages(monitor, path):
    while path:
        answer = monitor.ask("GET", path)
        yield answer.json
        link = answer.headers["Link"]
        path = link and re.fullmatch(r'<(.*)>; rel="next"', link)[1]
