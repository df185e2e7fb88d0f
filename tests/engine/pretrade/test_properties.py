"""The check against the what-if, which computes everything from scratch, and against real fills."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from msgspec import structs

from streamrisk.engine.offline.assess import assess
from streamrisk.model.clock import FeedSettings
from streamrisk.model.events import CancelOrder, Trade
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.orders import CheckRequest, Order
from streamrisk.model.records import LimitAlert
from streamrisk.model.results import ProposedTrade
from tests.engine.desks import HOLDABLE, desk
from tests.engine.worlds import Run, make_setup, walk

TRUSTING = FeedSettings(stale_after="0s", max_jump=np.inf)
RISK_SETTINGS = [
    {},
    {"horizon": 5},
    {"reference": "expected", "mean": "sample"},
    {"shrinkage": 0.3, "quantile": "linear"},
]


def whatif(run, orders):
    trades = [ProposedTrade(book=order.book, symbol=order.symbol, quantity=order.quantity) for order in orders]
    return {(row.rule, row.book): row for row in run.monitor.view().whatif(trades).limits}


def scaled(orders, scale):
    return tuple(structs.replace(order, quantity=order.quantity * scale) for order in orders)


def judge(run, orders, **fields):
    return run.monitor.judge_order(CheckRequest(orders=tuple(orders), **fields), 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_figures_equal_a_whatifs_for_every_kind_of_instrument_and_method(seed):
    setup, events = desk(seed, **RISK_SETTINGS[seed])
    random = np.random.default_rng(seed)
    limits = [each for each in setup.settings.limits if each.method != "cornish-fisher" or each.book == "other"]
    # A what-if spends most of its time on the cuts that would end breaches.
    limits = [structs.replace(each, amount=1e9) for each in limits]
    limits += [Limit(book="firm*", measure=name, amount=1e9) for name in ("delta", "gamma", "vega", "dv01", "drawdown")]
    limits += [
        Limit(book="firm", method=method, confidence=0.9, horizon=10, amount=1e9)
        for method in ("adaptive", "monte-carlo")
    ]
    limits += [
        Limit(book="firm*", measure=name, confidence=0.9, slice={"currency": "EUR"}, amount=1e9)
        for name in ("es", "net", "loss")
    ]
    # Nobody holds these two, so they are in no scenario set of the engine's.
    positions = tuple(row for row in setup.positions if row.symbol not in ("BP", "CAP"))
    limits = [each for each in limits if each.book != "solo/CAP"]
    run = Run(
        replace(
            setup, positions=positions, settings=structs.replace(setup.settings, limits=tuple(limits), feed=TRUSTING)
        )
    )
    compared = 0
    for start in range(0, len(events), 40):
        run.apply(*events[start : start + 40])
        books = ["other"] if random.random() < 0.2 else ["firm/x", "firm/y", "firm/new", "firm"]
        orders = [
            Order(book=str(random.choice(books)), symbol=str(symbol), quantity=float(random.normal(0, 30)))
            for symbol in random.choice([*HOLDABLE, "BP", "CAP"], random.choice([1, 1, 3]))
        ]
        result, expected = judge(run, orders), whatif(run, orders)
        if result.reason == "unknown-symbol":
            assert "expired" in result.detail
        elif result.reason == "unjudged":
            assert any(row.unjudged for row in (*expected.values(), *run.monitor.view().limits()))
        else:
            figures = {(row.rule, row.book): row.value for row in result.figures}
            assert figures.keys() == expected.keys()
            known = {key: row.value for key, row in expected.items() if row.value is not None}
            assert {key: figures[key] for key in known} == pytest.approx(known, rel=1e-9, abs=1e-9)
            compared += len(known)
    assert compared > 100


def fund(seed, methods, *, utilisation=0.8, **settings):
    """Two books of five correlated shares, with one limit of each kind on each book and on the firm."""
    random = np.random.default_rng(seed)
    market = walk(random, 121, 0.012)
    prices = {symbol: market * walk(random, 121, 0.015, 1.0) for symbol in "ABCDEF"}
    positions = [(book, symbol, random.integers(-40, 99)) for book in ("firm/x", "firm/y") for symbol in "ABCDE"]
    positions += [("firm/@reference", symbol, 100) for symbol in "AB"]
    instruments = [Instrument(symbol=s, attributes={"sector": "banks" if s < "D" else "oil"}) for s in prices]
    kinds = [{"measure": name} for name in ("gross", "net", "concentration")]
    kinds += [{"measure": name, "method": method, "confidence": 0.95} for name in ("var", "es") for method in methods]
    kinds += [{"confidence": 0.95, "slice": {"sector": "oil"}}, {"measure": "es", "confidence": 0.95, "unit": "share"}]
    kinds += [{"measure": "relative-var", "confidence": 0.95, "reference": "firm/@reference"}]
    limits = tuple(Limit(book=book, amount=1, **kind) for book in ("firm", "firm/x", "firm/y") for kind in kinds)
    risk = {"window": 120, "simulations": 400}
    setup = make_setup(prices, positions, instruments, risk=risk, limits=limits, feed=TRUSTING, **settings)
    limits = tuple(
        structs.replace(limit, amount=row.value / (utilisation * random.uniform(0.75, 1.05)))
        for limit, row in zip(limits, assess(setup).limits(), strict=True)
        if row.value
    )
    return Run(replace(setup, settings=structs.replace(setup.settings, limits=limits))), random


def some_order(random, size=20, books=("firm/x", "firm/y")):
    book, symbol = str(random.choice(books)), str(random.choice(list("ABCDEF")))
    return Order(book=book, symbol=symbol, quantity=float(random.normal(0, size)))


def passes(before, after):
    """The rule, on the what-if's figures."""
    ceilings = {key: max(row.limit * (0.98 if row.state == "breach" else 1), row.value) for key, row in before.items()}
    return all(row.value is not None and row.value <= ceilings[key] * (1 + 1e-11) for key, row in after.items())


