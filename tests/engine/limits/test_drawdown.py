"""The fall from the peak of cumulative P&L. Book a holds 100 A, which last closed at 100."""

import numpy as np
import pytest

from streamrisk.model import events as e
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.records import AuditEntry, DataAlert, DeadLetter, LimitAlert
from streamrisk.model.times import DAY, MINUTE
from tests.engine.oracle import state_after
from tests.engine.worlds import Run, at, day, moment, ticks, two_shares


def monitor(amount=1e6, settings=None, **fields):
    limit = Limit(**{"book": "a", "measure": "drawdown", "amount": amount, "name": "fall"} | fields)
    return Run(two_shares(limits=(limit,), **settings or {}))


def drawdown(run):
    """It must be the same after a restart."""
    before = run.monitor.view().limits()[0].value
    assert run.restart().monitor.view().limits()[0].value == before
    return pytest.approx(before, abs=1e-8)


def after_two_days(**options):
    """The peak was at 110 on Monday, which closed at 105. On Tuesday, A is at 102."""
    return monitor(**options).apply(day(4, A=110, B=100), ticks(("4 15:00", "A", 105)), day(5, A=102, B=100))


@pytest.mark.parametrize("seed", range(3))
def test_alerts_follow_a_peak_that_is_updated_after_every_tick_and_trade(seed):
    random, limit = np.random.default_rng(seed), Limit(book="f", measure="drawdown", amount=250)
    run = Run(two_shares([("f/a", "A", 100), ("f/b", "B", -60)], limits=(limit,)))
    prices, held, cash = {"A": 100.0, "B": 100.0}, {"A": 100.0, "B": -60.0}, -4000.0
    peak, state, expected, batch = 0.0, "ok", [], []
    for time in (at("4 10:00") + days * DAY + minutes * MINUTE for days in range(4) for minutes in range(300)):
        symbol = str(random.choice(["A", "B"]))
        if random.random() < 0.02 and len(batch) > 1:
            quantity, price = float(random.integers(-20, 20)), prices[symbol] + random.normal(0, 0.2)
            held[symbol], cash = held[symbol] + quantity, cash - quantity * price
            run.apply(
                e.Ticks.of(batch), e.Trade(id=str(time), book="f/a", symbol=symbol, quantity=quantity, price=price)
            )
            batch = []
            if random.random() < 0.3:
                run.restart()
        else:
            prices[symbol] = 100 + 0.97 * (prices[symbol] - 100) + random.normal(0, 0.3)
            batch.append((time, symbol, prices[symbol]))
        pnl = cash + sum(held[each] * prices[each] for each in held)
        peak = max(peak, pnl)
        if state != (state := state_after(state, peak - pnl, limit)):
            expected.append((state.replace("ok", "resolved"), symbol, pytest.approx(peak - pnl, rel=1e-9, abs=1e-9)))
    run.apply(e.Ticks.of(batch))
    assert len(expected) > 10
    assert [(alert.state, alert.symbol, alert.value) for alert in run.of(LimitAlert)] == expected
    assert drawdown(run) == peak - pnl


def test_a_peak_far_from_every_threshold_is_seen_within_a_batch():
    run = monitor().apply(ticks(("4 10:00", "A", 101), ("4 10:01", "A", 101.01), ("4 10:02", "A", 101)))
    assert drawdown(run) == 1


@pytest.mark.parametrize("date", ["2024-03-04", "2024-03-01", "2024-02-20"])
def test_a_restated_close_moves_pnl_between_days_and_makes_none(date):
    run = after_two_days().apply(e.OfficialCloses(id="1", symbol="A", closes={date: 103}, restate=True))
    assert drawdown(run) == 800
    assert drawdown(run.apply(day(6, A=101, B=100))) == 900


def test_a_restated_close_counts_while_it_is_the_last_price():
    run = monitor().apply(day(4, A=110, B=100), day(5, B=100))
    assert drawdown(run.apply(e.OfficialCloses(id="1", symbol="A", closes={"2024-03-04": 107}, restate=True))) == 300


def test_a_late_trade_counts_from_its_own_price_and_its_cancellation_undoes_that():
    trade = e.Trade(id="1", book="a", symbol="A", quantity=50, price=108, timestamp=moment("4 12:00"))
    run = after_two_days(amount=1000).apply(trade)
    assert drawdown(run) == 800 + 50 * 6
    assert [(alert.state, alert.cause_id) for alert in run.of(LimitAlert)] == [("breach", "1")]
    assert drawdown(run.apply(e.CancelTrade(id="2", trade="1", timestamp=moment("4 13:00")))) == 800


def test_a_late_dividend_or_split_gives_back_what_the_price_lost():
    run = after_two_days().apply(e.Dividend(id="1", symbol="A", amount=3, timestamp=moment("4 14:00")))
    assert drawdown(run) == 500
    run = monitor().apply(day(4, A=50, B=100), day(5, A=49, B=100))
    assert drawdown(run.apply(e.Split(id="1", symbol="A", ratio=2, timestamp=moment("4 09:00")))) == 200


