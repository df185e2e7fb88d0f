"""A book is its latest snapshot plus the trades and corporate actions after it, in whatever order they arrive."""

from itertools import permutations

import numpy as np
import pytest

from streamrisk.model import events as e
from streamrisk.model.errors import ConflictError
from streamrisk.model.limits import Limit
from streamrisk.model.records import DataAlert, DeadLetter, LimitAlert, Outcome
from streamrisk.model.times import DAY, to_datetime
from tests.engine.worlds import Run, at, day, moment, ticks, two_shares


def trade(id, time, quantity, symbol="A", book="a", **more):
    return e.Trade(id=id, timestamp=time and moment(time), book=book, symbol=symbol, quantity=quantity, **more)


def snapshot(time, **positions):
    return e.PositionSnapshot(id=time, timestamp=moment(time), book="a", positions=positions)


def cancel(time, id):
    return e.CancelTrade(id=time, timestamp=moment(time), trade=id)


def at_noon(**settings):
    return Run(two_shares(**settings)).apply(ticks(("4 12:00", "A", 100), ("4 12:00", "B", 100)))


@pytest.mark.parametrize(
    ("messages", "expected"),
    [
        ([snapshot("4 10:00", A=100), trade("t", "4 10:01", 900)], {"A": 1000}),
        ([trade("t", "4 10:01", 900), snapshot("4 10:02", A=1000)], {"A": 1000}),
        ([snapshot("4 10:00", A=1), snapshot("4 10:02", C=5), trade("t", "4 10:02", 7)], {"C": 5}),
        ([trade("t", "4 10:00", 50), cancel("4 10:05", "t")], {"A": 100}),
        ([trade("t", "4 10:00", 50), snapshot("4 10:02", A=150), cancel("4 10:05", "t")], {"A": 100}),
        ([trade("t", "4 10:00", 50), cancel("4 10:01", "t"), snapshot("4 10:02", A=100)], {"A": 100}),
        (
            [
                trade("t", "4 10:00", 50),
                trade("u", "4 10:01", 60, replaces="t"),
                trade("v", "4 10:02", 7, "C", replaces="u"),
            ],
            {"A": 100, "C": 7},
        ),
        ([trade("t", "4 10:00", 50), trade("u", "4 10:01", 9, book="b", replaces="t")], {"A": 100}),
        (
            [
                trade("t", "4 09:00", 50),
                e.Split(id="s", symbol="A", ratio=2, timestamp=moment("4 09:30")),
                trade("u", "4 10:00", 7),
            ],
            {"A": 307},
        ),
        (
            [
                trade("t", "4 09:00", 50),
                e.Rename(id="r", symbol="A", to="Z", timestamp=moment("4 09:30")),
                trade("u", "4 10:00", 7, "Z"),
            ],
            {"Z": 157},
        ),
    ],
)
def test_the_order_of_arrival_does_not_matter_and_nor_does_a_restart(messages, expected):
    for order in permutations(messages):
        run = at_noon()
        for message in (*order, *order):
            run.apply(message).restart()
        assert run.held("a") == expected, order
        assert run.of(DeadLetter) == []


def test_a_message_without_a_timestamp_counts_after_all_that_came_before_it():
    run = at_noon().apply(e.PositionSnapshot(id="1", book="a", positions={"A": 5}), trade("t", None, 1))
    assert run.held("a") == {"A": 6}
    assert run.apply(e.PositionSnapshot(id="2", book="a", positions={"A": 5})).held("a") == {"A": 5}


def test_an_amended_price_changes_the_days_loss_and_a_cancelled_trade_leaves_none():
    run = at_noon().apply(trade("t", "4 10:00", 50, price=104))
    assert run.book("a").loss == pytest.approx(200)
    assert run.apply(trade("u", "4 10:01", 50, price=101, replaces="t")).book("a").loss == pytest.approx(50)
    assert run.apply(cancel("4 10:02", "u")).book("a").loss == pytest.approx(0, abs=1e-9)
    assert [(row.id, row.status) for row in run.monitor.view().trades()] == [("t", "amended"), ("u", "cancelled")]


@pytest.mark.parametrize("change", [{"quantity": 10_000}, {"symbol": "B"}, {"book": "b"}, {"price": 1.0}])
def test_an_id_that_returns_with_other_content_is_a_conflict(change):
    run = at_noon().apply(trade("t", "4 10:00", 100)).restart()
    other = trade("t", "4 10:02", **{"quantity": 100} | change)
    assert isinstance(run.monitor.refusal(other), ConflictError)
    run.apply(other, trade("t", "4 10:00", 100))
    assert (run.held("a"), run.held("b")) == ({"A": 200}, {"B": 100})
    assert ([letter.id for letter in run.of(DeadLetter)], len(run.of(DataAlert, problem="conflict"))) == (["t"], 1)


