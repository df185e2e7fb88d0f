"""Metrics of books: risk, limits, exposures, stress and backtests. Money is in the base currency."""

from collections.abc import Collection, Iterator

from prometheus_client.core import Metric

from streamrisk.backtest.results import BacktestRow
from streamrisk.model.results import BookRow, LimitStatus, RiskRow, Snapshot, StressRow, ZoneRow
from streamrisk.web.metrics.families import Columns, families, fields, seconds, tally

_MODEL = ("book", "method", "confidence")
_LIMIT = ("book", "rule", "measure", "method", "confidence", "scenario", "unit", "horizon", "reference", "slice")
_STRESS = ("book", "scenario")
_STATES = {"ok": 0, "warning": 1, "breach": 2}
_ZONES = {"green": 0, "amber": 1, "red": 2, None: None}

_RISK_COLUMNS: Columns[RiskRow] = {
    "var": ("Value at risk. A loss is positive. It does not add up across books.", lambda row: row.var),
    "es": ("Expected shortfall. A loss is positive. It does not add up across books.", lambda row: row.es),
    "var_ratio": ("VaR as a share of the book's value.", lambda row: row.var_share),
    "es_ratio": ("ES as a share of the book's value.", lambda row: row.es_share),
    "var_standard_error": ("The standard error of a simulated VaR.", lambda row: row.standard_error),
    "coverage_ratio": ("The share of gross exposure that VaR and ES cover.", lambda row: row.coverage),
    "diversification": ("The VaRs of a parent's parts, added up, less its own.", lambda row: row.diversification),
}
_BOOK_COLUMNS: Columns[BookRow] = {
    "book_value": ("Market value.", lambda row: row.value),
    "book_loss": ("Loss since the last close, with the bar's trades.", lambda row: row.loss),
    "book_gross_exposure": ("Gross exposure.", lambda row: row.gross),
    "book_net_exposure": ("Net exposure.", lambda row: row.net),
    "book_concentration": ("The largest single exposure.", lambda row: row.concentration),
    "book_delta": ("The gain if every price rises 1%.", lambda row: row.delta),
    "book_gamma": ("The change of that delta in the same move.", lambda row: row.gamma),
    "book_vega": ("The gain for one point of volatility.", lambda row: row.vega),
    "book_dv01": ("The gain if rates fall one basis point.", lambda row: row.dv01),
    "book_theta": ("The gain if one day passes and no price moves.", lambda row: row.theta),
    "book_beta": ("Of the book's return on the benchmark's.", lambda row: row.beta),
    "book_beta_exposure": ("The holding of the benchmark that moves like the book.", lambda row: row.beta_exposure),
    "book_volatility": ("Of one bar's P&L now, by the method adaptive.", lambda row: row.volatility),
    "book_usual_volatility": ("Of one bar's P&L over the whole window.", lambda row: row.usual_volatility),
    "book_volatility_ratio": ("The volatility now over the usual one.", lambda row: row.volatility_ratio),
    "book_stale": ("1 while the book's figures rest on a stale price.", lambda row: row.stale),
}
_LIMIT_COLUMNS: Columns[LimitStatus] = {
    "limit_amount": ("The amount in force, in the limit's unit.", lambda row: row.limit),
    "limit_value": ("The figure that the limit judges, in the limit's unit.", lambda row: row.value),
    "limit_utilisation_ratio": ("The figure as a share of the amount.", lambda row: row.utilisation),
    "limit_state": (
        "0 ok, 1 warning, 2 breach. It holds while the figure is unavailable.",
        lambda row: _STATES[row.state],
    ),
    "limit_pending_state": (
        "The state that the figure is in, while it has not yet been there for the limit's persist.",
        lambda row: _STATES[row.pending] if row.pending else None,
    ),
    "limit_breach_day": ("Which trading day of its breach this is, from 1. 0 if none.", lambda row: row.days_in_breach),
    "limit_acknowledged": ("1 if the present warning or breach is acknowledged.", lambda row: row.acknowledged),
    "limit_raised_until_timestamp_seconds": (
        "When a raise expires, in event time.",
        lambda row: seconds(row.raised_until),
    ),
}
_STRESS_COLUMNS: Columns[StressRow] = {"stress_loss": ("The loss in a named scenario.", lambda row: row.loss)}
_ZONE_COLUMNS: Columns[ZoneRow] = {
    "backtest_observations": ("Outcomes in the rolling window.", lambda row: row.observations),
    "backtest_exceptions": ("Exceptions in the rolling window.", lambda row: row.exceptions),
    "backtest_zone": ("The Basel zone: 0 green, 1 amber, 2 red.", lambda row: _ZONES[row.zone]),
    "backtest_last_var": ("The frozen VaR of the last outcome.", lambda row: row.var),
    "backtest_last_pnl": ("The hypothetical P&L of the last outcome. A gain is positive.", lambda row: row.pnl),
    "backtest_last_exception": ("1 if the last outcome was an exception.", lambda row: row.exception),
}
_SCORE_COLUMNS: Columns[BacktestRow] = {
    "backtest_actual_exceptions": (
        "Exceptions of actual P&L in the rolling window.",
        lambda row: row.actual.rolling.exceptions if row.actual else None,
    ),
    "backtest_multiplier": ("The MAR32 capital multiplier.", lambda row: row.rolling.multiplier),
    "backtest_desk_passed": ("1 if the MAR32 desk test is passed at this confidence.", lambda row: row.desk.passed),
}


def risk_families(snapshots: Collection[Snapshot]) -> Iterator[Metric]:
    risk = [row for snapshot in snapshots for row in snapshot.risk]
    limits = [row for snapshot in snapshots for row in snapshot.limits]
    stress = [row for snapshot in snapshots for row in snapshot.stress]
    yield from families(risk, fields(*_MODEL), _RISK_COLUMNS)
    yield from _unavailable("risk", risk, _MODEL)
    yield from families(limits, fields(*_LIMIT), _LIMIT_COLUMNS)
    yield from _unavailable("limit", limits, _LIMIT)
    yield from families(stress, fields(*_STRESS), _STRESS_COLUMNS)
    yield from _unavailable("stress", stress, _STRESS)
    yield from families((row for snapshot in snapshots for row in snapshot.books), fields("book"), _BOOK_COLUMNS)
    contributions = (
        ((row.book, row.method, row.confidence, contributor.symbol), contributor.amount)
        for snapshot in snapshots
        for row in snapshot.contributors
        for contributor in row.top
    )
    yield from tally(
        "es_contribution", "The part in ES of the largest contributors.", (*_MODEL, "symbol"), contributions
    )


def backtest_families(zones: Collection[ZoneRow], scores: Collection[BacktestRow]) -> Iterator[Metric]:
    yield from families(zones, fields(*_MODEL), _ZONE_COLUMNS)
    yield from families(scores, fields(*_MODEL), _SCORE_COLUMNS)
    p_values = (
        ((row.book, row.method, row.confidence, test), finding.deciding_p_value)
        for row in scores
        for test, finding in row.rolling.tests.items()
        if finding.deciding_p_value is not None
    )
    yield from tally(
        "backtest_p_value", "Over the rolling window. Absent where it is not testable.", (*_MODEL, "test"), p_values
    )


def _unavailable(
    kind: str, rows: Collection[RiskRow | LimitStatus | StressRow], labels: tuple[str, ...]
) -> Iterator[Metric]:
    reasons = (([*fields(*labels)(row).values(), row.unavailable.reason], 1) for row in rows if row.unavailable)
    return tally(
        f"{kind}_unavailable", f"1, with the reason, while a {kind} figure is absent.", (*labels, "reason"), reasons
    )
