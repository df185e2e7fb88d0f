"""The live page in Chromium, against the real monitor."""

import re
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from streamrisk.model.connections import ServerSettings
from streamrisk.model.limits import Limit, Stress
from streamrisk.model.methods import RiskSettings
from streamrisk.model.settings import BacktestSettings
from tests.web.monitors import WINDOW, scenario_pnl, tick, worst_loss

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("browser")]

HOSTILE = '<img src=x onerror="document.title=1">&amp;'


def money(exposure):
    return f"{worst_loss({'AAA': exposure}):,.0f}"


def decide(page, comment, user="risk"):
    page.get_by_label("Your name").fill(user)
    page.get_by_role("textbox", name="Comment").fill(comment)
    page.get_by_role("button", name="Save").click()


def test_a_breach_is_pushed_to_the_top_and_acknowledged_there(visit, monitor):
    page = visit(monitor)
    expect(page.locator("h1")).to_contain_text("Within all limits")
    monitor.post("ticks", tick(119))
    expect(page.locator("h1")).to_contain_text("1 limit in breach")
    expect(page).to_have_title(re.compile("1 in breach"))
    expect(page.locator("#tiles")).to_contain_text(money(119_000))
    expect(page.locator("#trail svg")).to_have_attribute("aria-label", re.compile(f"limit of {money(118_000)}"))
    expect(page.locator("#distribution")).to_contain_text(f"VaR {money(119_000)}")
    expect(page.locator("#contributors")).to_contain_text("AAA")

    page.locator(".card").get_by_role("button", name="Acknowledge").click()
    decide(page, "Cutting it now")
    expect(page.locator(".card")).to_contain_text("Acknowledged by risk: Cutting it now")
    assert [entry["comment"] for entry in monitor.get("audit?action=acknowledge")] == ["Cutting it now"]


def test_a_breach_of_one_tick_stays_in_the_alerts(visit, monitor):
    page = visit(monitor)
    monitor.post("ticks", [tick(119), tick(100, "2024-07-01T14:00:01Z")])
    expect(page.locator("#alerts li")).to_contain_text(["Resolved", "AAA at 119"])
    expect(page.get_by_role("button", name="Acknowledge")).to_have_count(0)


def test_whatif_shows_the_breach_and_the_cut_that_ends_it(visit, monitor):
    page = visit(monitor)
    result = page.locator("#whatif-result")
    page.get_by_label("Quantity").fill("1000")
    for symbol, expected in [("AAAA", "AAAA"), ("AAA", money(200_000))]:
        page.get_by_label("Symbol").fill(symbol)
        page.get_by_role("button", name="Add and calculate").click()
        expect(result).to_contain_text(expected)
    expect(result).to_contain_text("Breach")
    result.get_by_role("button", name="Try it").click()
    expect(result).to_contain_text("No limit would be in breach")
    expect(page.locator("#tiles")).to_contain_text(money(100_000))


def test_a_lost_connection_greys_the_page_until_the_monitor_is_back(visit, start):
    monitor = start()
    page = visit(monitor)
    monitor.stop()
    expect(page.locator("#alarms")).to_contain_text("Connection lost")
    expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    expect(page).to_have_title(re.compile("NOT LIVE"))
    start(server=ServerSettings(port=monitor.port)).post("ticks", tick(110))
    expect(page.locator("#tiles")).to_contain_text(money(110_000))
    expect(page.locator("#alarms")).to_be_empty()
    expect(page.locator("main")).to_have_css("filter", "none")


def test_silence_counts_as_a_lost_connection(visit, monitor):
    page = visit(monitor)
    page.clock.install()
    page.reload()
    expect(page.locator("#connection")).to_contain_text("Live")
    page.route("**/page/events", lambda route: route.abort())
    page.clock.fast_forward(10_000)
    expect(page.locator("#alarms")).to_contain_text("Connection lost")


def test_stale_prices_and_a_monitor_that_is_not_ready_are_said_in_words(visit, monitor):
    page = visit(monitor, "#book=firm/b")
    quiet_bbb = [tick(100, f"2024-07-01T14:{minute:02}:00Z") for minute in range(12)]
    monitor.post("ticks", [tick(100, symbol="BBB"), *quiet_bbb])
    expect(page.locator("#alarms")).to_contain_text("1 stale price: BBB")
    expect(page.locator("#book-notice")).to_contain_text("Stale")
    expect(page.locator(".book", has_text="Stale")).to_have_count(2)
    monitor.backend.health_tracker.expect("test", "The disk is full.")
    expect(page.locator("#alarms")).to_contain_text("The disk is full.")
    expect(page.locator("main")).to_have_css("filter", "grayscale(1)")


