"""Workers, Apache Kafka and Redis as real processes, each disturbed in turn."""

import json
import shutil
import signal

import pytest

from tests.servers.processes import wait_for
from tests.service import crashing
from tests.service.clusters import exported_books, metric

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


@pytest.mark.parametrize("step", crashing.STEPS)
def test_kill_at_a_step_of_the_commit_changes_nothing(market, cluster, step):
    cluster = cluster()
    worker = cluster.worker().start(entry=crashing.entry(step))
    cluster.produce(0, 4)
    assert worker.ended() == -signal.SIGKILL
    cluster.produce(4)
    market.assert_undisturbed(worker.start())


def test_workers_join_share_the_shards_and_take_over(market, cluster):
    cluster = cluster(shards=2)
    first = cluster.worker().start()
    second = cluster.worker().start(wait=False)
    cluster.produce(0, 3)
    wait_for(lambda: len(exported_books(first)) == len(exported_books(second)) == 1, "each worker has one shard")
    assert exported_books(first) | exported_books(second) == {"equities", "rates"}
    cluster.wait_applied(3)
    for worker in (first.wait_ready(), second.wait_ready()):
        assert {row["book"] for row in worker.get("risk")} == {"equities", "equities/long", "equities/pairs", "rates"}
        assert {row["symbol"] for row in worker.get("allocate?book=equities/pairs")} == {"BBB", "CCC"}
    cluster.produce(3, 5)
    assert first.terminate() == 0
    cluster.produce(5, 6)
    first.start()
    second.kill()
    cluster.produce(6)
    market.assert_undisturbed(first)
    assert "Traceback" not in first.log + second.log


def test_a_worker_frozen_past_its_lease_cannot_write_when_it_wakes(market, cluster):
    cluster = cluster()
    sleeper = cluster.worker().start()
    cluster.produce(0, 3)
    sleeper.freeze()
    other = cluster.worker().start()
    cluster.produce(3, 6)
    cluster.wait_applied(6)
    sleeper.thaw()
    cluster.produce(6)
    market.assert_undisturbed(other)
    market.assert_undisturbed(sleeper)
    wait_for(lambda: bool(exported_books(sleeper)) != bool(exported_books(other)), "one worker exports the books")


def test_redis_goes_away_and_returns_whole_behind_and_empty(market, cluster):
    cluster = cluster()
    worker, redis = cluster.worker().start(), cluster.redis
    cluster.produce(0, 2)
    cluster.wait_applied(2)
    redis.kill()
    earlier = shutil.copytree(redis.folder, market.folder / "earlier")
    cluster.produce(2, 5)
    worker.wait_until(lambda: not worker.is_ready, "the worker notices that Redis is unreachable")
    redis.start()
    cluster.produce(5)
    market.assert_undisturbed(worker)
    for remains in (earlier, None):
        redis.kill()
        redis.wipe()
        if remains:
            remains.rename(redis.folder)
        redis.start()
        market.assert_undisturbed(worker)


def test_without_redis_the_worker_leaves_the_ticks_in_kafka(market, cluster, kafka):
    cluster = cluster(partitions=1)
    worker = cluster.worker().start()
    cluster.produce(0, 1)
    cluster.wait_applied(1)
    cluster.redis.freeze()
    message = json.dumps([market.sessions[1].ticks[0] | {"symbol": "UNHELD"}] * 10_000).encode()
    kafka.produce(cluster.topic, [(0, message)] * 60)
    worker.wait_until(lambda: metric(worker, "received_ticks_total") >= 250_000, "it has read its fill")
    worker.wait_until(lambda: not worker.is_ready, "the worker notices that Redis hangs")
    assert metric(worker, "received_ticks_total") < 300_000
    cluster.redis.thaw()
    cluster.produce(1)
    market.assert_undisturbed(worker)
    worker.wait_until(lambda: metric(worker, "shard_ignored_ticks_total") == 600_000, "each tick has counted once")


def test_an_empty_redis_that_kafka_cannot_refill_stops_the_worker(market, cluster, kafka):
    cluster = cluster(partitions=1)
    worker = cluster.worker().start()
    cluster.produce(0, 2)
    wait_for(lambda: kafka.committed(f"streamrisk-{cluster.topic}-ingest").get((cluster.topic, 0)) == 600, "the offset")
    kafka.delete_before(cluster.topic, 0, 100)
    with cluster.redis.client() as client:
        client.flushall()
    assert worker.ended() == 2
    assert "Kafka has deleted all below 100" in worker.log
    assert worker.start(wait=False).ended() == 2
    worker.start("--accept-gap")
    cluster.wait_applied(2)
    assert "Traceback" not in worker.log


def test_kafka_goes_away_and_returns_and_sigterm_works_without_it(market, cluster, kafka):
    cluster = cluster()
    stays, leaves = cluster.worker().start(wait=False), cluster.worker().start()
    stays.wait_ready()
    cluster.produce(0, 4)
    kafka.kill()
    try:
        for worker in (stays, leaves):
            worker.wait_until(lambda worker=worker: "Kafka" in worker.request("GET", "/readyz")[1], "Kafka is missed")
        assert stays.post("ticks", market.sessions[4].ticks)[0] == 503
        assert leaves.terminate() == 0
    finally:
        kafka.start()
    cluster.produce(4)
    market.assert_undisturbed(stays.wait_ready())
