"""Bad ticks, and the passing of time."""

from datetime import date

import numpy as np
import pytest

from streamrisk.model import events as e
from streamrisk.model.clock import ClockSettings, FeedSettings
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.records import DataAlert, DeadLetter, LimitAlert, Outcome
from streamrisk.model.times import DAY, HOUR, MINUTE, SECOND
from tests.engine.worlds import Run, at, make_setup, moment, ticks, two_shares, walk

PATIENT = FeedSettings(stale_after="0s")


def watching(**settings):
    return Run(two_shares(feed=PATIENT, **settings))


def reasons(run):
    return [letter.reason for letter in run.of(DeadLetter)]


def closes(run):
    return [(outcome.date, pytest.approx(outcome.pnl)) for outcome in run.of(Outcome, book="a")]


def test_a_tick_at_the_close_is_in_the_bar_and_one_after_it_is_not():
    run = watching().apply(ticks(("4 16:00", "A", 101), ("4 16:00:00.001", "A", 105), ("4 16:00:01", "B", 100)))
    assert closes(run) == [("2024-03-04", 100)]
    assert run.row("a").value == 10_500


@pytest.mark.parametrize("wrong", ["5 10:00", "2031-01-01T00:00"])
def test_one_wrong_timestamp_closes_no_bar_even_if_it_is_repeated(wrong):
    run = watching().apply(ticks(("4 10:00", "A", 101), (wrong, "A", 90), (wrong, "A", 90), ("4 10:01", "A", 102)))
    assert (closes(run), reasons(run), run.row("a").value) == ([], ["future", "future"], 10_200)


def test_a_wrong_timestamp_inside_the_bar_costs_one_tick_and_not_the_day():
    run = watching().apply(
        ticks(("4 10:00", "A", 101), ("4 15:00", "A", 102), ("4 10:01", "A", 103), ("4 10:02", "A", 104))
    )
    assert (reasons(run), run.row("a").value) == (["late"], 10_400)


@pytest.mark.parametrize(
    ("tick", "reason"),
    [
        (("4 10:06", "A", np.nan), "non-finite"),
        (("4 10:06", "A", 1e300), "non-finite"),
        (("4 10:06", "A", 0), "non-positive"),
        (("4 10:06", "A", -5), "non-positive"),
        (("4 10:04", "A", 99), "late"),
        (("1 15:00", "B", 99), "late"),
    ],
)
def test_a_bad_tick_is_counted_and_set_aside(tick, reason):
    run = watching().apply(ticks(("4 10:05", "A", 101), tick, ("4 10:07", "B", 102)))
    assert (reasons(run), run.snapshot().rejected) == ([reason], {reason: 1})
    assert (run.row("a").value, run.row("b").value) == (10_100, 10_200)


def test_a_flood_of_bad_ticks_is_counted_in_full_but_logged_in_part():
    run = watching().apply(e.Ticks.of((at("1 10:00"), "A", 100.0) for _ in range(5000)))
    assert (len(reasons(run)), run.snapshot().rejected) == (1000, {"late": 5000})


def test_pence_for_pounds_raises_a_data_alert_at_once_and_never_a_breach():
    run = watching(limits=(Limit(book="a", measure="gross", amount=50_000),)).apply(ticks(("4 10:00", "A", 10_000)))
    assert [alert.state for alert in run.of(DataAlert, problem="jump")] == ["warning"]
    assert (run.row("a").value, run.snapshot().held_back) == (10_000, ("A",))
    run.apply(ticks(("4 10:01", "A", 101)))
    assert [alert.state for alert in run.of(DataAlert, problem="jump")] == ["warning", "resolved"]
    assert (run.of(LimitAlert), reasons(run), run.row("a").value) == ([], ["jump"], 10_100)


@pytest.mark.parametrize("then", [41, 30])
def test_a_crash_gets_through_on_the_next_tick_and_names_the_first(then):
    run = watching(limits=(Limit(book="a", measure="loss", amount=5000),))
    (alert,) = run.apply(ticks(("4 10:00", "A", 40), ("4 10:01", "A", then))).of(LimitAlert)
    assert (alert.price, alert.timestamp, run.row("a").value) == (40, "2024-03-04T10:00:00+00:00", 100 * then)


def test_a_move_of_exactly_the_limit_is_no_jump():
    assert watching().apply(ticks(("4 10:00", "A", 80), ("4 10:01", "B", 120))).of(DataAlert) == []


def test_a_future_that_goes_negative_changes_to_absolute_shocks():
    oil = walk(np.random.default_rng(0), 41, last=18)
    run = Run(make_setup({"CL": oil}, [("a", "CL", 2)], [Instrument(symbol="CL", type="future", multiplier=1000)]))
    run.apply(ticks(("4 14:00", "CL", -37), ("4 14:01", "CL", -37.63)))
    assert run.row("a").var == pytest.approx(-2000 * np.sort(np.diff(oil))[1])
    assert closes(run.apply(e.FeedIdled(3 * HOUR))) == [("2024-03-04", 2000 * (-37.63 - 18))]
    assert run.row("a").es == pytest.approx(-2000 * np.sort(np.diff([*oil[1:], -37.63]))[:2].mean())


