"""Sensitivities, drawdowns, slices, horizons, references and `persist`, on a desk with every instrument and event."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from streamrisk.engine.offline.assess import assess
from streamrisk.model.events import Ticks, Trade
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.records import AuditEntry, DataAlert, LimitAlert
from streamrisk.model.results import ProposedTrade
from tests.engine.desks import BOOKS, HOLDABLE, desk
from tests.engine.worlds import Run

METHODS = ("historical", "parametric", "monte-carlo", "filtered", "overlapping", "adaptive")
SLICES = [
    {},
    {},
    {"currency": "EUR"},
    {"type": ("option", "bond")},
    {"sector": "odd"},
    {"sector": "even", "type": "share"},
]
LENGTH = 200  # events, which take the desk into its second day


def with_limits(setup, limits, **risk):
    risk = structs.replace(setup.settings.risk, **risk)
    return replace(setup, settings=structs.replace(setup.settings, limits=tuple(limits), risk=risk))


def classified_desk(seed):
    setup, events = desk(seed, methods=("historical",), simulations=100)
    rows = {row.symbol: row for row in (Instrument(symbol="A"), Instrument(symbol="B"), *setup.instruments)}
    sectors = {symbol: {"sector": "odd" if place % 2 else "even"} for place, symbol in enumerate(HOLDABLE)}
    instruments = tuple(structs.replace(row, attributes=sectors[symbol]) for symbol, row in rows.items())
    return replace(setup, instruments=instruments), events


def limits_near_their_figures(setup, random):
    kinds = [{"measure": name} for name in ("delta", "gamma", "vega", "dv01", "drawdown", "drawdown", "loss", "gross")]
    for method in METHODS:
        model = {"method": method, "confidence": 0.95, "horizon": int(random.choice([1, 3, 10]))}
        kinds += [{"measure": "es", **model}, {"measure": "relative-var", "reference": "other", **model}]
    drafts = [
        Limit(
            book=book,
            name=f"{book}-{number}",
            amount=1,
            slice=SLICES[random.integers(len(SLICES))],
            unit=str(random.choice(["money", "money", "share"])),
            persist=str(random.choice(["", "", "150s"])),
            **kind,
        )
        for book in ("firm", "firm/x")
        for number, kind in enumerate(kinds)
    ]
    for draft, status in zip(drafts, assess(with_limits(setup, drafts)).limits(), strict=True):
        usual = abs(status.value or (0.003 if draft.unit == "share" else 100))
        yield structs.replace(draft, amount=usual * random.uniform(0.97, 1.1))


def record_of(run):
    return run.of(LimitAlert | DataAlert | AuditEntry)


@pytest.mark.parametrize("seed", [1])
def test_the_fast_path_equals_the_view_whatever_the_bounds_batches_and_restarts(seed):
    (setup, events), random = classified_desk(seed), np.random.default_rng(seed)
    setup = with_limits(setup, limits_near_their_figures(setup, random))
    bounded, exact, batched = Run(setup), Run(setup, use_bounds=False), Run(setup)
    waiting = []
    for number, event in enumerate(events[:LENGTH]):
        bounded.apply(event)
        checker = exact.apply(event).monitor.state.checker
        if number % 4 == 1:
            fresh = {row.rule: row.value for row in bounded.monitor.view().limits()}
            expected = np.array([fresh[limit.id] for limit in checker.limits], float)
            np.testing.assert_allclose(checker.tables.limits["value"][: len(expected)], expected, rtol=1e-9, atol=1e-9)
        if isinstance(event, Ticks):
            waiting.append(event)
        else:
            batched.apply(*[Ticks.joined(waiting)] if waiting else (), event)
            waiting = []
        if random.random() < 0.03:
            batched.restart()
    batched.apply(*waiting)
    assert len({alert.measure for alert in bounded.of(LimitAlert, cause="tick")}) >= 5
    assert sum(alert.crossed_at is not None for alert in bounded.of(LimitAlert)) > 5
    assert record_of(bounded) == record_of(exact)
    assert len(record_of(batched)) == len(record_of(bounded))
    for found, alert in zip(batched.of(LimitAlert), bounded.of(LimitAlert), strict=True):
        assert (found.id, found.symbol, found.value) == (alert.id, alert.symbol, pytest.approx(alert.value, rel=1e-9))


def test_a_drawdown_is_the_fall_of_the_days_actual_pnl_added_up():
    """With a cash ledger money is conserved, so a change of the net asset value is the P&L."""
    setup, events = classified_desk(1)
    run = Run(with_limits(setup, [Limit(book=book, measure="drawdown", amount=1e9) for book in BOOKS]))
    start = peaks = np.array([run.book(book).value for book in BOOKS])
    for event in (each for each in events if type(each).__name__ != "PositionSnapshot"):
        view = run.apply(event).monitor.view()
        values = np.array([next(row.value for row in view.books() if row.book == book) for book in BOOKS])
        peaks = np.maximum(peaks, values)
        assert [row.value for row in view.limits()] == pytest.approx(peaks - values, abs=1e-6)
    assert (peaks > start).any()


def test_a_limit_on_a_sensitivity_has_the_size_of_the_books_own():
    setup, _ = classified_desk(0)
    names = ("delta", "gamma", "vega", "dv01")
    run = Run(with_limits(setup, [Limit(book="firm", measure=name, amount=1e-9) for name in names]))
    expected = [abs(getattr(run.book("firm"), name)) for name in names]
    assert [alert.value for alert in run.of(LimitAlert)] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("time_decay", [True, False])
def test_a_limits_horizon_gives_the_var_of_a_monitor_with_that_horizon(time_decay):
    setup, _ = classified_desk(0)
    limits = [Limit(book="firm", method=m, confidence=0.95, horizon=h, amount=1e-9) for h in (5, 20) for m in METHODS]
    run = Run(with_limits(setup, limits, time_decay=time_decay))
    views = [assess(with_limits(setup, (), horizon=h, methods=METHODS, time_decay=time_decay)) for h in (1, 5, 20)]
    daily, *longer = ([row.var for row in view.risk("firm") if row.confidence == 0.95] for view in views)
    assert [alert.value for alert in run.of(LimitAlert)] == pytest.approx([*longer[0], *longer[1]], rel=1e-9)
    assert [row.var for row in run.monitor.view().risk("firm") if row.confidence == 0.95] == pytest.approx(
        daily, rel=1e-9
    )


def test_a_whatif_gives_what_the_trade_then_does_and_its_cuts_end_the_breaches():
    setup, events = classified_desk(1)
    limits = [structs.replace(each, persist="") for each in limits_near_their_figures(setup, np.random.default_rng(5))]
    run = Run(with_limits(setup, limits)).apply(*events[:30])
    trades = [
        ProposedTrade(book="firm/x", symbol="PUT", quantity=60),
        ProposedTrade(book="other", symbol="A", quantity=9),
    ]
    view = run.monitor.view()
    result = view.whatif(trades)
    run.apply(*(Trade(id=trade.symbol, **structs.asdict(trade)) for trade in trades))
    after = run.monitor.view().limits()
    found, expected = (np.array([row.value for row in rows], float) for rows in (result.limits, after))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert result.cuts
    for cut in result.cuts:
        trade = ProposedTrade(book=cut.book, symbol=cut.symbol, quantity=cut.quantity)
        (row,) = [row for row in view.whatif([*trades, trade]).limits if row.rule == cut.rule]
        assert (row.state != "breach", row.value) == (True, pytest.approx(cut.value, rel=1e-6))
