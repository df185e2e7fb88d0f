"""Cash-flow-at-risk: how far the sum of future flows can fall short of what is expected."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from streamrisk.model.arrays import FloatArray
from streamrisk.model.errors import InputError
from streamrisk.model.flows import TOTAL, CashFlowRisk, Flow, SpotDistribution
from streamrisk.model.methods import RiskSettings
from streamrisk.risk.measures.estimators import estimate_rows
from streamrisk.risk.scenarios.covariance import Correlation, estimate
from streamrisk.risk.scenarios.methods import estimators_of
from streamrisk.risk.scenarios.simulator import random_stream


def volatilities(logs: FloatArray, symbols: Sequence[str], risk: RiskSettings) -> FloatArray:
    """Yearly volatilities, taken from the settings or else estimated from `logs`, the symbols × bars log returns."""
    found = estimate(logs, symbols, np.zeros(len(symbols), bool), replace(risk, correlation=None), None, logs=True)
    return np.asarray(np.linalg.norm(found.loadings(), axis=1) * math.sqrt(risk.bars_per_year))


def correlation_loadings(
    logs: FloatArray, symbols: Sequence[str], risk: RiskSettings, given: Correlation | None
) -> FloatArray:
    """The loadings of the correlation matrix, as symbols × drivers.

    If no correlation is given, a symbol whose returns are all zero is treated as independent.
    """
    unit = replace(risk, volatility=1.0, bars_per_year=1.0)
    found = estimate(logs, symbols, np.zeros(len(symbols), bool), unit, given, logs=True)
    if len(symbols) == 1:
        return np.ones((1, 1))
    if found.left_out.any():
        raise InputError(f'"{symbols[int(found.left_out.argmax())]}" is not in the given correlation. Add it.')
    return found.loadings()


def cash_flow_at_risk(
    flows: Sequence[Flow],
    symbols: Sequence[str],
    loadings: FloatArray,
    risk: RiskSettings,
    distribution: SpotDistribution,
) -> list[CashFlowRisk]:
    """Results for each period in time order, then for the total. A flow whose symbol is not in `symbols` is certain."""
    estimators = estimators_of("monte-carlo", risk.simulations, risk)
    expected: dict[str, list[float]] = defaultdict(list)
    for flow in sorted(flows, key=lambda flow: flow.years):
        expected[flow.period].append(flow.expected)
    expected[TOTAL] = [flow.expected for flow in flows]
    figures = {
        period: estimate_rows(estimators, deviations[None])[0]
        for period, deviations in _deviations_by_period(flows, symbols, loadings, risk, distribution)
    }
    return [
        CashFlowRisk(
            period=period,
            confidence=confidence,
            expected=(mean := math.fsum(parts)),
            at_risk=at_risk,
            tail=mean - at_risk,
            shortfall=shortfall,
            standard_error=error,
        )
        for period, parts in expected.items()
        for confidence, (at_risk, shortfall, error, _) in zip(risk.confidence, figures[period].tolist(), strict=True)
    ]


def _deviations_by_period(
    flows: Sequence[Flow],
    symbols: Sequence[str],
    loadings: FloatArray,
    risk: RiskSettings,
    distribution: SpotDistribution,
) -> Iterator[tuple[str, FloatArray]]:
    """Yields each period's simulated outcomes less their mean.

    A period is yielded as soon as its last flow is reached, so that few are in memory at once.
    """
    rows = {symbol: row for row, symbol in enumerate(symbols)}
    # Matching flows are netted before they are simulated, so that a full hedge leaves exactly zero.
    due: dict[float, dict[tuple[str, str, float, float], list[float]]] = defaultdict(lambda: defaultdict(list))
    for flow in flows:
        due[flow.years][flow.period, flow.symbol, flow.forward, flow.volatility or 0.0].append(flow.exposed)
    dates = sorted(due)
    ends = {period: years for years in dates for period, *_ in due[years]}
    outcomes: dict[str, FloatArray] = defaultdict(lambda: np.zeros(risk.simulations))
    for years, motion in zip(dates, _brownian_paths(loadings, dates, risk.simulations, risk.seed), strict=True):
        for (period, symbol, forward, volatility), quantities in sorted(due[years].items()):
            if symbol in rows:
                gap = _spot_less_forward(motion[rows[symbol]], forward, volatility, years, distribution)
                outcomes[period] += math.fsum(quantities) * gap
        for period in sorted({period for period, *_ in due[years] if ends[period] == years}):
            outcomes[TOTAL] += outcomes[period]
            yield period, outcomes.pop(period)
    yield TOTAL, outcomes[TOTAL]


def _brownian_paths(loadings: FloatArray, years: Iterable[float], paths: int, seed: int) -> Iterator[FloatArray]:
    """Yields symbols × paths at each of the increasing `years`. `loadings` times its transpose is the correlation."""
    # The triangular factor gives the same correlation, and needs only one draw per symbol, not one per driver.
    root = np.linalg.qr(loadings.T).R.T
    random, motion, now = random_stream(seed, "paths"), np.zeros((len(root), paths)), 0.0
    for then in years:
        motion = motion + math.sqrt(then - now) * root @ random.standard_normal((root.shape[1], paths))
        now = then
        yield motion


def _spot_less_forward(
    motion: FloatArray, forward: float, volatility: float, years: float, distribution: SpotDistribution
) -> FloatArray:
    """The spot price less the forward on each path of a Brownian `motion`. Its mean is zero in either distribution."""
    if distribution == "normal":
        return abs(forward) * volatility * motion
    return forward * np.expm1(volatility * motion - volatility**2 * years / 2)
