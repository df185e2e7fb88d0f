"""Each book's volatility against its usual level: in the API, the metrics and Chromium, across a restart on Redis."""

import numpy as np
import pytest
from playwright.sync_api import expect

from streamrisk.model.methods import RiskSettings
from tests.web.monitors import WINDOW, scenario_pnl, tick

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("browser")]

RISK = RiskSettings(window=WINDOW, confidence=(0.99,), methods=("adaptive", "historical"))


def test_a_swing_within_the_day_shows_everywhere_and_survives_a_restart(visit, start):
    monitor = start(risk=RISK, limits=())
    monitor.post("ticks", [tick(96), tick(96, "2024-07-01T15:30:00Z"), tick(99, "2024-07-01T15:31:00Z")])
    before = monitor.get("books")
    monitor.stop()
    monitor = start(risk=RISK, limits=())
    assert monitor.get("books") == before
    [book] = monitor.get("books?book=firm/a")
    assert book["usual_volatility"] == pytest.approx(np.sqrt(np.mean(scenario_pnl({"AAA": 99_000}) ** 2)))
    # The fall of 4,000 and the rise of 3,000 both count.
    assert book["volatility"] ** 2 == pytest.approx(0.15 * (1.4 * 4000**2 + 0.6 * 3000**2) + 0.85 * 1000**2, 0.05)
    metric = f'streamrisk_book_volatility_ratio{{book="firm/a"}} {book["volatility_ratio"]}'
    assert metric in monitor.ask("GET", "/metrics").body.decode()

    page, shown = visit(monitor, "#book=firm/a"), f"{book['volatility_ratio']:.2f}×"
    expect(page.locator('.book[data-book="firm/a"] .volatility')).to_have_text(shown)
    expect(page.locator("#tiles")).to_contain_text(f"Volatility{shown}the usual ")
    [change] = monitor.get("explain?book=firm/a&method=adaptive")
    expect(page.locator("#methods")).to_contain_text(f"volatility +{change['volatility']:,.0f}, prices −")


def test_without_the_method_the_page_shows_no_volatility(visit, monitor):
    page = visit(monitor)
    expect(page.locator("#books")).to_contain_text("firm")
    expect(page.locator("main")).not_to_contain_text("olatility")
