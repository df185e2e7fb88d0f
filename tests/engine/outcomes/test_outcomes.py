"""What a close logs, and what corporate actions leave out of it."""

import csv
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from streamrisk.model import events as e
from streamrisk.model.clock import FeedSettings
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.records import BacktestAlert, DataAlert, LimitAlert, Outcome
from streamrisk.model.settings import BacktestSettings
from streamrisk.model.times import DAY, HOUR
from tests.engine.worlds import Run, make_setup, moment, ticks, two_shares, walk

PATIENT = FeedSettings(stale_after="0s", max_jump=np.inf)


def closing_ticks(history, first):
    rows = zip(history.closes[first:].tolist(), history.prices[first:].tolist(), strict=True)
    return e.Ticks.of((close, s, price) for close, row in rows for s, price in zip(history.symbols, row, strict=True))


@pytest.mark.parametrize(("price", "exception"), [(50, False), (49.5, True)])
def test_only_a_loss_strictly_above_var_is_an_exception(price, exception):
    setup = make_setup({"A": [200.0] + [100.0] * 20}, [("a", "A", 2)], risk={"window": 20}, feed=PATIENT)
    run = Run(setup).apply(ticks(("4 16:00", "A", price)), e.FeedEnded())
    (outcome,) = run.of(Outcome)
    assert (outcome.var, outcome.pnl, outcome.exception) == (100, 2 * price - 200, exception)
    assert [(cause.symbol, cause.amount) for cause in outcome.causes] == [("A", -101)] * exception
    assert len(run.of(BacktestAlert, problem="exception")) == exception


def test_actual_pnl_has_the_trades_and_hypothetical_has_not():
    sale = e.Trade(id="1", book="a", symbol="A", quantity=-100, price=103)
    buy = e.Trade(id="2", book="a", symbol="B", quantity=10)
    run = Run(two_shares()).apply(
        ticks(("4 10:00", "B", 102)), sale, buy, ticks(("4 16:00", "A", 90), ("4 16:00", "B", 105))
    )
    (outcome,) = run.apply(e.FeedEnded()).of(Outcome, book="a")
    assert (outcome.pnl, outcome.actual_pnl) == pytest.approx((-1000, 300 + 30))
    assert (outcome.exception, outcome.actual_exception) == (True, False)


def test_the_zone_follows_the_basel_table_and_alerts_at_each_change():
    # Each fall is larger than the last, and so an exception; then 250 calm days take them out of the count.
    falls = [-0.02 - 0.001 * number for number in range(10)]
    returns = [-0.01] + [0.001] * 99 + [0.001] * 250 + falls + [0.001] * 250
    whole = make_setup(
        {"A": 100 * np.cumprod([1, *(1 + np.array(returns))])},
        [("a", "A", 1)],
        risk={"window": 100, "confidence": (0.99,)},
    )
    setup = replace(whole, history=whole.history.until(whole.history.closes[100]))
    run = Run(setup).apply(closing_ticks(whole.history, 101), e.FeedEnded())
    during = run.of(Outcome)[250:260]
    counted = [(outcome.exceptions - during[0].exceptions + 1, outcome.observations) for outcome in during]
    assert counted == [(count, 250) for count in range(1, 11)]
    assert [outcome.zone for outcome in during] == ["green"] * 4 + ["amber"] * 5 + ["red"]
    assert [alert.zone for alert in run.of(BacktestAlert, problem="zone")] == ["amber", "red", "amber", "green"]


def test_a_longer_horizon_waits_for_its_bars_and_counts_no_overlap():
    whole = two_shares(risk={"horizon": 3}, feed=PATIENT)
    setup = replace(whole, history=whole.history.until(whole.history.closes[50]))
    outcomes = Run(setup).apply(closing_ticks(whole.history, 51), e.FeedEnded()).of(Outcome, book="a")
    prices = whole.history.prices[50:, 0]
    assert [outcome.pnl for outcome in outcomes] == pytest.approx(100 * (prices[3:] - prices[:-3]))
    assert [outcome.observations for outcome in outcomes] == [1, 1, 1, 2, 2, 2, 3, 3]