def test_a_split_that_is_noticed_a_day_late_ends_as_one_that_came_in_time():
    split, days = e.Split(id="s", symbol="A", ratio=2, timestamp=moment("4 09:00")), [day(4, A=51), day(5, A=49)]
    early, late = Run(two_shares()).apply(split, *days), Run(two_shares()).apply(*days, split)
    assert late.held("a") == {"A": 200}
    assert late.row("a").es == pytest.approx(early.row("a").es, rel=1e-12)
    assert late.book("a").loss == pytest.approx(200 * 2)
    first, restated = late.of(Outcome, book="a")
    assert (first.pnl, restated.pnl, restated.exception) == (pytest.approx(-4900), pytest.approx(200), False)


def test_a_late_dividend_goes_to_the_book_that_held_the_shares_when_they_went_ex():
    dividend = e.Dividend(id="d", symbol="A", amount=2, timestamp=moment("4 09:00"))
    moved = [trade("out", "4 10:00", -100, price=98), trade("in", "4 10:00", 100, book="b", price=98)]
    for events in ([day(4, A=98), *moved, dividend, day(5, A=98)], [day(4, A=98), *moved, day(5, A=98), dividend]):
        run = Run(two_shares()).apply(*events)
        gains = {row.book: (row.pnl, row.actual_pnl) for row in run.of(Outcome)}
        assert gains == {"a": pytest.approx((0, 0), abs=1e-9), "b": pytest.approx((0, 0), abs=1e-9)}


def test_a_renamed_symbol_keeps_its_risk_and_follows_its_new_ticks():
    run = at_noon()
    before = run.row("a").var
    assert run.apply(e.Rename(id="r", symbol="A", to="Z")).restart().row("a").var == pytest.approx(before)
    run.apply(ticks(("4 13:00", "Z", 103)), day(5, Z=103))
    assert (run.held("a"), run.of(Outcome, book="a")[0].pnl) == ({"Z": 100}, pytest.approx(300))


@pytest.mark.parametrize("price", [0, 130])
def test_a_write_off_ends_the_position_at_its_price(price):
    run = at_noon(limits=(Limit(book="a", measure="loss", amount=5000),))
    run.apply(e.WriteOff(id="w", symbol="A", price=price)).restart()
    assert (run.held("a"), run.book("a").value, run.book("a").loss) == ({}, 0, pytest.approx(100 * (100 - price)))
    assert [alert.state for alert in run.of(LimitAlert)] == ["breach"] * (price == 0)
    (outcome,) = run.apply(day(5, B=100)).of(Outcome, book="a")
    assert (outcome.pnl, outcome.actual_pnl) == pytest.approx([100 * (price - 100)] * 2)


def test_empty_books_and_unused_symbols_are_forgotten():
    run = at_noon()
    for number in range(30):
        book, symbol = f"once/{number}", f"ONCE-{number}"
        run.apply(trade(f"in{number}", None, 5, symbol, book, price=10), trade(f"out{number}", None, -5, symbol, book))
    run.apply(day(5, A=100), day(6, A=100), day(7, A=100)).restart()
    assert {row.book for row in run.of(Outcome, date="2024-03-06")} == {"a", "b"}
    assert list(run.monitor.state.portfolio.prices.columns) == ["A", "B", "C"]
    assert set(run.stored["positions"]) == {"a", "b"}


def test_old_trades_are_folded_away_and_the_positions_stay():
    run, total = at_noon(), 100
    for number, time in enumerate(at("4 13:00") + DAY * np.arange(60)):
        stamp = to_datetime(int(time))
        run.apply(e.Ticks.of([(int(time) + step, "A", 100.0) for step in (0, 1)]))
        run.apply(e.Trade(id=str(number), timestamp=stamp, book="a", symbol="A", quantity=number))
        total += number
    assert run.restart().held("a") == {"A": total}
    assert 30 < len(run.monitor.view().trades()) < 42
    assert "no longer in the ledger" in run.monitor.refusal(e.CancelTrade(id="c", trade="1")).message
    assert "Send a newer one" in run.monitor.refusal(snapshot("5 10:00", A=1)).message


def test_a_late_write_off_restates_its_own_bar_though_a_snapshot_has_dropped_the_position():
    run = at_noon().apply(snapshot("4 16:00"), day(5, B=100))
    run.apply(e.WriteOff(id="w", symbol="A", price=0, timestamp=moment("4 13:00")))
    assert [(row.pnl, row.actual_pnl) for row in run.of(Outcome, book="a")] == [(0, 0), (-10_000, -10_000)]


def test_an_official_close_does_not_undo_a_write_off():
    official = e.OfficialCloses(id="c", symbol="A", closes={"2024-03-04": 102})
    run = at_noon().apply(e.WriteOff(id="w", symbol="A", price=0), official, day(5, B=100))
    assert [(row.pnl, row.actual_pnl) for row in run.of(Outcome, book="a")] == [(-10_000, -10_000)]
