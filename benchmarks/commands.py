"""Whole processes: `replay` at the reference load, its memory, and how soon the commands answer."""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.engine import numpy_seconds_a_tick
from benchmarks.load import reference_setup, reference_ticks, with_limits, write_setup
from benchmarks.released import THIS_TREE, released
from benchmarks.table import best_of, compare, heading, row, span
from streamrisk.engine.engine import Engine
from streamrisk.model.events import Ticks

TICKS = 3_000_000
# A child starts with its parent's peak of memory, so a small process stands between them.
_MEASURED = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"
)


def run(*arguments: object, **environment: str) -> tuple[float, float, str]:
    """Seconds, the peak of memory in MB, and the output."""
    command = [sys.executable, "-Sc", _MEASURED, sys.executable, "-m", "streamrisk", *map(str, arguments)]
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment)
    peak = int(done.stderr.split()[-1]) / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - start, peak, done.stdout


def write_ticks(ticks: Ticks, path: Path) -> Path:
    columns = {
        "timestamp": pa.array(ticks.timestamps // 1_000_000, pa.timestamp("ms", "UTC")),
        "symbol": pa.DictionaryArray.from_arrays(ticks.codes, ticks.symbols),
        "price": ticks.prices,
    }
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))
    return path


def replays(folder: Path) -> None:
    setup = with_limits(reference_setup())
    config, ticks = write_setup(setup, folder), reference_ticks(setup, TICKS)
    path = write_ticks(ticks, folder / "ticks.csv")
    seconds, peak, output = min(run("replay", path, "-c", config, "--json") for _ in range(3))
    monitor = Engine(setup)
    monitor.apply(ticks)
    printed = [line["var"] for line in map(json.loads, output.splitlines()) if line["event"] == "risk"]
    np.testing.assert_allclose(printed, [each.var for each in monitor.view().risk()], 1e-9)
    heading("Work", "streamrisk", "Beside", "It takes", "Ratio", "Goal")
    baseline = TICKS * numpy_seconds_a_tick(setup, ticks)
    compare("`replay` of 3 million ticks, whole process", seconds, "numpy monitor, from its first ticks", baseline, 500)

    heading("`replay`", "Time", "Peak memory")
    row("3 million ticks in one bar", span(seconds), f"{peak:,.0f} MB")
    for count, days in ((TICKS, 3), (10 * TICKS, 30)):
        seconds, peak, _ = run(
            "replay", write_ticks(reference_ticks(setup, count, days=days), path), "-c", config, "--json"
        )
        row(f"{count // 10**6} million ticks in {days} bars", span(seconds), f"{peak:,.0f} MB")


def answers(folder: Path) -> None:
    run("init", folder / "sample")
    config = folder / "sample" / "streamrisk.toml"
    heading("Command", "Time")
    row("`--help`", span(min(run("--help") for _ in range(5))[0]))
    row("`var` on the files of `init`", span(min(run("var", "-c", config) for _ in range(5))[0]))
    row("`var` at the reference load", span(min(run("var", "-c", folder / "streamrisk.toml") for _ in range(3))[0]))


def first_replays(folder: Path) -> None:
    """Each checkout replays its own sample firm, with no kernel cache."""
    times = []
    for checkout in (THIS_TREE, released()):
        own = folder / f"first-{len(times)}"
        command, environment = [*checkout.python, "-m", "streamrisk"], checkout.environment
        subprocess.run([*command, "init", own], env=environment, check=True, capture_output=True)
        replay = [*command, "replay", own / "simulated-ticks.csv", "-c", own / "streamrisk.toml"]
        empty = environment | {"NUMBA_CACHE_DIR": str(own / "cache")}
        times.append(best_of(partial(subprocess.run, replay, env=empty, check=True, capture_output=True), 1))
    heading("Command", "Time", "Beside", "Its time", "Ratio", "Goal")
    compare("The first `replay`, which compiles", times[0], released().name, times[1], 4)


def main() -> None:
    with TemporaryDirectory() as folder:
        replays(Path(folder))
        answers(Path(folder))
        first_replays(Path(folder))


if __name__ == "__main__":
    main()
