"""A request that is made on one worker is approved on another."""

import json

import pytest

from tests.service.clusters import TIMES
from tests.web.named_users import token, user

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]

SETTINGS = '[[limits]]\nbook = "*"\nmeasure = "gross"\namount = 1e6\nname = "gross"\n' + "".join(
    f'[[users]]\nname = "{name}"\nroles = ["read", "manage-limits"]\n'
    f'token_hash = "{user(name, ("read",)).token_hash[0]}"\n'
    for name in ("ana", "bob")
)


def ask(worker, name, path, body=None, status=200):
    headers = {"Authorization": f"Bearer {token(name)}"}
    found, text = worker.request("POST" if body else "GET", f"/api/v1/{path}", body and json.dumps(body), headers)
    assert found == status, text
    return json.loads(text)


def test_two_workers_and_two_shards_apply_and_audit_an_approval_once(market, kafka, redis_server, workers):
    topics = {"brokers": kafka.brokers, "ticks_topic": kafka.topic(1), "shards": 2, **TIMES}
    server = {"port": 0, "require_approval": True}
    config = market.config(extra=SETTINGS, kafka=topics, redis={"url": redis_server.url}, server=server)
    first, second = (worker.wait_ready() for worker in [workers(config).start(wait=False) for _ in range(2)])
    assert "can forge an approval" in first.log

    def amounts(worker):
        rows = ask(worker, "bob", "whatif", {"trades": []})["limits"]
        return {row["book"]: row["limit"] for row in rows if row["rule"] == "gross" and "/" not in row["book"]}

    changes = [("limits", {"book": "*", "measure": "gross", "amount": 2e6, "name": "gross"})]
    changes += [
        ("limits/raise", {"rule": "gross", "book": book, "amount": 3e6, "duration": "9d"})
        for book in ("rates", "equities")
    ]
    expected = [(1e6, 1e6), (2e6, 2e6), (3e6, 2e6), (3e6, 3e6)]
    for (route, change), before in zip(changes, expected, strict=False):
        [request] = ask(first, "ana", route, change, 202)["pending"]
        assert [row["id"] for row in ask(second, "bob", "approvals")] == [request]
        assert amounts(second) == dict(zip(("rates", "equities"), before, strict=True))
        ask(second, "ana", "approvals/approve", {"request": request}, 400)
        ask(second, "bob", "approvals/approve", {"request": request})
    assert amounts(first) == {"rates": 3e6, "equities": 3e6}
    assert [row["user"] for row in ask(first, "bob", "audit?user=ana&user=bob")] == ["ana", "bob", "ana"] * 3
    assert ask(first, "bob", "approvals") == ask(first, "bob", "dead-letters") == []
