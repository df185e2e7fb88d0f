"""The manual's mappings, and what the recordings must give."""

import csv
import re
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

_PAGE = (Path(__file__).parents[3] / "docs" / "venues.md").read_text("utf-8")
MAPPINGS = {
    tomllib.loads(text)["sources"][0]["name"]: text
    for block in re.findall(r"```toml\n(.*?)```", _PAGE, re.DOTALL)
    for text in re.findall(r"\[\[sources\]\].*?(?=\[\[sources\]\]|\Z)", block, re.DOTALL)
}
_ROW = r"(\S+) (\S+) ([\d./]+)(?: mark ([\d.]+) iv [\d.]+)?"


def expected(feeds, file, kind):
    """The number of ticks and of symbols, and the first and last as (symbol, time or None, price)."""
    line = next(line for line in (feeds / "expected.tsv").read_text().splitlines() if line.startswith(file))
    what = "trades" if kind == "trades" else "quotes"
    count, symbols, *ends = re.search(rf"(\d+) {what} in (\d+) symbols, first {_ROW}, last {_ROW}", line).groups()
    rows = []
    for symbol, time, prices, mark in (ends[:4], ends[4:]):
        sides = [float(each) for each in (mark if kind == "marks" else prices).split("/")]
        rows.append((symbol, None if time == "no-time" else pd.Timestamp(time), sum(sides) / len(sides)))
    return int(count), int(symbols), *rows


def saved_ticks(path):
    with Path(path).open() as file:
        return [(row["symbol"], pd.Timestamp(row["timestamp"]), float(row["price"])) for row in csv.DictReader(file)]


def assert_is(found, wanted):
    """The table gives some times only to the millisecond."""
    assert (found[0], found[2]) == (wanted[0], pytest.approx(wanted[2], rel=1e-12))
    assert wanted[1] in (None, found[1], found[1].floor("ms"))


def while_serving(script, command):
    """Runs a command in this thread, where it can handle signals, and the stand-in's part in another."""
    with ThreadPoolExecutor(1) as pool:
        serving = pool.submit(script)
        result = command()
        serving.result()
    return result
