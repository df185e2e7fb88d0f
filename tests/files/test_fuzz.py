"""Damaged files end in a result or in an InputError, and a result holds only finite numbers."""

import gzip
import io
import os
import random
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from streamrisk.files.config.settings import load_settings
from streamrisk.files.holdings.instruments import read_instruments
from streamrisk.files.holdings.positions import read_positions
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from tests.files.formats.test_formats import FRAMES, workbook, zipped
from tests.files.holdings.test_positions import LISTS
from tests.files.prices.test_layouts import ONE_SYMBOL, TICKS, TWO_SYMBOLS
from tests.files.reading import NEW_YORK, inspect, read_history, ticks, write

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROUNDS = int(os.environ.get("STREAMRISK_FUZZ_ROUNDS", 120))
INSTRUMENTS = (
    "symbol,type,currency,underlying,strike,expiry,volatility,coupon,frequency,curve\n"
    "P,put,EUR,A,90,2030-01-02,20%,,,\nT,bond,,,,2030-01-02,,0.05,2,1:Y1 5:Y5"
)
SETTINGS = (
    'currency = "USD"\nhistory = ["h.csv"]\n[clock]\nbar = "1d"\nclose = "16:00"\n[files]\nencoding = "utf-8"\n[risk]\n'
    'window = 500\nconfidence = [0.99]\ndrift = { A = 0.1 }\n[[limits]]\nbook = "firm"\namount = 1\n'
    '[[stress]]\nname = "s"\nstart = 2008-01-02\nend = 2008-02-02\n'
)
TOKENS = [
    *'",; \t\n\r\0.-:=[]{}%0Zé²\ufeff\u0661',
    *("", "1e999", "-1e308", "nan", "9" * 30, "9" * 5000, "2199-12-31", "1800-01-01", "24:00", "true", "[[1]]"),
    *("date", "close", "symbol", "time", "bid", "ask", "quantity", "Total", "Header", "2020-03-13T14:30:00Z"),
]


def mutated(text, chance):
    parts = re.split(r"([,;\t|\n=])", text)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, other = chance.randrange(len(parts)), chance.randrange(len(parts))
        cut = chance.randint(0, len(parts[at]))
        parts[at] = chance.choice(
            [
                chance.choice(TOKENS),
                parts[other],
                parts[at][:cut],
                parts[at][:cut] + chance.choice(TOKENS) + parts[at][cut:],
            ]
        )
    data = "".join(parts).encode(chance.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace")
    return damaged(data, chance) if chance.random() < 0.2 else data


def damaged(data, chance):
    at = chance.randint(0, len(data))
    return chance.choice([data[:at], data[at:], data[:at] + chance.randbytes(2) + data[at + 2 :]])


def read_every_way(path):
    """The readers that gave a result."""
    read = set()
    with suppress(InputError):
        inspect(path)
        read.add("inspect")
    with suppress(InputError):
        history, _ = read_history([path], NEW_YORK, FileOptions())
        assert not np.isinf(history.prices).any() and (np.diff(history.closes) > 0).all()
        read.add("history")
    with suppress(InputError):
        assert all(np.isfinite(price) for _, _, price in ticks(path, letters=[]))
        read.add("ticks")
    with suppress(InputError):
        assert read_positions(path, FileOptions()).positions
        read.add("positions")
    with suppress(InputError):
        read_instruments(path, FileOptions())
        read.add("instruments")
    return read


@pytest.mark.parametrize(
    ("samples", "reader", "least_read"),
    [
        (ONE_SYMBOL, "history", 0.5),
        (TWO_SYMBOLS, "history", 0.5),
        (TICKS, "ticks", 0.5),
        (LISTS, "positions", 0.3),
        ({"": INSTRUMENTS}, "instruments", 0.1),
    ],
    ids=["one", "two", "ticks", "positions", "instruments"],
)
def test_damaged_text(tmp_path, samples, reader, least_read):
    """Much of the damage is harmless, so a reader that refuses every file fails, as does one that refuses none."""
    read = Counter()
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        read.update(read_every_way(write(tmp_path, mutated(chance.choice(list(samples.values())), chance))))
    assert least_read * ROUNDS <= read[reader] < ROUNDS
    assert least_read * ROUNDS <= read["inspect"]


def test_damaged_containers(tmp_path):
    text, parquet = ONE_SYMBOL["yahoo"], io.BytesIO()
    FRAMES["long"].to_parquet(parquet)
    sheet = workbook(Sheet1=[line.split(",") for line in text.split("\n")])
    samples = [gzip.compress(text.encode(), mtime=0), zipped({"a.csv": text}), parquet.getvalue(), sheet]
    assert all(read_every_way(write(tmp_path, sample)) >= {"inspect", "history"} for sample in samples)
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        read_every_way(write(tmp_path, damaged(chance.choice(samples), chance)))


def test_damaged_settings(tmp_path):
    refused = 0
    for seed in range(2 * ROUNDS):
        path = Path(write(tmp_path, mutated(SETTINGS, random.Random(seed)), "streamrisk.toml"))
        try:
            load_settings(path)
        except InputError as error:
            assert error.place.startswith(str(path)), error
            refused += 1
    assert ROUNDS <= refused <= 0.95 * 2 * ROUNDS
