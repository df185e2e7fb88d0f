"""The live page's lists of positions, trades and instruments, in Chromium."""

import re
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from tests.web.monitors import tick

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("browser")]

MARKUP = '<img src=x onerror="document.title=1">&amp;'
LIST_ROUTES = re.compile(r"/api/v1/(positions|trades|instruments)")


def trade(id, quantity=1, book="firm/a", **more):
    return {"id": id, "book": book, "symbol": "AAA", "quantity": quantity} | more


def open_list(page, name):
    page.get_by_role("button", name=name, exact=True).click()
    return page.locator("#record tbody tr")


def row(*cells):
    return re.compile(r"\s*".join(map(re.escape, cells)) + r"\s*$")


def test_positions_follow_the_selected_book_and_a_new_trade(visit, monitor):
    page = visit(monitor, "#book=firm")
    rows = open_list(page, "Positions")
    expect(rows).to_have_text(
        [row("firm/a", "AAA", "1,000"), row("firm/b", "AAA", "−200"), row("firm/b", "BBB", "500")]
    )
    rows.get_by_role("button", name="firm/a").click()
    expect(page.locator("#book-name")).to_have_text("firm/a")
    open_list(page, "Positions")
    expect(rows).to_have_text([row("firm/a", "AAA", "1,000")])
    monitor.post("trades", trade("1", 25))
    expect(rows).to_have_text([row("firm/a", "AAA", "1,025")])


def test_trades_are_newest_first_with_their_status_and_what_they_replace(visit, monitor):
    monitor.post("ticks", tick(100, "2024-07-01T15:00:00Z"))
    monitor.post(
        "trades",
        [
            trade("T3", -7, timestamp="2024-07-01T14:03:00Z"),
            trade("T1", 10, price=99.5, timestamp="2024-07-01T14:01:00Z"),
            trade("T2", 12, price=99.5, timestamp="2024-07-01T14:02:00Z", replaces="T1"),
            trade("other", book="firm/b"),
        ],
    )
    monitor.post("trades/cancel", {"id": "C1", "trade": "T3"})
    rows = open_list(visit(monitor, "#book=firm/a"), "Trades")
    expect(rows).to_have_text(
        [
            row("1 Jul 2024 14:03:00", "T3", "firm/a", "AAA", "−7", "at market", "✕ Cancelled"),
            row("T2", "firm/a", "AAA", "12", "99.5", "● Live", "T1"),
            row("T1", "firm/a", "AAA", "10", "99.5", "✎ Amended"),
        ]
    )
    expect(rows.locator("s")).to_have_text(["T3", "−7", "at market", "T1", "10", "99.5"])


def test_an_instrument_that_moves_no_figure_appears_with_its_terms(visit, monitor):
    rows = open_list(visit(monitor), "Instruments")
    expect(rows).to_contain_text(["Assumed", "Assumed"])
    terms = {"type": "option", "underlying": "AAA", "right": "put", "strike": 95, "expiry": "2025-01-17"}
    monitor.post("instruments", {"id": "1", "instrument": terms | {"symbol": "P", "volatility": 0.2, "multiplier": 50}})
    expect(rows.last).to_have_text(
        row("P", "option", "USD", "50", "put on AAA, strike 95, expires 17 Jan 2025, volatility 20%")
    )


def test_a_long_list_is_cut_short_and_counted_and_any_row_can_be_found(visit, monitor):
    monitor.post("trades", [trade(f"T{number:04}") for number in range(2_000)])
    page = visit(monitor, "#book=firm")
    rows = open_list(page, "Trades")
    expect(page.locator("#record")).to_contain_text("2,000 trades. 1,900 not shown.")
    expect(rows).to_have_count(100)
    page.locator("#record").get_by_role("button", name="Show more").click()
    expect(rows).to_have_count(200)
    page.get_by_label("Search this list").fill("t0042")
    expect(rows).to_contain_text(["T0042"])
    expect(page.locator("#record")).to_contain_text("1 trade found.")


def test_a_list_too_long_to_fetch_says_that_it_was_not_all_searched(visit, monitor):
    page = visit(monitor)
    many = [{"book": "firm/a", "symbol": f"S{number}", "quantity": 1} for number in range(10_001)]
    page.route(LIST_ROUTES, lambda route: route.fulfill(json=many))
    open_list(page, "Positions")
    expect(page.locator("#record")).to_contain_text("The first 100 positions. More than 9,900 are not shown")
    page.get_by_label("Search this list").fill("S10000")
    expect(page.locator("#record")).to_contain_text("No positions found among the first 10,000. The rest were not")


def test_lists_are_not_fetched_off_screen_or_in_a_hidden_tab_or_for_ticks(visit, monitor):
    page, fetched = visit(monitor), []
    page.on("request", lambda request: LIST_ROUTES.search(request.url) and fetched.append(request.url))
    page.clock.install(time=0)
    page.reload()
    page.clock.pause_at(3_600)

    def send_ticks(first):
        for number in range(first, first + 3):
            monitor.post("ticks", tick(100 + number / 10, f"2024-07-01T14:00:{number:02}Z"))
            expect(page.locator("#clock")).to_contain_text(f"14:00:{number:02}")

    page.clock.run_for(2_000)
    send_ticks(1)
    assert fetched == []
    page.evaluate("document.getElementById('record-panel').scrollIntoView()")
    expect(page.locator("#record")).to_contain_text("1 position.")
    send_ticks(4)
    assert len(fetched) == 1
    page.evaluate("Object.defineProperty(document, 'hidden', {value: true, configurable: true})")
    page.clock.run_for(6_000)
    monitor.post("trades", trade("1", 25))
    send_ticks(7)
    assert len(fetched) == 1
    page.evaluate("delete document.hidden; document.dispatchEvent(new Event('visibilitychange'))")
    expect(page.locator("#record")).to_contain_text("1,025")


def test_a_list_that_cannot_be_refreshed_says_so_until_it_can(visit, monitor):
    page = visit(monitor)
    expect(open_list(page, "Positions")).to_have_count(1)
    page.route(LIST_ROUTES, lambda route: route.fulfill(status=503, json={"error": "Redis is unreachable."}))
    expect(page.locator("#record-notice")).to_contain_text("not up to date. Redis is unreachable.")
    expect(page.locator("#record")).to_have_css("filter", "grayscale(1)")
    page.unroute(LIST_ROUTES)
    expect(page.locator("#record-notice")).to_be_empty()


def test_names_are_neither_markup_nor_patterns_and_fit_a_phone(visit, start):
    book = f"[ab]*{MARKUP}"
    monitor = start(holdings={f"{book}/x": {"AAA": 1}, f"a{MARKUP}": {"AAA": 2}}, limits=())
    monitor.post("trades", trade(MARKUP, book=book, symbol=MARKUP, price=1))
    page = visit(monitor, f"#book={quote(book)}")
    page.set_viewport_size({"width": 360, "height": 700})
    for name, expected in [
        ("Positions", [row(book, MARKUP, "1"), row(f"{book}/x", "AAA", "1")]),
        ("Trades", [row(MARKUP, book, MARKUP, "1", "1", "● Live")]),
        ("Instruments", [re.compile(re.escape(MARKUP)), re.compile("AAA")]),
    ]:
        expect(open_list(page, name)).to_have_text(expected)
        expect(page.locator("main img")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
