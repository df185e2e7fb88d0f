"""Clusters whose topics have other formats and shapes, and the bridge."""

import json
import shutil
import time
from functools import cache

import pandas as pd
import pytest
from confluent_kafka import Producer

from tests.servers.processes import Process, wait_for
from tests.servers.stand_in import StandIn
from tests.servers.vendors import Yahoo, wait_out_any_close
from tests.servers.worker import STREAMRISK
from tests.service.clusters import TIMES, metric
from tests.service.market import SYMBOLS, difference
from tests.wire.schemas import serializer

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


def produce(kafka, topic, messages):
    """(key, value, milliseconds) triples, through Confluent's client."""
    producer = Producer({"bootstrap.servers": kafka.brokers, "queue.buffering.max.messages": 0, "linger.ms": 50})
    for key, value, timestamp in messages:
        producer.produce(topic, value, key, timestamp=timestamp)
    assert producer.flush(120) == 0


@pytest.fixture(scope="module")
def week(shared_data):
    ticks = pd.read_csv(shared_data / "us-week" / "ticks.csv.gz")
    instants = pd.to_datetime(ticks["timestamp"], format="ISO8601", utc=True).dt.as_unit("ns").astype("int64")
    return list(zip(instants.tolist(), ticks["symbol"].tolist(), ticks["price"].tolist(), strict=True))


