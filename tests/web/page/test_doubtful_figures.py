"""The live page in Chromium, when a limit has lost its figure or an outcome has been superseded."""

import re
from typing import get_args

import pytest
from playwright.sync_api import expect

from streamrisk.model.limits import Limit
from streamrisk.model.records import CauseKind, DataProblem
from tests.web.monitors import LIMIT, tick, worst_loss

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("browser")]

NO_HISTORY = {"id": "new", "book": "firm/a", "symbol": "NEW", "quantity": 1, "price": 10}


def partial(exposure):
    return f"{worst_loss({'AAA': exposure}):,.0f} (partial) of {LIMIT:,.0f}"


def test_an_unjudged_limit_comes_before_a_warning_and_looks_fine_nowhere(visit, start):
    nearly_full = Limit(book="firm/b", measure="gross", amount=72_000)
    monitor = start(limits=(Limit(book="firm/a", amount=float(LIMIT)), nearly_full))
    monitor.post("trades", NO_HISTORY)
    page = visit(monitor)
    expect(page.locator("h1")).to_have_text("? 1 limit cannot be judged")
    expect(page.locator(".facts")).to_contain_text("1 in warning")
    expect(page).to_have_title(re.compile("^1 unjudged"))
    expect(page.locator(".card .badge")).to_have_text(["? Unjudged", "◆ Warning"])
    expect(page.locator(".book[data-book]").nth(1)).to_contain_text(re.compile("^a.*Unjudged"))
    for place in (page.locator(".card").first, page.locator("#limits")):
        for words in (partial(100_000), "NEW", "Unjudged"):
            expect(place).to_contain_text(words)
    page.get_by_label("Kind of alert").select_option("limit")
    expect(page.locator("#alerts li").first).to_contain_text(re.compile("Unjudged.*firm/a.*cannot be judged"))
    page.get_by_role("button", name="What ends the breaches?").click()
    expect(page.locator("#whatif-result")).to_contain_text("1 limit cannot be judged, and may be in breach")

    monitor.post("trades/cancel", {"id": "bust", "trade": "new"})
    expect(page.locator("h1")).to_contain_text("1 limit in warning")
    expect(page.locator("#alerts li").first).to_contain_text(re.compile("Resolved.*has its figure again"))


def test_a_warning_and_a_breach_on_a_partial_figure_say_so(visit, monitor):
    page = visit(monitor)
    monitor.post("trades", NO_HISTORY)
    monitor.post("ticks", tick(110))
    expect(page.locator(".card .badge")).to_have_text(["◆ Warning", "? Unjudged"])
    expect(page.locator("h1")).to_contain_text("1 limit cannot be judged")
    expect(page.locator(".card").get_by_role("button", name="Acknowledge")).to_be_visible()
    monitor.post("ticks", tick(119, "2024-07-01T14:00:01Z"))
    expect(page.locator(".card .badge")).to_have_text(["▲ Breach", "? Unjudged"])
    expect(page.locator("h1")).to_contain_text("1 limit in breach · 1 cannot be judged")
    expect(page.locator("#alerts li").first).to_contain_text(partial(119_000))


def test_a_share_limit_on_a_book_without_value_is_the_worst_breach(visit, start):
    limits = (Limit(book="long", amount=1), Limit(book="short", amount=0.05, unit="share"))
    page = visit(start(holdings={"long": {"AAA": 100}, "short": {"AAA": -100}}, limits=limits))
    expect(page.locator("h1")).to_have_text("▲ 2 limits in breach")
    for place in (page.locator(".card").first, page.locator("#limits"), page.locator("#alerts li", has_text="short")):
        expect(place).to_contain_text("Breach")
        expect(place).to_contain_text("value is not above zero")
        expect(place).not_to_contain_text("n/a")
    expect(page.locator(".card .fill").first).to_have_attribute("width", "100.0%")


def test_other_data_alerts_do_not_crowd_out_an_unjudged_limit(visit, monitor):
    monitor.post("trades", NO_HISTORY)
    monitor.post("trades", [NO_HISTORY | {"id": f"{n}", "book": "firm/b", "symbol": f"X{n}"} for n in range(45)])
    page = visit(monitor)
    expect(page.locator("#alerts li", has_text="No history")).to_have_count(40)
    expect(page.locator("#alerts li", has_text="Unjudged")).to_have_count(1)


def test_every_problem_and_cause_has_words(visit, monitor):
    common = {"main": True, "state": "warning", "timestamp": "2024-07-01T14:00:00Z", "symbol": "AAA", "price": 1}
    alerts = [common | {"kind": "data", "problem": problem, "message": "."} for problem in get_args(DataProblem)]
    alerts += [
        common | {"kind": "limit", "name": "VaR", "value": 9, "limit": 10, "cause": c} for c in get_args(CauseKind)
    ]
    shown = visit(monitor).evaluate(
        """async (alerts) => {
            (await import("./page/alerts.js")).showAlerts(alerts);
            return [...document.querySelectorAll("#alerts li")].map((item) => item.textContent);
        }""",
        alerts,
    )
    assert len(shown) == len(alerts)
    assert [text for text in shown if "undefined" in text or not text[2].isupper()] == []


def test_an_exception_that_a_restated_close_removes_is_neither_counted_nor_drawn(visit, monitor):
    def restate(id, price):
        monitor.post("closes", {"id": id, "symbol": "AAA", "closes": {"2024-07-01": price}, "restate": True})

    def expect_exceptions(count):
        expect(page.locator("#backtest")).to_contain_text(re.compile(rf"(?<!\d){count} exceptions? in 40"))
        expect(page.locator("#backtest g.tail")).to_have_count(count)

    next_day = [tick(90, f"2024-07-02T14:00:0{second}Z") for second in range(2)]
    monitor.post("ticks", [tick(100, symbol="BBB"), tick(90), *next_day, tick(100, "2024-07-02T14:00:01Z", "BBB")])
    outcomes = monitor.get("outcomes?book=firm&method=historical&confidence=0.99")[-40:]
    others = sum(outcome["exception"] for outcome in outcomes[:-1])
    page = visit(monitor, "#book=firm")
    alerts = page.locator("#alerts li", has_text="firm lost")
    expect_exceptions(others + 1)
    expect(alerts).to_contain_text(["Exception"])

    restate("1", 100.5)
    expect_exceptions(others)
    expect(alerts).to_contain_text(["Superseded"])
    expect(page.locator("#backtest")).not_to_contain_text("8,000")

    restate("2", 92)
    expect_exceptions(others + 1)
    expect(alerts).to_contain_text([re.compile("Exception.*6,400"), re.compile("Superseded.*8,000")])


def test_a_ratio_a_pending_crossing_and_a_drawdown_that_is_reset(visit, start):
    limits = (
        Limit(book="fund", measure="relative-var", reference="fund/@reference", amount=2, horizon=20),
        Limit(book="fund", measure="drawdown", amount=2000),
        Limit(book="fund", measure="gross", amount=100_500, slice={"symbol": "AAA"}, warn=1, persist="1h"),
    )
    monitor = start(holdings={"fund": {"AAA": 1000}, "fund/@reference": {"AAA": 800}}, limits=limits)
    monitor.post("ticks", [tick(104), tick(101)])
    page = visit(monitor)
    for words in ("20-bar against fund/@reference", "1.25× of 2.00×", "1 trading day in breach", "alerts after 1h"):
        expect(page.locator("#limits")).to_contain_text(words)
    page.get_by_role("button", name="Reset").click()
    page.locator("#decision [name=user]").fill("cro")
    page.get_by_role("button", name="Save").click()
    expect(page.locator("h1")).to_contain_text("Within")
