"""The HTML report, opened in Chromium."""

from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.cli.backtest_firm import BOOK, SYMBOL, exceptions_of, write_firm
from tests.cli.terminal import write
from tests.web.page.conftest import browser

__all__ = ["browser"]
pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("browser")]


@pytest.fixture
def report(run, browser):
    """Writes and opens a report. A script's error, a dialog or any request beyond the file itself fails the test."""
    faults, page = [], browser.new_page(offline=True)
    page.set_default_timeout(60_000)
    for event in ("pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url.endswith("/out.html") or faults.append(request.url))

    def report(flags=""):
        result = run(f"report -o out.html {flags}")
        assert result.code == 0, result.err
        page.goto(Path("out.html").resolve().as_uri())
        return page

    yield report
    page.context.close()
    assert faults == []


def choose(page, **choices):
    for picker, label in choices.items():
        page.locator(f"#{picker}").select_option(label=label)


def traces(page, chart):
    return page.evaluate(f"document.getElementById('{chart}').data.map(({{name, x, y}}) => ({{name, x, y}}))")


def test_the_verdict_comes_first_and_the_charts_draw_the_chosen_forecast(report):
    prices, page = write_firm(), report()
    assert page.locator("h2:visible").all_inner_texts() == [
        *("Verdict", "P&L against VaR and ES", "The zone over time", "The tests", "The latest exceptions"),
        *("League table", "Contributions", "Stress losses", "Returns", "Prices rebased to 1"),
    ]
    choose(page, book="firm/long", method="historical", level="95%")
    hits, (pnl, _, _, marked) = exceptions_of(prices), traces(page, "outcomes-chart")
    assert marked["x"] == hits.index[hits].strftime("%Y-%m-%d").tolist()
    np.testing.assert_allclose(pnl["y"], 100 * prices.AAA.diff()[hits.index], rtol=1e-6)
    steps, rolling = traces(page, "zones-chart")[-1], hits.rolling(250, min_periods=1).sum()
    assert steps["y"] == rolling[steps["x"]].tolist()
    assert set(steps["y"]) == set(rolling)
    (rebased,) = traces(page, "prices-chart")
    np.testing.assert_allclose(rebased["y"], prices.AAA / prices.AAA.iloc[0], rtol=1e-6)
    expect(page.locator(".summary:visible")).to_contain_text(f"{hits.sum()} of 299 outcomes")
    expect(page.locator(".card:visible")).to_contain_text(f"{prices.AAA.pct_change().std():.2%}")
    expect(page.locator(".pair:visible")).to_contain_text(f"{20 * prices.AAA.iloc[-1]:,.2f}")


def test_names_stay_text_in_tables_and_charts(report):
    write_firm()
    page = report()
    page.locator("tr", has_text=BOOK).locator("button").first.click()
    expect(page.locator(".summary:visible")).to_contain_text(BOOK)
    expect(page.locator(".pair:visible")).to_contain_text("<b>crash</b>")
    assert SYMBOL in page.locator("#prices-chart .legendtext").all_text_contents()
    assert page.locator("main img, main a, td b").count() == 0


def test_another_systems_forecasts_get_the_backtest_sections_alone(report):
    write("theirs.csv", "var,pnl,actual\n1,-2,0\n1,0.5,-3\n,0,0\n")
    page = report("--forecasts theirs.csv --confidence 0.99")
    assert page.locator("h2:visible").all_inner_texts()[-1] == "League table"
    assert [trace["x"] for trace in traces(page, "outcomes-chart") if "Exceptions" in trace["name"]] == [["1"], ["2"]]
    assert "nan" not in page.locator("main").inner_text().lower().split()
