"""The instruments that are held, laid out for valuation."""

from collections.abc import Sequence

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.instruments import Instrument, major_unit
from streamrisk.risk.instruments import tables as u
from streamrisk.risk.instruments.reference_data import ReferenceData, Route
from streamrisk.risk.instruments.tables import PricingTables
from streamrisk.risk.instruments.terms import pricing_terms
from streamrisk.risk.market.window import Market

_KINDS = {"share": u.PAID, "spread": u.PAID, "cash": u.CASH, "option": u.OPTION, "bond": u.BOND}
_APPROXIMATE = u.BY_DELTA | u.BY_DELTA_GAMMA


class InstrumentLayout:
    """The first rows of a scenario matrix are the shocks of `factors`. `derive` fills the others from them.

    `swing` is the largest relative shock that any stress gives to volatility.
    """

    def __init__(
        self,
        reference: ReferenceData,
        calendar: Calendar,
        symbols: Sequence[str],
        market: Market,
        *,
        gamma: bool,
        swing: float,
    ) -> None:
        self.reference = reference
        self.symbols = tuple(symbols)
        self.index = {symbol: place for place, symbol in enumerate(symbols)}
        dated = [reference[symbol] for symbol in symbols if reference[symbol].type in ("option", "bond")]
        self._numbers = {row.symbol: pricing_terms(row, calendar, market.close, swing) for row in dated}
        live = [symbol for symbol in symbols if self._numbers.get(symbol, True)]
        self.factors = reference.needs(live)
        self.factor_rows = {factor: row for row, factor in enumerate(self.factors)}
        self.sources = np.array([market.columns[factor] for factor in self.factors], np.int64)
        shocks = [reference.shock(factor) for factor in self.factors]
        self._declared = np.array([shock == "absolute" for shock in shocks], bool)
        self._undecided = np.array([shock is None for shock in shocks], bool)
        self.absolute = self.absolute_in(market)
        self._gamma = gamma
        # (the factor's row or −1, its power, the route to the base currency) -> the row
        self._derived: dict[tuple[int, int, Route], int] = {}
        # A row that is zero in all scenarios but those of a stress, which fills it.
        self.swing_row = self._row(-1, 1, ()) if swing and any(row.volatility for row in dated) else -1
        self._units, needs = self._lay_out()
        self.needs = np.array(needs, np.int64).reshape(-1, 2).T  # (instruments, factors), pair by pair
        self.rows = len(self.factors) + len(self._derived)

    @property
    def ages(self) -> bool:
        """Whether the layout holds for one close only."""
        return bool(self._numbers)

    def absolute_in(self, market: Market) -> BoolArray:
        """Which factors take absolute shocks."""
        reached_zero = market.window.reached_zero[self.sources] | (market.prices[self.sources] <= 0)
        absolute: BoolArray = self._declared | (self._undecided & reached_zero)
        return absolute

    def units(self, opens: FloatArray, prices: FloatArray) -> PricingTables:
        """New tables at these prices."""
        own = self._units
        # A plain copy of a record array goes field by field.
        instruments, terms = (table.view(np.uint8).copy().view(table.dtype) for table in (own.instruments, own.terms))
        units = own._replace(instruments=instruments, terms=terms, levels=own.levels.copy(), scratch=own.scratch.copy())
        u.revalue_all(units, opens, prices)
        return units

    def touched_by(self, factors: BoolArray) -> BoolArray:
        """The instruments that depend on any of these factors."""
        touched = np.zeros(len(self.symbols), bool)
        touched[self.needs[0, factors[self.needs[1]]]] = True
        return touched

    def derive(self, matrix: FloatArray, *, linear: bool = False) -> FloatArray:
        """Fills the rows that bring currencies in. `linear` leaves out products of shocks."""
        for (factor, power, route), row in self._derived.items():
            if factor >= 0:
                matrix[row] = matrix[factor] ** power
                if route and not linear:
                    matrix[row] *= 1 + matrix[self._derived[-1, 1, route]]
                continue
            matrix[row] = 0
            for symbol, sign in route:
                shock = matrix[self.factor_rows[symbol]]
                if linear:
                    matrix[row] += sign * shock
                else:
                    step = shock if sign > 0 else -shock / np.maximum(1 + shock, 1e-16)
                    matrix[row] += step + step * matrix[row]
        return matrix

    def _row(self, factor: int, power: int, route: Route) -> int:
        if factor >= 0 and power == 1 and not route:
            return factor
        return self._derived.setdefault((factor, power, route), len(self.factors) + len(self._derived))

    def _lay_out(self) -> tuple[PricingTables, list[tuple[int, int]]]:
        instruments, needs = [], []
        terms: list[tuple[int, int, int, int, float]] = []
        slots: list[int] = []
        numbers: list[float] = []
        for place, symbol in enumerate(self.symbols):
            row, own = self.reference[symbol], self._numbers.get(symbol)
            kind = u.LAPSED if own == [] else _KINDS.get(row.type, u.MARGINED)
            factors = [] if kind == u.LAPSED else [self.factor_rows[name] for name in self.reference.factors(symbol)]
            route = () if kind == u.LAPSED else self.reference.route(symbol)
            steps = [(self.sources[self.factor_rows[name]], sign) for name, sign in route] + [(0, 0)] * (2 - len(route))
            fx_row = self._row(-1, 1, route) if route else -1
            swing_row = self.swing_row if kind == u.OPTION and row.volatility else -1
            added = [(place, *term, 0.0) for term in self._terms(kind, factors, route)]
            spans = (len(slots), len(slots) + len(factors), len(terms), len(terms) + len(added))
            instruments.append(
                (
                    *(kind, kind <= u.MARGINED and self.absolute[factors[0]], *spans),
                    *(len(numbers), len(numbers) + len(own or ()), swing_row),
                    *(fx_row, len(route), *zip(*steps, strict=True)),
                    *(_size(row), 0.0, 0.0, 0.0),
                )
            )
            needs += [(place, factor) for factor in {*factors, *(self.factor_rows[name] for name, _ in route)}]
            terms += added
            slots += factors
            numbers += own or ()
        rows = np.array(slots, np.int64)
        table = np.array(instruments, u.INSTRUMENT)
        scratch = np.zeros(2 * (table["end_slot"] - table["first_slot"]).max(initial=1))
        levels = np.zeros(len(rows))
        return PricingTables(
            table, np.array(terms, u.TERM), self.sources[rows], rows, levels, np.array(numbers), scratch
        ), needs

    def _terms(self, kind: int, factors: list[int], route: Route) -> list[tuple[int, int, int]]:
        """(kind, uses, row), in the order that `units.revalue` counts on."""
        nonlinear = kind in (u.OPTION, u.BOND)
        uses = _APPROXIMATE if nonlinear else _APPROXIMATE | u.IN_FULL
        terms = [(u.DELTA, uses, self._row(factor, 1, route)) for factor in factors]
        if nonlinear:
            terms.append((u.GAMMA, u.BY_DELTA_GAMMA, self._row(factors[0], 2, route) if self._gamma else 0))
            terms.append((u.REPRICE, u.IN_FULL, 0))
        if route and kind != u.MARGINED:
            terms.append((u.FX, uses, self._row(-1, 1, route)))
        return [*terms, (u.WORTH, 0, 0), (u.GAIN, 0, 0), (u.EXPOSURE, 0, 0)]


def _size(instrument: Instrument) -> float:
    return instrument.multiplier * major_unit(instrument.currency)[1]
