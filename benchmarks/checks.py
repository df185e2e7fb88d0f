"""A pre-trade check at the reference load: in process beside the released what-if, and over HTTP beside /healthz."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from http.client import HTTPConnection
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

import streamrisk
from benchmarks.load import reference_setup, reference_ticks, with_limits, write_setup
from benchmarks.released import released
from benchmarks.table import compare, heading, row, span
from streamrisk.engine.compile import warm
from streamrisk.model.setup import Setup
from streamrisk.wire.json_ticks import encode_ticks
from tests.servers.worker import Worker

TICKS_A_POST, POSTS_A_SECOND = 100, 20
RELEASED_WHATIF = """
import statistics, sys, time, pandas, streamrisk
monitor, times = streamrisk.Monitor(config=sys.argv[1]), []
for number in range(9):
    monitor.tick(f"2024-06-04T14:00:0{number}Z", "S00000", float(sys.argv[2]) + number / 100)
    trades = pandas.DataFrame([{"book": "firm/desk0/book0", "symbol": "S00000", "quantity": 100}])
    start = time.perf_counter()
    monitor.whatif(trades)
    times.append(time.perf_counter() - start)
print(statistics.median(times))
"""


def orders(setup: Setup, *, is_held: bool) -> Iterator[dict[str, Any]]:
    """Of about a tenth of a position, each in a book that is drawn at random."""
    random, held = np.random.default_rng(4), {(each.book, each.symbol) for each in setup.positions}
    while True:
        position = setup.positions[random.integers(len(setup.positions))]
        symbol = position.symbol if is_held else str(random.choice(setup.history.symbols))
        if ((position.book, symbol) in held) == is_held:
            yield {"book": position.book, "symbol": symbol, "quantity": int(random.choice([-100, 100]))}


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_process(setup: Setup, config: Path) -> None:
    old = released()
    command = [*old.python, "-W", "ignore", "-c", RELEASED_WHATIF, str(config), str(setup.history.prices[-1, 0])]
    whatif = float(subprocess.run(command, env=old.environment, check=True, capture_output=True).stdout)
    monitor, ticks, places = streamrisk.Monitor(config=config), reference_ticks(setup, 700_000), count()
    engine = monitor._session.engine

    def median(is_held: bool, between: int) -> float:
        times, some = [], orders(setup, is_held=is_held)
        for _ in range(300):
            if between:
                engine.apply(ticks[np.fromiter(islice(places, between), int)])
            order = next(some)
            times.append(timed(lambda order=order: monitor.check(**order).allowed or sys.exit("It was denied.")))
        return float(np.median(times))

    heading("A check in process, median", "Time", "Beside", "Its time", "Ratio", "Goal")
    median(True, 1000)
    median(False, 0)
    for work, is_held, between in (
        ("A symbol that the book holds", True, 0),
        ("A symbol that it does not hold", False, 0),
        ("The same, after one tick", False, 1),
        ("The same, after 10 ticks", False, 10),
        ("The same, after 1,000 ticks", False, 1000),
    ):
        compare(work, median(is_held, between), "The released what-if", whatif, 100)
    for working in (10, 90):
        for order, _ in zip(orders(setup, is_held=False), range(working), strict=False):
            monitor.check(**order, reserve=True)
        compare(f"With {len(monitor.orders())} working orders", median(False, 0), "The released what-if", whatif, 100)


def over_http(setup: Setup, config: Path) -> None:
    """The requests take turns, so that each meets the same ticks and snapshots."""
    worker, ticks, is_over = Worker(config).start(), reference_ticks(setup, 400_000), threading.Event()

    def feed() -> None:
        for start in range(0, len(ticks), TICKS_A_POST):
            worker.post("ticks", b"\n".join(encode_ticks(ticks[start : start + TICKS_A_POST])))
            if is_over.wait(1 / POSTS_A_SECOND):
                return

    connection, some = HTTPConnection("127.0.0.1", worker.port), orders(setup, is_held=False)

    def ask(method: str, path: str, body: dict[str, Any] | None = None) -> Any:
        connection.request(method, path, body and json.dumps(body))
        return json.loads(connection.getresponse().read())

    def check(**more: object) -> None:
        answer = ask("POST", "/api/v1/check", next(some) | more)
        assert answer["allowed"], answer["detail"]

    requests: dict[str, Callable[[], object]] = {
        "/healthz": lambda: ask("GET", "/healthz"),
        "A check": check,
        "A check that reserves": lambda: check(reserve="1ms"),
    }
    feeder, times = threading.Thread(target=feed), {name: [] for name in requests}
    try:
        feeder.start()
        for _ in range(2000):
            for name, request in requests.items():
                time.sleep(0.003)
                times[name].append(timed(request))
    finally:
        is_over.set()
        feeder.join()
        worker.kill()
    heading("Over HTTP, at 2,000 ticks a second", "Median", "99th percentile", "Times that of /healthz", "Goal")
    for name, own in times.items():
        median, tail = np.percentile(own[200:], [50, 99])
        ratio = tail / np.percentile(times["/healthz"][200:], 99)
        row(
            name,
            span(median),
            span(tail),
            f"{ratio:.1f}×",
            f"5×, {'met' if ratio <= 5 else 'missed'}" * (name != "/healthz"),
        )


def main() -> None:
    warm()
    setup = with_limits(reference_setup())
    with tempfile.TemporaryDirectory() as folder:
        config = write_setup(setup, Path(folder))
        in_process(setup, config)
        over_http(setup, config)


if __name__ == "__main__":
    main()
