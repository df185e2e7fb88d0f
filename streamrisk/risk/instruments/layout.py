"""Maps the held instruments to their risk factors, scenario matrix rows and pricing tables."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.instruments import Instrument, major_unit
from streamrisk.risk.instruments.kind import EXPIRED, FIRST_REPRICED, MARGINED
from streamrisk.risk.instruments.reference_data import ReferenceData, Route
from streamrisk.risk.instruments.tables import (
    BY_DELTA,
    BY_DELTA_GAMMA,
    COMPONENT,
    DELTA,
    EXPOSURE,
    FX,
    GAIN,
    GAMMA,
    IN_FULL,
    INSTRUMENT,
    REPRICE,
    SLOT,
    WORTH,
    PricingTables,
    revalue_all,
)
from streamrisk.risk.market.window import Market

_APPROXIMATE = BY_DELTA | BY_DELTA_GAMMA


class InstrumentLayout:
    """The first rows of a scenario matrix are the shocks of `factors`. `derive` fills the others from them.

    `max_vol_shock` is the largest relative shock that any stress gives to volatility.
    """

    def __init__(
        self,
        reference: ReferenceData,
        calendar: Calendar,
        symbols: Sequence[str],
        market: Market,
        *,
        gamma: bool,
        max_vol_shock: float,
    ) -> None:
        self.reference = reference
        self.symbols = tuple(symbols)
        self.index = {symbol: place for place, symbol in enumerate(symbols)}
        repriced = [reference[symbol] for symbol in symbols if reference.kind(symbol).is_repriced]
        self._params = {
            row.symbol: reference.kind(row.symbol).pricing_params(row, calendar, market.close, max_vol_shock)
            for row in repriced
        }
        live = [symbol for symbol in symbols if self._params.get(symbol, True)]
        self.factors = reference.needs(live)
        self.factor_rows = {factor: row for row, factor in enumerate(self.factors)}
        self.sources = np.array([market.columns[factor] for factor in self.factors], np.int64)
        shocks = [reference.shock(factor) for factor in self.factors]
        self._declared_absolute = np.array([shock == "absolute" for shock in shocks], bool)
        self._shock_undeclared = np.array([shock is None for shock in shocks], bool)
        self.absolute = self.absolute_in(market)
        self._gamma = gamma
        # Maps (the factor's row or −1, its power, the route to the base currency) to the derived row.
        self._derived: dict[tuple[int, int, Route], int] = {}
        # This row shocks fixed volatilities. Only a stress test fills it, and it is zero in all other scenarios.
        self.vol_shock_row = self._row(-1, 1, ()) if max_vol_shock and any(row.volatility for row in repriced) else -1
        self._tables, needs = self._lay_out()
        # Each column pairs an instrument with a factor that it needs.
        self.needs = np.array(needs, np.int64).reshape(-1, 2).T
        self.rows = len(self.factors) + len(self._derived)

    @property
    def is_time_dependent(self) -> bool:
        """Whether pricing depends on the valuation date, which makes the layout valid for one close only."""
        return bool(self._params)

    def absolute_in(self, market: Market) -> BoolArray:
        """Which factors take absolute shocks."""
        reached_zero = market.window.reached_zero[self.sources] | (market.prices[self.sources] <= 0)
        absolute: BoolArray = self._declared_absolute | (self._shock_undeclared & reached_zero)
        return absolute

    def pricing_tables(self, opens: FloatArray, prices: FloatArray) -> PricingTables:
        """A new copy of the tables, valued at `prices`, with gains measured from `opens`."""
        own = self._tables
        # Copying the bytes is faster: numpy copies a record array field by field.
        instruments, components = (table.view(np.uint8).copy().view(table.dtype) for table in own[:2])
        pricing = own._replace(
            instruments=instruments, components=components, levels=own.levels.copy(), scratch=own.scratch.copy()
        )
        revalue_all(pricing, opens, prices)
        return pricing

    @cached_property
    def out_of_domain(self) -> list[int]:
        """The instruments that need relative shocks of a factor which takes absolute ones."""
        return [
            self.index[symbol]
            for symbol, params in self._params.items()
            for factor in (self.reference.kind(symbol).factors(self.reference[symbol]) if params else ())
            if factor.relative_only and self.absolute[self.factor_rows[factor.symbol]]
        ]

    def touched_by(self, factors: BoolArray) -> BoolArray:
        """The instruments that depend on any of these factors."""
        touched = np.zeros(len(self.symbols), bool)
        touched[self.needs[0, factors[self.needs[1]]]] = True
        return touched

    def derive(self, matrix: FloatArray, *, linear: bool = False) -> FloatArray:
        """Fills the derived rows: currency returns, their products with shocks, and squared shocks.

        `linear` leaves out the cross terms between different shocks.
        """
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
        components: list[tuple[int, int, int, int, float]] = []
        slots: list[int] = []
        params: list[float] = []
        for place, symbol in enumerate(self.symbols):
            row, own = self.reference[symbol], self._params.get(symbol)
            pricer = EXPIRED if own == [] else self.reference.kind(symbol).pricer
            factors = [] if pricer == EXPIRED else [self.factor_rows[name] for name in self.reference.factors(symbol)]
            route = () if pricer == EXPIRED else self.reference.route(symbol)
            steps = [(self.sources[self.factor_rows[name]], sign) for name, sign in route] + [(0, 0)] * (2 - len(route))
            fx_row = self._row(-1, 1, route) if route else -1
            vol_shock_row = self.vol_shock_row if own and row.volatility else -1
            added = [(place, *component, 0.0) for component in self._components(pricer, factors, route)]
            instruments.append(
                (
                    pricer,
                    *(len(slots), len(slots) + len(factors)),
                    *(len(components), len(components) + len(added)),
                    *(len(params), len(params) + len(own or ())),
                    *(vol_shock_row, fx_row, len(route), *zip(*steps, strict=True)),
                    *(_size(row), 0.0, 0.0, 0.0),
                )
            )
            needs += [(place, factor) for factor in {*factors, *(self.factor_rows[name] for name, _ in route)}]
            components += added
            slots += factors
            params += own or ()
        table, slot_table = np.array(instruments, INSTRUMENT), np.zeros(len(slots), SLOT)
        slot_table["row"] = slots
        slot_table["source"], slot_table["absolute"] = self.sources[slots], self.absolute[slots]
        scratch = np.zeros(2 * (table["end_slot"] - table["first_slot"]).max(initial=1))
        levels = np.zeros(len(slots))
        tables = PricingTables(table, np.array(components, COMPONENT), slot_table, levels, np.array(params), scratch)
        return tables, needs

    def _components(self, pricer: int, factors: list[int], route: Route) -> list[tuple[int, int, int]]:
        """The (kind, uses, row) of each component of an instrument, in the order that `tables.revalue` relies on."""
        repriced = pricer >= FIRST_REPRICED
        uses = _APPROXIMATE if repriced else _APPROXIMATE | IN_FULL
        components = [(DELTA, uses, self._row(factor, 1, route)) for factor in factors]
        if repriced:
            components.append((GAMMA, BY_DELTA_GAMMA, self._row(factors[0], 2, route) if self._gamma else 0))
            components.append((REPRICE, IN_FULL, 0))
        if route and pricer != MARGINED:
            components.append((FX, uses, self._row(-1, 1, route)))
        return [*components, (WORTH, 0, 0), (GAIN, 0, 0), (EXPOSURE, 0, 0)]


def _size(instrument: Instrument) -> float:
    return instrument.multiplier * major_unit(instrument.currency)[1]
