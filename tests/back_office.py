"""A seeded month of a desk's life, and a simple ledger of it that shares no code with the engine.

`Month.steps` yields what happens, in order. After each step, `positions` and `figures` say what a monitor must show
that has been told exactly those things.
"""

import random
from collections import Counter
from datetime import UTC, datetime, time, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import streamrisk

BOOKS = ("equities/long", "equities/pairs", "rates", "fx/spot")
WINDOW = 40
FILES = ("positions.csv", "instruments.csv", "history.csv")
SETTINGS = f"""
positions = "positions.csv"
instruments = "instruments.csv"
history = ["history.csv"]
positions_as_of = "close"

[clock]
timezone = "UTC"

[feed]
stale_after = "0s"

[risk]
window = {WINDOW}
confidence = [0.95]
methods = ["historical", "parametric"]

[[limits]]
book = "equities"
confidence = 0.95
amount = 4000
"""
# At one time, a corporate action comes before a trade, and a snapshot includes both.
_ORDER = {"split": 0, "dividend": 0, "trade": 1, "cancel": 1, "positions": 2, "file": 2}


def ledger(facts, until):
    """Plays the facts in order of time. Returns the quantities by book and symbol."""
    held, live = Counter(), {}
    for fact in sorted(facts, key=lambda fact: (fact["timestamp"], _ORDER[fact["type"]])):
        if fact["timestamp"] > until:
            break
        if (ended := fact.get("replaces") or fact.get("trade")) in live:
            key, quantity = live.pop(ended)
            held[key] -= quantity
        if fact["type"] == "trade":
            live[fact["id"]] = ((fact["book"], fact["symbol"]), fact["quantity"])
            held[fact["book"], fact["symbol"]] += fact["quantity"]
        elif fact["type"] == "split":
            scale = {fact["symbol"]: fact["ratio"]}
            held = Counter({key: quantity * scale.get(key[1], 1) for key, quantity in held.items()})
            live = {id: (key, quantity * scale.get(key[1], 1)) for id, (key, quantity) in live.items()}
        elif fact["type"] == "positions":
            held = Counter({key: quantity for key, quantity in held.items() if key[0] != fact["book"]})
            held.update({(fact["book"], symbol): quantity for symbol, quantity in fact["positions"].items()})
        elif fact["type"] == "file":
            held = Counter(fact["held"])
    return {key: quantity for key, quantity in held.items() if quantity}


def instant(day, hour, minute=0):
    return datetime.combine(day, time(hour, minute), UTC)


def message(fact):
    return {key: value.isoformat() if isinstance(value, datetime) else value for key, value in fact.items()}


