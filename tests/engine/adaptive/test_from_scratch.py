"""Seeded worlds, in which the adaptive method must agree with a calculation from scratch after every event."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from streamrisk.engine.incremental.tables import WITH_OPEN_BAR
from streamrisk.engine.offline.assess import assess
from streamrisk.model.events import FeedIdled, Ticks, Trade
from streamrisk.model.limits import Limit
from streamrisk.model.records import LimitAlert
from streamrisk.model.times import DAY, HOUR, SECOND, to_datetime
from tests.engine.adaptive.markets import figures, hourly_walks, setup_of, with_limits
from tests.engine.adaptive.oracle import AdaptiveOracle
from tests.engine.desks import desk
from tests.engine.oracle import state_after
from tests.engine.worlds import Run, at, make_setup, walk

# Long only, loosely hedged with both weights between their ends, and tightly hedged.
BOOKS = {"f/long": [100, 50, 0, 70], "f/loose": [100, 0, -100, 30], "g/pair": [100, 0, -100, 0], "h": [90, -90, 0, 0]}


def world(seed, hourly_days):
    random, days = np.random.default_rng(seed), hourly_walks(seed, 161, (0.97, 0.6, 0.0))
    days[: len(days) - hourly_days, :-1] = np.nan
    days[random.random(len(days)) < 0.3, :-1, 3] = np.nan
    days[random.random(len(days)) < 0.3, :2, 2] = np.nan
    positions = [
        (book, symbol, size) for book, sizes in BOOKS.items() for symbol, size in zip("ABCD", sizes, strict=True)
    ]
    setup = setup_of(days, positions, hourly=hourly_days > 0)
    limits = [
        Limit(book=row.book, method="adaptive", confidence=0.95, measure=name, amount=getattr(row, name) * scale)
        for row in assess(setup).risk()
        for name, scale in (("var", random.uniform(1.1, 1.3)), ("es", random.uniform(1.3, 1.8)))
    ]
    return with_limits(setup, *limits), days, random


@pytest.mark.parametrize(("seed", "hourly_days"), [(0, 161), (1, 0), (2, 4)])
def test_figures_and_states_equal_the_manuals_formula_after_every_event(seed, hourly_days):
    setup, days, random = world(seed, hourly_days)
    oracle, held = AdaptiveOracle(days, 150, at("4 16:00")), {book: np.array(own, float) for book, own in BOOKS.items()}
    bounded, exact, restarted, states = Run(setup), Run(setup, use_bounds=False), Run(setup), {}

    def expected():
        found = {}
        for limit in setup.settings.limits:
            quantities = sum(own for book, own in held.items() if f"{book}/".startswith(f"{limit.book}/"))
            found[limit.rule] = value = oracle.figures(quantities, 0.95)[limit.measure == "es"]
            states[limit.rule] = state_after(states.get(limit.rule, "ok"), value, limit)
        return found

    def check(event):
        values, checker = expected(), exact.apply(event).monitor.state.checker
        assert checker.tables.limits["value"].tolist() == approx([values[limit.id] for limit in checker.limits], 1e-9)
        statuses = bounded.apply(event).monitor.view().limits()
        assert {status.rule: status.value for status in statuses} == approx(values, 1e-9)
        assert {status.rule: status.state for status in statuses} == states
        if random.random() < 0.2:
            restarted.restart()
        restarted.apply(event)

    expected()
    for day in range(2):
        time = at("4 09:30") + day * (DAY + 2 * HOUR) + SECOND // 2
        while (time := time + int(random.choice([1, 40, 290, 1500])) * SECOND) < oracle.close:
            place = int(random.integers(4))
            if random.random() < 0.1:
                book, size = str(random.choice(list(BOOKS))), float(random.integers(-30, 30))
                held[book][place] += size
                check(Trade(id=str(time), timestamp=to_datetime(time), book=book, symbol="ABCD"[place], quantity=size))
                continue
            oracle.now = time  # limits see the samples before the tick
            expected()
            oracle.tick(time, place, price := oracle.prices[place] * np.exp(random.normal(0, 0.005)))
            check(Ticks.of([(time, "ABCD"[place], price)]))
        oracle.close_bar()
        check(FeedIdled(HOUR))
    assert len(bounded.of(LimitAlert)) > 15
    assert bounded.of(LimitAlert) == exact.of(LimitAlert) == restarted.of(LimitAlert)
    assert figures(restarted) == approx(figures(bounded), 1e-12)
    volatilities = oracle.volatilities(held["h"])[2:]
    assert (bounded.book("h").volatility, bounded.book("h").usual_volatility) == approx(volatilities, 1e-9)


def with_fixings(setup, seed):
    history, random = setup.history, np.random.default_rng(seed)
    before, shares = np.vstack([history.prices[:1], history.prices[:-1]]), random.random((len(history), 6, 1)) ** 2
    fixings = before[:, None] + (shares > 0.3) * (history.prices - before)[:, None]
    return replace(setup, history=replace(history, fixings=fixings * np.exp(random.normal(0, 0.001, fixings.shape))))


@pytest.mark.parametrize("seed", range(2))
def test_every_instrument_type_with_sub_bars_has_the_figures_of_a_view_after_every_event(seed):
    more = {"horizon": 2, "reference": "expected", "quantile": "linear"} if seed else {}
    setup, events = desk(seed, methods=("adaptive",), **more)
    setup = with_fixings(setup, seed)
    values = {row.book: row.value for row in assess(setup).books()}
    limits = [
        Limit(book=row.book, method="adaptive", confidence=row.confidence, amount=1.2 * abs(row.var) / scale, unit=unit)
        for row in assess(setup).risk()
        for unit, scale in (("money", 1), ("share", values[row.book]))
        if scale > 0 and row.var
    ]
    setup = with_limits(setup, *limits)
    bounded, exact, restarted = Run(setup), Run(setup, use_bounds=False), Run(setup)
    for number, event in enumerate(events):
        checker = exact.apply(event).monitor.state.checker
        fresh = {status.rule: status.value for status in bounded.apply(event).monitor.view().limits()}
        found = np.where(np.isinf(checker.tables.limits["value"]), np.nan, checker.tables.limits["value"])
        np.testing.assert_allclose(found, np.array([fresh[limit.id] for limit in checker.limits], float), 1e-9, 1e-8)
        (restarted.restart() if number % 23 == 0 else restarted).apply(event)
    assert len(bounded.of(LimitAlert, cause="tick")) > 20
    assert bounded.of(LimitAlert) == exact.of(LimitAlert)
    assert [(a.id, a.state) for a in restarted.of(LimitAlert)] == [(a.id, a.state) for a in bounded.of(LimitAlert)]
    assert figures(restarted) == approx(figures(bounded), 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_estimates_skip_most_evaluations_of_a_large_book_and_miss_no_alert(seed):
    random, names = np.random.default_rng(seed), [f"S{number:02}" for number in range(40)]
    positions = [
        (book, name, random.integers(-100, 60 + 80 * (book == "f/a"))) for book in ("f/a", "f/b") for name in names
    ]
    risk = {"window": 200, "methods": ("adaptive",)}
    setup = with_fixings(make_setup({name: walk(random, 201) for name in names}, positions, risk=risk), seed)
    limits = [
        Limit(book=row.book, method="adaptive", confidence=0.95, amount=row.var * scale, name=f"{row.book} {scale}")
        for row in assess(setup).risk()
        for scale in (1.13, 1.6)
    ]
    setup, count = with_limits(setup, *limits), 30_000
    codes, steps = random.integers(40, size=count), np.zeros((count, 40))
    steps[np.arange(count), codes] = random.standard_t(3, count) * 0.0007
    prices = 100 * np.exp(steps.cumsum(axis=0))[np.arange(count), codes]
    ticks = Ticks(tuple(names), codes, at("4 10:00") + np.arange(count) * (SECOND // 2), prices)
    bounded, exact = Run(setup).apply(ticks), Run(setup, use_bounds=False).apply(ticks)
    assert len(bounded.of(LimitAlert)) > 5
    assert bounded.of(LimitAlert) == exact.of(LimitAlert)
    tables, every = bounded.monitor.state.checker.tables, exact.monitor.state.checker.tables
    assert (tables.trackers["mode"] == WITH_OPEN_BAR).all()
    assert tables.counts["exact"][0] < every.counts["exact"][0] / 4
