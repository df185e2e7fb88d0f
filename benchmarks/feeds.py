"""How fast ticks of each shape and format are read: by a whole worker, and by its decoding alone.

The variants take turns, and each is timed in CPU time. It starts Kafka and a schema registry. The argument is the
number of ticks in each turn of a whole worker, and 0 leaves that part out.
"""

import gc
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import msgspec
import numpy as np
from confluent_kafka import Producer
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from benchmarks.table import heading, row
from streamrisk.model.connections import KafkaSettings
from streamrisk.model.mappings import TickFields
from streamrisk.model.settings import Settings
from streamrisk.stream.batches import START, Chunk
from streamrisk.stream.ingest.decode import posts_in, with_ticks
from streamrisk.wire.registry import CODECS
from tests.servers.kafka import Kafka
from tests.servers.schema_registry import SchemaRegistry
from tests.servers.worker import Worker
from tests.service.market import SYMBOLS, Market
from tests.wire.schemas import proto_classes, proto_schema, serializer

TICKS = 20_000  # one fetch of ingest
ROUNDS, WORKER_ROUNDS = 15, 5
FLAT = "Flat JSON"


def ingest(kafka: KafkaSettings, messages: list[bytes]) -> Callable[[], object]:
    """All that ingest does with a fetch, from the records to the packed rows."""
    decoder, chunk = CODECS[kafka.format].decoder(Settings(), kafka), Chunk("ticks", 0, START, START, 0.0, 0.0)
    records = [
        SimpleNamespace(offset=at, timestamp=0, key=None, value=each, headers=()) for at, each in enumerate(messages)
    ]
    if decoder.schemas:
        decoder.schemas.fetch(messages[0])

    def work() -> Chunk:
        if decoder.schemas:
            decoder.schemas.ready([record.value for record in records])
        return with_ticks(chunk, records, posts_in(records), decoder)

    assert len(work().rows) == TICKS
    return work