def test_backfill_is_marked_silent_and_equal_to_having_run_all_along():
    risk = {"methods": ("historical", "monte-carlo"), "simulations": 200}
    whole = two_shares(risk=risk, backtest=BacktestSettings(window=15, backfill=True))
    early = replace(two_shares(risk=risk, feed=PATIENT), history=whole.history.until(whole.history.closes[45]))
    filled, lived = Run(whole).restart(), Run(early).apply(closing_ticks(whole.history, 46), e.FeedEnded())
    assert [(o.date, o.book, o.var, o.pnl, True) for o in lived.of(Outcome)] == [
        (o.date, o.book, pytest.approx(o.var), o.pnl, o.backfilled) for o in filled.of(Outcome)
    ]
    assert filled.of(BacktestAlert) == []
    assert {row.observations for row in filled.snapshot().zones} == {15}


def test_the_record_is_cut_to_its_length_across_restarts():
    whole = two_shares(backtest=BacktestSettings(window=4, keep=6), feed=PATIENT)
    run = Run(replace(whole, history=whole.history.until(whole.history.closes[45])))
    run.apply(closing_ticks(whole.history, 46), e.FeedEnded()).restart()
    (series,) = run.monitor.view().series("a")
    assert series.pnl.tolist() == [outcome.pnl for outcome in run.of(Outcome, book="a")[-6:]]
    assert len(run.stored["record"]) == 6


@pytest.mark.parametrize(
    ("action", "price"),
    [
        (e.Split(id="1", symbol="A", ratio=7, timestamp=moment("5 00:00")), 100 / 7),
        (e.Split(id="1", symbol="A", ratio=0.05, timestamp=moment("5 00:00")), 2000),
        (e.Dividend(id="1", symbol="A", amount=30, timestamp=moment("5 00:00")), 70),
    ],
)
@pytest.mark.parametrize("announced", [True, False])
def test_a_corporate_action_makes_no_return_breach_or_exception(action, price, announced):
    limits = (Limit(book="a", measure="loss", amount=1), Limit(book="a", measure="gross", amount=12_000))
    run = Run(two_shares(limits=limits, feed=FeedSettings(stale_after="0s")))
    monday, tuesday = ticks(("4 16:00", "A", 100)), ticks(("5 10:00", "A", price), ("5 16:00", "A", price))
    run.apply(*((action, monday) if announced else (monday, action))).restart().apply(tuesday, e.FeedEnded())
    assert [outcome.pnl for outcome in run.of(Outcome, book="a")] == pytest.approx([0, 0], abs=1e-9)
    assert run.of(LimitAlert | DataAlert | BacktestAlert) == []
    assert np.frombuffer(run.stored["window"][max(run.stored["window"])])[0] == pytest.approx(0, abs=1e-15)


def test_a_split_that_is_reported_after_its_first_ticks_adjusts_no_price_twice():
    run = Run(two_shares(feed=PATIENT)).apply(ticks(("4 10:00", "A", 51)))
    run.apply(e.Split(id="1", symbol="A", ratio=2, timestamp=moment("4 09:00")), e.FeedIdled(7 * HOUR))
    assert (run.row("a").value, run.of(Outcome, book="a")[0].pnl) == (10_200, 200)


def test_a_split_adjusts_the_options_on_it():
    call = Instrument(
        symbol="X", type="option", underlying="A", right="call", strike=95, expiry=date(2024, 6, 3), volatility=0.3
    )
    run = Run(two_shares([("a", "X", 100)], instruments=[call]))
    before = run.row("a")
    after = run.apply(e.Split(id="1", symbol="A", ratio=4)).restart().row("a")
    assert (after.value, after.var) == pytest.approx((before.value, before.var))


def test_an_option_pays_out_at_expiry_and_a_coupon_is_no_loss():
    call = Instrument(
        symbol="X", type="option", underlying="A", right="call", strike=95, expiry=date(2024, 3, 4), volatility=0.3
    )
    note = Instrument(symbol="N", type="bond", coupon=0.08, expiry=date(2030, 3, 4), yield_symbol="Y")
    prices = {"A": walk(np.random.default_rng(0), 41), "Y": walk(np.random.default_rng(1), 41, last=8)}
    run = Run(make_setup(prices, [("a", "X", 10), ("n", "N", 1)], [call, note]))
    option, bond = run.row("a").value, run.row("n").value
    run.apply(ticks(("4 16:00", "A", 103)), e.FeedEnded())
    assert run.of(Outcome, book="a")[0].pnl == pytest.approx(10 * 8 - option)
    assert (run.row("a").value, run.row("a").var, run.row("n").value) == (0, 0, pytest.approx(100))
    assert run.of(Outcome, book="n")[0].pnl == pytest.approx(104 - bond)


