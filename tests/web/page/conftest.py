"""Chromium, and a page in it that may not fail quietly."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=60_000)

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not program:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture
def page(browser):
    """A script's error, a breach of the policy or a request elsewhere fails the test."""
    faults, page = [], browser.new_page(viewport={"width": 1440, "height": 900})
    page.set_default_timeout(60_000)
    page.on("pageerror", faults.append)
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
    yield page
    page.context.close()
    assert faults == []


@pytest.fixture
def visit(page):
    """Opens a monitor's page."""

    def visit(monitor, fragment=""):
        page.goto(monitor.address + fragment)
        expect(page.locator("#connection")).to_contain_text("Live")
        expect(page.locator("#tiles")).to_contain_text("VaR")
        return page

    return visit
