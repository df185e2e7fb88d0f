"""The routes of the book of record, and requests that are applied whole or not at all."""

import pytest

from streamrisk.model.clock import ClockSettings
from tests.web.monitors import RULE, tick

BUY = {"id": "t1", "book": "firm/a", "symbol": "AAA", "quantity": 500, "price": 100}


def held(monitor, book="firm/a"):
    return {row["symbol"]: row["quantity"] for row in monitor.get(f"positions?book={book}")}


def test_a_trade_is_amended_cancelled_and_listed(monitor):
    monitor.post("trades", BUY)
    assert "replaces" in monitor.refusal("POST", "trades", BUY | {"quantity": 5}, status=409)
    monitor.post("trades", [BUY, BUY | {"id": "t2", "quantity": 5, "replaces": "t1"}])
    assert held(monitor) == {"AAA": 1005}
    monitor.post("trades/cancel", {"id": "c1", "trade": "t2"})
    assert held(monitor) == {"AAA": 1000}
    assert [(row["id"], row["status"]) for row in monitor.get("trades")] == [("t1", "amended"), ("t2", "cancelled")]
    assert monitor.refusal("POST", "trades", [BUY | {"id": "t3"}, BUY | {"id": "t3", "price": 1}], status=409)
    assert len(monitor.get("trades")) == 2


def test_an_instrument_is_defined_and_listed(monitor):
    monitor.post("instruments", {"id": "i", "instrument": {"symbol": "BBB", "type": "future", "multiplier": 10}})
    assert [(row["symbol"], row["multiplier"]) for row in monitor.get("instruments")] == [("AAA", 1), ("BBB", 10)]
    assert "strike" in monitor.refusal("POST", "instruments", {"id": "j", "instrument": {"symbol": "X", "strik": 1}})


def test_each_message_is_checked_against_the_state_that_the_earlier_ones_leave(monitor):
    remove = {"type": "remove-limit", "rule": RULE}
    higher = {"type": "raise-limit", "rule": RULE, "book": "firm/a", "amount": 1e6, "duration": "1h"}
    assert "There is no limit" in monitor.refusal("POST", "events", [remove, higher])
    assert [row["rule"] for row in monitor.get("limits")] == [RULE]
    limit = {"type": "set-limit", "limit": {"book": "new", "measure": "gross", "amount": 1}}
    monitor.post("events", [BUY | {"type": "trade", "book": "new"}, limit])
    assert monitor.get("limits?book=new")[0]["state"] == "breach"


def test_a_time_without_an_offset_is_in_the_zone_of_the_clock(start):
    monitor = start(clock=ClockSettings(timezone="Asia/Tokyo", close="05:00"))
    monitor.post("limits/raise", {"rule": RULE, "book": "firm/a", "amount": 1e6, "until": "2024-07-02T15:00:00"})
    assert monitor.get("limits")[0]["raised_until"] == "2024-07-02T06:00:00+00:00"


def test_a_restated_close_supersedes_its_outcomes_in_the_log_and_the_backtest(monitor):
    for day, price in ((1, 90), (2, 100)):
        monitor.post("ticks", [tick(price, f"2024-07-0{day}T14:00:0{second}Z") for second in (0, 1)])
    query = "book=firm/a&method=historical&confidence=0.99"
    before = monitor.get(f"backtest?{query}")[0]["exceptions"]
    monitor.post("closes", {"id": "c", "symbol": "AAA", "closes": {"2024-07-01": 100.5}, "restate": True})
    rows = [(row["pnl"], row["superseded"]) for row in monitor.get(f"outcomes?{query}&date=2024-07-01")]
    assert rows == [(pytest.approx(-10_000), True), (pytest.approx(500), False)]
    assert monitor.get(f"backtest?{query}")[0]["exceptions"] == before - 1
