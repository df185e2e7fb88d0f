import json
import random
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrisk.model.events import Split, Ticks, Trade
from streamrisk.model.mappings import TickFields
from streamrisk.model.settings import Settings
from streamrisk.wire.instructions import decode_instructions
from streamrisk.wire.json_documents import MAX_DAMAGED, MAX_NESTING
from streamrisk.wire.json_ticks import JsonTickDecoder, encode_ticks

TICK = {"timestamp": "2013-10-07T13:30:00.123Z", "symbol": "IBM", "price": 182.1}
INSTANT = pd.Timestamp(TICK["timestamp"]).value
ROW = (INSTANT, "IBM", 182.1)
DECODER = JsonTickDecoder(Settings())


def line(**changes):
    return json.dumps({key: value for key, value in (TICK | changes).items() if value is not ...}).encode()


def rows(ticks):
    return list(zip(ticks.timestamps.tolist(), (ticks.symbols[c] for c in ticks.codes), ticks.prices, strict=True))


def read(*documents, decoder=DECODER):
    decoded = decoder.decode(documents)
    return rows(decoded.ticks), [letter.reason for _, letter in decoded.letters]


@pytest.mark.parametrize(
    ("document", "count"),
    [
        (line(), 1),
        (json.dumps(TICK, indent=2).encode(), 1),
        (json.dumps([TICK, TICK], indent=2).encode(), 2),
        (line() + b"\r\n\r\n" + line() + b"\n", 2),
        (b"[%b]\n[%b,%b]" % (line(), line(), line()), 3),
        (b"\xef\xbb\xbf" + line(), 1),
        (line(size=100, conditions=["@", {"a": 1}]), 1),
        (line(price="182.1"), 1),
        (line(price=..., bid=182.0, ask=182.2), 1),
        (b"[]", 0),
        (b" ", 0),
    ],
)
def test_a_document_is_one_tick_an_array_or_lines(document, count):
    assert read(document) == ([ROW] * count, [])


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("2013-10-07T09:30:00.123456789-04:00", "2013-10-07T13:30:00.123456789Z"),
        ("2013-10-07 13:30:00+00:00", "2013-10-07T13:30:00Z"),
        ("2013-10-07T09:30:00.000000001", "2013-10-07T13:30:00.000000001Z"),
        ("2013-10-07", "2013-10-07T20:00:00Z"),
        (1381152600, "2013-10-07T13:30:00Z"),
        (1381152600.123, "2013-10-07T13:30:00.123Z"),
        ("1381152600123", "2013-10-07T13:30:00.123Z"),
        (1381152600123456, "2013-10-07T13:30:00.123456Z"),
        (1381152600123456789, "2013-10-07T13:30:00.123456789Z"),
    ],
)
def test_a_timestamp_reads_the_same_alone_and_beside_a_bad_one(written, meant):
    expected = [(pd.Timestamp(meant).value, "IBM", 182.1)]
    assert read(line(timestamp=written)) == (expected, [])
    assert read(line(timestamp=written), line(timestamp="soon")) == (expected, ["malformed"])


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (line(price=float("nan")), "non-finite"),
        (line(price=float("-inf")), "non-finite"),
        (line().replace(b"182.1", b"1e999"), "non-finite"),
        (line(price=..., bid=182.2, ask=182.0), "crossed-quote"),
        (line(price=..., bid=0, ask=182.0), "non-positive"),
        (line(price=..., bid=-1, ask=182.0), "non-positive"),
        (line(price=..., bid=182.0), "malformed"),
        (line(price=None), "malformed"),
        (line(price=True), "malformed"),
        (line(price="dear"), "malformed"),
        (line(symbol=""), "malformed"),
        (line(symbol="IBM\n"), "malformed"),
        (line(symbol="x" * 201), "malformed"),
        (line(timestamp=...), "malformed"),
        (line(timestamp="9999-01-01T00:00:00Z"), "malformed"),
        (line(timestamp=10**30), "malformed"),
        (b"7", "malformed"),
    ],
)
def test_a_bad_tick_is_set_aside_and_its_neighbours_count(bad, reason):
    expected = ([ROW, ROW], [reason])
    assert read(line(), bad, line()) == expected
    assert read(b"\n".join([line(), bad, line()])) == expected
    assert read(b"[%b]" % b",".join([line(), bad, line()])) == expected


def test_a_document_that_is_nearly_all_damage_is_set_aside_whole():
    assert read(b"[%b%b]" % (b"{}," * MAX_DAMAGED, line())) == ([ROW], ["malformed"] * MAX_DAMAGED)
    assert read(b"[%b%b]" % (b"{}," * (MAX_DAMAGED + 1), line())) == ([], ["malformed"])


