"""Old trades at a connect, and the bound on what waits for the store."""

import tracemalloc

import pandas as pd

from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import ClockSettings
from streamrisk.model.events import Ticks
from streamrisk.model.times import DAY, HOUR, MINUTE, SECOND
from streamrisk.service.sources.backlog import Backlog
from streamrisk.service.sources.holdings import FeedRecord
from streamrisk.service.sources.opening import FeedProgress, OpeningFilter

NOW = pd.Timestamp("2024-06-13T12:00Z").value
CALENDAR = Calendar(ClockSettings(calendar="24/7", close="24:00", timezone="UTC"))


def opening(**progress):
    return OpeningFilter(CALENDAR, FeedProgress(**{"last_close": NOW - 12 * HOUR} | progress))


def resumed(**record):
    progress = FeedProgress()
    progress.resume(FeedRecord(NOW, NOW - 12 * HOUR, **record), NOW)
    return OpeningFilter(CALENDAR, progress)


def admitted(gate, rows, now=NOW):
    return list(gate.admit(Ticks.of(rows), now).rows())


def released(gate):
    return list(gate.release(gate.due).rows())


def test_of_a_snapshot_only_the_latest_price_counts_and_it_gets_the_monitors_time():
    gate = opening()
    old = [(NOW - 3 * HOUR, "B", 1.0), (NOW - 2 * HOUR, "B", 50.0), (NOW - HOUR, "A", 1.0), (NOW - DAY, "C", 1.0)]
    assert admitted(gate, [*old, (NOW, "A", 100.0)]) == [(NOW, "A", 100.0)]
    assert released(gate) == [(NOW, "B", 50.0)]


def test_a_snapshot_alone_does_not_start_the_clock_hours_ago_nor_make_the_next_tick_late():
    gate = opening()
    assert admitted(gate, [(NOW - 3 * HOUR, "B", 50.0)]) == []
    ((given, *_),) = released(gate)
    assert NOW - 5 * SECOND < given <= NOW
    assert admitted(gate, [(NOW - MINUTE, "B", 51.0)], NOW + 2 * SECOND) == [(given, "B", 51.0)]
    assert admitted(gate, [(NOW + SECOND, "B", 52.0)], NOW + 3 * SECOND) == [(NOW + SECOND, "B", 52.0)]


def test_after_a_reconnect_or_a_restart_what_was_seen_is_not_taken_for_news():
    gate, later = opening(), NOW + HOUR
    admitted(gate, [(NOW, "A", 100.0), (NOW, "B", 50.0)])
    gate.reopen()
    again = [(NOW - SECOND, "A", 1.0), (NOW, "B", 50.0), (later - 5 * SECOND, "A", 101.0)]
    assert (admitted(gate, again, later), released(gate)) == (again[2:], [])
    restarted = resumed(lasts={"A": NOW})
    assert (admitted(restarted, [(NOW - HOUR, "A", 1.0)]), released(restarted)) == ([], [])


def test_after_a_restart_each_symbol_is_judged_by_its_own_last_trade():
    late, sent = NOW - 15 * MINUTE, NOW - SECOND
    stored = {"live": NOW - 5 * SECOND, "late": sent, "quiet": NOW - 2 * HOUR, "queued": NOW - HOUR}
    gate = resumed(lasts=stored, sent={"late": (sent, late), "queued": (sent, sent), "live": (late, late - HOUR)})
    old = [(NOW - 30 * SECOND, "live", 1.0), (NOW - 30 * SECOND, "queued", 1.0), (late - SECOND, "late", 1.0)]
    assert admitted(gate, [*old, (NOW - HOUR, "quiet", 2.0)]) + released(gate) == [(NOW, "quiet", 2.0)]
    assert admitted(gate, [(late + SECOND, "late", 3.0)], NOW + 5 * SECOND) == [(sent, "late", 3.0)]


def test_no_time_is_changed_while_the_store_has_not_been_read():
    rows = [(NOW, "A", 100.0), (NOW - 30 * SECOND, "B", 1.0)]
    assert admitted(opening(is_blind=True), rows) == rows


def test_a_reconnect_does_not_make_a_late_feed_later_than_the_monitor_has_it():
    gate = opening()
    admitted(gate, [(NOW, "A", 1.0), (NOW - 50 * SECOND, "B", 1.0)])
    admitted(gate, [(NOW - 20 * SECOND, "A", 1.0)], NOW + 2 * SECOND)
    gate.reopen()
    assert admitted(gate, [(NOW - 40 * SECOND, "B", 2.0)], NOW + 3 * SECOND) == [(NOW, "B", 2.0)]


def test_a_recording_loses_no_tick():
    gate = opening(last_close=0)
    rows = [(NOW - 400 * DAY + number * HOUR, "AB"[number % 2], 1.0 + number) for number in range(60)]
    assert admitted(gate, rows[:30]) + admitted(gate, rows[30:40], NOW + SECOND) + released(gate) == rows[:40]
    assert admitted(gate, rows[40:], NOW + 2 * SECOND) == rows[40:]


def test_a_backlog_is_bounded_keeps_each_last_price_and_owns_up_to_the_rest():
    backlog = Backlog("venue", most=1_000)
    tracemalloc.start()
    for number in range(6_000):
        backlog.add(Ticks.of([(NOW + number, "AB"[number % 2], number)]))
        backlog.report("disconnected", f"outage {number}")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    events, _ = backlog.take()
    prices = [price for each in events if isinstance(each, Ticks) for price in each.prices]
    assert held < 500_000
    assert prices == [*range(1_000), 5_998, 5_999]
    assert (events[-2].problem, events[-2].message[:11], events[-1].message) == (
        "ticks-dropped",
        "4,998 ticks",
        "outage 5999",
    )
