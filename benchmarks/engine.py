"""The engine beside its peers, at the reference load. Each pair is first checked to give the same figures."""

import time
from dataclasses import replace

import numpy as np
from msgspec import structs

from benchmarks.load import reference_setup, reference_ticks, with_limits
from benchmarks.numpy_monitor import NumpyMonitor
from benchmarks.table import best_of, compare, heading
from streamrisk.engine.compile import warm
from streamrisk.engine.engine import Engine
from streamrisk.engine.limits.rules import BREACH
from streamrisk.engine.risk_model import RiskModelBuilder
from streamrisk.model.events import FeedIdled, Ticks
from streamrisk.model.limits import Limit
from streamrisk.model.records import LimitAlert
from streamrisk.model.setup import Setup
from streamrisk.model.times import DAY

BATCH = 10_000
CHECKED = 2000


def seconds_a_tick(monitor: Engine, ticks: Ticks) -> float:
    """In batches, with a drain after each, as the service runs it."""
    start = time.perf_counter()
    for at in range(0, len(ticks), BATCH):
        monitor.apply(ticks[at : at + BATCH])
        monitor.drain()
    return (time.perf_counter() - start) / len(ticks)


def numpy_seconds_a_tick(setup: Setup, ticks: Ticks) -> float:
    """On the first ticks, for which both sides must raise the same alerts and end on the same figures."""
    baseline, monitor = NumpyMonitor(setup), Engine(setup)
    seconds = best_of(lambda: baseline.apply(ticks[:CHECKED]), 1) / CHECKED
    monitor.apply(ticks[:CHECKED])
    alerts = [(a.book, a.method, a.state, a.symbol or "") for a in monitor.drain().records if isinstance(a, LimitAlert)]
    assert sorted(alerts) == sorted(baseline.alerts)
    rows = monitor.view().risk()
    np.testing.assert_allclose(
        [row.var for row in rows], [baseline.var[baseline.books.index(row.book), row.method] for row in rows], 1e-9
    )
    return seconds


def near_thresholds(setup: Setup, ticks: Ticks, run: int = 1000) -> float:
    """Figures wander off, so every limit is put back within 0.1% of its figure after each `run` of ticks, untimed."""
    monitor, seconds = Engine(with_limits(setup, 0.9991)), 0.0
    checker = monitor.state.checker
    limits, trackers = checker.tables.limits, np.arange(len(checker.tables.trackers))
    for at in range(0, len(ticks), run):
        seconds += seconds_a_tick(monitor, ticks[at : at + run]) * run
        checker._evaluate((), trackers)
        # Just under the amount, or in a breach just over its clearing level.
        limits["amount"] = limits["value"] * np.where(limits["state"] == BREACH, 0.9991 / 0.98, 1 / 0.9991)
        checker._evaluate((), trackers)
    return seconds / len(ticks)


def every_tick(setup: Setup) -> None:
    calm, crash = reference_ticks(setup, 2_000_000), reference_ticks(setup, 200_000, crash=True)
    limited, tight = with_limits(setup), with_limits(setup, 0.9991)
    ours = min(seconds_a_tick(Engine(limited), calm) for _ in range(3))
    compare("A tick, limits 70% used", ours, "numpy monitor", numpy_seconds_a_tick(limited, calm), 5000)
    ours = near_thresholds(setup, calm[:200_000])
    compare(
        "A tick, every limit within 0.1% of a threshold", ours, "numpy monitor", numpy_seconds_a_tick(tight, calm), 100
    )
    ours = seconds_a_tick(Engine(tight), crash)
    compare(
        "A tick, from there into a crash with 5% jumps", ours, "numpy monitor", numpy_seconds_a_tick(tight, crash), 100
    )


def one_book() -> None:
    from ORE import HistoricalSimulationVarCalculator
    from skfolio.measures import cvar, value_at_risk

    setup = reference_setup(books=1, positions=1000)
    risk = structs.replace(setup.settings.risk, methods=("historical", "monte-carlo"), quantile="upper")
    limits = tuple(Limit(book="firm", method=m, measure=x, amount=1e12) for m in risk.methods for x in ("var", "es"))
    setup = replace(setup, settings=structs.replace(setup.settings, risk=risk, limits=limits))
    ticks, monitor = reference_ticks(setup, 500_000), Engine(setup, use_bounds=False)
    ours = seconds_a_tick(monitor, ticks)
    portfolio, checker = monitor.state.portfolio, monitor.state.checker
    quantities = portfolio.tree.quantities[portfolio.tree.span(0)]
    returns = [portfolio.risk_model.scenario_sets[method].matrix for method in risk.methods]

    def by_skfolio() -> list[float]:
        return [
            f(pnl, 0.99)
            for pnl in ((quantities * portfolio.prices.last) @ r for r in returns)
            for f in (value_at_risk, cvar)
        ]

    def by_ore() -> list[float]:
        calculators = [
            HistoricalSimulationVarCalculator((-(quantities * portfolio.prices.last) @ r).tolist()) for r in returns
        ]
        return [figure(0.99) for each in calculators for figure in (each.var, each.expectedShortfall)]

    np.testing.assert_allclose(checker.tables.limits["value"], by_skfolio(), 1e-9)
    # Its ES has another convention for the scenario at the quantile.
    np.testing.assert_allclose(checker.tables.limits["value"][::2], by_ore()[::2], 1e-9)
    work = "Exact VaR and ES of 1,000 positions after a tick"
    compare(work, ours, "skfolio, from scratch", best_of(by_skfolio, 200), 3000)
    compare(work, ours, "Open Source Risk Engine, from scratch", best_of(by_ore, 200), 3000)


def close(setup: Setup) -> None:
    setup = with_limits(setup)
    monitor, ticks, times = Engine(setup), reference_ticks(setup, 50_000, days=5), []
    for day in range(5):
        monitor.apply(ticks[day * 10_000 : (day + 1) * 10_000])
        times.append(best_of(lambda: (monitor.apply(FeedIdled(DAY // 24)), monitor.drain()), 1))
    portfolio, rolled = monitor.state.portfolio, monitor.view().risk()
    assert portfolio.closes == 5

    def rebuild() -> None:
        portfolio.model_builder = RiskModelBuilder(portfolio.context)
        valuation = portfolio.rebuild()
        portfolio.forecasts.freeze(valuation, portfolio.context.risk)
        monitor.state.rebuild_checker(valuation, None)

    compare("A bar's close", min(times), "rebuilding from the window", best_of(rebuild), 4)
    np.testing.assert_allclose([row.es for row in rolled], [row.es for row in monitor.view().risk()], 1e-9)


def main() -> None:
    warm()
    heading("Work", "streamrisk", "Beside", "It takes", "Ratio", "Goal")
    setup = reference_setup()
    every_tick(setup)
    one_book()
    close(setup)


if __name__ == "__main__":
    main()
