"""Turns each named stress test into a scenario set that has one scenario."""

from collections.abc import Callable, Mapping

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.books import matches
from streamrisk.model.calendar import Calendar
from streamrisk.model.limits import Stress
from streamrisk.model.results import Unavailable
from streamrisk.risk.instruments.kind import quote_unit
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.tables import IN_FULL
from streamrisk.risk.market.history import FullHistory
from streamrisk.risk.market.window import Market
from streamrisk.risk.measures.estimators import ranking
from streamrisk.risk.scenarios.methods import FEWEST_FOR_COVARIANCE
from streamrisk.risk.scenarios.request import matrix_of
from streamrisk.risk.scenarios.scenario_set import ScenarioSet
from streamrisk.risk.scenarios.shocks import FactorShocks, factor_shocks, from_logs

_ONE_SCENARIO = ranking(1, (0.5,))


def stress_scenarios(
    stress: Stress,
    layout: InstrumentLayout,
    window_shocks: FactorShocks,
    market: Market,
    calendar: Calendar,
    history: Callable[[], FullHistory],
) -> ScenarioSet:
    """A relative shock to an absolute factor, or the reverse, is converted at the factor's last close."""
    shocks, unavailable = np.zeros(len(layout.factors)), None
    gaps: dict[int, Unavailable] = {}
    if stress.start and stress.end:
        whole = history()
        closes, start, end = whole.window.closes, calendar.close_on(stress.start), calendar.close_on(stress.end)
        replay = factor_shocks(whole.window[(start < closes) & (closes <= end)], whole.columns, layout, "the replay")
        shocks, gaps = from_logs(replay.logs().sum(axis=1), replay.absolute), dict(replay.gaps)
        # The first return counts from the bar before it, and a range may begin or end on a holiday.
        if not len(replay) or closes[0] > calendar.close_of(start + 1) or calendar.close_of(closes[-1] + 1) <= end:
            unavailable = Unavailable(
                "no-history", f"The history does not cover {stress.start} to {stress.end}. Add it."
            )

    named = _named_shocks(stress, layout, market)
    if stress.propagate and not stress.start:
        shocks, unavailable = _propagated(stress, named, layout, window_shocks, market)
        gaps = dict(window_shocks.gaps)
    for factor, shock in named.items():
        if (row := layout.factor_rows.get(factor)) is not None:
            shocks[row] = shock if np.isfinite(shock) else 0.0
            gaps.pop(row, None)
            if not np.isfinite(shock):
                gaps[row] = Unavailable("no-price", f'"{factor}" has no close from which to size its shock.')
    shocks = np.where(layout.absolute, shocks, np.maximum(shocks, -1))
    matrix = matrix_of(layout, shocks[:, None])
    if layout.vol_shock_row >= 0:
        matrix[layout.vol_shock_row] = stress.volatility or 0.0
    return ScenarioSet(matrix, IN_FULL, _ONE_SCENARIO, (unavailable,), gaps, (), len(window_shocks))


def _is_absolute(factor: str, layout: InstrumentLayout, market: Market) -> bool:
    if factor in layout.factor_rows:
        return bool(layout.absolute[layout.factor_rows[factor]])
    shock = layout.reference.shock(factor)
    return shock == "absolute" if shock else bool(market.window.reached_zero[market.columns[factor]])


def _named_shocks(stress: Stress, layout: InstrumentLayout, market: Market) -> dict[str, float]:
    """The shock that the stress test gives to each factor.

    When shocks propagate, symbols that are not held are included, so that no book's loss depends on what other books
    hold.
    """
    reference, shocks = layout.reference, {}
    for factor in sorted(market.columns) if stress.propagate else layout.factors:
        role, level = reference.role(factor), float(market.opens[market.columns[factor]])
        move = {"price": stress.prices, "volatility": stress.volatility}.get(role)
        shift = None
        if role == "fx" and stress.fx is not None:
            move = (1 + stress.fx) ** reference.foreign_power(factor) - 1
        if role == "rate" and stress.rates is not None:
            shift = stress.rates / quote_unit(reference.quoted_for(factor))
        if role == "bond-price" and stress.rates is not None:
            shift = stress.rates * 1e4 * reference.per_basis_point(factor)
        if (matched := _last_match(factor, stress.shocks)) is not None:
            move, shift = matched, None
        if (matched := _last_match(factor, stress.shifts)) is not None:
            shift = matched
        absolute = _is_absolute(factor, layout, market)
        if shift is not None:
            shocks[factor] = shift if absolute else shift / (level or np.nan)
        elif move is not None:
            shocks[factor] = move * abs(level) if absolute else move
    return shocks


def _last_match(factor: str, table: dict[str, float]) -> float | None:
    return table.get(factor, next((table[pattern] for pattern in reversed(table) if matches(factor, pattern)), None))


def _propagated(
    stress: Stress, named: Mapping[str, float], layout: InstrumentLayout, window_shocks: FactorShocks, market: Market
) -> tuple[FloatArray, Unavailable | None]:
    """Each factor's expected shock given the named shocks, from its regression on those factors over the window."""
    columns = np.array([market.columns[factor] for factor in named], np.int64)
    drivers = market.window.shocks(columns, np.array([_is_absolute(f, layout, market) for f in named], bool))
    sizes = np.array(list(named.values()))
    usable = ~np.isnan(drivers.sum(axis=1) + sizes)
    lacking = [factor for factor, known in zip(named, usable, strict=True) if not known]
    drivers, sizes = drivers[usable], sizes[usable]
    if (
        len(window_shocks) < FEWEST_FOR_COVARIANCE
        or not len(sizes)
        or {*stress.shocks, *stress.shifts}.intersection(lacking)
    ):
        detail = "A shocked symbol has too little history to carry its shock to the others. Add history."
        return np.zeros(len(layout.factors)), Unavailable("short-history", detail)
    bar_weights = np.linalg.lstsq(drivers - drivers.mean(axis=1, keepdims=True), sizes)[0]
    # This avoids a matrix product, whose order of addition depends on its shape and so on what other books hold.
    return (window_shocks.shocks * bar_weights).sum(axis=1), None