def json_shapes(rows: list[tuple[int, str, float]]) -> dict[str, tuple[dict, list[bytes]]]:
    """By name, a mapping and the ticks as its messages."""
    texts = np.datetime_as_string(np.array([at for at, _, _ in rows], "datetime64[ns]"), "ms", "UTC").tolist()
    flat = [{"timestamp": at, "symbol": s, "price": price} for at, (_, s, price) in zip(texts, rows, strict=True)]
    shapes = {
        FLAT: ({}, flat),
        "Nested JSON: the same tick under `data`": (
            {"timestamp": "data.timestamp", "symbol": "data.symbol", "price": "data.price"},
            ({"data": tick} for tick in flat),
        ),
        "Nested JSON as Binance's: a filter, and the price as text": (
            {"where": {"data.e": "trade"}, "timestamp": "data.T", "symbol": "data.s", "price": "data.p"},
            ({"data": {"e": "trade", "s": s, "p": str(price), "T": at // 10**6}} for at, s, price in rows),
        ),
        "Nested JSON as OKX's: a filter, an array of one tick, and all as text": (
            {"where": {"arg.channel": "trades"}, "each": "data", "symbol": "$.arg.instId", "price": "px"}
            | {"timestamp": "ts"},
            (
                {"arg": {"channel": "trades", "instId": s}, "data": [{"px": str(price), "ts": str(at // 10**6)}]}
                for at, s, price in rows
            ),
        ),
    }
    return {name: (keys, list(map(msgspec.json.encode, sent))) for name, (keys, sent) in shapes.items()}


def json_variants(rows: list[tuple[int, str, float]]) -> dict[str, Callable[[], object]]:
    shapes = json_shapes(rows).items()
    return {name: ingest(KafkaSettings(fields=TickFields(**keys)), sent) for name, (keys, sent) in shapes}


def schema_variants(rows: list[tuple[int, str, float]], url: str, folder: Path) -> dict[str, Callable[[], object]]:
    naming = {"subject.name.strategy": lambda context, _: f"{context.topic}-value"}
    theirs = {
        "Avro": AvroDeserializer(SchemaRegistryClient({"url": url}), conf=naming),
        "Protobuf": ProtobufDeserializer(proto_classes(folder, proto_schema())["Tick"], naming),
    }
    variants: dict[str, Callable[[], object]] = {}
    for name, deserialize in theirs.items():
        write, context = serializer(name.lower(), url, name, folder), SerializationContext(name, MessageField.VALUE)
        messages = [write(*each) for each in rows]
        variants[name] = ingest(KafkaSettings(format=name.lower(), schema_registry=url), messages)
        only_decode = partial(lambda read, sent, topic: [read(each, topic) for each in sent], deserialize)
        variants[f"{name}: Confluent's deserializer alone"] = partial(only_decode, messages, context)
    return variants


def table(times: dict[str, list[float]], count: int, what: str) -> None:
    heading(what, "Ticks a second of CPU", "Share of flat")
    for name, own in times.items():
        row(name, f"{count / np.median(own):,.0f}", f"{np.median(np.array(times[FLAT]) / own):.0%}")


def cpu_seconds(pid: int) -> float:
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def made_up_rows(count: int) -> list[tuple[int, str, float]]:
    """Three shares, a tick each millisecond, in the bar after the history of `Market`."""
    chance = np.random.default_rng(0)
    instants, prices = 1381152600 * 10**9 + np.arange(count) * 10**6, np.round(100 + chance.normal(0, 0.05, count), 2)
    return list(zip(instants.tolist(), chance.choice(SYMBOLS, count).tolist(), prices.tolist(), strict=True))


def whole_worker(count: int) -> None:
    """From Kafka to the store. The firm is small, so that the engine hides as little of the difference as it can."""
    rows = made_up_rows(count * WORKER_ROUNDS)
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as running:
        kafka = Kafka(Path(temporary))
        running.callback(kafka.kill)
        producer = Producer(
            {"bootstrap.servers": kafka.start().brokers, "queue.buffering.max.messages": 0, "log_level": 0}
        )
        variants = {}
        for name, (keys, sent) in json_shapes(rows).items():
            lines = [f'where."{path}" = "{value}"' for path, value in keys.pop("where", {}).items()]
            lines += [f'{key} = "{path}"' for key, path in keys.items()]
            (folder := Path(temporary, topic := kafka.topic())).mkdir()
            topics = {"brokers": kafka.brokers, "ticks_topic": topic, "lease": "60s"}
            worker = Worker(Market(folder).config(extra="\n".join(["[kafka.fields]", *lines]), kafka=topics))
            running.callback(worker.kill)
            variants[name] = (worker.start(), topic, sent)
        times: dict[str, list[float]] = {name: [] for name in variants}
        for stop in range(count, len(rows) + 1, count):
            for name, (worker, topic, sent) in variants.items():
                pids = [worker.process.pid, *worker.children]
                for pid in pids:
                    os.kill(pid, signal.SIGSTOP)
                for message in sent[stop - count : stop]:
                    producer.produce(topic, message)
                producer.flush()
                before = sum(map(cpu_seconds, pids))
                for pid in pids:
                    os.kill(pid, signal.SIGCONT)
                while worker.get("status")["shards"][0]["ticks"] < stop:
                    time.sleep(0.25)
                times[name].append(sum(map(cpu_seconds, pids)) - before)
    table(times, count, "A whole worker")


def decoding() -> None:
    rows = made_up_rows(TICKS)
    with tempfile.TemporaryDirectory() as folder:
        registry = SchemaRegistry(Path(folder))
        try:
            variants = json_variants(rows) | schema_variants(rows, registry.start().url, Path(folder))
            for work in variants.values():
                work()
        finally:
            registry.kill()
    # As in a running monitor.
    gc.freeze()
    gc.set_threshold(50_000)
    times: dict[str, list[float]] = {name: [] for name in variants}
    for _ in range(ROUNDS):
        for name, work in variants.items():
            start = time.process_time()
            work()
            times[name].append(time.process_time() - start)
    table(times, TICKS, "Decoding alone")


if __name__ == "__main__":
    if worker_ticks := int(sys.argv[1]) if sys.argv[1:] else 200_000:
        whole_worker(worker_ticks)
    decoding()
