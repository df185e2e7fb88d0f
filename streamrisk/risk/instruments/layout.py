"""Maps the held instruments to their risk factors, scenario matrix rows and pricing tables."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments.kind import EXPIRED, FIRST_REPRICED, MARGINED, end_of, size_of
from streamrisk.risk.instruments.kinds.early_exercise import SCRATCH
from streamrisk.risk.instruments.reference_data import ReferenceData, Route
from streamrisk.risk.instruments.tables import (
    BY_DELTA,
    BY_DELTA_GAMMA,
    COMPONENT,
    DELTA,
    EXPOSURE,
    FX,
    GAIN,
    GAIN_AT,
    GAMMA,
    GREEKS,
    IN_FULL,
    INSTRUMENT,
    REPRICE,
    SLOT,
    THETA,
    WORTH,
    PricingTables,
    open_all,
    revalue_all,
)
from streamrisk.risk.market.window import Market

_APPROXIMATE = BY_DELTA | BY_DELTA_GAMMA


class InstrumentLayout:
    """The first rows of a scenario matrix are the shocks of `factors`. `derive` fills the others from them.

    `max_vol_shock` is the largest relative shock that any stress gives to volatility. Scenarios age contracts by
    `horizon` bars, which may be 0. With `accrues`, a margined position is worth what the next close will pay it.
    Each of `more_horizons` has an ageing row of its own. With `greeks`, each instrument has components for them.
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
        horizon: int,
        accrues: bool,
        more_horizons: Sequence[int] = (),
        greeks: bool = False,
    ) -> None:
        self.reference, self._calendar, self._accrues, self._greeks = reference, calendar, accrues, greeks
        self.horizons = (horizon, *more_horizons)
        self.symbols = tuple(symbols)
        self.index = {symbol: place for place, symbol in enumerate(symbols)}
        ends = {s: end_of(reference[s], calendar) for s in symbols if reference[s].expiry and reference.kind(s).expires}
        # A layout with contracts that expire is valid for one close only.
        self.is_time_dependent = bool(ends)
        self._expired = {symbol for symbol, end in ends.items() if end <= market.close}
        # These will have ended before the market trades again, so no shock can reach them.
        opens = calendar.hours_from(market.close)[0] if ends and horizon else MIN_TIME
        self._unshocked = {symbol for symbol, end in ends.items() if end <= opens}
        live = [symbol for symbol in symbols if symbol not in self._expired]
        repriced = [reference[symbol] for symbol in live if reference.kind(symbol).is_repriced]
        self._params = {
            row.symbol: reference.kind(row.symbol).pricing_params(row, calendar, market.close, max_vol_shock)
            for row in repriced
        }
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
        self.vol_shock_row = self._row(-1, 1, ()) if max_vol_shock and repriced else -1
        # See `tables`. The rows of the other horizons follow this one.
        ageing_rows = [self._row(-1, 3 + place, ()) for place in range(len(self.horizons)) if horizon and repriced]
        self.ageing_row = ageing_rows[0] if ageing_rows else -1
        self._zero_row = self._row(-1, 2, ()) if repriced or self._unshocked else -1
        self._tables, needs = self._lay_out()
        # Each column pairs an instrument with a factor that it needs.
        self.needs = np.array(needs, np.int64).reshape(-1, 2).T
        self.rows = len(self.factors) + len(self._derived)
        self.repriced = np.array([self.index[symbol] for symbol in self._params], np.int64)
        self._unmarked = [math.nan if reference.kind(row.symbol).needs_own_price(row) else 0.0 for row in repriced]

    def absolute_in(self, market: Market) -> BoolArray:
        """Which factors take absolute shocks."""
        reached_zero = market.window.reached_zero[self.sources] | (market.prices[self.sources] <= 0)
        absolute: BoolArray = self._declared_absolute | (self._shock_undeclared & reached_zero)
        return absolute

    def pricing_tables(self, market: Market) -> PricingTables:
        """A new copy of the tables, valued at the market."""
        own = self._tables
        # Copying the bytes is faster: numpy copies a record array field by field.
        instruments, components = (table.view(np.uint8).copy().view(table.dtype) for table in own[:2])
        copies = {name: getattr(own, name).copy() for name in ("levels", "times", "scratch")}
        pricing = own._replace(instruments=instruments, components=components, **copies)
        self.revalue(pricing, market)
        return pricing

    def revalue(self, pricing: PricingTables, market: Market) -> None:
        """Values the instruments at the opening of the bar, and then at the present."""
        if self._params:
            pricing.times[:] = self._calendar.day_number(market.close)
            self.set_implied(pricing, market.opening_implied)
        open_all(pricing, market.opens, market.opens_with_dividends)
        for symbol in market.coupons.keys() & self.index.keys():
            pricing.instruments["opening"][self.index[symbol]] -= market.coupons[symbol]
        if self._params:
            self.set_time(pricing, max(market.now, market.close))
            self.set_implied(pricing, market.implied)
        revalue_all(pricing, market.prices)

    def set_time(self, pricing: PricingTables, now: int) -> None:
        """This method and the next leave it to the caller to revalue the instruments."""
        pricing.times[:] = _times(self._calendar, now, self.horizons)

    def set_implied(self, pricing: PricingTables, implied: Mapping[str, float]) -> None:
        levels = list(map(implied.get, self._params, self._unmarked))
        pricing.levels[pricing.instruments["end_slot"][self.repriced] - 1] = levels

    @cached_property
    def out_of_domain(self) -> list[int]:
        """The instruments that need relative shocks of a factor which takes absolute ones."""
        return [
            self.index[symbol]
            for symbol in (self.symbols if self.absolute.any() else ())
            for factor in (
                () if symbol in self._expired else self.reference.kind(symbol).factors(self.reference[symbol])
            )
            if factor.relative_only and self.absolute[self.factor_rows[factor.symbol]]
        ]

    @cached_property
    def gain_carriers(self) -> IntArray:
        """By instrument, a component that changes exactly as its gain does. For most that is the only scenario one."""
        table, components = self._tables.instruments, self._tables.components
        is_plain = (table["pricer"] <= MARGINED) & (table["fx_steps"] == 0) & (table["inverse"] == 0)
        is_plain[is_plain] = self._tables.slots["absolute"][table["first_slot"][is_plain]] == 0
        is_plain &= components["uses"][table["first_component"]] != 0
        return np.where(is_plain, table["first_component"], table["end_component"] + GAIN_AT).astype(np.int64)

    def touched_by(self, factors: BoolArray) -> BoolArray:
        """The instruments that depend on any of these factors."""
        touched = np.zeros(len(self.symbols), bool)
        touched[self.needs[0, factors[self.needs[1]]]] = True
        return touched

    def derive(self, matrix: FloatArray, *, linear: bool = False) -> FloatArray:
        """Fills the derived rows: currency returns, their products with shocks, and squared and inverse shocks.

        `linear` leaves out the cross terms between different shocks.
        """
        for (factor, power, route), row in self._derived.items():
            if factor >= 0:
                shock = matrix[factor]
                matrix[row] = shock**power if power > 0 else shock if linear else shock / np.maximum(1 + shock, 1e-16)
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

    def by_row(self, by_factor: FloatArray) -> FloatArray:
        """Extends a figure to the derived rows. Each gets its factor's, or for a currency the least of its rates'."""
        derived = [
            by_factor[factor] if factor >= 0 else min((by_factor[self.factor_rows[s]] for s, _ in route), default=0.0)
            for factor, _, route in self._derived
        ]
        return np.append(by_factor, derived)

    def _row(self, factor: int, power: int, route: Route) -> int:
        if factor >= 0 and power == 1 and not route:
            return factor
        return self._derived.setdefault((factor, power, route), len(self.factors) + len(self._derived))

    def _lay_out(self) -> tuple[PricingTables, list[tuple[int, int]]]:
        instruments, needs = [], []
        components: list[tuple[int, int, int, int, float]] = []
        slots: list[tuple[int, int, bool, float]] = []
        params: list[float] = []
        for place, symbol in enumerate(self.symbols):
            row, own = self.reference[symbol], self._params.get(symbol)
            kind = self.reference.kind(symbol)
            pricer = EXPIRED if symbol in self._expired else kind.pricer_of(row)
            factors = [] if pricer == EXPIRED else [self.factor_rows[name] for name in self.reference.factors(symbol)]
            route = () if pricer == EXPIRED else self.reference.route(symbol)
            steps = [(self.sources[self.factor_rows[name]], sign) for name, sign in route] + [(0, 0)] * (2 - len(route))
            fx_row = self._row(-1, 1, route) if route else -1
            vol_shock_row = -1 if row.volatility_symbol else self.vol_shock_row
            rows = [-1 if symbol in self._unshocked else factor for factor in factors] + [-1] * bool(own)
            added = [(place, *each, 0.0) for each in self._components(pricer, rows, route, kind.is_inverse)]
            basis_points = [
                self.reference.per_basis_point(self.factors[row]) if self._greeks else 0.0 for row in factors
            ]
            first_greek = len(components) + [each[1] for each in added].index(GREEKS[0]) if self._greeks else -1
            instruments.append(
                (
                    pricer,
                    *(len(slots), len(slots) + len(rows)),
                    *(len(components), len(components) + len(added)),
                    *(len(params), len(params) + len(own or ())),
                    *(vol_shock_row, self.ageing_row, kind.is_inverse, self._accrues),
                    *(fx_row, len(route), *zip(*steps, strict=True), first_greek),
                    *(size_of(row), 0.0, 0.0, 0.0),
                )
            )
            needs += [(place, factor) for factor in {*factors, *(self.factor_rows[name] for name, _ in route)}]
            components += added
            sources = [*self.sources[factors], -1]
            slots += [
                (source, self._zero_row, True, step) if shocks < 0 else (source, shocks, self.absolute[shocks], step)
                for source, shocks, step in zip(sources, rows, [*basis_points, 0.0], strict=False)
            ]
            params += own or ()
        table = np.array(instruments, INSTRUMENT)
        scratch = np.zeros(2 * (table["end_slot"] - table["first_slot"]).max(initial=1) + SCRATCH * bool(params))
        tables = PricingTables(
            *(table, np.array(components, COMPONENT), np.array(slots, SLOT)),
            *(np.zeros(len(slots)), np.array(params, np.float64), np.zeros(1 + len(self.horizons)), scratch),
        )
        return tables, needs

    def _components(
        self, pricer: int, factors: list[int], route: Route, is_inverse: bool
    ) -> list[tuple[int, int, int]]:
        """The (kind, uses, row) of each component of an instrument, in the order that `tables.revalue` relies on.

        A factor of −1 takes no shocks.
        """
        repriced = pricer >= FIRST_REPRICED
        uses = _APPROXIMATE if repriced else _APPROXIMATE | IN_FULL
        components = [
            (DELTA, 0, 0) if factor < 0 else (DELTA, uses, self._row(factor, -1 if is_inverse else 1, route))
            for factor in factors
        ]
        if repriced:
            has_gamma, ages = self._gamma and factors[0] >= 0, self.ageing_row >= 0
            components.append((GAMMA, BY_DELTA_GAMMA, self._row(factors[0], 2, route)) if has_gamma else (GAMMA, 0, 0))
            components.append((REPRICE, IN_FULL, 0))
            for place in range(len(self.horizons)):
                components.append((THETA, IN_FULL | BY_DELTA_GAMMA, self.ageing_row + place) if ages else (THETA, 0, 0))
        components += [(kind, 0, 0) for kind in GREEKS if self._greeks]
        if route and (pricer != MARGINED or self._accrues):
            components.append((FX, uses, self._row(-1, 1, route)))
        return [*components, (WORTH, 0, 0), (GAIN, 0, 0), (EXPOSURE, 0, 0)]


@lru_cache(16)
def _times(calendar: Calendar, now: int, horizons: tuple[int, ...]) -> tuple[float, ...]:
    return calendar.day_number(now), *(calendar.day_number(calendar.horizon_end(now, each)) for each in horizons)
