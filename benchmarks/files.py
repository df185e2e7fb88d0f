"""How fast tick files and histories are read, and in how much memory: `python -m benchmarks.files`."""

import gzip
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

TICKS = 3_000_000
SYMBOLS, DAYS = 1_000, 2_500


def make(folder: Path) -> None:
    import numpy as np
    import pandas as pd
    import pyarrow as pa
    from pyarrow import csv, parquet

    random = np.random.default_rng(0)
    times = np.datetime64("2024-03-13T13:30", "ms") + np.cumsum(random.integers(0, 15, TICKS))
    symbols = np.array([f"S{number}" for number in range(SYMBOLS)])
    table = pa.table(
        {
            "timestamp": pa.array(times, pa.timestamp("ms", "UTC")),
            "symbol": symbols[random.integers(0, SYMBOLS, TICKS)],
            "price": random.uniform(99, 101, TICKS).round(2),
        }
    )
    parquet.write_table(table, folder / "ticks.parquet")
    table = table.set_column(0, "timestamp", pa.array(np.datetime_as_string(times, timezone="UTC")))
    plain = csv.WriteOptions(quoting_style="none")
    csv.write_csv(table, folder / "ticks.csv", plain)
    csv.write_csv(table.slice(0, TICKS // 10), folder / "ticks-a-tenth.csv", plain)
    csv.write_csv(table.sort_by("symbol"), folder / "ticks-by-symbol.csv", plain)
    with (folder / "ticks.csv").open("rb") as source, gzip.open(folder / "ticks.csv.gz", "wb", 1) as target:
        shutil.copyfileobj(source, target)
    german = (folder / "ticks.csv").read_bytes().replace(b",", b";").replace(b".", b",").replace(b"Z", b"")
    (folder / "ticks-german.csv").write_bytes(german.replace(b"2024-03-13T", b"13.03.2024 "))
    prices = 100 * np.exp(np.cumsum(random.normal(0, 0.01, (DAYS, SYMBOLS)), axis=0))
    pd.DataFrame(prices.round(4), pd.bdate_range("2014-01-01", periods=DAYS), symbols).to_csv(folder / "history.csv")


def read(path: Path) -> None:
    from streamrisk.files.prices.history import read_prices
    from streamrisk.files.prices.ticks import stream_ticks
    from streamrisk.model.calendar import Calendar
    from streamrisk.model.settings import Settings

    settings = Settings()
    calendar = Calendar(settings.clock)
    wall, cpu = time.perf_counter(), time.process_time()
    if path.name.startswith("ticks"):
        count = sum(map(len, stream_ticks([path], settings.files, calendar, print)))
    else:
        count = read_prices([path], calendar, settings.files).history.prices.size
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1 << (20 if sys.platform == "darwin" else 10))
    print(f"{path.name:<22} {count:>10,} {wall:>8.2f} {cpu:>8.2f} {peak:>9.0f}")


def main() -> None:
    """Each step is a process of its own, so that the peak memory is that of the reading."""
    with TemporaryDirectory() as folder:
        step = [sys.executable, "-m", "benchmarks.files"]
        subprocess.run([*step, folder], check=True)
        print(f"{'file':<22} {'prices':>10} {'wall, s':>8} {'CPU, s':>8} {'peak, MB':>9}", flush=True)
        for path in sorted(Path(folder).iterdir()):
            subprocess.run([*step, str(path)], check=True)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        (make if Path(sys.argv[1]).is_dir() else read)(Path(sys.argv[1]))