class Month:
    """A step is ("ticks", rows), ("messages", instructions), ("load", None) or ("restart", None).

    The files in `folder` are rewritten before a step that needs them.
    """

    def __init__(self, folder, seed, days=22):
        self.folder, self._chance = folder, random.Random(seed)
        self._days = [day.date() for day in pd.bdate_range("2024-01-02", periods=WINDOW + 5 + days)]
        self._first = WINDOW + 5
        self._true = {}  # the closes by symbol and day, as they were traded
        self._known = {}  # those that the monitor has
        self._prices, self._multipliers = {}, {"FUT": 10}
        self._facts, self._told, self._unsent, self._wrong = [], [], [], []
        self._closed = self._days[self._first - 1]
        self._now = instant(self._closed, 16)
        self.seen = Counter()
        for symbol in ("AAA", "BBB", "CCC", "FUT"):
            self._list(symbol)
        held = {(book, symbol): self._quantity() for book in BOOKS[:3] for symbol in self._true}
        self._write_files(held)

    def positions(self):
        return ledger(self._told, self._now)

    def figures(self):
        """From a fresh `var`, on a history that has the window's returns and ends at the present prices."""
        days = [day for day in self._days if day <= self._closed][-WINDOW - 1 :]
        prices = {}
        for symbol, closes in self._known.items():
            growth = [1.0] + [
                closes[day] / self._adjusted(symbol, closes[before], instant(before, 16), instant(day, 16))
                for before, day in pairwise(days)
            ]
            prices[symbol] = np.cumprod(growth) / np.prod(growth) * self._prices[symbol]
        positions = pd.DataFrame(
            [(*key, quantity) for key, quantity in self.positions().items()], columns=["book", "symbol", "quantity"]
        )
        with pytest.MonkeyPatch.context() as patch:
            for module in ("arguments", "functions", "monitor"):
                patch.setattr(f"streamrisk.api.{module}.warn", lambda _: None)
            rows = streamrisk.var(
                pd.DataFrame(prices, pd.DatetimeIndex(days)),
                positions,
                instruments=self._instruments(),
                window=WINDOW,
                confidence=0.95,
                methods=["historical", "parametric"],
            )
        return {(row.book, row.method, name): getattr(row, name) for row in rows.itertuples() for name in ("var", "es")}

    def live_days(self):
        """Each of these has had a close."""
        return [day.isoformat() for day in self._days[self._first :] if day <= self._closed]

    def steps(self):
        days_off = 0
        for number in range(self._first, len(self._days)):
            day = self._days[number]
            self._maybe_corporate_action(day)
            if days_off:
                days_off -= 1
                yield from self._day_off(day, is_last=not days_off)
                continue
            yield from self._trading_day(day, self._days[number - 1])
            if number < len(self._days) - 4 and self._happens(0.12, "outage"):
                yield from self._deliver(1.0)
                days_off = self._chance.randint(1, 3)
            elif self._happens(0.15, "wrong close"):
                symbol = self._chance.choice(sorted(self._prices))
                yield from self._ticks(instant(day, 15, 30), {symbol: round(self._prices[symbol] * 0.93, 4)})
                self._wrong.append((symbol, day))
            elif self._chance.random() < 0.75:
                yield from self._night(day, self._chance.choice(["load", "restart"]))
        yield from self._deliver(1.0)

    def _trading_day(self, day, yesterday):
        for hour in (10, 12, 15):
            self._trade_until(instant(day, hour))
            self._closed = yesterday
            yield from self._ticks(instant(day, hour), {symbol: self._move(symbol, day, hour) for symbol in self._true})
            yield from self._deliver(0.6)
            if self._happens(0.08, "restart"):
                yield "restart", None
            if self._wrong and self._happens(0.3, "restatement"):
                symbol, wrong = self._wrong.pop()
                self._known[symbol][wrong] = price = self._true[symbol][wrong]
                closes = {"type": "closes", "id": f"{symbol}-{wrong}", "symbol": symbol, "restate": True}
                yield "messages", [closes | {"closes": {wrong.isoformat(): price}}]
            if hour < 15 and self._happens(0.05, "new symbol"):
                yield from self._new_contract()

    def _day_off(self, day, is_last):
        self._trade_until(instant(day, 15))
        for symbol in self._true:
            for hour in (10, 15):
                self._known[symbol][day] = self._move(symbol, day, hour)
        if is_last:
            # A history that is adjusted for a split has a false step until the split is known.
            actions = [fact for fact in self._unsent if fact["type"] in ("split", "dividend")]
            self._unsent = [fact for fact in self._unsent if fact not in actions]
            self._told += actions
            yield from self._night(day, "restart", then=actions)

    def _night(self, day, how, then=()):
        self._closed, self._now = day, instant(day, 16)
        self._prices = {symbol: closes[day] for symbol, closes in self._true.items()}
        held = ledger(self._facts, self._now)
        if self._happens(0.3, "break"):
            held[self._chance.choice(BOOKS), self._chance.choice(sorted(self._true))] = self._quantity()
        self._write_files(held)
        self.seen[f"nightly {how}"] += 1
        yield how, [message(fact) for fact in then]

    def _move(self, symbol, day, hour):
        """The last move of a day makes its close."""
        closes = self._true[symbol]
        if day not in closes:
            before = max(closes)
            closes[day] = self._adjusted(symbol, closes[before], instant(before, 16), instant(day, hour), self._facts)
        closes[day] = round(closes[day] * (1 + self._chance.gauss(0, 0.01)), 4)
        return closes[day]

    def _ticks(self, at, prices):
        """Each price comes twice, since a jump and a new bar both need a second tick."""
        self._now = at + timedelta(seconds=1)
        self._prices |= prices
        for symbol, price in prices.items():
            self._known[symbol][at.date()] = price
        yield "ticks", [(stamp, symbol, price) for stamp in (at, self._now) for symbol, price in prices.items()]

    def _adjusted(self, symbol, price, after, until, facts=None):
        for fact in self._told if facts is None else facts:
            if fact.get("symbol") == symbol and after < fact["timestamp"] <= until:
                price = price / fact.get("ratio", 1) - fact.get("amount", 0)
        return price

    def _trade_until(self, end):
        for minutes in sorted(self._chance.sample(range(1, 29), self._chance.randint(0, 3)), reverse=True):
            at, book, draw = end - timedelta(minutes=minutes), self._chance.choice(BOOKS), self._chance.random()
            ended = {fact.get("replaces") or fact.get("trade") for fact in self._facts}
            live = [fact["id"] for fact in self._facts if fact["type"] == "trade" and "replaces" not in fact]
            live = [id for id in live if id not in ended][-8:]
            trade = {"book": book, "symbol": self._chance.choice(sorted(self._true)), "quantity": self._quantity()}
            if draw < 0.12:
                symbols = self._chance.sample(sorted(self._true), 3)
                self._add("positions", at, book=book, positions={symbol: self._quantity() for symbol in symbols})
            elif draw < 0.27 and live:
                self._add("cancel", at, trade=self._chance.choice(live))
            elif draw < 0.42 and live:
                self._add("trade", at, replaces=self._chance.choice(live), **trade)
            else:
                self._add("trade", at, **trade)

    def _maybe_corporate_action(self, day):
        symbol = self._chance.choice(["AAA", "BBB", "CCC"])
        if self._chance.random() < 0.15:
            self._add("split", instant(day, 9), symbol=symbol, ratio=self._chance.choice([2, 4, 0.5]))
        elif self._chance.random() < 0.1:
            self._add("dividend", instant(day, 9), symbol=symbol, amount=round(self._prices[symbol] / 50, 2))

    def _add(self, type, timestamp, **fields):
        fact = {"type": type, "id": f"m{len(self._facts)}", "timestamp": timestamp, **fields}
        self.seen["amendment" if "replaces" in fields else type] += 1
        self._facts.append(fact)
        self._unsent.append(fact)

    def _deliver(self, share):
        """Sends some of what is outstanding, shuffled, with repeats. A corporate action may be days late."""
        patience = {"split": 0.4, "dividend": 0.4} if share < 1 else {}
        sent = [fact for fact in self._unsent if self._chance.random() < share * patience.get(fact["type"], 1)]
        self._unsent = [fact for fact in self._unsent if fact not in sent]
        earlier = [fact for fact in self._told if fact["type"] != "file"]
        self._told += sent
        sent += self._chance.sample(earlier, min(len(earlier), 1))
        self._chance.shuffle(sent)
        if sent:
            yield "messages", [message(fact) for fact in sent]

    def _new_contract(self):
        symbol = f"NEW{'ABCDEFGHIJ'[len(self._true) - 4]}"
        self._list(symbol)
        self._multipliers[symbol] = 5
        terms = {
            "type": "instrument",
            "id": symbol,
            "instrument": {"symbol": symbol, "type": "future", "multiplier": 5},
        }
        closes = {day.isoformat(): price for day, price in self._true[symbol].items()}
        messages = [terms, {"type": "closes", "id": symbol, "symbol": symbol, "closes": closes}]
        yield "messages", self._chance.sample(messages, 2)

    def _list(self, symbol):
        days = [day for day in self._days if day <= self._closed]
        walk = 100 * np.exp(np.cumsum([self._chance.gauss(0, 0.015) for _ in days]))
        self._true[symbol] = dict(zip(days, walk.round(4).tolist(), strict=True))
        self._known[symbol], self._prices[symbol] = dict(self._true[symbol]), self._true[symbol][days[-1]]

    def _instruments(self):
        rows = [(symbol, "future", multiplier) for symbol, multiplier in self._multipliers.items()]
        return pd.DataFrame(rows, columns=["symbol", "type", "multiplier"])

    def _write_files(self, held):
        """The history is adjusted for splits, as a vendor's is."""
        fact = {"type": "file", "timestamp": self._now, "held": held}
        self._facts.append(fact)
        self._told.append(fact)
        splits = [each for each in self._facts if each["type"] == "split"]
        history = {
            symbol: {day: self._adjusted(symbol, p, instant(day, 16), self._now, splits) for day, p in closes.items()}
            for symbol, closes in self._true.items()
        }
        pd.DataFrame(history).to_csv(self.folder / "history.csv", index_label="date")
        self._instruments().to_csv(self.folder / "instruments.csv", index=False)
        rows = "".join(f"{book},{symbol},{quantity}\n" for (book, symbol), quantity in held.items())
        (self.folder / "positions.csv").write_text(f"book,symbol,quantity\n{rows}")

    def _quantity(self):
        return self._chance.choice([-1, 1, 1]) * self._chance.randint(1, 40) * 8

    def _happens(self, chance, name):
        self.seen[name] += (happens := self._chance.random() < chance)
        return happens