def real_day(shared_data, symbol, day):
    with (shared_data / "unadjusted-closes.csv").open() as file:
        closes = {row["date"]: float(row[symbol]) for row in csv.DictReader(file) if row[symbol]}
    earlier = [date for date in closes if date < day][-251:]
    risk = {"window": 250, "confidence": (0.99,)}
    history, last = {symbol: [closes[date] for date in earlier]}, date.fromisoformat(earlier[-1])
    run = Run(make_setup(history, [("a", symbol, 100)], risk=risk, last=last, feed=FeedSettings(stale_after="0s")))
    return (
        run,
        closes[earlier[-1]],
        closes[day],
        ticks((f"{day}T15:00", symbol, closes[day]), (f"{day}T15:01", symbol, closes[day])),
    )


def test_apples_split_of_2014_is_no_exception(shared_data):
    run, before, after, day = real_day(shared_data, "AAPL", "2014-06-09")
    run.apply(e.Split(id="1", symbol="AAPL", ratio=7, timestamp=moment("2014-06-09T00:00")), day, e.FeedIdled(DAY))
    (outcome,) = run.of(Outcome)
    assert (outcome.pnl, outcome.exception) == (pytest.approx(700 * after - 100 * before), False)
    assert run.of(DataAlert) == []


def test_aigs_crash_of_2008_is_one(shared_data):
    run, before, after, day = real_day(shared_data, "AIG", "2008-09-15")
    (outcome,) = run.apply(day, e.FeedIdled(DAY)).of(Outcome)
    assert (outcome.pnl, outcome.exception) == (pytest.approx(100 * (after - before)), True)
    assert [alert.state for alert in run.of(DataAlert, problem="jump")] == ["warning", "resolved"]


@pytest.mark.parametrize(
    ("deal", "held", "actual"),
    [
        (e.Trade(id="t", book="a", symbol="A", quantity=10, price=50.5), 210, 200 + 5),
        (e.PositionSnapshot(id="t", book="a", positions={"A": 200}), 200, 200),
    ],
)
@pytest.mark.parametrize("stamp", ["1 16:00", "4 09:00"])
def test_a_late_split_leaves_alone_the_deals_that_came_after_it(deal, held, actual, stamp):
    run = Run(two_shares(feed=PATIENT)).apply(ticks(("4 10:00", "A", 51)), deal)
    run.apply(e.Split(id="1", symbol="A", ratio=2, timestamp=moment(stamp)), e.FeedIdled(7 * HOUR))
    (outcome,) = run.of(Outcome, book="a")
    assert (run.row("a").value, outcome.pnl, outcome.actual_pnl) == (held * 51, 200, actual)


def test_another_symbols_wrong_timestamp_releases_no_split():
    run = Run(two_shares(feed=PATIENT)).apply(e.Split(id="1", symbol="A", ratio=2, timestamp=moment("4 12:00")))
    assert run.apply(ticks(("4 10:00", "B", 100), ("4 13:00", "ZZ", 1), ("4 10:01", "A", 100))).row("a").value == 10_000


def test_a_split_leaves_the_var_of_absolute_shocks_as_it_was():
    run = Run(two_shares(instruments=[Instrument(symbol="A", shock="absolute")]))
    before = run.row("a").var
    assert run.apply(e.Split(id="1", symbol="A", ratio=7)).restart().row("a").var == pytest.approx(before)


def test_an_option_may_be_corrected_in_the_file_after_a_split_and_removed_after_expiry():
    terms = {
        "symbol": "X",
        "type": "option",
        "underlying": "A",
        "right": "call",
        "expiry": date(2024, 3, 4),
        "volatility": 0.3,
    }
    run = Run(two_shares(instruments=[Instrument(strike=100, **terms)], feed=PATIENT))
    before = run.apply(e.Trade(id="1", book="x", symbol="X", quantity=9), e.Split(id="1", symbol="A", ratio=2)).row("x")
    assert run.restart(replace(run.setup, instruments=(Instrument(strike=50, **terms),))).row("x") == before
    run.apply(ticks(("4 16:00", "A", 50), ("5 16:00", "A", 50)), e.FeedEnded())
    assert run.restart(replace(run.setup, instruments=())).monitor.view().book_names == ("a", "b")
