"""A small order gateway, whose traders all send at once, against running monitors."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest

from tests.servers.processes import wait_for
from tests.service.clusters import TIMES
from tests.service.market import SYMBOLS

BOOKS = ("equities/long", "equities/pairs", "rates")
TRADERS = 6
# The market's own limits are close to their figures. These are beside them.
LIMITS = """
[[limits]]
book = "*"
measure = "es"
method = "monte-carlo"
amount = 9000

[[limits]]
book = "equities"
measure = "delta"
amount = 1800
"""


class Gateway:
    """Checks each order, fills it in parts if it is allowed, and cancels the rest. It retries until it is answered."""

    def __init__(self, workers):
        self.workers, self.is_open = workers, True
        self.answers, self.filled, self._ids = [], [], count()

    def send(self, chance, path, body):
        deadline = time.monotonic() + 120
        while True:
            status, answer = self.workers[chance.integers(len(self.workers))].post(path, body)
            if status == 200 and answer.get("reason") not in ("not-ready", "behind"):
                return answer
            assert status in (0, 200, 503) and time.monotonic() < deadline, answer
            time.sleep(0.05)

    def trade(self, seed):
        chance = np.random.default_rng(seed)
        while self.is_open:
            id, place = f"order-{next(self._ids)}", {"book": chance.choice(BOOKS), "symbol": chance.choice(SYMBOLS)}
            quantity = int(chance.choice([-40, 15, 60, 150]))
            answer = self.send(chance, "check", {**place, "quantity": quantity, "id": id, "reserve": True})
            self.answers.append(answer)
            if not answer["allowed"] and abs(answer["max_quantity"]) >= 1:
                # It takes the last of the limit, unless another trader is quicker.
                quantity = int(answer["max_quantity"])
                answer = self.send(chance, "check", {**place, "quantity": quantity, "id": id, "reserve": True})
                self.answers.append(answer)
            for part in range(int(chance.integers(4)) * answer["allowed"]):
                fill = {**place, "quantity": quantity / 4 * (1 + (part == 2)), "id": f"{id}-{part}", "order": id}
                self.send(chance, "trades", fill)
                self.filled.append(fill)
            self.send(chance, "orders/cancel", {"order": id})

    def wait_for_answers(self, more, traders):
        goal = len(self.answers) + more
        wait_for(
            lambda: len(self.answers) >= goal or any(each.done() for each in traders),
            "orders are answered",
            timeout=120,
        )


def holdings(worker):
    return {(row["book"], row["symbol"]): row["quantity"] for row in worker.get("positions")}


def drive(workers, crash):
    # The market's limits start in breach or near it. Each is set to leave a tenth of room.
    for row in workers[0].get("limits"):
        if row["book"] in ("rates", "equities/long") and row["measure"] == "var":
            assert (
                workers[0].post("limits", {"book": row["book"], "method": row["method"], "amount": 1.1 * row["value"]})[
                    0
                ]
                == 200
            )
    assert workers[0].post("limits", {"book": "equities", "measure": "gross", "amount": 250_000})[0] == 200
    alerts, expected, gateway = len(workers[0].get("alerts")), holdings(workers[0]), Gateway(workers)
    resting = {"book": "rates", "symbol": "CCC", "quantity": 20, "id": "resting", "reserve": True}
    assert gateway.send(np.random.default_rng(0), "check", resting)["allowed"]
    with ThreadPoolExecutor(TRADERS) as pool:
        traders = [pool.submit(gateway.trade, seed) for seed in range(TRADERS)]
        try:
            gateway.wait_for_answers(60, traders)
            crash()
            gateway.wait_for_answers(90, traders)
        finally:
            gateway.is_open = False
        for trader in traders:
            trader.result()

    (worker,) = [each for each in workers if each.running]
    assert [(row["id"], row["remaining"]) for row in worker.get("orders")] == [("resting", 20)]
    gateway.send(
        np.random.default_rng(0),
        "trades",
        last := {"book": "rates", "symbol": "CCC", "quantity": 20, "id": "last", "order": "resting"},
    )
    for fill in (*gateway.filled, last):
        expected[fill["book"], fill["symbol"]] = expected.get((fill["book"], fill["symbol"]), 0) + fill["quantity"]
    assert holdings(worker) == {key: quantity for key, quantity in expected.items() if quantity}
    since = worker.get("alerts")[alerts:]
    assert [row for row in since if row["state"] == "breach"] == []
    assert any(row["state"] == "warning" for row in since), "no limit was even near its amount"
    denied = {answer["id"] for answer in gateway.answers if not answer["allowed"]}
    assert len(denied) > 10
    assert denied <= {row["subject"] for row in worker.get("audit?action=denial&limit=10000")}


def test_no_allowed_order_breaches_a_limit_through_a_kill_of_a_lone_monitor(market, workers):
    worker = workers(market.config(extra=LIMITS)).start()

    def crash():
        worker.kill()
        worker.start()

    drive([worker], crash)


@pytest.mark.kafka
@pytest.mark.xdist_group("kafka")
def test_the_owner_answers_for_any_worker_and_its_successor_has_its_reservations(market, kafka, redis_server, workers):
    topics = {"brokers": kafka.brokers, "ticks_topic": kafka.topic(1), "shards": 2, **TIMES}
    config = market.config(extra=LIMITS, kafka=topics, redis={"url": redis_server.url})
    both = [worker.wait_ready() for worker in [workers(config).start(wait=False) for _ in range(2)]]
    wait_for(
        lambda: all(worker.is_ready and len(worker.get("status")["worker"]["shards"]) == 1 for worker in both),
        "each owns a shard",
    )
    drive(both, both[0].kill)
