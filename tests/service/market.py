"""A made-up firm and week, the record that an undisturbed engine makes of it, and a worker's record to compare."""

import json
import time
from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np
import pandas as pd
import pytest

from streamrisk.engine.engine import Engine
from streamrisk.files.setup import load_setup
from streamrisk.model.events import Instruction, Ticks
from streamrisk.model.records import Alert, Outcome
from streamrisk.model.times import iso
from tests.servers.processes import wait_for

SYMBOLS = ("AAA", "BBB", "CCC")
# With two shards, "equities" and "rates" are on different ones.
POSITIONS = (
    "book,symbol,quantity\nequities/long,AAA,1000\nequities/pairs,BBB,800\nequities/pairs,CCC,-500\nrates,CCC,900\n"
)
SETTINGS = """
positions = "positions.csv"
history = ["history.csv"]

[feed]
stale_after = "0s"

[risk]
window = 100
confidence = [0.95, 0.99]
simulations = 500
"""
LIMITS = """
[[limits]]
book = "equities"
measure = "gross"
amount = 230000
warn = 0.99
clear = 0.999

[[limits]]
book = "rates"
method = "parametric"
amount = 2100
warn = 0.97
clear = 0.995

[[limits]]
book = "equities/long"
amount = 2150
warn = 0.97
clear = 0.995
"""


@dataclass(frozen=True)
class Session:
    """Half a day: ticks as (nanoseconds, symbol, price), and then a trade."""

    rows: list
    trade: dict

    @property
    def ticks(self):
        return [{"timestamp": iso(instant), "symbol": symbol, "price": price} for instant, symbol, price in self.rows]


class Market:
    """Sessions end well before the close, so that the time a fault takes closes no bar."""

    def __init__(self, folder, days=4, seed=1):
        chance = np.random.default_rng(seed)
        self.folder = folder
        history = 100 * np.exp(np.cumsum(chance.normal(0, 0.01, (121, 3)), axis=0))
        frame = pd.DataFrame(100 * history / history[-1], pd.bdate_range(end="2013-10-04", periods=121), SYMBOLS)
        frame.round(4).to_csv(folder / "history.csv", index_label="date")
        (folder / "positions.csv").write_text(POSITIONS)
        self.sessions, level = [], np.zeros(3)
        for day in pd.bdate_range("2013-10-07", periods=days, tz="America/New_York"):
            for hour in (10, 13):
                instants, rows = (day + pd.Timedelta(hours=hour)).value + np.arange(300) * 20 * 10**9, []
                for instant, code in zip(instants.tolist(), chance.integers(3, size=300), strict=True):
                    level[code] = 0.98 * level[code] + chance.normal(0, 0.005)
                    rows.append((instant, SYMBOLS[code], round(100 * np.exp(level[code]).item(), 2)))
                number = len(self.sessions)
                trade = {"type": "trade", "id": f"trade-{number}", "timestamp": iso(rows[-1][0] + 10**9)}
                trade |= {"book": ("rates", "equities/long")[number % 2], "symbol": "AAA"}
                self.sessions.append(Session(rows, trade | {"quantity": 30 if number % 4 < 2 else -30}))

    def config(self, name="streamrisk.toml", *, extra="", **sections):
        """Writes a settings file. `sections` are such as redis={"url": ...}."""
        text = SETTINGS + LIMITS + extra
        # Tests run side by side, so none may take the default port.
        sections = sections if "[server]" in text else {"server": {"port": 0}} | sections
        for section, keys in sections.items():
            text += f"\n[{section}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        (self.folder / name).write_text(text)
        return self.folder / name

    def tick_file(self, sessions):
        path = self.folder / "ticks.csv"
        pd.DataFrame(tick for session in sessions for tick in session.ticks).to_csv(path, index=False)
        return path

    def post(self, worker, sessions):
        """As a careful client does: each request is repeated until it is acknowledged. False if the worker ends."""
        for session in sessions:
            for path, body in (("ticks", session.ticks), ("trades", session.trade)):
                deadline = time.monotonic() + 120
                while (answer := worker.post(path, body, key=session.trade["id"]))[0] != 200:
                    assert answer[0] in (0, 503) and time.monotonic() < deadline, f"{answer}\n{worker.log}"
                    if not worker.running:
                        return False
                    time.sleep(0.1)
        return True

    def produce(self, kafka, topic, sessions, partitions=3):
        """One tick a message, each symbol on its own partition, and the trades on the events topic."""
        for session in sessions:
            ticks = [(SYMBOLS.index(tick["symbol"]) % partitions, json.dumps(tick).encode()) for tick in session.ticks]
            kafka.produce(topic, ticks, linger_ms=20)
            kafka.produce(f"streamrisk-{topic}-events", [(0, json.dumps(session.trade).encode())])

    @cached_property
    def undisturbed(self):
        monitor = Engine(load_setup(self.config("undisturbed.toml")))
        for session in self.sessions:
            monitor.apply(Ticks.of(session.rows), msgspec.convert(session.trade, Instruction))
        records = monitor.drain().records
        alerts, outcomes = ([each for each in records if isinstance(each, kind)] for kind in (Alert, Outcome))
        assert len(alerts) > 20, "the week is too calm to show a tick out of order"
        rows = {"alerts": alerts, "outcomes": outcomes, "risk": monitor.view().risk()}
        return {name: _in_order(json.loads(msgspec.json.encode(each))) for name, each in rows.items()}

    def assert_undisturbed(self, worker):
        """Waits until the worker's record is the undisturbed one. The last figures vouch for the windows."""
        differences = ["The worker did not answer."]

        def agrees():
            assert worker.running, worker.log
            for name, expected in reversed(self.undisturbed.items()):
                status, text = worker.request("GET", f"/api/v1/{name}")
                found = _in_order(json.loads(text)) if status == 200 else []
                if unlike := difference(found, expected):
                    differences.append(f"{name}: {unlike if status == 200 else text}")
                    time.sleep(0.2)
                    return False
            return True

        wait_for(agrees, lambda: f"the undisturbed record. {differences[-1]}\n{worker.log[-3000:]}", timeout=90)


def _in_order(rows):
    """Shards interleave as they please, but each book keeps its order."""
    return sorted(rows, key=lambda row: row.get("book") or "")


def difference(found, expected):
    """The first, in words, or None."""
    for row, wanted in zip(found, expected, strict=False):
        for key, value in wanted.items():
            near = pytest.approx(value, rel=1e-9, abs=1e-7) if isinstance(value, float) else value
            if not isinstance(value, list | tuple) and row.get(key) != near:
                return f"{key} of {row} is not that of {wanted}"
    return f"{len(found)} rows, not {len(expected)}" if len(found) != len(expected) else None
