"""Official closes in a running engine. The right figures are those of a one-shot calculation on the true history."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from msgspec import structs

from streamrisk.engine.offline.assess import assess
from streamrisk.engine.portfolio.files import files_of
from streamrisk.model import events as e
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.limits import Limit
from streamrisk.model.records import BacktestAlert, DataAlert, LimitAlert, Outcome
from tests.engine.worlds import Run, day, moment, ticks, two_shares, with_closes

LOSS_LIMIT = {"limits": (Limit(book="a", measure="loss", amount=1000),)}
FALLS = {number: {"A": 100 * 0.94 ** (number - 3), "B": 100} for number in (4, 5, 6, 7, 8)}


def figures(view):
    return [figure for row in view.risk() for figure in (row.var, row.es)]


def assert_as_fresh(run, setup):
    assert figures(run.monitor.view()) == pytest.approx(figures(assess(setup)), rel=1e-9)


def closes(symbol, prices, id="closes", **more):
    return e.OfficialCloses(id=id, symbol=symbol, closes={f"2024-03-{n:02}": p for n, p in prices.items()}, **more)


@pytest.mark.parametrize("how", ["restart", "closes", "after the first tick"])
def test_bars_that_were_missed_come_from_the_history_with_their_outcomes(how):
    run, later, monday = (
        Run(two_shares(**LOSS_LIMIT)),
        with_closes(two_shares(**LOSS_LIMIT), FALLS),
        day(11, **FALLS[8]),
    )
    if how == "restart":
        run.restart(later).apply(monday)
    elif how == "closes":
        run.apply(*(closes(s, {n: row[s] for n, row in FALLS.items()}, s) for s in "AB"), monday)
    else:
        run.apply(monday, files_of(later))
    assert_as_fresh(run.restart(), later)
    outcomes = run.of(Outcome, book="a")
    assert [row.pnl for row in outcomes] == pytest.approx([-600 * 0.94**n for n in range(5)])
    forecasts = [assess(with_closes(two_shares(), dict(list(FALLS.items())[:n]))).risk("a")[0].var for n in range(5)]
    assert [row.var for row in outcomes] == pytest.approx(forecasts)
    assert (run.of(LimitAlert), run.book("a").loss) == ([], pytest.approx(0, abs=1e-9))


def test_a_bar_that_was_left_at_midday_ends_on_its_official_close():
    run = Run(two_shares()).apply(day(4, A=100)).restart(with_closes(two_shares(), {4: {"A": 91, "B": 100}}))
    run.apply(day(5, A=91), day(6, A=91))
    found = [(row.date, round(row.pnl), row.exception) for row in run.of(Outcome, book="a")]
    assert found == [("2024-03-04", -900, True), ("2024-03-05", 0, False)]


def test_a_gap_that_nothing_fills_is_no_bar():
    run = Run(two_shares(**LOSS_LIMIT)).apply(day(18, A=70, B=100)).restart().apply(ticks(("18 11:00", "A", 69)))
    assert run.book("a").loss == pytest.approx(100)
    run.apply(day(19, A=69))
    assert run.row("a").es == pytest.approx(0.69 * assess(two_shares()).risk("a")[0].es)
    assert (run.of(LimitAlert), run.of(Outcome), run.of(BacktestAlert)) == ([], [], [])
    assert "Load the missing closes" in run.of(DataAlert, problem="missing-bars")[0].message


@pytest.mark.parametrize("how", ["closes", "file"])
def test_a_wrong_close_is_reported_and_stands_until_it_is_restated(how):
    true = with_closes(two_shares(), {4: {"A": 101, "B": 100}, 5: {"A": 102, "B": 100}})
    run = Run(two_shares()).apply(day(4, A=85), day(5, A=102), day(6, A=102))
    wrong = run.row("a").es
    (alert,) = run.restart(true).restart().of(DataAlert, problem="close-mismatch")
    assert ("A on 2024-03-04 is 101, and 85 in the store" in alert.message, run.row("a").es) == (True, wrong)
    by_hand = structs.replace(files_of(true), id="by hand", by_hand=True, restate=True, positions=None)
    run.apply(closes("A", {4: 101}, restate=True) if how == "closes" else by_hand).restart()
    assert_as_fresh(run, true)
    found = [(row.date[-2:], row.revision, round(row.pnl), row.exception) for row in run.of(Outcome, book="a")]
    assert found == [("04", 0, -1500, True), ("05", 0, 1700, False), ("04", 1, 100, False), ("05", 1, 100, False)]
    assert [row.exceptions for row in run.snapshot().zones] == [0, 0]
    assert run.of(Outcome, book="b", revision=1) == []


def test_a_symbol_that_is_not_on_the_feed_follows_newer_histories():
    rows = {number: {"A": 100, "B": 100, "C": 100 + 4 * (number - 3)} for number in (4, 5, 6)}
    run = Run(two_shares()).apply(*(day(number, A=100, B=100) for number in (4, 5, 6, 7)))
    run.restart(later := with_closes(two_shares(), rows)).apply(e.Trade(id="t", book="c", symbol="C", quantity=10))
    assert run.book("c").value == 1120
    assert_as_fresh(run, replace(later, positions=(*later.positions, Position("c", "C", 10))))


def test_a_history_that_is_adjusted_for_a_split_in_an_outage_is_right_once_the_split_is_sent():
    later = with_closes(two_shares(), {4: {"A": 101}, 5: {"A": 103}, 6: {"A": 102}})
    later.history.prices[:, 0] /= 2
    run = Run(two_shares()).restart(later).apply(e.Split(id="s", symbol="A", ratio=2, timestamp=moment("6 09:00")))
    assert_as_fresh(run, replace(later, positions=(Position("a", "A", 200), Position("b", "B", 100))))
    assert {row.date[-2:]: round(row.pnl) for row in run.of(Outcome, book="a")} == {"04": 100, "05": 200, "06": -100}


def test_a_new_contract_and_its_history_come_in_while_ticks_flow():
    setup, future = two_shares(), Instrument(symbol="ESM4", type="future", multiplier=50)
    history = setup.history
    prices = 5000 * history.prices[:, 2] / 100
    dates = np.busday_offset(date(2024, 3, 1), np.arange(1 - len(history), 1)).astype(str).tolist()
    run = Run(setup).apply(day(4, A=100), e.Trade(id="t", book="c", symbol="ESM4", quantity=2, price=5000))
    assert run.row("c").var is None
    run.apply(e.OfficialCloses(id="c", symbol="ESM4", closes=dict(zip(dates, prices.tolist(), strict=True))))
    run.apply(e.DefineInstrument(id="i", instrument=future)).restart()
    whole = History(history.closes, (*history.symbols, "ESM4"), np.column_stack([history.prices, prices]))
    positions = (*setup.positions, Position("c", "ESM4", 2))
    assert_as_fresh(run, replace(setup, positions=positions, instruments=(future,), history=whole))
    assert [alert.state for alert in run.of(DataAlert, problem="unlisted-contract")] == ["warning", "resolved"]


def test_a_dividend_in_an_outage_counts_once_with_a_history_that_is_adjusted_for_it():
    later = with_closes(two_shares(), {4: {"A": 101}, 5: {"A": 97}, 6: {"A": 98}})
    later.history.prices[:-2, 0] *= 1 - 5 / 101
    run = Run(two_shares()).restart(later).restart()
    run.apply(e.Dividend(id="d", symbol="A", amount=5, timestamp=moment("5 09:00")))
    assert_as_fresh(run, later)
    assert {row.date[-2:]: round(row.pnl) for row in run.of(Outcome, book="a")} == {"04": 100, "05": 100, "06": 100}


def test_the_outcomes_of_an_outage_follow_its_trades_when_they_come():
    sale = e.Trade(id="t", timestamp=moment("5 10:00"), book="a", symbol="A", quantity=-60, price=90)
    later, week = with_closes(two_shares(), FALLS), [day(11, **FALLS[8]), day(12, **FALLS[8])]
    late, early = Run(two_shares()).restart(later).apply(sale).restart(), Run(two_shares()).apply(sale).restart(later)
    found, expected = (
        {row.date: (row.var, row.pnl, row.actual_pnl) for row in run.apply(*week).of(Outcome, book="a")}
        for run in (late, early)
    )
    assert found == {date: pytest.approx(row, abs=1e-9) for date, row in expected.items()}