@pytest.mark.parametrize("format", ["avro", "protobuf"])
def test_a_week_of_real_trades_from_confluents_serializer_gives_the_reference_record(
    format, week, shared_data, kafka, schema_registry, workers, tmp_path
):
    folder = shutil.copytree(shared_data / "us-week", tmp_path / "week", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    topic, config = kafka.topic(), folder / "streamrisk.toml"
    with config.open("a") as file:
        file.write(f'[kafka]\nbrokers = "{kafka.brokers}"\nticks_topic = "{topic}"\nformat = "{format}"\n')
        file.write(f'schema_registry = "{schema_registry.url}"\n')
    # The schema gains a field in the middle of the week. Many ticks repeat the one before.
    old, new = (cache(serializer(format, schema_registry.url, topic, tmp_path, evolved=each)) for each in (False, True))
    produce(kafka, topic, ((row[1], (old if at < 400_000 else new)(*row), 0) for at, row in enumerate(week)))
    worker, expected = workers(config).start(), json.loads((folder / "expected.json").read_text())
    worker.wait_until(lambda: worker.get("status")["shards"][0]["ticks"] == 906_352, "every tick", timeout=400)

    alerts = sorted((row for row in worker.get("alerts") if row["kind"] == "limit"), key=lambda row: row["book"])
    assert difference(alerts, expected["alerts"]) is None
    keys = ("book", "method", "confidence", "date")
    outcomes = {tuple(map(row.get, keys)): row for row in worker.get("outcomes")}
    assert (
        difference([outcomes[tuple(map(row.get, keys))] for row in expected["outcomes"]], expected["outcomes"]) is None
    )
    risk = {tuple(map(row.get, keys[:3])): row for row in worker.get("risk")}
    for row in expected["risk"]:
        assert risk[tuple(map(row.get, keys[:3]))][row["measure"]] == pytest.approx(row["last"], rel=1e-9)
    assert worker.get("dead-letters") == []


def test_an_unreachable_registry_loses_nothing_and_posts_are_written_in_the_topics_schema(
    market, kafka, schema_registry, workers, tmp_path
):
    topic = kafka.topic()
    keys = {"brokers": kafka.brokers, "ticks_topic": topic, "format": "avro", "schema_registry": schema_registry.url}
    old, new = (serializer("avro", schema_registry.url, topic, tmp_path, evolved=each) for each in (False, True))
    first, second = market.sessions[:2]
    produce(kafka, topic, [(None, old(*row), 0) for row in first.rows[:100]])
    waiting = [(None, new(*row), 0) for row in second.rows]
    worker = workers(market.config(kafka=keys | TIMES)).start()
    worker.wait_until(lambda: metric(worker, "shard_ticks_total") == 100, "the first ticks")

    schema_registry.freeze()
    try:
        produce(kafka, topic, [*((None, old(*row), 0) for row in first.rows[100:]), *waiting])
        kafka.produce(f"streamrisk-{topic}-events", [(0, json.dumps(each.trade).encode()) for each in (first, second)])
        worker.wait_until(lambda: "schema registry" in worker.request("GET", "/readyz")[1], "the complaint")
        worker.wait_until(lambda: metric(worker, "shard_ticks_total") == 300, "the ticks before the new schema")
    finally:
        schema_registry.thaw()
    market.post(worker.wait_ready(), market.sessions[2:])
    market.assert_undisturbed(worker)
    assert worker.get("dead-letters") == []
    assert [record.value for record in kafka.consume(topic)][600:] == [
        new(*row).removesuffix(b"\x0e") + b"\0" for session in market.sessions[2:] for row in session.rows
    ]


OWN_SHAPES = """
[kafka.fields]
where = {{ kind = "px" }}
symbol = "@key"
price = "last.0"
timestamp = "@received"

[kafka.trades]
topic = "{fills}"

[kafka.trades.fields]
where = {{ kind = "fill" }}
each = "legs"
id = "$.ref"
book = "$.account"
timestamp = "$.at"
quantity = "size"
side = "way"
"""


def test_ticks_and_trades_in_the_users_own_shapes_give_the_same_record_after_a_rebuild(
    market, kafka, redis_server, workers
):
    topic, fills = kafka.topic(), kafka.topic(2)
    for session in market.sessions:
        ticks = [(s.lower(), json.dumps({"kind": "px", "last": [str(p)]}), at // 10**6) for at, s, p in session.rows]
        produce(kafka, topic, [*ticks, (None, '{"kind": "heartbeat"}', 0)])
        trade = session.trade
        leg = {"symbol": "AAA", "size": abs(trade["quantity"]), "way": "buy" if trade["quantity"] > 0 else "sell"}
        fill = {"kind": "fill", "ref": trade["id"], "account": trade["book"], "at": trade["timestamp"], "legs": [leg]}
        produce(kafka, fills, [(trade["id"], json.dumps(fill), 0), (None, '{"kind": "order"}', 0)])
    aliases = "\n[kafka.aliases]\n" + "".join(f'{symbol.lower()} = "{symbol}"\n' for symbol in SYMBOLS)
    keys = {"brokers": kafka.brokers, "ticks_topic": topic, **TIMES}
    config = market.config(extra=OWN_SHAPES.format(fills=fills) + aliases, kafka=keys, redis={"url": redis_server.url})
    config.write_text('positions_as_of = "close"\n' + config.read_text())
    worker = workers(config).start()
    market.assert_undisturbed(worker)
    assert worker.get("dead-letters") == []
    with redis_server.client() as client:
        client.flushall()
    market.assert_undisturbed(worker)

    produce(kafka, fills, [(None, json.dumps(fill | {"ref": "bad", "legs": [leg | {"way": "?"}]}), 0)])
    worker.wait_until(lambda: worker.get("alerts")[-1].get("problem") == "rejected", "an alert for the lost trade")
    assert "neither a buy nor a sale" in worker.get("dead-letters")[0]["detail"]


def test_the_bridge_feeds_a_cluster_and_follows_its_positions(kafka, redis_server, workers, serve, tmp_path):
    wait_out_any_close()
    yahoo, venue, topic = serve(Yahoo()), serve(StandIn()), kafka.topic(2)
    (tmp_path / "positions.csv").write_text("book,symbol,quantity\nequities,IBM,100\nrates,IBM,1\n")
    (tmp_path / "streamrisk.toml").write_text(f"""
        positions = "positions.csv"
        risk = {{ window = 100, methods = "historical" }}
        redis = {{ url = "{redis_server.url}" }}
        kafka = {{ brokers = "{kafka.brokers}", ticks_topic = "{topic}", shards = 2, fields.each = "data" }}
        [[sources]]
        name = "yahoo"
        type = "yahoo"
        url = "{yahoo.url}"
        rest_url = "{yahoo.rest_url}"
        [[sources]]
        name = "desk"
        type = "websocket"
        url = "{venue.url}"
        fields.timestamp = "@received"
    """)
    worker, bridge = workers(tmp_path / "streamrisk.toml").start(), Process(tmp_path / "bridge.log")
    assert not yahoo.connections

    def values():
        return {row["book"]: row["value"] for row in worker.get("books")}

    def outages():
        return [(row["symbol"], row["state"]) for row in worker.get("alerts") if row.get("problem") == "disconnected"]

    bridge.spawn([*STREAMRISK, "bridge", "-c", worker.config])
    try:
        bridge.wait_until(lambda: yahoo.subscribed() == {"IBM"}, "the subscription")
        yahoo.send([yahoo.quote("IBM", 181, late := time.time())])
        bridge.wait_until(lambda: values() == {"equities": 18_100, "rates": 181}, "the tick")
        venue.send(['{"symbol": "IBM", "price": 182}'], venue.connection(1))
        bridge.wait_until(lambda: values()["rates"] == 182, "the other source's tick")
        assert worker.post("trades", {"id": "1", "book": "rates", "symbol": "VOD.L", "quantity": 1000})[0] == 200
        bridge.wait_until(lambda: yahoo.subscribed() == {"IBM", "VOD.L", "GBPUSD=X"}, "the new position is followed")
        yahoo.send([yahoo.quote("VOD.L", 70, late), yahoo.quote("GBPUSD=X", 1.25, time.time())])
        bridge.wait_until(lambda: values()["rates"] == pytest.approx(182 + 700 * 1.25), "it is valued in pence")
        assert all(row["var"] > 0 for row in worker.get("risk"))
        venue.cut()
        bridge.wait_until(lambda: outages() == [("desk", "warning")], "one alert for both shards")
        assert bridge.terminate() == 0
        wait_for(lambda: outages()[1:] == [("yahoo", "warning")], "the bridge's farewell")
        assert worker.get("dead-letters") == []
        # A message that is sent again after an outage is known by its key.
        keys = [json.loads(dict(record.headers)["streamrisk-post"])["key"] for record in kafka.consume(topic)]
        assert len(set(keys)) == len(keys) >= 3

        bridge.spawn([*STREAMRISK, "bridge", "-c", worker.config, "--source", "yahoo"])
        yahoo.connection(2, messages=1)
        yahoo.send([yahoo.quote("IBM", 170, late - 10), yahoo.quote("VOD.L", 72, late + 0.001)])
        bridge.wait_until(lambda: values()["rates"] == pytest.approx(182 + 720 * 1.25), "only the late feed counts")
    finally:
        bridge.kill()
