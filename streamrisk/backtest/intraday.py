"""Tests of forecasts that are made within the bar, and so overlap.

The outcomes from one time of day share no price move. So each test runs on every time of day apart, and its smallest
p-value is multiplied by their number (Bonferroni). That holds whatever the dependence between the times.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import sqrt

import numpy as np
from msgspec import Struct, structs
from scipy.special import bdtrc

from streamrisk.backtest.exceptions import var_tests
from streamrisk.backtest.league import diebold_mariano, quantile_loss
from streamrisk.backtest.results import Finding
from streamrisk.backtest.shortfall import es_tests
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.methods import tail_share
from streamrisk.model.series import IntradaySeries, Series

_FEWEST_EXCEPTIONS = 5


class ExceptionRate(Struct, frozen=True, kw_only=True):
    observations: int
    exceptions: int
    rate: float | None
    quantile_loss: float | None


class ShockRate(ExceptionRate, frozen=True, kw_only=True):
    """The forecasts that were made while the move since the close was larger than that close's one-bar VaR."""

    episodes: int  # how many of them do not overlap, taking the earliest first
    test: Finding  # whether those have too many exceptions


class IntradayRow(ExceptionRate, frozen=True, kw_only=True):
    """One book, method and confidence level. The inherited fields cover the forecasts of all times of day."""

    book: str
    method: str
    confidence: float
    horizon: int
    first: str | None
    last: str | None
    missing: int  # the outcomes that lack a VaR or a P&L
    skipped: int  # those without risk, or without a price at one of their ends
    from_close: ExceptionRate
    within_bar: ExceptionRate
    after_shock: ShockRate  # a gain or a loss
    after_loss: ShockRate
    tests: dict[str, Finding]
    # These compare the methods of one book and level, on the outcomes that they all have.
    relative_loss: float | None = None  # the quantile loss over that of the best
    loss_test: Finding | None = None  # Diebold–Mariano against the best


def score_intraday(record: Sequence[IntradaySeries]) -> list[IntradayRow]:
    rows, leagues = [_score(each) for each in record], defaultdict(list)
    for index, (row, each) in enumerate(zip(rows, record, strict=True)):
        if row.observations:
            leagues[row.book, row.confidence].append((index, each))
    for members in (members for members in leagues.values() if len(members) > 1):
        for (index, _), (loss, test) in zip(members, _compare([each for _, each in members]), strict=True):
            rows[index] = structs.replace(rows[index], relative_loss=loss, loss_test=test)
    return rows


def _is_known(series: Series) -> BoolArray:
    return np.asarray(series.is_observed & np.isfinite(series.var + series.pnl))


def _score(record: IntradaySeries) -> IntradayRow:
    series, known = record.series, _is_known(record.series)
    places, alpha = np.arange(len(known)), float(tail_share(series.confidence))
    is_close, lag = places % record.points == 0, record.points * series.horizon
    threshold = np.abs(series.var[places - places % record.points]) / sqrt(series.horizon)
    by_time = []
    for point in range(record.points):
        if (own := known & (places % lag == point)).any() or not point:
            var, es, pnl = series.var[own], series.es[own], series.pnl[own]
            by_time.append(var_tests(var, pnl, alpha) | es_tests(var, es, pnl, alpha))
    dates = [series.dates[place] for place in places[known]]
    return IntradayRow(
        book=series.book,
        method=series.method,
        confidence=series.confidence,
        horizon=series.horizon,
        first=dates[0] if dates else None,
        last=dates[-1] if dates else None,
        missing=int((series.is_observed & ~known).sum()),
        skipped=int((~series.is_observed).sum()),
        from_close=_rate(series, known & is_close),
        within_bar=_rate(series, known & ~is_close),
        after_shock=_shock_rate(series, known & ~is_close & (np.abs(record.moves) > threshold), lag),
        after_loss=_shock_rate(series, known & ~is_close & (-record.moves > threshold), lag),
        tests={name: _combined([tests[name] for tests in by_time]) for name in by_time[0]},
        **structs.asdict(_rate(series, known)),
    )


def _rate(series: Series, chosen: BoolArray) -> ExceptionRate:
    var, pnl, count = series.var[chosen], series.pnl[chosen], int(chosen.sum())
    exceptions, losses = int((-pnl > var).sum()), quantile_loss(var, pnl, float(tail_share(series.confidence)))
    return ExceptionRate(
        observations=count,
        exceptions=exceptions,
        rate=exceptions / count if count else None,
        quantile_loss=float(losses.mean()) if count else None,
    )


def _shock_rate(series: Series, chosen: BoolArray, lag: int) -> ShockRate:
    """Whether an outcome is chosen is known when its forecast is made, so those that do not overlap are binomial."""
    apart: list[int] = []
    for place in np.flatnonzero(chosen).tolist():
        if not apart or place >= apart[-1] + lag:
            apart.append(place)
    count, alpha = int((-series.pnl[apart] > series.var[apart]).sum()), float(tail_share(series.confidence))
    test = Finding.untestable("there was no shock")
    if apart:
        test = Finding.of(count, float(bdtrc(count - 1, len(apart), alpha)) if count else 1.0, "exact")
    return ShockRate(episodes=len(apart), test=test, **structs.asdict(_rate(series, chosen)))


def _combined(findings: Sequence[Finding]) -> Finding:
    """It has the statistic of the time of day with the smallest p-value."""
    run = [(p_value, each) for each in findings if (p_value := each.deciding_p_value) is not None]
    if not run:
        return findings[0]
    p_value, worst = min(run, key=lambda pair: pair[0])
    assert worst.statistic is not None
    return Finding.of(worst.statistic, p_value * len(findings), "bonferroni")


def _compare(members: Sequence[IntradaySeries]) -> list[tuple[float | None, Finding]]:
    """The test adds up the outcomes that start within one horizon, so that only neighbouring sums overlap."""
    first, every = members[0].series, [each.series for each in members]
    shared, alpha = np.all([_is_known(series) for series in every], axis=0), float(tail_share(first.confidence))
    blocks = np.unique(np.flatnonzero(shared) // (members[0].points * first.horizon), return_inverse=True)[1]
    losses: list[FloatArray] = [
        np.bincount(blocks, quantile_loss(each.var[shared], each.pnl[shared], alpha)).astype(float) for each in every
    ]
    best = min(losses, key=np.sum)
    seen = max(len(np.unique(blocks[-each.pnl[shared] > each.var[shared]])) for each in every)

    def against_best(own: FloatArray) -> Finding:
        if own is best:
            return Finding.untestable("the others are tested against this method")
        if max(seen, len(best) * alpha) < _FEWEST_EXCEPTIONS:
            return Finding.untestable(f"it needs {_FEWEST_EXCEPTIONS} exceptions, seen or expected")
        return diebold_mariano(own - best)

    return [(float(own.sum() / best.sum()) if best.sum() else None, against_best(own)) for own in losses]
