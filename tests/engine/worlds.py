"""Small markets to run a monitor in."""

from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np

from streamrisk.engine.engine import Engine
from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import ClockSettings
from streamrisk.model.events import Ticks
from streamrisk.model.history import History
from streamrisk.model.instruments import Position
from streamrisk.model.methods import RiskSettings
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.model.times import to_nanos

# The history ends on this Friday, and bars close at 16:00 UTC.
FRIDAY = date(2024, 3, 1)
CLOCK = ClockSettings(timezone="UTC")


def moment(text):
    """Takes "4 10:30" for that time on 4 March 2024, or a whole ISO timestamp."""
    if "T" not in text:
        day, clock = text.split()
        text = f"2024-03-{int(day):02}T{clock}"
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def at(text):
    return to_nanos(moment(text))


def ticks(*rows):
    return Ticks.of((at(time), symbol, price) for time, symbol, price in rows)


def day(number, **prices):
    """Two ticks of each symbol at 10:00 on that day of March 2024, which confirm a jump and close the bar before."""
    return ticks(*((f"{number} 10:00:0{second}", *each) for second in (0, 1) for each in prices.items()))


def history_of(prices, clock=CLOCK, last=FRIDAY):
    table = np.column_stack(list(prices.values())).astype(float)
    days = np.busday_offset(last, np.arange(1 - len(table), 1)).tolist()
    return History(np.array([Calendar(clock).close_on(day) for day in days]), tuple(prices), table)


def walk(random, bars, volatility=0.02, last=100.0):
    logs = np.cumsum(random.standard_t(4, bars) * volatility / 1.4)
    return last * np.exp(logs - logs[-1])


def make_setup(prices, positions, instruments=(), *, risk=None, clock=CLOCK, last=FRIDAY, **settings):
    """`positions` are (book, symbol, quantity)."""
    risk = RiskSettings(**{"window": 40, "confidence": (0.95,), "methods": ("historical",)} | (risk or {}))
    history = history_of(prices, clock, last) if prices else History()
    held = tuple(Position(book, symbol, float(quantity)) for book, symbol, quantity in positions)
    return Setup(Settings(risk=risk, clock=clock, **settings), held, tuple(instruments), history)


def two_shares(positions=(("a", "A", 100), ("b", "B", 100)), **settings):
    """A, B and the unheld C, which all end at 100."""
    random = np.random.default_rng(0)
    return make_setup({symbol: walk(random, 61) for symbol in "ABC"}, positions, **settings)


def with_closes(setup, closes):
    """Adds rows to the history. `closes` has the prices by symbol for each day of March 2024."""
    history = setup.history
    times = np.array([at(f"{number} 16:00") for number in closes], np.int64)
    rows = [[prices.get(symbol, np.nan) for symbol in history.symbols] for prices in closes.values()]
    longer = History(np.append(history.closes, times), history.symbols, np.vstack([history.prices, *rows]))
    return replace(setup, history=longer)


class Run:
    """A monitor with a store in memory."""

    def __init__(self, setup, **options):
        self.setup, self.options, self.stored, self.records = setup, options, {}, []
        self.restart()

    def restart(self, setup=None):
        self.setup = setup or self.setup
        self.monitor = Engine(self.setup, self.stored, **self.options)
        return self.apply()

    def apply(self, *events):
        self.monitor.apply(*events)
        records, self.writes = self.monitor.drain()
        for section, fields in self.writes.items():
            merged = self.stored.get(section, {}) | fields
            self.stored[section] = {field: value for field, value in merged.items() if value is not None}
        self.records += records
        return self

    def of(self, kind, **fields):
        found = [record for record in self.records if isinstance(record, kind)]
        return [record for record in found if all(getattr(record, name) == value for name, value in fields.items())]

    def snapshot(self):
        return self.monitor.view().snapshot()

    def row(self, book):
        return self.monitor.view().risk(book)[0]

    def book(self, name):
        return next(row for row in self.monitor.view().books() if row.book == name)

    def held(self, book):
        return {row.symbol: row.quantity for row in self.monitor.view().positions() if row.book == book}
