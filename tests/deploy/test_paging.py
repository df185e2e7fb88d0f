"""What a real Alertmanager makes of the monitor's alerts. Its timers are shortened, and a breach waits for them."""

import asyncio
import json
from datetime import UTC, datetime, timedelta
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from streamrisk.notify.dispatch import send_test
from tests.deploy.stack import Alertmanager
from tests.notify.doubles import Inbox, MemoryOutbox, delivering, limit_alert, settings_with, until
from tests.servers.processes import wait_for

pytestmark = pytest.mark.monitoring

TIMERS = {"group_wait: 0s": "group_wait: 1s", "group_interval: 30s": "group_interval: 1s"}


@pytest.fixture
def inbox():
    with Inbox() as server:
        yield server


@pytest.fixture
def alertmanager(tmp_path, inbox):
    with Alertmanager(tmp_path) as server:
        server.start(inbox.url.removeprefix("http://"), TIMERS)
        yield server


def settings_for(alertmanager):
    return settings_with(type="alertmanager", url=f"http://{alertmanager.address}", hold="5s", resend="1s")


def pages(inbox):
    return [(alert["status"], alert["labels"]["alert_id"]) for page in inbox.accepted for alert in page["alerts"]]


def test_without_the_hold_a_short_breach_would_page_nobody(alertmanager, inbox):
    now = datetime.now(UTC)
    alerts = [
        {
            "labels": {"alertname": "RiskLimitBreach", "alert_id": id},
            "startsAt": now.isoformat(),
            "endsAt": end.isoformat(),
        }
        for id, end in [("short", now + timedelta(milliseconds=1)), ("long", now + timedelta(hours=1))]
    ]
    address, headers = f"http://{alertmanager.address}/api/v2/alerts", {"Content-Type": "application/json"}
    build_opener(ProxyHandler({})).open(Request(address, json.dumps(alerts).encode(), headers)).close()
    assert wait_for(lambda: pages(inbox), "a page") == [("firing", "long")]


def test_each_one_tick_breach_pages_once_and_is_resolved(alertmanager, inbox):
    async def run():
        async with delivering(settings_for(alertmanager), outbox):
            await until(lambda: len(pages(inbox)) >= 4)

    book = 'firm/"東京" <b>'
    states = {"first": "breach", "end-1": "resolved", "second": "breach", "end-2": "resolved"}
    outbox = MemoryOutbox(*(limit_alert(id, state, book=book) for id, state in states.items()))
    asyncio.run(run())
    assert sorted(pages(inbox)) == [(status, id) for status in ("firing", "resolved") for id in ("first", "second")]
    assert inbox.accepted[0]["commonLabels"]["book"] == book
    assert alertmanager.firing() == []


def test_a_breach_outlasts_restarts_of_both_sides_and_is_then_resolved(alertmanager, inbox):
    async def run(condition):
        async with delivering(settings_for(alertmanager), outbox):
            await until(condition)

    outbox = MemoryOutbox(limit_alert("a"))
    asyncio.run(run(lambda: outbox.is_empty() and pages(inbox)))
    noted = 'alertmanager_notification_latency_seconds_count{integration="webhook"} 1'
    wait_for(lambda: noted in alertmanager.get("/metrics"), "Alertmanager to note that it has paged")
    alertmanager.terminate()
    alertmanager.start(inbox.url.removeprefix("http://"), TIMERS)
    assert alertmanager.firing() == []
    asyncio.run(run(alertmanager.firing))
    outbox.alerts.append(limit_alert("b", "resolved"))
    asyncio.run(run(lambda: ("resolved", "a") in pages(inbox)))
    assert pages(inbox) == [("firing", "a"), ("resolved", "a")]


def test_a_test_alert_pages_and_ends_by_itself(alertmanager, inbox):
    settings = settings_for(alertmanager)
    assert asyncio.run(send_test(settings.receivers, settings, "Drill")) == [None]
    wait_for(lambda: len(pages(inbox)) == 2, "the page and its end")
    assert [status for status, _ in pages(inbox)] == ["firing", "resolved"]
