"""A book of contracts in the Python API. The history ends on Friday 14 June 2024, and bars close at 16:00 New York."""

import numpy as np
from scipy.stats import norm

import streamrisk
from tests.risk.markets import listed, market

PRICES = market({"IDX": 5000.0, "A": 100.0, "B": 100.0, "IV": 30.0, "Y": 4.5, "F": 5000.0, "EURUSD": 1.1}, bars=101)
RISK = {"window": 100, "confidence": 0.99, "method": "historical", "feed": {"stale_after": "0s"}}
CALL = {"symbol": "C", "type": "call", "underlying": "IDX", "strike": 5000, "expiry": "2024-06-17", "multiplier": 100}
CALL |= {"volatility": 0.15}
PUT = CALL | {"symbol": "P", "type": "put"}
BOND = {"symbol": "T", "type": "bond", "coupon": 0.045, "expiry": "2034-06-30", "yield_symbol": "Y"}


def monitor(positions, *instruments, prices=PRICES, **given):
    terms = {"instruments": listed(*instruments)} if instruments else {}
    return streamrisk.Monitor(prices, positions, **terms, **RISK | given)


def limit(measure, amount, **more):
    return [{"book": "portfolio", "measure": measure, "amount": amount, "warn": 1, **more}]


def feed(monitor, *rows):
    for row in rows:
        monitor.tick(*row)
    return monitor


def next_day(monitor, day, symbol, price):
    return feed(monitor, (f"2024-06-{day} 09:30", symbol, price), (f"2024-06-{day} 09:30:01", symbol, price))


def value_of(monitor):
    return monitor.risk()["value"].item()


def held(monitor):
    return dict(monitor.positions()[["symbol", "quantity"]].to_numpy())


def alerts(monitor, **wanted):
    rows = monitor.alerts().to_dict("records")
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def black_scholes(sign, spot, strike, days, volatility):
    deviation = volatility * np.sqrt(days / 365)
    d1 = np.log(spot / strike) / deviation + deviation / 2
    return sign * (spot * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - deviation)))
