"""The reference load: 1,000 instruments in 100 long and short books, under 10 desks and one firm."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from msgspec import structs

from streamrisk.engine.offline.assess import assess
from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import ClockSettings
from streamrisk.model.events import Ticks
from streamrisk.model.history import History
from streamrisk.model.instruments import Position
from streamrisk.model.limits import Limit
from streamrisk.model.methods import RiskSettings
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.model.times import HOUR

LAST_DAY = date(2024, 6, 3)
# Of a tick, so that 1,000 ticks of one symbol move it by about a day's 1.5%.
TICK_VOLATILITY = 0.0005


def reference_setup(
    *, instruments: int = 1000, books: int = 100, positions: int = 100, window: int = 1000, simulations: int = 10_000
) -> Setup:
    """Without limits. Returns have a common factor and fat tails."""
    random, calendar = np.random.default_rng(1), Calendar(ClockSettings())
    symbols = tuple(f"S{number:05}" for number in range(instruments))
    days = np.busday_offset(LAST_DAY, np.arange(-window, 1)).tolist()
    market = random.standard_t(5, (window + 1, 1)) * random.uniform(0.003, 0.009, instruments)
    logs = market + random.standard_t(5, (window + 1, instruments)) * random.uniform(0.005, 0.014, instruments)
    prices = random.uniform(20, 200, instruments) * np.exp(logs.cumsum(axis=0) - logs.sum(axis=0))
    held = [
        Position(
            f"firm/desk{book % 10}/book{book}",
            symbols[place],
            float(round(random.normal(0, 1e5) / prices[-1, place]) or 1),
        )
        for book in range(books)
        for place in random.choice(instruments, positions, replace=False)
    ]
    history = History(np.array([calendar.close_on(day) for day in days]), symbols, prices)
    risk = RiskSettings(window=window, confidence=(0.99,), simulations=simulations)
    return Setup(Settings(risk=risk), tuple(held), history=history)


def with_limits(setup: Setup, utilisation: float = 0.7) -> Setup:
    """A 99% VaR limit on every node and method, of which this share is in use at the start."""
    rows = assess(setup).risk()
    limits = tuple(Limit(book=row.book, method=row.method, amount=row.var / utilisation) for row in rows)
    return replace(setup, settings=structs.replace(setup.settings, limits=limits))


def reference_ticks(setup: Setup, count: int, *, crash: bool = False, days: int = 1, seed: int = 2) -> Ticks:
    """Random walks through the trading hours after the history. In a crash, one tick in 20 jumps by 5%, mostly down."""
    random, history, calendar = np.random.default_rng(seed), setup.history, Calendar(setup.settings.clock)
    codes = random.integers(len(history.symbols), size=count).astype(np.int32)
    steps = random.normal(0, TICK_VOLATILITY, count)
    if crash:
        steps += np.log1p(random.choice([0, -0.05, 0.05], count, p=[0.95, 0.03, 0.02]))
    order = np.argsort(codes, kind="stable")
    walked, firsts = np.cumsum(steps[order]), np.searchsorted(codes[order], codes[order])
    steps[order] = walked - np.append(0, walked)[firsts]
    closes = np.array([calendar.close_on(day) for day in np.busday_offset(LAST_DAY, np.arange(1, days + 1)).tolist()])
    day, part = np.divmod(np.arange(count) * days, count)
    # At least 100 ticks a second up to each close, so that no symbol goes stale.
    milliseconds = ((1 - part / count) * min(6 * HOUR / 1e6, 10 * count / days)).astype(np.int64) + 1
    prices = np.round(history.prices[-1, codes] * np.exp(steps), 4)
    return Ticks(history.symbols, codes, closes[day] - milliseconds * 1_000_000, prices)


def write_setup(setup: Setup, folder: Path) -> Path:
    """As the files that the commands read. Returns the settings file, which ends in an entry of `limits`."""
    history, risk = setup.history, setup.settings.risk
    prices = pd.DataFrame(history.prices, pd.to_datetime(history.closes).date, history.symbols)
    prices.to_csv(folder / "history.csv", index_label="date")
    held = [(position.book, position.symbol, position.quantity) for position in setup.positions]
    pd.DataFrame(held, columns=["book", "symbol", "quantity"]).to_csv(folder / "positions.csv", index=False)
    lines = [
        'positions = "positions.csv"',
        'history = ["history.csv"]',
        "[risk]",
        f"window = {risk.window}",
        "confidence = [0.99]",
    ]
    for limit in setup.settings.limits:
        lines += ["[[limits]]", f'book = "{limit.book}"', f'method = "{limit.method}"', f"amount = {limit.amount}"]
    (folder / "streamrisk.toml").write_text("\n".join([*lines, ""]))
    return folder / "streamrisk.toml"
