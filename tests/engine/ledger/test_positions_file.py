"""A positions file that is the whole firm at a time."""

from dataclasses import replace
from datetime import date

import pytest
from msgspec import structs

from streamrisk.engine.portfolio.files import files_of
from streamrisk.model import events as e
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.records import AuditEntry, DataAlert, LimitAlert
from tests.engine.worlds import Run, day, moment, two_shares, with_closes

FIRM = (("a", "A", 1000), ("b", "B", 100))


def firm(positions=FIRM, closes=None, as_of="close", **settings):
    return with_closes(two_shares(positions, positions_as_of=as_of, **settings), closes or {})


def buy(id, time, quantity, book="a"):
    return e.Trade(id=id, timestamp=time and moment(time), book=book, symbol="A", quantity=quantity)


@pytest.mark.parametrize("time", ["4 10:00", None])
def test_a_trade_that_the_nightly_file_includes_counts_once_whichever_comes_first(time):
    nightly = firm([("a", "A", 1500), ("b", "B", 100)], {4: {"A": 100, "B": 100}})
    run = Run(firm()).apply(day(4, A=100), buy("t", time, 500)).restart(nightly)
    assert (run.held("a"), run.of(DataAlert)) == ({"A": 1500}, [])
    assert Run(nightly).apply(buy("t", "4 10:00", 500)).held("a") == {"A": 1500}


def test_a_busted_trade_and_a_book_that_is_not_in_the_file_are_breaks():
    run = Run(firm()).apply(day(4, A=100), buy("bust", "4 10:00", 9000), buy("new", "4 10:00", 70, book="c"))
    run.restart(firm(closes={4: {"A": 100, "B": 100}})).restart()
    assert (run.held("a"), run.held("c")) == ({"A": 1000}, {})
    assert [(entry.book, entry.detail) for entry in run.of(AuditEntry, action="reconciliation")] == [
        ("a", "A: the monitor held 10,000, and the file has 1,000"),
        ("c", "A: the monitor held 70, and the file has 0"),
    ]
    assert len(run.of(DataAlert, problem="reconciliation")) == 1


def test_a_row_that_is_corrected_at_midday_keeps_the_days_trades():
    run = Run(firm()).apply(day(4, A=100), buy("stamped", "4 10:00", 50), buy("plain", None, 7))
    assert run.restart(firm([("a", "A", 1200), ("b", "B", 100)])).held("a") == {"A": 1257}


def test_a_file_with_a_time_of_day_includes_the_trades_up_to_it():
    run = Run(firm()).apply(day(4, A=100), buy("before", "4 09:00", 50), buy("after", "4 09:45", 7))
    assert run.restart(firm([("a", "A", 1050), ("b", "B", 100)], as_of="2024-03-04T09:30:00")).held("a") == {"A": 1057}
    assert run.of(DataAlert) == []


@pytest.mark.parametrize("as_of", ["close", ""])
def test_a_half_written_file_is_held_back_until_it_is_confirmed(as_of):
    rows = [(f"firm/{number}", "A", 100) for number in range(10)]
    limits = (Limit(book="firm", measure="gross", amount=50_000),)
    half = firm(rows[:2], as_of=as_of, limits=limits)
    run = Run(firm(rows, as_of=as_of, limits=limits)).restart(half)
    assert (len(run.monitor.view().positions()), [alert.state for alert in run.of(LimitAlert)]) == (10, ["breach"])
    assert "8 of the 10 books" in run.of(DataAlert, problem="positions-unconfirmed")[0].message
    run.apply(structs.replace(files_of(half), id="by hand", by_hand=True, confirmed=True)).restart()
    assert (len(run.monitor.view().positions()), run.of(LimitAlert)[-1].state) == (2, "resolved")


@pytest.mark.parametrize("filed", [1000, 2000])
def test_a_split_that_is_sent_ahead_counts_once_whether_or_not_the_nightly_file_has_it(filed):
    run = Run(firm()).apply(day(4, A=100), e.Split(id="s", symbol="A", ratio=2, timestamp=moment("5 09:00")))
    run.restart(firm([("a", "A", filed), ("b", "B", 100)], {4: {"A": 100, "B": 100}})).apply(day(5, A=50))
    assert (run.held("a"), run.book("a").value, run.book("a").loss) == ({"A": 2000}, 100_000, 0)


