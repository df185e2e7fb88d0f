"""Tick files as one stream."""

import numpy as np
import pytest

from streamrisk.files.prices.ticks import stream_ticks
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.times import SECOND, iso
from tests.files.reading import NEW_YORK, ticks, write

START = 1_584_109_800


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """A few thousand rows then span many blocks."""
    monkeypatch.setattr("streamrisk.files.grids.sources.PIECE", 1 << 13)


def text(rows):
    return "timestamp,symbol,price\n" + "".join(
        f"{iso(time * SECOND)},{symbol},{price}\n" for time, symbol, price in rows
    )


def feed(count, symbols="ABC", seed=0):
    """Each tick's price is its number, and some share a time."""
    random = np.random.default_rng(seed)
    times = START + np.cumsum(random.integers(0, 30, count))
    return list(zip(times.tolist(), random.choice(list(symbols), count).tolist(), range(1, count + 1), strict=True))


def numbers(*paths, **options):
    return [(symbol, price) for _, symbol, price in ticks(*paths, **options)]


def bare(rows):
    return [(symbol, price) for _, symbol, price in rows]


@pytest.mark.parametrize("files", [2, 20])
def test_files_merge_as_a_stable_sort_would(tmp_path, files):
    feeds = [feed(4000 // files, f"{chr(65 + seed)}{chr(97 + seed)}", seed) for seed in range(files)]
    paths = [write(tmp_path, text(rows), f"{index}.csv") for index, rows in enumerate(feeds)]
    assert numbers(*paths) == bare(sorted((row for rows in feeds for row in rows), key=lambda row: row[0]))


@pytest.mark.parametrize("count", [3, 3000])
def test_file_that_is_newest_first_replays_oldest_first(tmp_path, count):
    rows = feed(count)
    assert numbers(write(tmp_path, text(rows[::-1]))) == bare(rows)


@pytest.mark.parametrize("count", [6, 3000])
@pytest.mark.parametrize("days", [1, 3])
def test_file_that_is_grouped_by_symbol_replays_in_time_order(tmp_path, count, days):
    rows = [(START + 100 * index, "AB"[index % 2], index + 1) for index in range(count * days)]
    grouped = sorted(rows, key=lambda row: ((row[2] - 1) // count, row[1]))
    assert numbers(write(tmp_path, text(grouped))) == bare(rows)


def test_shuffled_file_replays_in_time_order(tmp_path):
    rows = [(START + 100 * index, "AB"[index % 2], index + 1) for index in range(2000)]
    shuffled = [rows[index] for index in np.random.default_rng(0).permutation(len(rows))]
    assert numbers(write(tmp_path, text(shuffled))) == bare(rows)


@pytest.mark.parametrize("symbols", ["A", "AB"])
@pytest.mark.parametrize("error", [-(10**7), 10**7])
@pytest.mark.parametrize("at", [0, 1, 230, 500, 997, 998])
def test_wrong_timestamp_keeps_its_place_and_stalls_no_merge(tmp_path, symbols, error, at):
    rows = [(START + 10 * index, symbols[index % len(symbols)], index + 1) for index in range(1000)]
    other = [(time + 5, "Z", price) for time, _, price in rows]
    expected = bare(sorted(rows + other))
    rows[at] = (rows[at][0] + error, *rows[at][1:])
    path = write(tmp_path, text(rows), "a.csv")
    assert numbers(path) == bare(rows)
    found = numbers(path, write(tmp_path, text(other), "z.csv"))
    assert [row for row in found if row[0] != "Z"] == bare(rows)
    assert [row for row in found if row != rows[at][1:]] == [row for row in expected if row != rows[at][1:]]


@pytest.mark.parametrize(
    ("minutes", "symbols"), [((0, 10, 15, -10, 16), "ABABA"), ((0, 10, 15, 5), "AAAB"), ((0, 9999, 5, 6), "AABB")]
)
def test_one_wrong_time_in_a_short_file_keeps_its_place(tmp_path, minutes, symbols):
    rows = [(START + 60 * minute, symbols[index], index + 1) for index, minute in enumerate(minutes)]
    assert numbers(write(tmp_path, text(rows))) == bare(rows)


def test_file_that_turns_backwards_far_down_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("streamrisk.files.grids.sources.PIECE", 1 << 16)
    rows = feed(9000)
    with pytest.raises(InputError, match="Sort it by time"):
        ticks(write(tmp_path, text(rows[:3000] + rows[:3000:-1])))


def test_bad_rows_are_set_aside_with_their_lines_and_the_stream_goes_on(tmp_path):
    rows = feed(2000)
    lines = text(rows).split("\n")
    stamp = iso(START * SECOND)
    bad = {
        2: ("garbage", "malformed"),
        300: (f"{stamp},A,abc", "malformed"),
        301: (f'{stamp},"A,1', "non-finite"),
        700: (f"{stamp},A,1,2", "malformed"),
        900: ("yesterday,A,1", "malformed"),
        1200: (f"{stamp},,1", "malformed"),
        1500: (f"{stamp},A,NaN", "non-finite"),
        1501: (f"{stamp},A,inf", "non-finite"),
        1800: (",A,1", "malformed"),
    }
    for number, (line, _) in bad.items():
        lines.insert(number - 1, line)
    letters = []
    assert numbers(write(tmp_path, "\n".join([*lines, "", lines[0]])), letters=letters) == bare(rows)
    found = {int(letter.detail.split("line ")[1].split(":")[0]): letter.reason for letter in letters}
    assert found == {number: reason for number, (_, reason) in bad.items()}


def test_crossed_quote_is_set_aside(tmp_path):
    letters = []
    path = write(tmp_path, f"time,bid,ask\n{START},10,11\n{START + 1},12,11")
    assert numbers(path, letters=letters) == [("ACME", 10.5)]
    assert [letter.reason for letter in letters] == ["crossed-quote"]


def test_date_alone_is_that_day_s_close(tmp_path):
    path = write(tmp_path, "date,A,B\n2020-03-06,1,2\n2020-03-09,3,")
    assert ticks(path) == [
        ("2020-03-06T21:00:00", "A", 1),
        ("2020-03-06T21:00:00", "B", 2),
        ("2020-03-09T20:00:00", "A", 3),
    ]


def test_symbols_take_the_spelling_that_is_held(tmp_path):
    named = write(tmp_path, f"time,price\n{START},10", "aapl.csv")
    listed = write(tmp_path, f"time,symbol,price\n{START + 1}, ibm ,11\n{START + 2},BRK-B,12", "more.csv")
    assert numbers(named, listed, symbols=["AAPL", "IBM", "BRK.B"]) == [("AAPL", 10), ("IBM", 11), ("BRK.B", 12)]


def test_ticks_of_nobody_are_refused(tmp_path):
    with pytest.raises(InputError, match="--symbol"):
        ticks(write(tmp_path, f"time,price\n{START},10", "ticks.csv"), symbols=["AAPL", "IBM"])


def test_file_with_only_a_header_has_no_ticks(tmp_path):
    assert ticks(write(tmp_path, text([]))) == []


def test_batches_are_bounded_and_progress_rises_to_one(tmp_path):
    shares = []
    path = write(tmp_path, text(feed(5000)))
    sizes = [len(batch) for batch in stream_ticks([path], FileOptions(), NEW_YORK, print, shares.append)]
    assert sum(sizes) == 5000 and max(sizes) < 300
    assert shares == sorted(shares) and shares[0] < 0.2 and shares[-1] == 1
