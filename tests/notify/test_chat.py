import asyncio
import logging

from streamrisk.model.records import Contributor
from tests.notify.doubles import MemoryOutbox, deliver_all, delivering, limit_alert, settings_with, until


def chat(inbox, path="", **more):
    return settings_with(type="apprise", url=inbox.url.replace("http", "json") + path, **more)


def test_a_breach_is_told_in_words(inbox):
    alert = limit_alert("a1", price=182.1, contributors=(Contributor("IBM", 61_000.0), Contributor("SPY", -4_000.25)))
    deliver_all(chat(inbox), MemoryOutbox(alert))
    (message,) = inbox.accepted
    assert message["type"] == "failure"
    assert message["title"] == "BREACH firm: 99% historical VaR 101,250.50 USD, limit 100,000.00 USD"
    assert message["message"].splitlines() == [
        "Caused by a tick in IBM at 182.1. The state before was ok.",
        "Top contributors (USD): IBM 61,000.00, SPY -4,000.25.",
        "Alert a1 at 2008-10-15T14:30:00.123000+00:00, rule firm-var.",
    ]


def test_names_stay_text_where_the_service_takes_html(inbox):
    deliver_all(chat(inbox, "/?format=html"), MemoryOutbox(limit_alert("a", symbol="<b>IBM</b>")))
    assert "&lt;b&gt;IBM" in inbox.accepted[0]["message"]


def test_a_refusal_is_retried_and_the_address_reaches_no_log(inbox, caplog):
    async def run():
        async with delivering(chat(inbox, "/hush"), outbox) as counters:
            await until(lambda: counters.failures.get("pager"))
            inbox.status = 200
            await until(outbox.is_empty)

    caplog.set_level(logging.DEBUG)
    inbox.status, outbox = 500, MemoryOutbox(limit_alert("a"))
    asyncio.run(run())
    assert len(inbox.accepted) == 1
    assert "wait in the outbox" in caplog.text
    assert "hush" not in caplog.text


def test_a_message_that_gets_through_after_its_timeout_is_not_sent_again(inbox):
    async def run():
        async with delivering(chat(inbox, "/?rto=60", timeout="50ms"), outbox) as counters:
            await until(lambda: counters.failures.get("pager", 0) >= 2)
            inbox.answering.set()
            await until(outbox.is_empty)

    inbox.answering.clear()
    outbox = MemoryOutbox(limit_alert("a"))
    asyncio.run(run())
    assert len(inbox.requests) == 1
