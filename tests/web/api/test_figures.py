import re
from pathlib import Path

import pytest
from pytest import approx

from streamrisk.model.connections import ServerSettings
from streamrisk.model.errors import InputError
from tests.web.monitors import BACKFILLED, LIMIT, RULE, WINDOW, pages, scenario_pnl, tick, worst_loss

FIRM = {"AAA": 80_000, "BBB": 50_000}


def test_risk_lists_every_book_method_and_confidence(untouched):
    rows = untouched.get("risk")
    assert len(rows) == 3 * 2 * 2
    assert {"book", "method", "confidence", "horizon", "var", "es", "value"} <= set(rows[0])
    assert untouched.var("firm") == approx(worst_loss(FIRM))


@pytest.mark.parametrize("limit", [1, 5, 12, 10**12])
def test_present_figures_can_be_read_in_pages(untouched, limit):
    found = list(pages(untouched, f"risk?limit={limit}"))
    assert max(map(len, found)) == min(limit, 12)
    assert [row for page in found for row in page] == untouched.get("risk")


def test_a_limit_above_the_largest_page_is_no_error(untouched):
    assert untouched.get("outcomes?limit=1000000") == untouched.get("outcomes")


def test_filters_take_globs_and_repeats(untouched):
    rows = untouched.get("risk?book=firm/*&method=historical&confidence=0.95&confidence=0.990")
    assert {(row["book"], row["confidence"]) for row in rows} == {
        (book, level) for book in ("firm/a", "firm/b") for level in (0.95, 0.99)
    }


@pytest.mark.parametrize(
    ("path", "cure"),
    [
        ("limits?book=frim", 'Did you mean "firm"?'),
        ("risk?metod=historical", 'Did you mean "method"?'),
        ("risk?method=historic", 'Did you mean "historical"?'),
        ("limits?state=breached", 'Did you mean "breach"?'),
        ("risk?confidence=99", "Write 99% as 0.99"),
        ("risk?confidence=nan", "Write 99% as 0.99"),
        ("allocate?book=frim", "firm"),
        ("allocate?by=desk", "position or book"),
        ("distribution", "Add ?book="),
        ("worst?count=0", "from 1 to"),
        ("risk?cursor=-1", "last reply"),
        ("risk?limit=0", "whole number"),
        ("alerts?limit=²", "whole number"),
        ("alerts?since=yesterday", "Write it like"),
        ("alerts?cursor=x", "last reply"),
    ],
)
def test_a_wrong_parameter_gets_its_cure_rather_than_an_empty_list(untouched, path, cure):
    assert cure in untouched.refusal("GET", path.replace("²", "%C2%B2"))


def test_a_wrong_route_or_verb_gets_its_cure(untouched):
    assert "/api/v1/alerts" in untouched.refusal("GET", "alert", status=404)
    assert "Use POST" in untouched.refusal("GET", "ticks", status=405)


def test_books_limits_and_stress_follow_the_positions(untouched):
    [book] = untouched.get("books?book=firm/b")
    assert (book["gross"], book["net"]) == approx((70_000, 30_000))
    [limit] = untouched.get("limits")
    assert (limit["rule"], limit["state"], limit["utilisation"]) == (RULE, "ok", approx(100 / 118))
    assert [row["loss"] for row in untouched.get("stress?book=firm")] == approx([13_000])


@pytest.mark.parametrize("by", ["position", "book"])
def test_contributions_add_up_to_expected_shortfall(untouched, by):
    rows = untouched.get(f"allocate?book=firm&method=historical&confidence=0.99&by={by}")
    assert len(rows) == 2
    assert sum(row["contribution"] for row in rows) == approx(worst_loss(FIRM))


def test_worst_scenarios_are_named_by_date(untouched):
    worst = scenario_pnl(FIRM).nsmallest(3)
    rows = untouched.get("worst?book=firm&count=3")
    assert {row["scenario"]: row["loss"] for row in rows} == approx({str(d.date()): -x for d, x in worst.items()})


