"""Runs all the tests on a record of forecasts and outcomes."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec import structs

from streamrisk.backtest import basel
from streamrisk.backtest.exceptions import var_tests
from streamrisk.backtest.league import league
from streamrisk.backtest.results import BacktestRow, DeskTest, Sample, Trial
from streamrisk.backtest.shortfall import es_tests
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.methods import tail_share
from streamrisk.model.series import Series


def score_all(record: Sequence[Series], window: int | None = None) -> list[BacktestRow]:
    """Scores each series, and ranks it among the methods of the same book, confidence level and horizon."""
    rows = [score(series, window) for series in record]
    leagues = defaultdict(list)
    for index, series in enumerate(record):
        leagues[series.book, series.confidence, series.horizon].append(index)
    for members in leagues.values():
        candidates = [record[index].observed() for index in members]
        standings = league(candidates, {rows[index].method: rows[index] for index in members})
        for index in members:
            rows[index] = structs.replace(rows[index], league=standings.get(rows[index].method))
    return rows


def score(series: Series, window: int | None = None) -> BacktestRow:
    """Tests the whole record, and under `rolling` its latest `window` outcomes (250 by default), skipped ones apart."""
    window = window or basel.YEAR
    independent = series.only(counted(series))
    hypothetical = _trial(independent, independent.pnl, window)
    actual: Trial | None = hypothetical
    if traded(independent).any():
        actual = _trial(independent, independent.actual, window) if np.isfinite(independent.actual).any() else None
    return BacktestRow(
        book=series.book,
        method=series.method,
        confidence=series.confidence,
        horizon=series.horizon,
        first=series.dates[0] if series.dates else None,
        last=series.dates[-1] if series.dates else None,
        window=window,
        skipped=int(np.count_nonzero(~series.is_observed[:: series.horizon])),
        desk=_desk_test(independent, [independent.pnl, independent.actual] if actual else [independent.pnl]),
        actual=actual,
        **structs.asdict(hypothetical),
    )


def traded(series: Series) -> BoolArray:
    """Marks the outcomes whose actual P&L differs from the hypothetical.

    Without trades they differ only by rounding.
    """
    return ~np.isclose(series.actual, series.pnl, rtol=1e-9, atol=0, equal_nan=True)


def counted(series: Series) -> BoolArray:
    """Marks every `horizon`-th outcome from the first, unless it is skipped. These share no bar, so are independent."""
    return np.asarray(series.is_observed & (np.arange(len(series.dates)) % series.horizon == 0))


def _trial(series: Series, pnl: FloatArray, window: int) -> Trial:
    whole = rolling = _sample(series.var, series.es, pnl, series.confidence)
    if len(pnl) > window:
        rolling = _sample(series.var[-window:], series.es[-window:], pnl[-window:], series.confidence)
    return Trial(rolling=rolling, **structs.asdict(whole))


def _sample(var: FloatArray, es: FloatArray, pnl: FloatArray, confidence: float) -> Sample:
    known = np.isfinite(var) & np.isfinite(pnl)
    var, es, pnl = var[known], es[known], pnl[known]
    n, count, alpha = len(var), int(np.count_nonzero(-pnl > var)), float(tail_share(confidence))
    plus_factor, multiplier = basel.capital_charge(count, n, confidence) if n else (None, None)
    return Sample(
        observations=n,
        exceptions=count,
        expected=n * alpha,
        rate=count / n if n else None,
        missing=len(known) - n,
        zone=basel.zone(count, n, confidence) if n else None,
        cumulative_probability=basel.cumulative_probability(count, n, confidence) if n else None,
        plus_factor=plus_factor,
        multiplier=multiplier,
        tests=var_tests(var, pnl, alpha) | es_tests(var, es, pnl, alpha),
    )


def _desk_test(series: Series, pnls: list[FloatArray]) -> DeskTest:
    allowed = basel.DESK_ALLOWANCE.get(series.confidence)
    if allowed is None or series.horizon != 1:
        return DeskTest(passed=None, not_testable="it is defined for one-day VaR at 97.5% and 99%")
    var = series.var[-basel.YEAR :]
    # A day with no VaR or no P&L counts as an exception. Of hypothetical and actual P&L, the higher count is used.
    count = max(len(var) - int(np.count_nonzero(-pnl[-basel.YEAR :] <= var)) for pnl in pnls)
    if count <= allowed and len(var) < basel.YEAR:
        reason = f"it needs {basel.YEAR} days, and the record has {len(var)}"
        return DeskTest(passed=None, exceptions=count, allowed=allowed, days=len(var), not_testable=reason)
    return DeskTest(passed=count <= allowed, exceptions=count, allowed=allowed, days=len(var))
