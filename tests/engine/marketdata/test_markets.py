"""An instrument's own calendar, and duplicates of a held jump."""

from datetime import date

import numpy as np
import pytest

from streamrisk.files.holdings.instruments import read_instruments
from streamrisk.model.clock import ClockSettings, FeedSettings
from streamrisk.model.errors import InputError
from streamrisk.model.events import FeedEnded, Ticks
from streamrisk.model.file_options import FileOptions
from streamrisk.model.instruments import Instrument
from streamrisk.model.records import DataAlert, DeadLetter, Outcome
from streamrisk.model.times import MINUTE
from tests.engine.worlds import CLOCK, Run, at, make_setup, ticks, two_shares, walk

FX = Instrument(symbol="EURUSD", type="fx", calendar="24/7")
CALL = {"type": "option", "underlying": "A", "right": "call", "strike": 100, "expiry": date(2025, 1, 17)}


def world(*instruments, held="A", clock=CLOCK, last=date(2024, 7, 3), fx=FX, **settings):
    random = np.random.default_rng(0)
    prices = {"A": walk(random, 61), "VOL": walk(random, 61, last=20), "EURUSD": walk(random, 61, 0.005, 1.1)}
    positions = [("firm/eq", held, 100), ("firm/fx", "EURUSD", 1000)]
    return Run(make_setup(prices, positions, (fx, *instruments), clock=clock, last=last, **settings))


def every_minute(start, end, symbol="EURUSD", price=1.1):
    return Ticks.of((time, symbol, price) for time in range(at(f"2024-{start}"), at(f"2024-{end}") + 1, MINUTE))


def stale(run):
    return [(alert.symbol, alert.timestamp[5:16]) for alert in run.of(DataAlert, problem="stale", state="warning")]


def skipped(run):
    return {outcome.book: outcome.skipped for outcome in run.of(Outcome, date="2024-07-04")}


def test_a_share_is_not_stale_on_its_holiday_or_before_its_open():
    run = world(Instrument(symbol="A", calendar="XNYS")).apply(every_minute("07-04T09:00", "07-05T13:30"))
    assert stale(run) == []
    assert skipped(run) == {"firm": None, "firm/eq": "markets-shut", "firm/fx": None}
    assert stale(run.restart().apply(every_minute("07-05T13:31", "07-05T14:00"))) == [("A", "07-05T13:35")]


def test_a_market_that_is_open_while_the_clocks_is_shut_is_watched():
    run = world(Instrument(symbol="A", calendar="XLON"), clock=ClockSettings(calendar="XNYS"))
    assert stale(run.apply(every_minute("07-04T05:00", "07-04T08:00"))) == [("A", "07-04T07:05")]


def test_a_contracts_calendar_extends_to_the_factors_that_have_none():
    call = Instrument(symbol="C", volatility_symbol="VOL", calendar="XNYS", **CALL)
    run = world(call, held="C").apply(every_minute("07-04T05:00", "07-04T17:00"))
    assert (stale(run), skipped(run)["firm/eq"]) == ([], "markets-shut")
    run = world(call, Instrument(symbol="A", calendar="XLON"), held="C")
    run.apply(every_minute("07-04T05:00", "07-04T17:00"))
    assert (stale(run), skipped(run)["firm/eq"]) == ([("A", "07-04T07:05")], None)


def test_a_foreign_share_has_an_observation_while_its_exchange_rate_trades():
    run = world(Instrument(symbol="A", currency="EUR", calendar="XNYS"))
    assert skipped(run.apply(every_minute("07-04T15:00", "07-04T17:00")))["firm/eq"] is None


def test_a_loss_on_a_holiday_counts():
    run = world(Instrument(symbol="A", calendar="XNYS")).apply(ticks(("2024-07-04T16:00", "A", 85)), FeedEnded())
    assert [(each.skipped, each.exception) for each in run.of(Outcome, book="firm/eq")] == [(None, True)]


@pytest.mark.parametrize(
    ("clock", "alerts", "reason"),
    [(ClockSettings(), [], "markets-shut"), (ClockSettings(calendar="weekdays"), [("A", "07-04T13:35")], None)],
)
def test_holidays_are_presumed_from_the_time_zone_unless_a_calendar_is_set(clock, alerts, reason):
    run = world(clock=clock, fx=Instrument(symbol="EURUSD", type="fx"))
    run.apply(every_minute("07-04T13:00", "07-05T13:30"))
    assert (stale(run), skipped(run)["firm/eq"], skipped(run)["firm/fx"]) == (alerts, reason, None)
    assert len(stale(run.apply(every_minute("07-05T13:31", "07-05T14:00")))) == 1


def test_a_symbol_that_trades_on_a_presumed_holiday_can_go_stale():
    run = world(clock=ClockSettings()).apply(every_minute("07-04T13:00", "07-04T14:00"))
    run.apply(ticks(("2024-07-04T14:00", "A", 100)), every_minute("07-04T14:01", "07-04T14:30"))
    assert stale(run) == [("A", "07-04T14:05")]


@pytest.mark.parametrize(("calendar", "pnl"), [("XLON", [-500]), ("XNYS", [])])
def test_a_holiday_of_every_held_market_is_no_gap(calendar, pnl):
    """London was shut on Monday 6 May 2024, and New York was not."""
    prices, row = {"A": walk(np.random.default_rng(0), 61)}, Instrument(symbol="A", calendar=calendar)
    run = Run(make_setup(prices, [("a", "A", 100)], [row], last=date(2024, 5, 3)))
    run.apply(ticks(("2024-05-07T16:00", "A", 95)), FeedEnded())
    assert [outcome.pnl for outcome in run.of(Outcome)] == pytest.approx(pnl)


def test_an_unknown_calendar_is_refused_with_its_line(tmp_path):
    (path := tmp_path / "instruments.csv").write_text("symbol,calendar\nA,XLON\nB,London\n")
    with pytest.raises(InputError, match=r'line 3: calendar "London" is unknown'):
        read_instruments(path, FileOptions())


@pytest.mark.parametrize(("price", "value"), [(100, 10_000), (50, 5_000)])
def test_an_exact_duplicate_of_a_held_jump_confirms_nothing(price, value):
    run, jump = Run(two_shares(feed=FeedSettings(stale_after="0s"))), ("4 10:01", "A", 50)
    run.apply(ticks(("4 10:00", "A", 100), jump, jump)).restart().apply(ticks(jump))
    assert (run.book("a").value, run.snapshot().held_back) == (10_000, ("A",))
    assert (len(run.of(DataAlert, problem="jump")), len(run.of(DeadLetter, reason="jump"))) == (1, 2)
    run.apply(ticks(("4 10:02", "A", price)))
    assert (run.book("a").value, run.snapshot().held_back) == (value, ())