def test_a_quiet_symbol_marks_its_books_stale_while_others_tick():
    run = Run(two_shares()).apply(ticks(("4 10:00", "A", 100), *((f"4 10:0{minute}", "ZZ", 1) for minute in range(8))))
    assert {(alert.symbol, alert.timestamp) for alert in run.of(DataAlert)} == {
        (s, "2024-03-04T10:05:00+00:00") for s in "AB"
    }
    run.apply(ticks(("4 10:09", "A", 100)))
    assert (run.row("a").stale, run.row("b").stale, run.snapshot().ignored) == (False, True, 8)
    assert run.of(DataAlert)[-1].state == "resolved"


def test_nothing_goes_stale_outside_trading_hours_and_a_dead_feed_does_within_them():
    run = Run(two_shares()).apply(ticks(("4 15:59", "A", 100), ("4 15:59", "B", 100)))
    for minutes in range(1, 17 * 60 + 30, 7):
        run.apply(e.FeedIdled(minutes * MINUTE))
    assert run.of(DataAlert) == []
    assert run.apply(e.FeedIdled(18 * HOUR)).snapshot().stale == ("A", "B")


def test_an_idle_feed_closes_the_bar_after_the_grace():
    run = watching().apply(ticks(("4 15:59:59", "A", 103)), e.FeedIdled(2 * SECOND))
    assert closes(run) == []
    assert closes(run.restart().apply(e.FeedIdled(SECOND), e.FeedIdled(2 * SECOND))) == [("2024-03-04", 300)]


def test_a_weekend_adds_no_return_and_an_outage_is_recorded_as_missing():
    days = (4, 7, 8, 11)
    run = watching(risk={"window": 100}).apply(
        ticks(*((f"{day} 16:00", "A", 100 + day) for day in days)), e.FeedEnded()
    )
    assert closes(run) == [("2024-03-04", 400), ("2024-03-08", 100), ("2024-03-11", 300)]
    (alert,) = run.of(DataAlert, problem="missing-bars")
    assert "2 bars between 2024-03-04 and 2024-03-07" in alert.message
    assert (run.snapshot().observations, run.snapshot().missing_bars) == (63, 2)


def test_a_bar_with_only_ticks_that_nobody_holds_is_missing():
    run = watching().apply(
        ticks(("4 10:00", "C", 101), ("4 11:00", "ZZ", 1), ("5 10:00", "A", 101), ("5 10:01", "A", 101))
    )
    assert (closes(run), run.snapshot().missing_bars) == ([], 1)


def test_an_exchange_holiday_is_not_missing_and_a_half_day_closes_early():
    clock, history = ClockSettings(calendar="XNYS"), {"A": walk(np.random.default_rng(0), 30)}
    run = Run(make_setup(history, [("a", "A", 1)], clock=clock, last=date(2024, 11, 27), feed=PATIENT))
    run.apply(
        ticks(*((f"2024-11-29T{time}", "A", price) for time, price in (("17:59", 102), ("18:01", 90), ("18:02", 90))))
    )
    assert (closes(run), run.snapshot().missing_bars) == ([("2024-11-29", 2)], 0)


def test_without_a_history_it_warms_up_and_says_how_far_it_is():
    clock, prices = ClockSettings(bar="1m", calendar="24/7"), walk(np.random.default_rng(0), 23, 0.001)
    limits = (Limit(book="a", confidence=0.95, amount=1e-6),)
    run = Run(make_setup({}, [("a", "A", 10)], clock=clock, limits=limits))
    assert "has 0 of the 20 returns" in run.row("a").unavailable.detail
    feed = e.Ticks.of(
        (at("2 00:00") + minute * MINUTE + second * SECOND, "A", price)
        for minute, price in enumerate(prices)
        for second in (1, 2)
    )
    assert "has 8 of the 20 returns" in run.apply(feed[:20]).restart().row("a").unavailable.detail
    assert run.of(LimitAlert) == []
    run.apply(feed[20:])
    assert run.row("a").var == pytest.approx(-10 * prices[-1] * np.sort(prices[1:-1] / prices[:-2] - 1)[1])
    assert [(alert.state, alert.cause) for alert in run.of(LimitAlert)] == [("breach", "close")]
    assert run.of(Outcome)[0].exception is None


def test_a_lone_first_tick_after_an_old_history_counts_at_once():
    run = watching().apply(ticks(("20 10:00", "A", 104)))
    assert (run.row("a").value, run.snapshot().missing_bars) == (10_400, 12)


