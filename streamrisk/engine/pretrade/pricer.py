"""The scenario P&L of books and of orders at the present prices, kept from one check to the next."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.pretrade.worst_fills import LimitFigure
from streamrisk.engine.risk_model import RiskModelBuilder
from streamrisk.engine.validation import too_large
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.risk.instruments.tables import REPRICE
from streamrisk.risk.jit import entry_kernel
from streamrisk.risk.market.window import Market
from streamrisk.risk.portfolio.book_weights import BookWeights
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.scenario_set import RiskModel

# The most symbols that have scenarios though nobody holds them.
_MOST_UNHELD = 2_000
# A kept vector starts again from zero once its updates add up to this many times its exposure, which bounds rounding.
_MOST_TURNOVER = 1_000.0
_MOST_KEPT_CELLS = 32_000_000


@entry_kernel
def add_rows(vector: FloatArray, amounts: FloatArray, rows: IntArray, matrix: FloatArray) -> None:
    """Adds `amounts` @ `matrix[rows]` without copying the rows. Memory delivers four at a time faster than one."""
    whole = len(rows) - len(rows) % 4
    for k in range(0, whole, 4):
        one, two, three, four = matrix[rows[k]], matrix[rows[k + 1]], matrix[rows[k + 2]], matrix[rows[k + 3]]
        a, b, c, d = amounts[k], amounts[k + 1], amounts[k + 2], amounts[k + 3]
        for at in range(len(vector)):
            vector[at] += (a * one[at] + b * two[at]) + (c * three[at] + d * four[at])
    for k in range(whole, len(rows)):
        one, a = matrix[rows[k]], amounts[k]
        for at in range(len(vector)):
            vector[at] += a * one[at]


class _KeptPnl:
    """The linear components of some positions under one scenario set."""

    def __init__(self, rows: int, scenarios: int) -> None:
        self.vector, self.applied, self.turnover = np.zeros(scenarios), np.zeros(rows), 0.0

    def follow(self, money: FloatArray, matrix: FloatArray) -> FloatArray:
        """Returns `money` @ `matrix`."""
        changes = money - self.applied
        if len(rows := changes.nonzero()[0]):
            self.turnover += np.abs(changes).sum()
            if not self.turnover <= _MOST_TURNOVER * np.abs(money).sum():
                self.vector[:], self.turnover, changes, rows = 0.0, np.abs(money).sum(), money, money.nonzero()[0]
            add_rows(self.vector, changes[rows], np.ascontiguousarray(rows), matrix)
            self.applied = money
        return self.vector


class _Components:
    """Which components make up one scenario set's P&L. It holds while the same instruments are excluded."""

    def __init__(self, valuation: Valuation, key: str) -> None:
        table, included = valuation.pricing.components, valuation.scenario_components(key)
        self.excluded = valuation.coverage(key).excluded.tobytes()
        self.repriced = np.unique(table["instrument"][included & (table["kind"] == REPRICE)]).astype(np.int64)
        self.linear = np.flatnonzero(included & ~np.isin(table["instrument"], self.repriced))
        self.instruments, self.rows = (table[name][self.linear].astype(np.int64) for name in ("instrument", "row"))
        self.starts = np.searchsorted(self.instruments, np.arange(len(valuation.worth) + 1)).tolist()