@pytest.mark.parametrize(("seed", "utilisation"), [(0, 0.7), (1, 0.85), (2, 0.98), (3, 1.0)])
def test_the_verdict_and_the_largest_quantity_follow_from_a_whatifs_figures(seed, utilisation):
    run, random = fund(seed, ("historical", "parametric", "monte-carlo", "adaptive"), utilisation=utilisation)
    before, verdicts = {(row.rule, row.book): row for row in run.monitor.view().limits()}, set()
    for _ in range(16):
        orders = [some_order(random, random.choice([3, 60])) for _ in range(random.choice([1, 1, 2]))]
        result = judge(run, orders)
        assert result.allowed == passes(before, whatif(run, orders)) == (not result.limits) == (result.max_scale >= 1)
        if result.max_scale:
            assert passes(before, whatif(run, scaled(orders, result.max_scale)))
            assert judge(run, scaled(orders, result.max_scale)).allowed
        assert not passes(before, whatif(run, scaled(orders, result.max_scale * 1.00001 + 1e-6)))
        verdicts.add(result.allowed)
    assert verdicts == {True, False}


def test_an_order_in_a_reference_book_is_judged_by_the_limits_that_refer_to_it():
    run, _ = fund(0, ("historical",))
    sale = [Order(book="firm/@reference", symbol="A", quantity=-100)]
    result = judge(run, sale)
    run.apply(Trade(id="t", book="firm/@reference", symbol="A", quantity=-100))
    after = {(row.rule, row.book): row.value for row in run.monitor.view().limits() if row.reference}
    assert {(row.rule, row.book): row.value for row in result.figures} == pytest.approx(after, rel=1e-9)
    assert {row.measure for row in result.limits} == {"relative-var"}


@pytest.mark.parametrize("seed", range(3))
def test_the_worst_case_covers_every_combination_of_fills_and_is_one_of_them_for_a_convex_figure(seed):
    run, random = fund(seed, ("historical", "parametric", "filtered"), utilisation=0.3)
    working, order = [some_order(random, 10) for _ in range(3)], some_order(random, 10, ["firm/x"])
    for number, each in enumerate(working):
        assert run.monitor.check_order(CheckRequest(orders=(each,), reserve=True, id=str(number)), 0).allowed
    worst = {}
    for filled in product([False, True], repeat=len(working)):
        for key, row in whatif(run, [order, *(each for each, yes in zip(working, filled, strict=True) if yes)]).items():
            worst[key] = max(worst.get(key, 0), row.value)
    for row in judge(run, [order]).figures:
        assert (
            worst[row.rule, row.book] * (1 - 1e-9)
            <= row.value
            <= worst[row.rule, row.book] * (1.1 if row.unit == "money" else 1.4)
        )
        if row.measure in ("gross", "net", "concentration") or (row.method, row.measure) == ("filtered", "es"):
            assert row.value == pytest.approx(worst[row.rule, row.book], rel=1e-9)


@pytest.mark.parametrize(
    ("seed", "methods"),
    [*((seed, ("historical", "parametric", "monte-carlo", "age-weighted")) for seed in range(4)), (4, ("adaptive",))],
)
def test_no_allowed_order_breaches_a_limit_however_it_fills(seed, methods):
    """Most orders are as large as they may be, so the limits are full to the last digit."""
    run, random = fund(seed, methods, cash_ledger=seed % 2 == 1)
    most_used, denials = 0.0, 0
    for step in range(100):
        working = run.monitor.view().orders(0)
        if random.random() < 0.5 and len(working) < 5:
            orders = [some_order(random) for _ in range(random.choice([1, 1, 1, 2]))]
            fields = {"reserve": True, "id": str(step)}
            if random.random() < 0.6 and (scale := judge(run, orders, **fields).max_scale):
                orders = scaled(orders, scale)
            denials += not run.monitor.check_order(CheckRequest(orders=tuple(orders), **fields), 0).allowed
            run.apply() if random.random() < 0.9 else run.apply().restart()
        elif working:
            order, share = working[random.integers(len(working))], min(1.0, random.uniform(-0.3, 2))
            fill = {"book": order.book, "symbol": order.symbol, "quantity": order.remaining * share}
            run.apply(
                Trade(id=str(step), order=order.id, **fill) if share > 0 else CancelOrder(id=str(step), order=order.id)
            )
            most_used = max(most_used, *(row.utilisation for row in run.monitor.view().limits()))
    assert run.of(LimitAlert, state="breach") == []
    assert denials
    assert 0.99 < most_used <= 1
