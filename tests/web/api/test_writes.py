import gzip
import json
import zlib
from datetime import UTC, datetime

import pytest
from pytest import approx

from tests.web.monitors import LIMIT, RULE, tick, worst_loss

TRADE = {"id": "T-1", "book": "firm/a", "symbol": "AAA", "quantity": 50}


def holds(monitor, exposure):
    return monitor.var("firm/a") == approx(worst_loss({"AAA": exposure}))


def test_ticks_count_in_every_form_whatever_their_content_type(monitor):
    def text(price):
        return json.dumps(tick(price)).encode()

    forms = [
        (text(101), {"Content-Type": "application/x-www-form-urlencoded"}),
        (b"[" + text(102) + b"]", {"Content-Type": "application/json"}),
        (text(99) + b"\n" + text(103) + b"\n", {"Content-Type": "multipart/form-data"}),
        (gzip.compress(text(99) + b"\n") + gzip.compress(text(104)), {"Content-Encoding": "gzip"}),
        (zlib.compress(text(105)), {"Content-Encoding": "deflate"}),
    ]
    for price, (body, headers) in enumerate(forms, 101):
        monitor.post("ticks", body, headers)
        assert holds(monitor, 1_000 * price)


def test_a_repeated_idempotency_key_is_applied_once(monitor):
    monitor.post("ticks", tick(101), {"Idempotency-Key": "one"})
    monitor.post("ticks", tick(102))
    assert monitor.post("ticks", tick(101), {"Idempotency-Key": "one"})["duplicate"]
    assert holds(monitor, 102_000)


def test_a_bad_tick_is_set_aside_and_only_a_wholly_bad_body_fails(monitor):
    receipt = monitor.post("ticks", [tick("much"), tick(101)])
    assert (receipt["accepted"], receipt["rejected"]) == (1, 1)
    assert "A tick looks like" in monitor.refusal("POST", "ticks", b"AAA,101")
    assert [letter["reason"] for letter in monitor.get("dead-letters")] == ["malformed"] * 2


def test_a_trade_counts_once_for_its_id_on_either_route(monitor):
    assert monitor.post("trades", TRADE) == {"accepted": 1, "ids": ["T-1"]}
    monitor.post("trades", [TRADE])
    monitor.post("events", TRADE | {"type": "trade"})
    assert holds(monitor, 105_000)


def test_an_idempotency_key_stands_in_for_ids(monitor):
    lines = '{"book": "firm/a", "symbol": "AAA", "quantity": 10}\n' * 2
    assert "Idempotency-Key" in monitor.refusal("POST", "trades", lines)
    for _ in range(2):
        monitor.post("trades", lines, {"Idempotency-Key": "batch"})
    assert holds(monitor, 102_000)


def test_positions_replace_what_a_book_holds(monitor):
    monitor.post("positions", {"id": 17, "book": "firm/a", "positions": {"BBB": 10}})
    assert monitor.var("firm/a") == approx(worst_loss({"BBB": 1_000}))


def test_a_corporate_action_is_known_by_its_fields(monitor):
    actions = [{"id": "s", "symbol": "AAA", "ratio": 2}, {"id": "d", "symbol": "BBB", "amount": 1}]
    monitor.post("corporate-actions", actions)
    monitor.post("ticks", tick(50))
    assert holds(monitor, 100_000)
    assert {"split", "dividend"} <= {entry["action"] for entry in monitor.get("audit")}


@pytest.mark.parametrize(
    ("route", "body", "cure"),
    [
        ("trades", [TRADE, {"id": "T-2", "symbol": "AAA"}], "message 2: Object missing required field `quantity`"),
        ("trades", TRADE | {"qty": 1}, "The fields are"),
        ("trades", TRADE | {"book": "firm//a"}, 'Write it like "firm/equities"'),
        ("trades", TRADE | {"type": "split"}, "must be trade on this route"),
        ("trades", b'{"id": "\xff"}', "UTF-8"),
        ("trades", [1], "other than objects"),
        ("events", TRADE, "type must be trade or"),
        ("events", TRADE | {"type": "trades"}, 'Did you mean "trade"?'),
        ("limits", {"book": "firm", "amount": -1}, "above 0"),
        ("limits", {"book": "firm", "amont": 1}, "The fields are book, amount"),
        ("events", [TRADE | {"type": "trade"}, {"type": "remove-limit", "rule": "none"}], "none"),
    ],
)
def test_a_wrong_message_gets_its_cure_and_nothing_is_applied(untouched, route, body, cure):
    assert cure in untouched.refusal("POST", route, body)
    assert holds(untouched, 100_000)


def test_limits_are_set_and_removed_while_running(monitor):
    monitor.post("limits", {"book": "firm/*", "measure": "gross", "amount": 80_000, "user": "risk"})
    gross = monitor.get("limits?measure=gross")
    assert {row["book"]: row["state"] for row in gross} == {"firm/a": "breach", "firm/b": "ok"}
    monitor.post("limits/remove", {"rule": gross[0]["rule"]})
    assert [row["rule"] for row in monitor.get("limits")] == [RULE]
    assert [entry["action"] for entry in monitor.get("audit?user=risk")] == ["set-limit"]


def test_a_raised_limit_expires_on_the_monitors_clock(monitor):
    monitor.post("ticks", tick(119))
    monitor.post("limits/raise", {"rule": RULE, "book": "firm/a", "amount": 2 * LIMIT, "duration": "30s"})
    assert [row["state"] for row in monitor.get("limits")] == ["ok"]
    monitor.post("ticks", [tick(119, "2024-07-01T14:00:45Z"), tick(119, "2024-07-01T14:00:46Z")])
    assert [(row["state"], row["limit"]) for row in monitor.get("limits")] == [("breach", approx(LIMIT))]


def test_an_acknowledgement_is_audited_at_the_wall_time_whatever_it_claims(monitor):
    monitor.post("ticks", tick(119))
    [limit] = monitor.get("limits?state=breach&acknowledged=false")
    before = datetime.now(UTC)
    monitor.post("acknowledge", {"alert": limit["alert"], "user": "risk", "timestamp": "2001-01-01T00:00:00Z"})
    [entry] = monitor.get("audit?action=acknowledge")
    assert before <= datetime.fromisoformat(entry["timestamp"]) <= datetime.now(UTC)
    assert monitor.get("limits")[0]["acknowledged_by"] == "risk"
    assert monitor.get("status")["shards"][0]["clock"].startswith("2024-07-01")
