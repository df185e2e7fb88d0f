"""A seeded desk with every kind of instrument, method, limit and event."""

from dataclasses import replace
from datetime import date

import numpy as np
from msgspec import structs

from streamrisk.engine.offline.assess import assess
from streamrisk.model import events as e
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit, Stress
from streamrisk.model.times import DAY, MINUTE, to_datetime
from tests.engine.worlds import at, make_setup, walk

METHODS = (
    *("historical", "parametric", "monte-carlo", "filtered", "age-weighted"),
    *("stressed", "overlapping", "student-t", "cornish-fisher", "delta-gamma"),
)
LEVELS = {
    "A": 100,
    "B": 50,
    "SAP": 80,
    "BP": 450,
    "OIL": 70,
    "GAP": 2,
    "VOL": 25,
    "Y2": 4,
    "Y9": 4.5,
    "ZN": 110,
    "PERP": 600,
}
RATES = {"EURUSD": 1.1, "EURGBP": 0.85, "USDJPY": 150, "BTCUSD": 600}
OPTION = {"type": "option", "multiplier": 10, "rate": 0.03}
BOND = {"type": "bond", "coupon": 0.05}
INSTRUMENTS = (
    Instrument(symbol="SAP", currency="EUR"),
    Instrument(symbol="BP", currency="GBp"),
    Instrument(symbol="OIL", type="future", multiplier=2, currency="EUR"),
    Instrument(symbol="GAP", type="spread", multiplier=10, currency="EUR"),
    Instrument(symbol="JPY", type="cash", multiplier=1000),
    Instrument(symbol="USDJPY", type="fx", multiplier=100),
    Instrument(
        symbol="CALL", underlying="A", right="call", strike=100, expiry=date(2024, 3, 5), volatility=0.3, **OPTION
    ),
    Instrument(
        symbol="PUT",
        underlying="SAP",
        right="put",
        strike=78,
        expiry=date(2024, 9, 2),
        volatility_symbol="VOL",
        **OPTION,
    ),
    Instrument(
        symbol="CAP", underlying="OIL", right="call", strike=75, expiry=date(2024, 4, 2), volatility=0.4, **OPTION
    ),
    Instrument(symbol="NOTE", expiry=date(2031, 3, 5), yield_symbol="Y9", multiplier=5, **BOND),
    Instrument(
        symbol="BUND", expiry=date(2029, 7, 1), curve=((2, "Y2"), (9, "Y9")), currency="EUR", multiplier=5, **BOND
    ),
    Instrument(symbol="PAR", expiry=date(2027, 3, 6), curve=((2, "Y2"), (9, "Y9")), curve_type="par", **BOND),
    Instrument(symbol="ZN", type="future", dv01=0.7, multiplier=10, expiry=date(2024, 3, 5)),
    Instrument(symbol="PERP", type="inverse-future", currency="BTC", multiplier=100),
    Instrument(
        symbol="EARLY",
        underlying="B",
        right="put",
        strike=52,
        exercise="american",
        settlement="physical",
        expiry=date(2024, 3, 5),
        volatility=0.3,
        **OPTION,
    ),
    Instrument(
        symbol="FWD",
        type="fx-forward",
        underlying="EURGBP",
        strike=0.84,
        expiry=date(2025, 3, 4),
        curve=((0.5, "Y2"), (9, "Y9")),
        foreign_curve=((1, "Y9"),),
        multiplier=100,
    ),
)
# The contracts that have ticks of their own, and about where those are.
OWN_PRICES = {"NOTE": 103, "PUT": 4, "FWD": 0.85}
HOLDABLE = ("A", "B", *(instrument.symbol for instrument in INSTRUMENTS))
SOLO = ("CALL", "PUT", "CAP", "NOTE", "BUND", "PAR", "EARLY", "FWD")
BOOKS = ("firm/x", "firm/y", "other")


def desk(seed, **risk):
    random = np.random.default_rng(seed)
    prices = {name: walk(random, 91, 0.006 if name in RATES else 0.02, last) for name, last in (LEVELS | RATES).items()}
    positions = [(book, name, random.integers(-40, 99)) for book in BOOKS for name in HOLDABLE if random.random() < 0.5]
    positions += [(f"solo/{name}", name, random.choice([-50, 50])) for name in SOLO]
    risk = {"window": 80, "confidence": (0.9, 0.95), "methods": METHODS, "simulations": 300} | risk
    risk["stress_window"] = (date(2023, 11, 1), date(2024, 1, 31))
    stress = (Stress(name="crash", prices=-0.2, volatility=0.5, rates=0.01, fx=-0.1),)
    setup = make_setup(prices, positions, INSTRUMENTS, risk=risk, stress=stress, cash_ledger=seed % 2 == 1)
    setup = replace(setup, settings=structs.replace(setup.settings, limits=tuple(_limits(random, assess(setup)))))
    return setup, list(_events(random))


def _limits(random, view):
    values = {row.book: row.value for row in view.books()}
    figures = [(row.book, row.loss, {"measure": "stress", "scenario": "crash"}) for row in view.stress()]
    for row in view.books():
        figures += [(row.book, getattr(row, name), {"measure": name}) for name in ("gross", "net", "concentration")]
        figures.append((row.book, row.gross / 200, {"measure": "loss"}))
    for row in view.risk():
        name = str(random.choice(["var", "es"]))
        if random.random() < 0.4:
            figures.append(
                (row.book, getattr(row, name), {"measure": name, "method": row.method, "confidence": row.confidence})
            )
    for book, figure, fields in figures:
        amount = abs(figure or 100) * random.uniform(0.97, 1.15)
        if random.random() < 0.3:
            yield Limit(book=book, amount=amount / abs(values[book] or 1), unit="share", **fields)
        else:
            yield Limit(book=book, amount=amount, **fields)


def _events(random):
    prices = {name: float(level) for name, level in (LEVELS | RATES).items()}
    for day in range(3):
        for time in range(at("4 15:00") + day * DAY, at("4 16:00") + day * DAY, MINUTE):
            draw, stamp = random.random(), {"id": str(time), "timestamp": to_datetime(time)}
            book, name = str(random.choice([*BOOKS, "new/book"])), str(random.choice(HOLDABLE))
            yield e.Ticks.of([(time, "UNKNOWN", 1.0)])  # time passes
            if draw < 0.08:
                yield e.Trade(book=book, symbol=name, quantity=float(random.integers(-30, 30)), **stamp)
            elif draw < 0.09:
                yield e.PositionSnapshot(book=book, positions={name: 20.0, "A": -5.0}, **stamp)
            elif draw < 0.10:
                prices["A"] /= 2
                yield e.Split(symbol="A", ratio=2, id=str(time))
            elif draw < 0.11:
                prices["SAP"] -= 1
                yield e.Dividend(symbol="SAP", amount=1, id=str(time))
            elif draw < 0.17:
                name = str(random.choice(list(OWN_PRICES)))
                yield e.Ticks.of([(time, name, OWN_PRICES[name] * random.uniform(0.99, 1.01))])
            else:
                name = str(random.choice(list(prices)))
                prices[name] *= np.exp(random.normal(0, 0.03 if draw > 0.9 else 0.005))
                yield e.Ticks.of([(time, name, prices[name])])
        yield e.FeedIdled(10 * MINUTE)
