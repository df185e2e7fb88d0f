"""A monitor of shares that sorts every scenario after every event, and shares no arithmetic with the engine."""

import math
from fractions import Fraction

import numpy as np
from scipy.stats import norm


def sorted_figures(pnl, confidence):
    losses = sorted(-pnl, reverse=True)
    mass = len(losses) * (1 - Fraction(str(confidence)))
    whole = math.floor(mass)
    return losses[math.ceil(mass) - 1], (sum(losses[:whole]) + float(mass - whole) * losses[whole]) / float(mass)


def filtered(pnl, decay=0.94):
    whole = np.mean(pnl**2)
    recent = [whole]
    for value in pnl:
        recent.append(decay * recent[-1] + (1 - decay) * value**2)
    volatility = np.sqrt(0.15 * whole + 0.85 * np.array(recent))
    return pnl * volatility[-1] / volatility[:-1] if whole else pnl


def state_after(state, value, limit, amount=None):
    amount = amount or limit.amount
    if value is None:
        return state
    if value > amount or (state == "breach" and value >= limit.clear * amount):
        return "breach"
    if value > limit.warn * amount or (state != "ok" and value >= limit.clear * limit.warn * amount):
        return "warning"
    return "ok"


class Oracle:
    """`simulate` takes the closes so far, and gives simulations × symbols of returns."""

    def __init__(self, setup, simulate):
        self.risk, self.limits, self._simulate = setup.settings.risk, setup.settings.limits, simulate
        self.symbols, self.closes = list(setup.history.symbols), setup.history.prices
        self.prices = self.closes[-1].copy()
        self.books, self.states, self.alerts, self.outcomes = {}, {}, [], []
        for position in setup.positions:
            self._hold(position.book)[self.symbols.index(position.symbol)] += position.quantity
        self._begin_bar(int(setup.history.closes[-1]))

    def _hold(self, book):
        return self.books.setdefault(book, np.zeros(len(self.symbols)))

    def nodes(self):
        return sorted({"/".join(book.split("/")[:depth]) for book in self.books for depth in (1, 2, 3)})

    def quantities(self, node):
        return sum(held for book, held in self.books.items() if f"{book}/".startswith(f"{node}/"))

    def figures(self, node, method, confidence):
        money = self.quantities(node) * self.prices
        pnl = (self.simulated if method == "monte-carlo" else self.returns) @ money
        if method == "parametric":
            deviation, z = np.std(pnl, ddof=1), norm.ppf(confidence)
            return z * deviation, norm.pdf(z) / (1 - confidence) * deviation
        return sorted_figures(filtered(pnl) if method == "filtered" else pnl, confidence)

    def value_of(self, limit):
        return self.figures(limit.book, limit.method, limit.confidence)[limit.measure == "es"]

    def _judge(self, time, symbol):
        for limit in self.limits:
            value, old = self.value_of(limit), self.states.get(limit.rule, "ok")
            new = self.states[limit.rule] = state_after(old, value, limit)
            if new != old:
                self.alerts.append((limit.rule, "resolved" if new == "ok" else new, time, symbol, value))

    def _begin_bar(self, time):
        self.returns = (self.closes[1:] / self.closes[:-1] - 1)[-self.risk.window :]
        self.simulated = self._simulate(self.closes)
        cells = [(n, m, c) for n in self.nodes() for m in self.risk.methods for c in self.risk.confidence]
        self.frozen = {cell: (*self.figures(*cell), self.quantities(cell[0])) for cell in cells}
        self._judge(time, None)

    def tick(self, time, symbol, price):
        self.prices[self.symbols.index(symbol)] = price
        self._judge(time, symbol)

    def trade(self, time, book, symbol, quantity):
        self._hold(book)[self.symbols.index(symbol)] += quantity
        self._judge(time, symbol)

    def close(self, time):
        for cell, (var, es, quantities) in self.frozen.items():
            self.outcomes.append((cell, var, es, quantities @ (self.prices - self.closes[-1])))
        self.closes = np.vstack([self.closes, self.prices])
        self._begin_bar(time)