def test_two_broken_halves_do_not_make_a_tick():
    assert read(line()[:42], line()[42:]) == ([], ["malformed", "malformed"])


@pytest.mark.parametrize("depth", [MAX_NESTING, 100_000])
def test_deep_nesting_is_refused_with_the_limit(depth):
    deep = line(extra=0).replace(b": 0}", b": " + b"[" * depth + b"]" * depth + b"}")
    decoded = DECODER.decode([line(), deep])
    assert rows(decoded.ticks) == [ROW]
    assert [(origin, f"{MAX_NESTING} deep" in letter.detail) for origin, letter in decoded.letters] == [(1, True)]


def test_brackets_in_a_symbol_are_not_nesting():
    assert len(read(b"[%b]" % b",".join([line(symbol="[[")] * 100))[0]) == 100


def test_field_names_and_the_unit_can_be_mapped():
    decoder = JsonTickDecoder(Settings(), TickFields(timestamp="t", symbol="s", price="p", timestamp_unit="ms"))
    assert read(b'{"t": 86400000, "s": "IBM", "p": 1.5}', decoder=decoder) == ([(86_400 * 10**9, "IBM", 1.5)], [])


@pytest.mark.parametrize("fields", [TickFields(), TickFields(timestamp="t", price="last", timestamp_unit="ms")])
@pytest.mark.parametrize("step", [1, 1_000, 10**9])
def test_what_is_encoded_reads_back(fields, step):
    sent = [(INSTANT + i * step, f'Ü"{i % 3}', 0.1 * i) for i in range(7)]
    assert read(*encode_ticks(Ticks.of(sent), fields), decoder=JsonTickDecoder(Settings(), fields)) == (sent, [])


def test_instructions_are_read_by_their_type():
    messages, letters = decode_instructions(
        b'{"type": "trade", "id": "1", "symbol": "IBM", "quantity": 5}\n'
        b'{"type": "split", "id": "2", "symbol": "IBM", "ratio": 0}\n'
        b'{"type": "split", "id": "3", "symbol": "IBM", "ratio": 7, "timestamp": "2014-06-09T00:00:00Z"}'
    )
    split = Split(id="3", symbol="IBM", ratio=7, timestamp=datetime(2014, 6, 9, tzinfo=UTC))
    assert messages == [Trade(id="1", symbol="IBM", quantity=5), split]
    assert ["new shares for one old" in letter.detail for letter in letters] == [True]


def assert_sound(documents):
    """Together they give what each gives alone, and only ticks that the engine can take."""
    decoded = DECODER.decode(documents)
    alone = [DECODER.decode([document]) for document in documents]
    assert rows(decoded.ticks) == [row for each in alone for row in rows(each.ticks)]
    assert decoded.origins.tolist() == [index for index, each in enumerate(alone) for _ in range(len(each.ticks))]
    assert [at for at, _ in decoded.letters] == [index for index, each in enumerate(alone) for _ in each.letters]
    assert np.isfinite(decoded.ticks.prices).all()
    assert read(*encode_ticks(decoded.ticks)) == (rows(decoded.ticks), [])


def test_damaged_messages_never_raise_nor_touch_their_neighbours():
    chance = random.Random(7)
    seeds = [line(), line(timestamp=1381152600123), line(price=..., bid=1, ask=2), b"[%b,%b]" % (line(), line())]
    splices = [b"", b'"', b"\\", b"\\ud800", b"\xff", b"\0", b"\n", b"[", b"}", b",", b"NaN", b"e308", b"-", b"9" * 30]
    for _ in range(600):
        documents = [bytearray(chance.choice(seeds)) for _ in range(4)]
        for _ in range(chance.randint(1, 4)):
            document = chance.choice(documents)
            at = chance.randrange(len(document))
            document[at : at + chance.randint(0, 2)] = chance.choice([*splices, b"%d" % chance.randrange(10)])
        assert_sound([bytes(document) for document in documents])
        decode_instructions(bytes(documents[0]))


VALUES = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.datetimes().map(datetime.isoformat)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.lists(st.dictionaries(st.sampled_from([*TICK, "bid", "ask"]), VALUES, max_size=2), max_size=4))
def test_any_value_in_any_field_is_a_tick_or_a_dead_letter(changes):
    documents = [line(**change) for change in changes]
    assert_sound(documents)
    assert sum(map(len, read(*documents))) == len(documents)