def test_a_trade_stamped_in_the_next_bar_stays_out_of_the_frozen_forecast():
    trade = e.Trade(id="1", timestamp=moment("5 09:00"), book="a", symbol="A", quantity=100)
    run = watching().apply(
        ticks(("4 15:00", "A", 100)), trade, ticks(("5 10:00", "A", 100), ("5 16:00", "A", 101)), e.FeedEnded()
    )
    outcome = run.of(Outcome, book="a")[-1]
    assert (outcome.pnl, outcome.actual_pnl) == (100, 200)


def test_trades_with_a_wrong_timestamp_close_no_bar_and_are_not_lost():
    trades = [e.Trade(id=str(n), timestamp=moment("20 09:00"), book="a", symbol="A", quantity=1) for n in range(2)]
    run = watching().apply(ticks(("4 10:00", "A", 100)), *trades, ticks(("4 10:01", "A", 100)))
    assert (closes(run), run.row("a").value) == ([], 10_200)


def test_the_end_of_a_feed_closes_no_bar_that_is_unfinished_or_far_off():
    run = watching().apply(
        ticks(("4 15:59", "A", 101)), e.Ticks.of([(at("4 10:00") + 400 * DAY, "A", 100)]), e.FeedEnded()
    )
    assert (closes(run), reasons(run)) == ([], ["future"])


def test_a_crash_in_a_feed_of_daily_closes_counts_on_its_own_day():
    days = {4: 99, 5: 40, 6: 31, 7: 17, 8: 22, 11: 32, 12: 33}
    rows = [(f"{day} 16:00", s, price if s == "A" else 100) for day, price in days.items() for s in "BCZA"]
    run = watching().apply(ticks(*rows), e.FeedEnded())
    assert [outcome.pnl for outcome in run.of(Outcome, book="a")] == pytest.approx(100 * np.diff([100, *days.values()]))
    assert reasons(run) == []


@pytest.mark.parametrize("symbol", "AB")
def test_a_wrong_timestamp_on_the_very_first_tick_is_taken_back(symbol):
    run = watching().apply(ticks(("2024-06-03T15:00", symbol, 100)), e.FeedIdled(3 * SECOND)).restart()
    run.apply(ticks(("4 10:00", "A", 101), ("5 10:00", "A", 103), ("5 16:00", "A", 104)), e.FeedEnded())
    assert (closes(run), reasons(run), run.snapshot().missing_bars) == (
        [("2024-03-04", 100), ("2024-03-05", 300)],
        [],
        0,
    )


def test_a_crash_at_the_close_lets_no_trade_of_the_next_bar_into_the_forecast():
    trade = e.Trade(id="1", timestamp=moment("5 09:00"), book="a", symbol="A", quantity=900)
    run = watching().apply(ticks(("4 15:00", "B", 100), ("4 16:00", "A", 50)), trade)
    assert closes(run.apply(ticks(("5 16:00", "A", 49), ("5 16:00", "B", 100)), e.FeedEnded()))[1] == (
        "2024-03-05",
        -100,
    )


def test_a_trade_that_waits_for_its_bar_holds_back_no_other_books():
    early = e.Trade(id="1", timestamp=moment("4 16:00:10"), book="a", symbol="A", quantity=1)
    late = e.Trade(id="2", timestamp=moment("4 15:59:40"), book="b", symbol="B", quantity=1)
    run = watching().apply(ticks(("4 15:59:50", "A", 100)), early, late)
    assert (run.row("a").value, run.row("b").value) == (10_000, 10_100)


@pytest.mark.parametrize(("bars", "known"), [(2, True), (3, False)])
def test_a_symbol_that_the_feed_never_carried_is_not_taken_for_calm(bars, known):
    run = watching().apply(ticks(*((f"{4 + day} 16:00", "A", 100) for day in range(bars))), e.FeedEnded())
    row = run.apply(e.Trade(id="1", book="c", symbol="C", quantity=1)).row("c")
    assert (row.var is not None, bool(run.of(DataAlert, problem="no-history"))) == (known, not known)


def test_an_absurd_rate_is_set_aside():
    note = Instrument(symbol="N", type="bond", expiry=date(2054, 1, 1), frequency=12, yield_symbol="Y")
    run = Run(make_setup({"Y": walk(np.random.default_rng(0), 41, last=4)}, [("a", "N", 1)], [note]))
    before = run.row("a")
    assert (run.apply(ticks(("4 10:00", "Y", -9999))).row("a"), reasons(run)) == (before, ["non-finite"])


def test_an_option_has_no_figure_before_there_is_a_date_to_value_it_at():
    call = Instrument(
        symbol="X", type="option", underlying="A", right="call", strike=9, expiry=date(2024, 6, 3), volatility=0.3
    )
    run = Run(make_setup({}, [("a", "X", 1)], [call])).apply(ticks(("4 10:00", "A", 10)))
    assert run.row("a").value is None
    assert 1 < run.apply(e.FeedIdled(7 * HOUR)).row("a").value < 2
