"""Apache Kafka, the worker and Redis at the reference load, one tick a message: `python -m benchmarks.stream`.

Broker, Redis (which syncs each write), workers and the feed all share this machine. This tree's worker is measured
beside the released one.
"""

import argparse
import asyncio
import json
import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
import pandas as pd
from aiohttp import ClientSession
from aiokafka import AIOKafkaProducer

from benchmarks.kafka_peers import PROBE, bare_loop, plain_agent
from benchmarks.load import reference_setup, reference_ticks, with_limits
from benchmarks.released import THIS_TREE, Checkout, released
from benchmarks.table import heading, row, span
from streamrisk.engine.engine import Engine
from streamrisk.files.setup import load_setup
from streamrisk.model.arrays import FloatArray
from streamrisk.model.connections import KafkaSettings
from streamrisk.model.events import Ticks
from streamrisk.model.settings import Settings
from streamrisk.model.times import HOUR
from streamrisk.service.publisher import publish, to_kafka
from streamrisk.wire.json_ticks import encode_ticks
from tests.notify.doubles import Inbox
from tests.servers.kafka import Kafka
from tests.servers.processes import wait_for
from tests.servers.redis_server import RedisServer
from tests.servers.worker import Worker

SLICE = 0.005  # seconds of the paced feed in one request to the broker
SLICES_A_PROBE = 8
LIGHT_LOAD = 2000  # ticks a second
WARM_UP = 25  # probes
MOST_HOPS = 5  # the goal for an alert at the 99th percentile


class Bench:
    """The reference load as files, with one more small book whose limit the symbol `PROBE` crosses at will."""

    def __init__(self, folder: Path, kafka: Kafka, redis: RedisServer) -> None:
        self.folder, self.kafka, self.redis = folder, kafka, redis
        self.setup = setup = with_limits(reference_setup())
        dates = pd.to_datetime(setup.history.closes).date
        history = pd.DataFrame(setup.history.prices, dates, setup.history.symbols)
        history[PROBE] = 100 * history.iloc[:, 0] / history.iloc[-1, 0]
        history.to_csv(folder / "history.csv", index_label="date")
        held = [(each.book, each.symbol, each.quantity) for each in setup.positions] + [("probe", PROBE, 1)]
        pd.DataFrame(held, columns=["book", "symbol", "quantity"]).to_csv(folder / "positions.csv", index=False)
        self.settings = 'positions = "positions.csv"\nhistory = ["history.csv"]\n[feed]\nstale_after = "0s"\n'
        self.settings += '[risk]\nwindow = 1000\nconfidence = [0.99]\n[[limits]]\nbook = "probe"\nmeasure = "gross"\n'
        self.settings += "amount = 105\nwarn = 1\n"
        for limit in setup.settings.limits:
            self.settings += f'[[limits]]\nbook = "{limit.book}"\nmethod = "{limit.method}"\namount = {limit.amount}\n'

    def ticks(self, count: int) -> Ticks:
        """They end well before the close, which an idle clock would otherwise reach."""
        ticks = reference_ticks(self.setup, count)
        return replace(ticks, timestamps=ticks.timestamps - HOUR)

    def filled_topic(self, ticks: Ticks, partitions: int) -> str:
        async def fill(topic: str) -> str:
            async with to_kafka(Settings(), KafkaSettings(brokers=self.kafka.brokers, ticks_topic=topic), 1) as send:
                await publish([ticks], send, None)
            return topic

        return asyncio.run(fill(self.kafka.topic(partitions)))

    @contextmanager
    def workers(self, checkout: Checkout, topic: str, count: int, extra: str = "") -> Iterator[list[Worker]]:
        self.redis.client().flushall()
        config = self.folder / "streamrisk.toml"
        connections = f'[redis]\nurl = "{self.redis.url}"\n[kafka]\nbrokers = "{self.kafka.brokers}"\n'
        config.write_text(f'{self.settings}{extra}{connections}ticks_topic = "{topic}"\n')
        with ExitStack() as running:
            workers = [Worker(config, environment=checkout.environment) for _ in range(count)]
            for worker in workers:
                running.callback(worker.kill)
                worker.start(entry=[*checkout.python, "-m", "streamrisk"], wait=False)
            yield [worker.wait_ready() for worker in workers]

    def rate(self, ticks: Ticks, worker: Worker) -> float:
        """Empties the store, and times its rebuilding from the backlog, from 5% to 95%. Checks the last figures."""
        client = self.redis.client()

        def applied(least: float) -> tuple[float, int] | None:
            count = sum(json.loads(place)[0] for place in client.hvals("streamrisk:shard:0:offsets"))
            return (time.perf_counter(), count) if count >= least * len(ticks) else None

        client.flushall()
        first, last, _ = (wait_for(lambda share=share: applied(share), "the ticks", 600) for share in (0.05, 0.95, 1))
        monitor = Engine(load_setup(worker.config))
        monitor.apply(ticks)
        expected = [row.var for row in monitor.view().risk()]
        wait_for(lambda: np.allclose([row["var"] for row in worker.get("risk")], expected, 1e-9), "the same figures")
        return (last[1] - first[1]) / (last[0] - first[0])

    def peer(self, target: Callable[..., None], topic: str, count: int) -> Callable[[], object]:
        """Starts it, and gives the function that waits for its next result."""
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        context.Process(target=target, args=(self.kafka.brokers, topic, count, theirs), daemon=True).start()
        return ours.recv


