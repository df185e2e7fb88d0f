"""The live page in Chromium, while a source is disconnected."""

import asyncio

import pytest
from playwright.sync_api import expect

from streamrisk.service.sources.backlog import source_report

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("browser")]


def test_the_page_does_not_look_live_while_a_source_is_disconnected(visit, monitor):
    def report(message):
        submitted = monitor.backend.submit(source_report("venue", "disconnected", message))
        asyncio.run_coroutine_threadsafe(submitted, monitor._loop).result()

    page = visit(monitor)
    report("It said <b>goodbye</b>.")
    expect(page.locator("#alarms")).to_contain_text("Source disconnected. It said <b>goodbye</b>.")
    expect(page.locator("#connection")).to_have_text("✕ Source down")
    report("")
    expect(page.locator("#connection")).to_have_text("● Live")
    expect(page.locator("#alarms")).not_to_contain_text("Source disconnected")
