"""States that are entered only once they have lasted, and the days of a breach."""

import numpy as np
import pytest

from streamrisk.model import events as e
from streamrisk.model.limits import Limit
from streamrisk.model.records import AuditEntry, LimitAlert
from streamrisk.model.times import SECOND, iso
from tests.engine.oracle import state_after
from tests.engine.worlds import Run, at, day, moment, ticks, two_shares

# Book a holds 100 A, so it is in warning above a price of 104.5, and in breach above 110.
LIMIT = Limit(book="a", measure="net", amount=11_000, warn=0.95, persist="2s", name="net")
STATES = ["ok", "warning", "breach"]


def monitor():
    return Run(two_shares(limits=(LIMIT,))).apply(ticks(("4 09:59:59", "A", 100), ("4 10:00", "A", 100)))


def alerts(run):
    return [(alert.state, alert.timestamp[11:-6], (alert.crossed_at or "")[11:-6]) for alert in run.of(LimitAlert)]


def trade(id, time, quantity):
    return e.Trade(id=id, book="a", symbol="A", quantity=quantity, timestamp=moment(time))


def by_brute_force(rows):
    """Looks back from each moment at which two seconds have passed since a tick."""
    state, found = "ok", []
    moments = sorted([(time, 1, price) for time, _, price in rows] + [(time + 2 * SECOND, 0, 0) for time, *_ in rows])
    for now, is_tick, price in (each for each in moments if each[0] <= rows[-1][0]):
        if is_tick:
            new = min(state, state_after(state, 100 * price, LIMIT), key=STATES.index)
        else:
            lowest = min(price for time, _, price in rows if now - 2 * SECOND <= time < now)
            new = max(state, state_after("ok", 100 * lowest, LIMIT), key=STATES.index)
        found += [(new.replace("ok", "resolved"), iso(now))] * (new != state)
        state = new
    return found


@pytest.mark.parametrize("seed", range(3))
def test_alerts_are_those_of_a_look_back_whatever_the_batches_idling_and_restarts(seed):
    random = np.random.default_rng(seed)
    times = at("4 10:00:01") + np.cumsum(random.integers(1, 6, 300)) * SECOND // 4
    prices = 107 + 4 * np.sin(np.arange(300) / 6) + random.normal(0, 1.5, 300)
    rows = [(time, "A", price) for time, price in zip(times.tolist(), prices.tolist(), strict=True)]
    whole, live = monitor().apply(e.Ticks.of(rows)), monitor()
    for row, following in zip(rows, [*times[1:].tolist(), rows[-1][0]], strict=True):
        live.apply(e.Ticks.of([row]), e.FeedIdled(int((following - row[0]) * random.random())))
        if random.random() < 0.1:
            live.restart()
    expected = by_brute_force(rows)
    assert len(expected) > 15
    assert [(alert.state, alert.timestamp) for alert in whole.of(LimitAlert)] == expected
    assert live.of(LimitAlert | AuditEntry) == whole.of(LimitAlert | AuditEntry)


def test_the_moment_between_two_legs_pages_nobody_and_is_on_record():
    run = monitor().apply(trade("1", "4 10:05", 50))
    (status,) = run.monitor.view().limits()
    assert (status.state, status.pending, status.crossed_at) == ("ok", "breach", iso(at("4 10:05")))
    run.apply(trade("2", "4 10:05:01.5", -50), ticks(("4 10:06", "A", 100)))
    assert alerts(run) == []
    assert [(entry.cause_id, entry.detail) for entry in run.of(AuditEntry, action="crossing")] == [
        ("1", "beyond the breach level, where it must stay for 2s: 15,000 against 11,000"),
        ("2", "no longer beyond the breach level after 1.5s, so no alert: 10,000 against 11,000"),
    ]


def test_a_second_leg_that_comes_too_late_does_not_hide_the_breach():
    run = monitor().apply(trade("1", "4 10:05", 50), trade("2", "4 10:05:03", -50))
    assert alerts(run) == [("breach", "10:05:02", "10:05:00"), ("resolved", "10:05:03", "")]


def test_it_fires_in_a_quiet_feed_and_names_the_tick_that_crossed():
    run = monitor().apply(ticks(("4 10:01", "A", 111), ("4 10:01:01", "A", 112)), e.FeedIdled(SECOND // 2)).restart()
    assert alerts(run) == []
    (alert,) = run.apply(e.FeedIdled(30 * SECOND)).of(LimitAlert)
    assert (alerts(run), alert.price, alert.value) == ([("breach", "10:01:02", "10:01:00")], 111, 11_200)


def test_a_trade_that_is_stamped_hours_ahead_does_not_put_off_the_alert():
    run = monitor().apply(trade("1", "4 15:00", 50), ticks(("4 10:00:01", "A", 100), ("4 10:00:04", "A", 100)))
    assert alerts(run) == [("breach", "10:00:03", "10:00:01")]


def test_legs_that_come_before_the_first_tick_count_at_their_timestamps():
    run = Run(two_shares(limits=(LIMIT,)))
    run.apply(trade("1", "4 09:00", 50), e.FeedIdled(SECOND), trade("2", "4 09:00:01", -50), day(4, A=100))
    assert (alerts(run), len(run.of(AuditEntry, action="crossing"))) == ([], 2)


def test_a_crossing_outlasts_the_close():
    run = monitor().apply(ticks(("4 15:59:59", "A", 111)), day(5, A=100))
    assert alerts(run) == [("breach", "16:00:01", "15:59:59"), ("resolved", "10:00:00", "")]


def test_a_limit_that_loses_its_persist_alerts_at_once():
    limit = Limit(book="a", measure="net", amount=11_000, name="net")
    run = monitor().apply(ticks(("4 10:01", "A", 111)), e.SetLimit(id="1", limit=limit), ticks(("4 10:02", "A", 111)))
    assert alerts(run) == [("breach", "10:01:00", "")]


def test_days_in_breach_are_trading_days_and_start_again():
    run, days = Run(two_shares(limits=(Limit(book="a", measure="net", amount=11_000),))), []
    for number, price in {4: 100, 5: 100, 6: 100, 7: 111, 8: 111, 11: 111, 12: 100, 13: 111}.items():
        days.append(run.apply(day(number, A=price)).restart().monitor.view().limits()[0].days_in_breach)
    assert days == [0, 0, 0, 1, 2, 3, 0, 1]