def test_a_deposit_and_a_snapshot_are_no_pnl():
    run = after_two_days(settings={"cash_ledger": True})
    run.apply(e.PositionSnapshot(id="1", book="a", positions={"A": 300, "B": 10, "USD": 1e6}))
    assert drawdown(run) == 800
    assert drawdown(run.apply(day(6, A=101, B=100))) == 1100


def test_the_move_across_a_gap_counts_though_it_is_no_loss_and_only_once_when_the_gap_is_filled():
    run = monitor().apply(day(4, A=110, B=100), day(7, A=104, B=100))
    assert (run.book("a").loss, drawdown(run)) == (0, 600)
    for symbol, price in {"A": 107, "B": 100}.items():
        run.apply(e.OfficialCloses(id=symbol, symbol=symbol, closes={"2024-03-05": price, "2024-03-06": price}))
    assert (run.book("a").loss, drawdown(run)) == (pytest.approx(300), 600)
    assert drawdown(monitor().apply(day(4, A=110, B=100), day(7, A=104, B=100), day(8, A=103, B=100))) == 700


def test_a_restated_settlement_price_counts():
    future = Instrument(symbol="A", type="future", expiry=moment("4 16:00").date())
    run = after_two_days(settings={"instruments": [future]})
    assert drawdown(run) == 500
    assert drawdown(run.apply(e.OfficialCloses(id="1", symbol="A", closes={"2024-03-04": 104}, restate=True))) == 600


def test_the_closes_of_a_daily_row_make_no_peak_one_by_one():
    limit = Limit(book="a", measure="drawdown", amount=1e6)
    run = Run(two_shares([("a", "A", 100), ("a", "B", -100)], limits=(limit,)))
    assert drawdown(run.apply(ticks(("4 16:00", "A", 110), ("4 16:00", "B", 111)), e.FeedEnded())) == 100


def test_a_share_is_of_the_value_at_the_peak():
    run = after_two_days(amount=0.07, unit="share")
    assert [(alert.state, alert.value) for alert in run.of(LimitAlert)] == [("breach", pytest.approx(8 / 110))]


def test_a_book_that_closes_its_positions_keeps_its_drawdown():
    run = monitor(book="[!a]*").apply(day(4, A=100), e.Trade(id="1", book="0", symbol="A", quantity=10, price=104))
    run.apply(e.Trade(id="2", book="0", symbol="A", quantity=-10), day(5, A=100), day(6, A=100), day(7, A=100))
    assert [row.book for row in run.monitor.view().limits()] == ["b"]
    assert drawdown(run.apply(e.Trade(id="3", book="0", symbol="A", quantity=10))) == 40


def test_a_new_amount_keeps_the_peak_and_a_reset_is_audited():
    run = after_two_days().apply(e.SetLimit(id="1", limit=Limit(book="a", measure="drawdown", amount=700, name="fall")))
    run.apply(e.ResetDrawdown(id="2", rule="fall", book="a", user="cro", comment="New year"))
    assert [(alert.state, alert.value) for alert in run.of(LimitAlert)] == [("breach", 800), ("resolved", 0)]
    (entry,) = run.of(AuditEntry, action="reset-drawdown")
    assert (entry.user, entry.book, entry.detail) == ("cro", "a", "a drawdown of 800.00 is reset to 0")
    assert drawdown(run.apply(day(6, A=101, B=100))) == 100


def test_a_reset_of_another_limit_or_book_is_refused():
    run = monitor().apply(
        e.ResetDrawdown(id="1", rule="falls", book="a"), e.ResetDrawdown(id="2", rule="fall", book="b")
    )
    first, second = (letter.detail for letter in run.of(DeadLetter))
    assert 'Did you mean "fall"?' in first
    assert 'does not apply to "b"' in second


@pytest.mark.parametrize(
    "flow",
    [
        e.PositionSnapshot(id="1", book="a", positions={"A": 100, "USD": 30_000}),
        e.PositionSnapshot(id="1", book="a", positions={"A": 10}),
        e.Trade(id="1", book="a", symbol="USD", quantity=-9_000),
    ],
)
def test_a_deposit_or_a_withdrawal_leaves_a_drawdown_the_same_share_of_value(flow):
    run = after_two_days(amount=0.07, unit="share", settings={"cash_ledger": True})
    value = run.apply(flow).book("a").value
    assert (drawdown(run), [alert.state for alert in run.of(LimitAlert)]) == (8 / 110, ["breach"])
    unit_price = 102 * run.apply(day(6, A=101, B=100)).book("a").value / value
    assert drawdown(run) == 1 - unit_price / 110


def test_a_late_fill_that_takes_a_drawdown_over_its_limit_puts_the_peak_in_doubt():
    for time, doubts in (("4 10:00:00.5", 1), ("4 10:00:02", 0)):
        run = monitor(amount=300).apply(day(4, A=105, B=100))
        run.apply(e.Trade(id="1", book="a", symbol="A", quantity=-100, price=100, timestamp=moment(time)))
        assert (len(run.of(LimitAlert, state="breach")), len(run.of(DataAlert, problem="peak-in-doubt"))) == (1, doubts)


def test_a_share_that_looks_like_a_percentage_brings_a_warning():
    assert any("allows 1000% of" in each for each in monitor(amount=10, unit="share").monitor.warnings)