class OrderPricer:
    """Call `follow` before anything else. Only the factors that have moved since a book's last check cost any work."""

    valuation: Valuation
    _renumbered: tuple[IntArray | None, IntArray]  # the engine's instruments by position, and their numbers here

    def __init__(self, portfolio: PortfolioState) -> None:
        self._portfolio = portfolio
        self._builder: RiskModelBuilder | None = None
        self._source: RiskModel | None = None
        self._version = -1

    def follow(self, symbols: Collection[str], version: int) -> None:
        """Values the portfolio in its `version`, with scenarios for `symbols` too.

        The valuation's tree ends with an empty node, which stands for any book that does not exist yet.
        """
        portfolio = self._portfolio
        if self._source is not portfolio.risk_model:
            self._source = portfolio.risk_model
            self._use(portfolio.risk_model)
        is_covered = all(symbol in self._model.layout.index for symbol in symbols)
        if is_covered and version == self._version and len(self.at_these_prices) < self._most_kept:
            return
        market, tree = portfolio.prices.market(), portfolio.tree
        if not is_covered:
            self._use(self._widened(symbols, market))
        if self._model is not self._source:
            if self._renumbered[0] is not tree.instruments:
                numbers = np.array([self._model.layout.index[s] for s in self._source.layout.symbols], np.int64)
                self._renumbered = (tree.instruments, numbers[tree.instruments])
            tree = replace(tree, instruments=self._renumbered[1])
        tree = replace(tree, names=(*tree.names, ""), starts=np.append(tree.starts, tree.starts[-1]))
        self.valuation, self._version = Valuation(self._model, tree, market), version
        self._per_unit: dict[str, FloatArray] = {}
        self._pnl: dict[Hashable, FloatArray] = {}
        self.at_these_prices: dict[Hashable, Any] = {}  # for what others work out from this valuation

    def _use(self, model: RiskModel) -> None:
        self._model, self._version = model, -1
        self._renumbered = (None, np.zeros(0, np.int64))
        self._components: dict[str, _Components] = {}
        self._kept: dict[Hashable, _KeptPnl] = {}
        self._units: dict[tuple[str, int], tuple[bytes, FloatArray]] = {}
        self._kept_cells = 0
        self._most_kept = _MOST_KEPT_CELLS // max(
            each.width + len(each.matrix) for each in model.scenario_sets.values()
        )
        self.figures: dict[Hashable, LimitFigure] = {}  # for those who read these scenarios
        self._weights: tuple[bytes, BookWeights] | None = None

    def _widened(self, symbols: Collection[str], market: Market) -> RiskModel:
        """One more symbol costs as much as all that are quoted, so those that need no pricer come along."""
        context, held = self._portfolio.context, self._portfolio.risk_model.layout.symbols
        reference = context.reference
        plain = (s for s in (*reference.quoted, *reference.listed) if not reference.kind(s).is_repriced)
        priced = {s for s in plain if reference.role(s) == "price" and market.columns.keys() >= {*reference.needs([s])}}
        for extra in (priced.union(self._model.layout.symbols), self._model.layout.symbols, ()):
            wanted = {*held, *symbols, *extra}
            if len(wanted) <= len(held) + _MOST_UNHELD and not too_large(1, len(wanted), context.risk):
                break
        if self._builder is None or self._builder.context is not context:
            self._builder = RiskModelBuilder(context)
        return self._builder.risk_model(sorted(wanted), market)

    def book_pnl(self, key: str, name: Hashable, quantities: FloatArray) -> FloatArray:
        """The P&L of these quantities, by instrument. They should be much as at the last call with this `name`."""
        if name in self._pnl:
            return self._pnl[name]
        components, matrix = self._components_of(key), self._model.scenario_sets[key].matrix
        if (kept := self._kept.get(name)) is None:
            self._make_room(sum(matrix.shape))
            kept = self._kept[name] = _KeptPnl(*matrix.shape)
        money = np.bincount(components.rows, quantities[components.instruments] * self._per_unit[key], len(matrix))
        pnl = kept.follow(money.astype(np.float64, copy=False), matrix)
        held = components.repriced[quantities[components.repriced] != 0].tolist() if len(components.repriced) else ()
        return self._pnl.setdefault(name, sum((quantities[n] * self._repriced_pnl(key, n) for n in held), pnl))

    def add_pnl(self, key: str, number: int, quantity: float, out: FloatArray) -> None:
        """Adds the scenario P&L of a position to `out`."""
        components, matrix = self._components_of(key), self._model.scenario_sets[key].matrix
        places = range(components.starts[number], components.starts[number + 1])
        for place in places:
            out += quantity * self._per_unit[key][place] * matrix[components.rows[place]]
        if not places and number in components.repriced:
            out += quantity * self._repriced_pnl(key, number)

    def _components_of(self, key: str) -> _Components:
        if key not in self._per_unit:
            known = self._components.get(key)
            if known is None or known.excluded != self.valuation.coverage(key).excluded.tobytes():
                known = self._components[key] = _Components(self.valuation, key)
            self._per_unit[key] = self.valuation.pricing.components["per_unit"][known.linear]
        return self._components[key]

    def _repriced_pnl(self, key: str, number: int) -> FloatArray:
        """Of one unit. It is worked out again only if something that it depends on has changed."""
        pricing, scenario_set = self.valuation.pricing, self._model.scenario_sets[key]
        row = pricing.instruments[number]
        levels = pricing.levels[row["first_slot"] : row["end_slot"]]
        inputs = row["amount"].tobytes() + levels.tobytes() + pricing.times.tobytes()
        known = self._units.get((key, number))
        if known is None or known[0] != inputs:
            self._make_room(0 if known else scenario_set.scenarios)
            pnl = self.valuation.unit_pnl(key, np.array([number]))[0, : scenario_set.scenarios]
            known = self._units[key, number] = (inputs, pnl)
        return known[1]

    def _make_room(self, cells: int) -> None:
        self._kept_cells += cells
        if self._kept_cells > _MOST_KEPT_CELLS:
            self._kept, self._units, self._pnl, self._kept_cells = {}, {}, {}, cells

    def book_weights(self, key: str) -> BookWeights:
        """The adaptive method's. They depend on the opening prices alone."""
        market, excluded = self.valuation.market, self.valuation.coverage(key).excluded
        inputs = market.opens.tobytes() + excluded.tobytes() + repr(market.opening_implied).encode()
        if self._weights is None or self._weights[0] != inputs:
            self._weights = (inputs, BookWeights(self._model, key, market, excluded))
        return self._weights[1]