def test_an_unknown_figure_reads_as_unknown_and_never_as_within_limits(visit, monitor):
    page = visit(monitor)
    monitor.post("trades", {"id": "1", "book": "firm/a", "symbol": "NEW", "quantity": 1, "price": 10})
    expect(page.locator("h1")).to_contain_text("1 limit cannot be judged")
    expect(page.locator("#book-notice")).to_contain_text("NEW")
    expect(page.locator("#tiles dd").first).to_have_text("n/a")


def test_a_link_to_what_does_not_exist_says_so_and_the_page_stays_live(visit, monitor):
    page = visit(monitor, "#book=firm&method=none&confidence=high")
    expect(page.locator("#method")).to_have_value("historical")
    page.evaluate("location.hash = 'book=gone'")
    expect(page.locator("#book-notice")).to_contain_text("no such book")
    expect(page.locator("#tiles")).to_be_hidden()
    page.locator(".book[data-book='firm/a']").click()
    page.get_by_label("Confidence").select_option("0.95")
    expect(page.locator("#tiles")).to_contain_text(f"{-scenario_pnl({'AAA': 100_000}).nsmallest(5).max():,.0f}")
    expect(page.locator("#alarms")).to_be_empty()


def test_names_and_comments_stay_text(visit, start):
    monitor = start(
        holdings={HOSTILE: {"AAA": 1_000}, "__proto__": {"BBB": 1}},
        limits=(Limit(book="*", amount=1_000),),
        stress=(Stress(name=HOSTILE, prices=-0.1),),
    )
    page = visit(monitor, f"#book={quote(HOSTILE)}&confidence=0.95")
    page.locator("#alerts").get_by_role("button", name="Acknowledge").click()
    decide(page, HOSTILE, user=HOSTILE)
    expect(page.locator(".card").first).to_contain_text(f"by {HOSTILE}: {HOSTILE}")
    page.get_by_role("button", name="Add a comment").first.click()
    decide(page, HOSTILE)
    for part in ("#book-name", "#books", "#alerts", "#limits", "#backtest"):
        expect(page.locator(part)).to_contain_text(HOSTILE)
    expect(page.locator("main img, dialog img")).to_have_count(0)


def test_the_page_asks_for_the_token_when_a_write_needs_one(visit, start, monkeypatch):
    monkeypatch.setenv("STREAMRISK_TOKEN", "secret")
    page = visit(start(limits=(Limit(book="firm", amount=1),)))
    page.locator(".card").get_by_role("button", name="Acknowledge").click()
    decide(page, "Seen")
    page.get_by_label("Token").fill("secret")
    decide(page, "Seen")
    expect(page.locator(".card")).to_contain_text("Acknowledged")


def test_among_a_thousand_books_the_worst_comes_first_and_any_can_be_found(visit, start):
    holdings = {f"firm/desk{n // 200}/book{n:03}": {"AAA": 2_000 if n == 777 else 100} for n in range(1_000)}
    monitor = start(
        holdings=holdings,
        limits=(Limit(book="firm/*/*", amount=float(worst_loss({"AAA": 150_000}))),),
        risk=RiskSettings(window=WINDOW, confidence=(0.99,), methods=("historical",)),
        backtest=BacktestSettings(),
    )
    page = visit(monitor)
    expect(page.locator(".card").first).to_contain_text("firm/desk3/book777")
    expect(page.locator(".book[data-book]").nth(2)).to_contain_text("book777")
    assert page.locator(".book[data-book]").count() <= 100
    page.get_by_label("Find a book").fill("book042")
    page.locator(".book[data-book]").click()
    expect(page.locator("#book-name")).to_have_text("firm/desk0/book042")
    monitor.post("ticks", tick(110))
    expect(page.locator("#tiles")).to_contain_text(money(11_000))


def test_at_phone_width_the_breach_is_on_the_first_screen_and_nothing_scrolls_sideways(visit, start):
    page = visit(start(holdings={"firm/" + "long-name" * 12: {"AAA": 1_000}}, limits=(Limit(book="*", amount=1),)))
    page.set_viewport_size({"width": 360, "height": 700})
    expect(page.locator(".card").first.get_by_role("button", name="Acknowledge")).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
