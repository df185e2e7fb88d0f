"""Seeded random worlds, in which the engine must agree with a plain sort after every event."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from streamrisk.engine.offline.assess import assess
from streamrisk.model.clock import FeedSettings
from streamrisk.model.events import FeedIdled, Ticks, Trade
from streamrisk.model.instruments import Position
from streamrisk.model.limits import Limit
from streamrisk.model.records import LimitAlert, Outcome
from streamrisk.model.times import DAY, HOUR, SECOND, iso, to_datetime
from tests.engine.oracle import Oracle
from tests.engine.worlds import FRIDAY, Run, at, history_of, make_setup, walk

METHODS = ("historical", "parametric", "monte-carlo", "filtered")
BOOKS = ("firm/a/x", "firm/a/y", "firm/b", "firm", "other")
KINDS = {
    "long and short": {},
    "ties": {"cents": True},
    "large jumps": {"jump": 0.5},
    "more instruments than observations": {"symbols": 40, "window": 25},
    "a constant price": {"constant": True},
    "a growing window": {"window": 300},
}


def world(seed, symbols=6, window=120, cents=False, jump=0.03, constant=False):
    random = np.random.default_rng(seed)
    names = [f"S{number:02}" for number in range(symbols)]
    prices = {name: walk(random, 131) for name in names}
    if cents:
        prices = {name: 100.0 + random.integers(0, 3, 131) for name in names}
    if constant:
        prices[names[0]] = np.full(131, 100.0)
    positions = [(book, name, random.integers(-300, 400)) for book in BOOKS for name in names if random.random() < 0.6]
    positions += [(book, names[0], 50) for book in (*BOOKS, "flat")]
    risk = {"window": window, "confidence": (0.9, 0.95), "methods": METHODS, "simulations": 600, "seed": seed}
    setup = make_setup(prices, positions, risk=risk, feed=FeedSettings(max_jump=np.inf, stale_after="0s"))
    limits = [
        Limit(
            book=row.book,
            method=row.method,
            confidence=row.confidence,
            measure=measure,
            amount=max(getattr(row, measure), 1) * random.uniform(0.95, 1.2),
            clear=random.choice([0.98, 1.0]).item(),
        )
        for row in assess(setup).risk()
        for measure in ("var", "es")
        if random.random() < 0.3
    ]
    setup = replace(setup, settings=structs.replace(setup.settings, limits=tuple(limits)))
    return setup, list(events(random, setup, jump, cents))


def events(random, setup, jump, cents):
    names, prices = setup.history.symbols, setup.history.prices[-1].copy()
    for day in range(3):
        close = at("4 16:00") + day * DAY
        for time in range(close - 60 * SECOND, close, SECOND):
            place = random.integers(len(names))
            if random.random() < 0.1:
                yield (
                    "trade",
                    time,
                    str(random.choice([*BOOKS, "firm/new"])),
                    names[place],
                    float(random.integers(-99, 99)),
                )
                continue
            prices[place] *= np.exp(random.normal(0, jump if random.random() < 0.2 else 0.01))
            yield "tick", time, names[place], round(prices[place]) + 1.0 if cents else prices[place]
        yield "close", close


def fresh_simulations(setup):
    """Each symbol's simulated returns, from a new one-shot calculation on the same closes."""

    def simulate(closes):
        last = np.busday_offset(FRIDAY, len(closes) - len(setup.history)).item()
        history = history_of(dict(zip(setup.history.symbols, closes.T, strict=True)), last=last)
        every = tuple(Position("all", symbol, 1.0) for symbol in history.symbols)
        settings = structs.replace(setup.settings, limits=())
        view = assess(replace(setup, settings=settings, positions=every, history=history))
        return view._inputs.risk_model.scenario_sets["monte-carlo"].matrix.T

    return simulate


def as_event(kind, time, *facts):
    if kind == "tick":
        return Ticks.of([(time, *facts)])
    if kind == "close":
        return FeedIdled(HOUR)
    return Trade(id=str(time), timestamp=to_datetime(time), book=facts[0], symbol=facts[1], quantity=facts[2])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_alerts_figures_and_outcomes_equal_a_sort_after_every_event(kind, seed):
    setup, steps = world(seed, **KINDS[kind])
    oracle, bounded, exact = Oracle(setup, fresh_simulations(setup)), Run(setup), Run(setup, use_bounds=False)
    for step in steps:
        getattr(oracle, step[0])(*step[1:])
        bounded.apply(as_event(*step))
        checker = exact.apply(as_event(*step)).monitor.state.checker
        expected = [oracle.value_of(limit.rule) for limit in checker.limits]
        assert len(expected) == len(setup.settings.limits)
        np.testing.assert_allclose(checker.tables.limits["value"], expected, rtol=1e-9, atol=1e-9)

    assert len(oracle.alerts) > 20
    for run in (bounded, exact):
        alerts = run.of(LimitAlert)
        assert [(a.rule, a.state, a.timestamp, a.symbol) for a in alerts] == [
            (rule, state, iso(time), symbol) for rule, state, time, symbol, _ in oracle.alerts
        ]
        np.testing.assert_allclose([a.value for a in alerts], [a[-1] for a in oracle.alerts], rtol=1e-9, atol=1e-9)

    outcomes = bounded.of(Outcome)
    assert [(o.book, o.method, o.confidence) for o in outcomes] == [cell for cell, *_ in oracle.outcomes]
    for outcome, (_, var, es, pnl) in zip(outcomes, oracle.outcomes, strict=True):
        assert (outcome.var, outcome.es, outcome.pnl) == pytest.approx((var, es, pnl), rel=1e-9, abs=1e-9)
        assert outcome.exception == (-outcome.pnl > outcome.var)
    for row in bounded.snapshot().risk:
        assert (row.var, row.es) == pytest.approx(oracle.figures(row.book, row.method, row.confidence), 1e-9, 1e-9)


@pytest.mark.parametrize("room_to_cache", [10**6, 2000])
@pytest.mark.parametrize("seed", range(2))
def test_the_tail_stays_exact_through_a_long_bar_of_small_moves_and_jumps(seed, room_to_cache, monkeypatch):
    monkeypatch.setattr("streamrisk.engine.incremental.build._MAX_CACHED_SHOCKS", room_to_cache)
    random, names = np.random.default_rng(seed), [f"S{number:02}" for number in range(60)]
    quantities, prices = random.integers(-100, 100, 60), np.full(60, 100.0)
    limits = tuple(Limit(book="a", measure=measure, amount=1e12) for measure in ("var", "es"))
    setup = make_setup(
        {name: walk(random, 2001) for name in names},
        zip("a" * 60, names, quantities, strict=True),
        risk={"window": 2000, "confidence": (0.99,)},
        limits=limits,
        feed=FeedSettings(max_jump=np.inf, stale_after="0s"),
    )
    monitor, returns = Run(setup, use_bounds=False).monitor, setup.history.prices[1:] / setup.history.prices[:-1] - 1
    tables = monitor.state.checker.tables
    for number, place in enumerate(random.integers(60, size=4000)):
        prices[place] *= np.exp(random.normal(0, 0.3 if random.random() < 0.05 else 0.002))
        monitor.apply(Ticks.of([(at("4 10:00") + number, names[place], prices[place])]))
        worst = np.sort(returns @ (quantities * prices))[:20]
        assert tables.limits["value"].tolist() == pytest.approx([-worst[-1], -worst.mean()], rel=1e-9)
    assert 20 < tables.counts["rescans"][0] < 400
