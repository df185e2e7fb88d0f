"""The baseline: a numpy monitor that makes a rank-one update and a partition for each node that a tick affects."""

from statistics import NormalDist

import numpy as np

from streamrisk.engine.offline.assess import prepare
from streamrisk.engine.risk_model import RiskModelBuilder
from streamrisk.model.events import Ticks
from streamrisk.model.setup import Setup


class NumpyMonitor:
    """Takes streamrisk's simulated returns, so that both sides judge the same scenarios."""

    def __init__(self, setup: Setup) -> None:
        context, prices, holdings = prepare(setup)
        valuation = RiskModelBuilder(context).value(holdings, prices.market())
        tree, self.symbols = valuation.tree, valuation.layout.index
        closes = setup.history.prices[:, valuation.layout.sources]
        self.books, self.prices = tree.names, closes[-1].copy()
        self.quantities = np.zeros((len(tree), len(self.symbols)))
        self.quantities[tree.nodes, tree.instruments] = tree.quantities
        self.holders = [np.flatnonzero(column).tolist() for column in self.quantities.T]
        self.returns = {
            "historical": np.ascontiguousarray((closes[1:] / closes[:-1] - 1).T),
            "monte-carlo": valuation.risk_model.scenario_sets["monte-carlo"].matrix,
        }
        self.pnl = {method: (self.quantities * self.prices) @ returns for method, returns in self.returns.items()}
        self.covariance = np.cov(self.returns["historical"])
        self.slopes = (self.quantities * self.prices) @ self.covariance
        self.variances = (self.slopes * self.quantities * self.prices).sum(axis=1)
        self.z = NormalDist().inv_cdf(0.99)
        self.amounts = {(tree.index[limit.book], limit.method): limit.amount for limit in setup.settings.limits}
        self.states, self.var, self.alerts = dict.fromkeys(self.amounts, "resolved"), {}, []
        for node in range(len(tree)):
            self._evaluate(node, None)

    def apply(self, ticks: Ticks) -> None:
        for code, price in zip(ticks.codes.tolist(), ticks.prices.tolist(), strict=True):
            column = self.symbols.get(ticks.symbols[code])
            if column is None:
                continue
            move, self.prices[column] = price - self.prices[column], price
            for node in self.holders[column]:
                change = self.quantities[node, column] * move
                for method, returns in self.returns.items():
                    self.pnl[method][node] += change * returns[column]
                self.variances[node] += change * (
                    2 * self.slopes[node, column] + change * self.covariance[column, column]
                )
                self.slopes[node] += change * self.covariance[column]
                self._evaluate(node, ticks.symbols[code])

    def _evaluate(self, node: int, symbol: str | None) -> None:
        figures = {"parametric": self.z * self.variances[node] ** 0.5}
        for method, pnl in self.pnl.items():
            rank = pnl.shape[1] // 100 - 1
            figures[method] = -np.partition(pnl[node], rank)[rank]
        for method, var in figures.items():
            key = (node, method)
            old, amount, self.var[key] = self.states[key], self.amounts[key], var
            if var > amount or (old == "breach" and var >= 0.98 * amount):
                new = "breach"
            else:
                new = "warning" if var > 0.9 * amount or (old != "resolved" and var >= 0.882 * amount) else "resolved"
            if new != old:
                self.states[key] = new
                self.alerts.append((self.books[node], method, new, symbol or ""))