def test_distribution_spans_the_scenarios(untouched):
    histogram = untouched.get("distribution?book=firm&bins=10")
    assert len(histogram["edges"]) == 11
    assert sum(histogram["shares"]) == approx(1)
    assert histogram["edges"][0] <= -worst_loss(FIRM) + 1e-6


def test_explain_puts_a_price_move_down_to_prices(monitor):
    monitor.post("ticks", tick(105))
    [change] = monitor.get("explain?book=firm/a&method=historical&confidence=0.99")
    assert (change["prices"], change["trades"]) == approx((worst_loss({"AAA": 5_000}), 0))


@pytest.mark.parametrize("wrap", [lambda trade: trade, lambda trade: [trade], lambda trade: {"trades": [trade]}])
def test_whatif_gives_the_breach_and_its_cut_and_changes_nothing(untouched, wrap):
    result = untouched.post("whatif", wrap({"book": "firm/a", "symbol": "AAA", "quantity": 1_000}))
    [limit] = result["limits"]
    assert (limit["state"], limit["value"]) == ("breach", approx(worst_loss({"AAA": 200_000})))
    [cut] = result["cuts"]
    assert worst_loss({"AAA": 100 * (2_000 + cut["quantity"])}) <= LIMIT
    assert untouched.var("firm/a") == approx(worst_loss({"AAA": 100_000}))


@pytest.mark.parametrize(
    ("body", "cure"),
    [
        ({"book": "firm/a", "symbol": "AAAA", "quantity": 1}, "AAA"),
        ({"book": "firm/a", "symbol": "AAA", "quantity": 1e300}, "finite number"),
        ({"book": "firm/a", "symbol": "AAA"}, "The fields are book, symbol, quantity"),
        ({"trades": 3}, "must be a list"),
        ({"trades": [3]}, "The fields are"),
    ],
)
def test_a_wrong_whatif_gets_its_cure(untouched, body, cure):
    assert cure in untouched.refusal("POST", "whatif", body)


def test_backtest_counts_the_logged_outcomes_and_moves_on_at_a_close(monitor):
    which = "book=firm/a&method=historical&confidence=0.95"
    [before] = monitor.get(f"backtest?{which}")
    assert before["observations"] == BACKFILLED
    assert before["exceptions"] == len(monitor.get(f"outcomes?{which}&exception=true"))
    monitor.post("ticks", [tick(90), tick(90, "2024-07-02T14:00:00Z"), tick(90, "2024-07-02T14:00:01Z")])
    [after] = monitor.get(f"backtest?{which}")
    assert (after["observations"], after["exceptions"]) == (BACKFILLED + 1, before["exceptions"] + 1)
    assert "kupiec" in after["tests"]


def test_probes_status_and_metrics_answer(untouched):
    assert untouched.get("/healthz") == {"status": "alive"}
    assert untouched.get("/readyz")["status"] == "ready"
    assert untouched.get("status")["shards"][0]["observations"] == WINDOW
    assert b'streamrisk_var{book="firm"' in untouched.ask("GET", "/metrics").body


def test_a_monitor_that_is_not_ready_is_alive_and_asks_for_a_retry(monitor):
    monitor.backend.health_tracker.expect("test", "The disk is full.")
    assert monitor.ask("GET", "/healthz").status == 200
    assert monitor.ask("GET", "/readyz").status == 503
    answer = monitor.ask("POST", "ticks", tick(101))
    assert (answer.status, answer.headers["Retry-After"]) == (503, "1")
    assert "The disk is full." in answer.json["error"]


def test_a_port_in_use_is_named(untouched, start):
    with pytest.raises(InputError, match=f"Port {untouched.port} is in use"):
        start(server=ServerSettings(port=untouched.port))


def test_the_manual_names_every_route(untouched):
    manual = (Path(__file__).parents[3] / "docs" / "api.md").read_text("utf-8")
    paths = [route.partition("/api/v1/")[2] for route in untouched.get("/api/v1")]
    assert len(paths) > 20
    assert [path for path in paths if not re.search(rf"`(GET |POST )?{re.escape(path)}`", manual)] == []