def test_a_worker_with_old_files_changes_nothing_and_says_so():
    def files(quantity, amount, closes=None):
        return firm([("a", "A", quantity)], closes, limits=(Limit(book="a", measure="gross", amount=amount),))

    old, new = files(1000, 1e7), files(5000, 1e5, {4: {"A": 100}})
    run = Run(old, follow_files=False).apply(day(4, A=100), files_of(new), day(5, A=100), buy("t", "5 09:00", 4000))
    run.restart(old).apply(files_of(old))
    assert (run.held("a"), [alert.state for alert in run.of(LimitAlert)]) == ({"A": 9000}, ["breach"])
    assert "positions file is older" in " ".join(run.monitor.warnings)


def test_a_file_without_a_time_is_compared_with_the_store():
    run = Run(firm(as_of="")).apply(buy("t", None, 500)).restart()
    assert run.held("a") == {"A": 1500}
    assert "a, A: the monitor held 1,500, and the file has 1,000" in " ".join(run.monitor.warnings)


@pytest.mark.parametrize("days", [[4, 5], [4, 5, 6, 7]])
def test_an_expired_option_may_leave_the_instruments_file(days):
    terms = {"underlying": "A", "right": "call", "strike": 100, "expiry": date(2024, 3, 4), "volatility": 0.3}
    setup = firm([*FIRM, ("a", "CALL", 5)], instruments=[Instrument(symbol="CALL", type="option", **terms)])
    events = [day(number, A=100) for number in days]
    run = Run(setup).apply(*events).restart(replace(setup, instruments=()))
    assert run.row("a").var == pytest.approx(Run(firm()).apply(*events).row("a").var)


NIGHT = {4: {"A": 100, "B": 100}}


@pytest.mark.parametrize(("filed", "expected", "alerts"), [(1500, 1500, 1), (6000, 1500, 0), (1600, -2900, 2)])
def test_an_amendment_that_the_nightly_file_shows_already_counts_once(filed, expected, alerts):
    run = Run(firm()).apply(day(4, A=100), buy("t", None, 5000)).restart(firm([("a", "A", filed), FIRM[1]], NIGHT))
    run.apply(day(5, A=100), structs.replace(buy("u", None, 500), replaces="t"))
    assert (run.held("a"), len(run.of(DataAlert, problem="reconciliation"))) == ({"A": expected}, alerts)


def test_a_late_trade_that_the_file_does_not_show_is_a_break():
    run = Run(firm()).restart(firm(closes=NIGHT)).apply(buy("t", "4 10:00", 500))
    assert "the monitor held 1,500, and the file has 1,000" in run.of(DataAlert, problem="reconciliation")[0].message


def test_a_cancellation_whose_trade_never_comes_is_reported_at_the_close():
    run = Run(firm()).apply(day(4, A=100), e.CancelTrade(id="c", trade="typo"), day(5, A=100), day(6, A=100))
    assert ['"typo"' in alert.message for alert in run.of(DataAlert, problem="reconciliation")] == [True]


@pytest.mark.parametrize("is_sent_ahead", [True, False])
def test_a_file_in_new_shares_with_a_small_break_is_split_once(is_sent_ahead):
    split = e.Split(id="s", symbol="A", ratio=2, timestamp=moment("5 09:00"))
    run = Run(firm()).apply(day(4, A=100), *[split] * is_sent_ahead).restart(firm([("a", "A", 2020), FIRM[1]], NIGHT))
    assert run.apply(split, day(5, A=50)).held("a") == {"A": 2020}


@pytest.mark.parametrize("is_new", [True, False])
def test_a_late_split_leaves_alone_a_strike_that_has_it_already(is_new):
    def call(strike):
        terms = {"underlying": "A", "right": "call", "expiry": date(2024, 6, 3), "volatility": 0.3}
        return Instrument(symbol="CALL", type="option", strike=strike, **terms)

    run = Run(firm(instruments=[] if is_new else [call(90)])).apply(*[day(4, A=50)] * is_new)
    run.apply(e.DefineInstrument(id="i", instrument=call(45)), day(4, A=50))
    run.apply(e.Split(id="s", symbol="A", ratio=2, timestamp=moment("4 09:00"))).restart()
    assert [row.strike for row in run.monitor.view().instruments() if row.strike] == [45]
