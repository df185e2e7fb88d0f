import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from streamrisk.model.clock import ClockSettings, FeedSettings
from streamrisk.model.connections import RedisSettings
from streamrisk.model.limits import Limit
from streamrisk.service.shard.shard import Shard
from tests.servers.processes import wait_for
from tests.web.monitors import Running, small_firm, tick, worst_loss
from tests.web.named_users import OTHER, client, firm_with_users

ORDER = {"book": "firm/a", "symbol": "AAA", "quantity": 100}


@pytest.fixture
def restart(tmp_path):
    """Starting again stops the monitor before, and opens the same store."""
    started = []

    def start(make=small_firm, **settings):
        if started:
            started[-1].stop()
        started.append(Running(make(tmp_path, **settings)))
        return started[-1]

    yield start
    started[-1].stop()


def test_the_answer_has_the_figures_after_the_order_and_the_largest_quantity(restart):
    monitor = restart()
    allowed, denied = (monitor.post("check", ORDER | {"quantity": quantity, "user": "ann"}) for quantity in (100, 200))
    assert (allowed["allowed"], allowed["limits"], denied["allowed"], denied["reason"]) == (True, [], False, "limit")
    assert allowed["figures"][0]["value"] == pytest.approx(worst_loss({"AAA": 110_000}))
    assert denied["limits"][0]["value"] == pytest.approx(worst_loss({"AAA": 120_000}))
    assert allowed["max_quantity"] == pytest.approx(180) == denied["max_quantity"]
    assert [(row["user"], row["book"]) for row in monitor.get("audit?action=denial")] == [("ann", "firm/a")]
    for basket in ([ORDER, ORDER], {"orders": [ORDER, ORDER], "id": 7}):
        assert monitor.post("check", basket)["max_scale"] == pytest.approx(0.9)


def test_of_orders_sent_at_once_only_one_takes_the_last_of_a_limit(restart):
    monitor = restart()
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: monitor.post("check", ORDER | {"reserve": "1h"}), range(8)))
    (id,) = [answer["id"] for answer in answers if answer["allowed"]]
    assert "another order" in monitor.refusal(
        "POST", "check", ORDER | {"reserve": True, "id": id, "price": 1}, status=409
    )
    monitor = restart()
    monitor.post("trades", ORDER | {"id": "fill", "order": id, "quantity": 30})
    assert [(row["id"], row["remaining"]) for row in monitor.get("orders")] == [(id, 70)]
    monitor.post("orders/cancel", {"order": id})
    assert (monitor.get("orders"), monitor.post("check", ORDER)["max_quantity"]) == ([], pytest.approx(150))


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({}, "missing required field `symbol`"),
        ([], "orders must hold 1 to"),
        ({"orders": 3}, "must be a list"),
        ({"orders": [ORDER, 3]}, "order 2"),
        (ORDER | {"quantity": 0}, "quantity cannot be 0"),
        (ORDER | {"side": "sell"}, "The fields are book, symbol, quantity, price"),
        (ORDER | {"reserve": "soon"}, 'reserve "soon" is not a duration'),
        (ORDER | {"reserve": ""}, "is not a duration"),
        ([ORDER, ORDER | {"book": "other"}], "one top-level book"),
    ],
)
def test_a_malformed_order_is_an_error_that_names_the_cure(untouched, body, words):
    assert words in untouched.refusal("POST", "check", json.dumps(body))


def test_a_monitor_that_is_not_ready_denies_and_audits_that_later(restart):
    monitor = restart()
    monitor.backend.health_tracker.expect("test", "The store is unreachable.")
    answer = monitor.post("check", ORDER | {"reserve": True})
    assert (answer["allowed"], answer["reason"], answer["detail"]) == (False, "not-ready", "The store is unreachable.")
    monitor.backend.health_tracker.clear("test")
    wait_for(lambda: monitor.get("audit?action=denial"), "the denial is audited")
    assert monitor.get("orders") == []


def test_a_monitor_that_is_behind_its_feed_denies(restart, monkeypatch):
    monitor, is_stuck, may_go_on = restart(feed=FeedSettings(max_lag="1ms")), threading.Event(), threading.Event()
    apply = Shard.apply

    def slowly(*arguments):
        is_stuck.set()
        may_go_on.wait()
        apply(*arguments)

    monkeypatch.setattr(Shard, "apply", slowly)
    with ThreadPoolExecutor(1) as pool:
        posted = pool.submit(monitor.post, "ticks", tick(100))
        is_stuck.wait()
        time.sleep(0.002)
        try:
            assert monitor.post("check", ORDER)["reason"] == "behind"
        finally:
            may_go_on.set()
        posted.result()
    assert monitor.post("check", ORDER)["allowed"]


def test_the_time_for_which_the_monitor_was_down_counts_towards_a_stale_price(restart, redis_server):
    settings = {"clock": ClockSettings(calendar="24/7"), "feed": FeedSettings(stale_after="2d"), "limits": ()}
    settings["redis"] = RedisSettings(url=redis_server.url)
    monitor, key = restart(**settings), "streamrisk:checks:last-tick"
    monitor.post("ticks", tick(100))
    with redis_server.client() as store:
        wait_for(lambda: store.get(key), "the time of the tick is stored")
        assert restart(**settings).post("check", ORDER)["allowed"]
        store.set(key, time.time() - 3 * 86_400)
    monitor = restart(**settings)
    assert monitor.post("check", ORDER)["detail"] == "No tick has arrived for 2d of trading hours."
    monitor.post("ticks", tick(100))
    assert monitor.post("check", ORDER)["allowed"]


def test_a_confined_user_learns_that_a_parents_limit_denies_but_not_its_figures(restart):
    limits = (Limit(book="firm/a", measure="gross", amount=1e6), Limit(book="firm", measure="net", amount=155_000))
    monitor = restart(firm_with_users, limits=limits)
    desk, ana = client(monitor, "desk"), client(monitor, "ana")
    answer = desk.post("check", ORDER | {"user": "someone"})
    assert (answer["allowed"], answer["max_quantity"], answer["book"]) == (False, pytest.approx(50), None)
    assert [{key: value for key, value in row.items() if value is not None} for row in answer["limits"]] == [
        {"measure": "net", "allowed": False}
    ]
    assert [row["book"] for row in answer["figures"]] == ["firm/a"]
    assert ([row["user"] for row in ana.get("audit?action=denial")], desk.get("audit?action=denial")) == (["desk"], [])
    desk.refusal("POST", "check", [ORDER, ORDER | {"book": OTHER}], status=403)

    ana.post("check", {"book": OTHER, "symbol": "AAA", "quantity": 10, "reserve": True, "id": "theirs"})
    desk.refusal("POST", "orders/cancel", {"order": "theirs"}, status=403)
    desk.post("orders/cancel", {"order": "theirs", "book": "firm/a"})
    desk.post("trades", ORDER | {"id": "t", "quantity": 10, "order": "theirs"})
    assert ([row["remaining"] for row in ana.get("orders")], desk.get("orders")) == ([10], [])
