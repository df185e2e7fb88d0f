"""Workers on Apache Kafka, undisturbed."""

import asyncio
import json
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from aiokafka import AIOKafkaProducer

from tests.servers.kafka import PASSWORD, USER
from tests.servers.processes import wait_for
from tests.servers.worker import STREAMRISK
from tests.service.clusters import TIMES, exported_books
from tests.service.market import difference

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


def test_a_week_of_real_trades_gives_the_record_of_replay(shared_data, kafka, redis_server, workers, tmp_path):
    folder = shutil.copytree(shared_data / "us-week", tmp_path / "week", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    config, ticks = folder / "streamrisk.toml", folder / "ticks.csv.gz"
    replayed = subprocess.run([*STREAMRISK, "replay", ticks, "-c", config, "--json"], capture_output=True, check=True)
    expected = [json.loads(line) for line in replayed.stdout.splitlines()]
    with config.open("a") as file:
        file.write(f'[kafka]\nbrokers = "{kafka.brokers}"\nticks_topic = "{kafka.topic(4)}"\n')
        file.write(f'[redis]\nurl = "{redis_server.url}"\n')
    worker = workers(config).start()
    subprocess.run([*STREAMRISK, "publish", ticks, "-c", config], check=True)
    rows = {event: [row for row in expected if row["event"] == event] for event in ("alert", "outcome", "risk")}
    figures = [{key: value for key, value in row.items() if key != "event"} for row in rows["risk"]]
    worker.wait_until(lambda: not difference(worker.get("risk"), figures), "the last figures")
    assert difference(worker.get("outcomes"), rows["outcome"]) is None
    # An idle clock may have found the symbols stale since the last tick, which a replay never sees.
    found, wanted = ([row for row in each if row["kind"] != "data"] for each in (worker.get("alerts"), rows["alert"]))
    assert difference(found, wanted) is None


def test_a_backlog_in_another_layout_is_read_over_tls_and_sasl_with_an_idle_partition(market, kafka, workers):
    topic = kafka.topic(4)
    kafka.topic(name=f"{topic}-trades")
    for partition, symbol in enumerate(("AAA", "BBB", "CCC")):
        rows = [row for session in market.sessions for row in session.rows if row[1] == symbol]
        ticks = [json.dumps({"t": instant // 10**6, "s": symbol, "p": str(price)}) for instant, _, price in rows]
        messages = [(partition, tick.encode()) for tick in ticks] + [(partition, b"junk")]
        kafka.produce(topic, messages, compression_type=("lz4", "snappy", "zstd")[partition])
    kafka.produce(f"{topic}-trades", [(0, json.dumps(session.trade).encode()) for session in market.sessions])
    access = {"brokers": kafka.secure_brokers, "tls": True, "ca_file": str(kafka.certificates.authority)}
    access |= {"sasl": "PLAIN", "username": USER, "ticks_topic": topic, "events_topic": f"{topic}-trades", **TIMES}
    fields = '[kafka.fields]\ntimestamp = "t"\nsymbol = "s"\nprice = "p"\ntimestamp_unit = "ms"\n'
    config = market.config(extra=fields, kafka=access)
    refused = workers(config, environment={"STREAMRISK_KAFKA_PASSWORD": "wrong-secret"}).start(wait=False)
    wait_for(lambda: "sasl" in refused.log.lower(), lambda: f"a complaint: {refused.log}")
    refused.kill()
    worker = workers(config, environment={"STREAMRISK_KAFKA_PASSWORD": PASSWORD}).start("--verbose")
    market.assert_undisturbed(worker)
    assert [letter["payload"] for letter in worker.get("dead-letters")] == ["junk"] * 3
    assert PASSWORD not in worker.log
    assert "wrong-secret" not in refused.log


def test_posts_to_any_worker_are_applied_once_and_a_rebuild_keeps_their_order(market, kafka, redis_server, workers):
    settings = {"brokers": kafka.brokers, "ticks_topic": f"new-{redis_server.port}", "shards": 2, "lease": "3s"}
    config = market.config(kafka=settings, redis={"url": redis_server.url})
    pair = [workers(config).start(wait=False) for _ in range(2)]
    wait_for(lambda: all(worker.is_ready and len(exported_books(worker)) == 1 for worker in pair), "a shard each")
    for number, session in enumerate(market.sessions):
        with ThreadPoolExecutor() as pool:
            answers = list(pool.map(lambda worker, s=session: worker.post("ticks", s.ticks, s.trade["id"]), pair))
        assert sorted((status, receipt["accepted"]) for status, receipt in answers) == [(200, 0), (200, 300)]
        for worker in pair[:: 1 if number % 2 else -1]:
            assert worker.post("trades", session.trade)[0] == 200
    for worker in pair:
        market.assert_undisturbed(worker)
        status, answer = worker.post("limits/remove", {"rule": "none such"})
        assert (status, "There is no limit" in answer["error"]) == (400, True)
        assert worker.post("acknowledge", {"alert": "none such"})[0] == 400
        assert worker.post("limits", {"book": "none such", "amount": 1})[0] == 400
    assert pair[0].post("ticks", b"junk")[0] == 400
    wait_for(lambda: pair[1].get("dead-letters"), "the dead letter")
    with redis_server.client() as client:
        client.flushall()
    market.assert_undisturbed(pair[0])
    assert [letter["payload"] for letter in pair[0].get("dead-letters")] == ["junk"]


def test_aborted_transactions_do_not_count_and_a_new_partition_does(market, cluster, kafka):
    cluster = cluster(partitions=1)
    worker = cluster.worker().start()

    async def transact():
        async with AIOKafkaProducer(bootstrap_servers=kafka.brokers, transactional_id=cluster.topic) as producer:
            for ticks, end in (
                (market.sessions[1].ticks, producer.abort_transaction),
                (market.sessions[0].ticks, None),
            ):
                await producer.begin_transaction()
                await producer.send_and_wait(cluster.topic, json.dumps(ticks).encode())
                await (end or producer.commit_transaction)()

    asyncio.run(transact())
    assert worker.post("trades", market.sessions[0].trade)[0] == 200
    kafka.add_partitions(cluster.topic, 3)
    # Ticks on a partition that the shard has not heard of yet would be overtaken by the others.
    kafka.produce(cluster.topic, [(2, b"junk")])
    worker.wait_until(lambda: worker.get("dead-letters"), "the new partition is read")
    cluster.partitions = 3
    cluster.produce(1)
    market.assert_undisturbed(worker)
