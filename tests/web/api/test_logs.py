import csv
import io

import pytest

from streamrisk.web.api import logs
from tests.web.monitors import BACKFILLED, PRICES, pages, tick


@pytest.fixture(autouse=True)
def small_reads(monkeypatch):
    """So that the small firm's log takes many reads, as a large firm's does."""
    monkeypatch.setattr(logs, "_CHUNK", 37)


def test_outcomes_are_one_plain_list_oldest_first(untouched):
    dates = [row["date"] for row in untouched.get("outcomes")]
    assert dates == [str(day.date()) for day in PRICES.index[-BACKFILLED:] for _ in range(3 * 2 * 2)]


@pytest.mark.parametrize("limit", [1, 7, 40, 1_000])
@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_pages_of_a_filtered_log_skip_and_repeat_nothing(untouched, limit, order):
    wanted = [row for row in untouched.get("outcomes") if row["book"] == "firm/b" and row["confidence"] == 0.99]
    found = list(pages(untouched, f"outcomes?book=firm/b&confidence=0.99&limit={limit}&order={order}"))
    assert [row for page in found for row in page] == (wanted if order == "oldest" else wanted[::-1])
    assert {len(page) for page in found[:-1]} <= {limit}


def test_since_is_inclusive_and_before_is_not(untouched):
    rows = untouched.get("outcomes?since=2024-06-25&before=2024-06-27")
    assert {row["date"] for row in rows} == {"2024-06-25", "2024-06-26"}


def test_the_last_cursor_polls_for_new_alerts(monitor):
    monitor.post("ticks", tick(110))
    answer = monitor.ask("GET", "alerts?kind=limit")
    assert [alert["state"] for alert in answer.json] == ["warning"]
    assert "X-Next-Cursor" not in answer.headers
    monitor.post("ticks", [tick(119, "2024-07-01T14:00:01Z"), tick(100, "2024-07-01T14:00:02Z")])
    later = monitor.get(f"alerts?kind=limit&cursor={answer.headers['X-Last-Cursor']}")
    assert [alert["state"] for alert in later] == ["breach", "resolved"]
    assert monitor.get("alerts?kind=limit&since=2024-07-01T10:00:02-04:00") == later[1:]


def test_comments_appear_on_their_outcomes_and_outlive_a_restart(start):
    monitor = start()
    for comment in ("A bad day", "Reviewed"):
        monitor.post("comments", {"book": "firm/a", "date": "2024-06-27", "user": "risk", "comment": comment})
        assert monitor.get("outcomes?book=firm/a&date=2024-06-27")[0]["comments"][-1]["comment"] == comment
    monitor.stop()
    commented = [row for row in start().get("outcomes") if row["comments"]]
    assert {(row["book"], row["date"], len(row["comments"])) for row in commented} == {("firm/a", "2024-06-27", 2)}


def test_csv_holds_the_whole_log_and_keeps_a_formula_as_text(start):
    monitor = start(holdings={"=SUM(A1)": {"AAA": 1}}, limits=())
    rows = list(csv.DictReader(io.StringIO(monitor.ask("GET", "outcomes.csv").body.decode())))
    assert [float(row["pnl"]) for row in rows] == [row["pnl"] for row in monitor.get("outcomes")]
    assert {row["book"] for row in rows} == {"'=SUM(A1)"}