async def paced(brokers: str, topic: str, ticks: Ticks, per_slice: int, address: str | None) -> list[float]:
    """Returns when each probe was sent. With an `address` a page is open there, and its metrics are scraped."""

    async def checker(session: ClientSession) -> None:
        async with session.get("/page/events") as page:
            async for _ in page.content.iter_any():
                pass

    async def scrape(session: ClientSession) -> None:
        while True:
            await (await session.get("/metrics")).read()
            await asyncio.sleep(5)

    lines, batches, sent = encode_ticks(ticks), [], []
    async with AIOKafkaProducer(bootstrap_servers=brokers, max_batch_size=2**19) as producer:
        for number, start in enumerate(range(0, len(lines), per_slice)):
            batches.append(batch := producer.create_batch())
            for line in lines[start : start + per_slice]:
                batch.append(key=None, value=line, timestamp=None)
            if number % SLICES_A_PROBE == 0:
                probe = {"symbol": PROBE, "price": 100 if number // SLICES_A_PROBE % 2 else 110}
                batch.append(key=None, value=msgspec.json.encode(json.loads(line) | probe), timestamp=None)
        async with ClientSession(address, raise_for_status=True) as session, asyncio.TaskGroup() as group:
            onlookers = [group.create_task(each(session)) for each in (checker, scrape) if address]
            began = time.perf_counter()
            for number, batch in enumerate(batches):
                await asyncio.sleep(began + number * SLICE - time.perf_counter())
                sent += [time.perf_counter()] * (number % SLICES_A_PROBE == 0)
                await producer.send_batch(batch, topic, partition=0)
            for task in onlookers:
                task.cancel()
    return sent


def hop_times(bench: Bench, ticks: Ticks, per_slice: int) -> FloatArray:
    """Seconds from sending each probe until a bare loop has decoded it."""
    probes = -(-len(ticks) // (per_slice * SLICES_A_PROBE))
    result = bench.peer(bare_loop, topic := bench.kafka.topic(), len(ticks) + probes)
    result()
    sent = asyncio.run(paced(bench.kafka.brokers, topic, ticks, per_slice, None))
    return np.subtract(result()[1], sent)[WARM_UP:]


def alert_times(bench: Bench, checkout: Checkout, ticks: Ticks, per_slice: int) -> FloatArray:
    """Seconds from sending each probe until its alert arrives at a webhook."""
    with Inbox() as inbox:
        receiver = f'[[receivers]]\nname = "timed"\nurl = "{inbox.url}"\nbooks = ["probe"]\nkinds = ["limit"]\n'
        with bench.workers(checkout, topic := bench.kafka.topic(), 1, receiver) as (worker,):
            sent = asyncio.run(paced(bench.kafka.brokers, topic, ticks, per_slice, worker.address))
            wait_for(lambda: len(inbox.requests) >= len(sent), "the alerts")
    return np.subtract([request.arrived for request in inbox.requests], sent)[WARM_UP:]


def latencies(bench: Bench, rate: float, seconds: float) -> None:
    per_slice = round(rate * SLICE)
    ticks = bench.ticks(per_slice * round(seconds / SLICE))
    theirs = alert_times(bench, released(), ticks, per_slice)
    hop = hop_times(bench, ticks, per_slice)
    ours = alert_times(bench, THIS_TREE, ticks, per_slice)
    heading(f"Tick to delivered alert, at {rate:,.0f} ticks a second", "Median", "99th percentile", "In hops", "Goal")
    for name, times in ((THIS_TREE.name, ours), (released().name, theirs), ("One bare Kafka hop", hop)):
        hops = (slow := np.percentile(times, 99)) / np.percentile(hop, 99)
        goal = _goal(str(MOST_HOPS), hops <= MOST_HOPS) if times is ours else ""
        row(name, span(np.median(times)), span(slow), f"{hops:.1f}", goal)


def throughput(bench: Bench, ticks: Ticks) -> float:
    """Returns the released worker's rate."""
    topic, rates = bench.filled_topic(ticks, 1), {}

    def bare_rate() -> float:
        result = bench.peer(bare_loop, topic, len(ticks))
        result()
        return result()[0]

    # The first reader also waits for the broker to compile its code, so the loop has two turns.
    bare = max(bare_rate(), bare_rate())
    for checkout in (THIS_TREE, released()):
        with bench.workers(checkout, topic, 1) as (worker,):
            rates[checkout.name] = bench.rate(ticks, worker)
    rates["A bare aiokafka loop that only decodes"] = bare
    rates["A plain Faust agent that does nothing"] = bench.peer(plain_agent, topic, min(len(ticks), 100_000))()
    heading("Kafka → worker → Redis, one partition", "Ticks a second", "Share of the bare loop", "Goal")
    for name, rate in rates.items():
        row(name, f"{rate:,.0f}", f"{rate / bare:.0%}", _goal("100%", rate >= bare) if name == THIS_TREE.name else "")
    return rates[released().name]


def _goal(goal: str, is_met: bool) -> str:
    return f"{goal}, {'met' if is_met else 'missed'}"


def scaling(bench: Bench, ticks: Ticks) -> None:
    topic = bench.filled_topic(ticks, 4)
    heading("Four partitions", "Ticks a second", "From kill -9 until the shard is served again")
    for count, name, how in ((1, "One worker", "restarted at once"), (2, "Two workers", "by the other worker")):
        with bench.workers(THIS_TREE, topic, count) as workers:
            rate = bench.rate(ticks, workers[0])
            workers.sort(key=lambda worker: not _owns(worker))
            killed = time.perf_counter()
            workers[0].kill()
            heir = workers[-1] if count > 1 else workers[0].start(wait=False)
            heir.wait_until(lambda heir=heir: heir.is_ready and _owns(heir), "the shard is taken over")
            print(f"| {name} | {rate:,.0f} | {span(time.perf_counter() - killed)}, {how} |", flush=True)


def _owns(worker: Worker) -> bool:
    return "\nstreamrisk_var{" in worker.request("GET", "/metrics")[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ticks", type=int, nargs="?", default=3_000_000, help="the length of the backlog")
    parser.add_argument("--seconds", type=float, default=20, help="the length of each paced feed")
    options = parser.parse_args()
    with TemporaryDirectory() as name, ExitStack() as running:
        folder = Path(name)
        kafka, redis = Kafka(folder, ["-Xmx1g", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]), RedisServer(folder)
        for server in (kafka, redis):
            running.callback(server.kill)
            server.start()
        bench = Bench(folder, kafka, redis)
        ticks = bench.ticks(options.ticks)
        for rate in (throughput(bench, ticks) / 2, LIGHT_LOAD):
            latencies(bench, rate, options.seconds)
        scaling(bench, ticks)


if __name__ == "__main__":
    main()
