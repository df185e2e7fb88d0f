"""The merge, fed through ingest's own encoding. Expected orders come from `heapq.merge` and from the rules."""

import heapq
import json
import random
from types import SimpleNamespace

import pandas as pd
import pytest

from streamrisk.model.calendar import Calendar
from streamrisk.model.connections import KafkaSettings
from streamrisk.model.events import Ticks
from streamrisk.model.settings import Settings
from streamrisk.model.times import DAY, MINUTE, SECOND, iso
from streamrisk.stream.batches import BATCH_BYTES, START, Batch, decode_batch, encode_batches
from streamrisk.stream.ingest.cursor import PartitionCursor
from streamrisk.stream.ingest.decode import RequestMeta, with_instructions, with_ticks
from streamrisk.stream.merge.buffer import GapError
from streamrisk.stream.merge.merger import Merger
from streamrisk.wire.json_ticks import JsonTickDecoder
from streamrisk.wire.timestamps import message_zone

KAFKA = KafkaSettings(events_topic="events", patience="3s", idle_after="250ms")
DECODER = JsonTickDecoder(Settings())
PAST = pd.Timestamp("2013-10-07T14:00:00Z").value
CLOSE = pd.Timestamp("2024-03-05T21:00:00Z").value
EVENTS = -1


def tick(instant, name):
    return {"timestamp": instant, "symbol": name, "price": 1}


def trade(name, instant=None):
    return {"type": "trade", "id": name, "symbol": "A", "quantity": 1, "timestamp": instant and iso(instant)}


class Stream:
    """Topics, ingest and one shard, on a wall clock that the test moves."""

    def __init__(self, partitions, now=CLOSE / SECOND - 100):
        self.now = now
        self.logs = {partition: [] for partition in (*range(partitions), EVENTS)}
        self.posts, self.offsets, self.out, self.rejected = {}, {}, [], 0
        self.restart()

    def restart(self):
        self.merger = Merger(KAFKA, Calendar(Settings().clock), MINUTE, self.offsets)
        self.restart_ingest()

    def restart_ingest(self):
        names = {partition: ("events", 0) if partition == EVENTS else ("ticks", partition) for partition in self.logs}
        self.sources = {p: PartitionCursor(t, n, [self.offsets.get(f"{t}:{n}", START)]) for p, (t, n) in names.items()}

    def put(self, partition, *messages):
        log = self.logs[partition]
        for message in messages:
            log.append(
                SimpleNamespace(offset=len(log), timestamp=int(self.now * 1000), value=json.dumps(message).encode())
            )

    def ends(self):
        return [len(log) for partition, log in self.logs.items() if partition != EVENTS]

    def batches(self, partition, count=None):
        source, log = self.sources[partition], self.logs[partition]
        source.saw_end(len(log), self.now, self.now)
        records = log[source.sent[0] :][:count]
        chunk = source.advance(source.sent[0] + len(records), self.now)
        if partition == EVENTS:
            chunk = with_instructions(chunk, records, self.posts, self.ends(), message_zone(Settings()))
        else:
            chunk = with_ticks(chunk, records, {}, DECODER)
        chunk = chunk.between(chunk.start, chunk.stop)
        return list(
            encode_batches(Batch({"ticks": len(self.logs) - 1, "events": 1}, [len(self.logs[EVENTS])], [chunk], 2))
        )

    def read(self, *partitions, count=None, after=0.0):
        """Ingests, commits, and returns the names of what has left so far."""
        self.now += after
        for partition in partitions or self.logs:
            for packed in self.batches(partition, count):
                self.merger.add(decode_batch(packed))
        release = self.merger.release()
        self.offsets |= release.offsets
        self.rejected += release.counts.total()
        for event in release.events:
            self.out += [event.symbols[code] for code in event.codes] if isinstance(event, Ticks) else [event.id]
        return self.out


@pytest.mark.parametrize("seed", range(25))
def test_the_order_is_that_of_a_plain_merge_whatever_the_speeds_and_restarts(seed):
    chance, stream = random.Random(seed), Stream(3)
    lanes, broken = [], 0
    for partition in range(3):
        buffer, instant = [], PAST
        for _ in range(40):
            message = []
            for _ in range(chance.choice([1, 1, 1, 6])):
                instant += chance.choice([0, 0, SECOND, 2 * SECOND, 3 * MINUTE])
                buffer.append((instant - chance.choice([0, 0, 0, SECOND]), partition, f"{partition}-{len(buffer)}"))
                message.append(tick(buffer[-1][0], buffer[-1][2]))
            spoilt = chance.random() < 0.1
            broken += spoilt
            stream.put(partition, message + ["junk"] * spoilt)
        lanes.append(buffer)
    trades = [(PAST + n * 10 * MINUTE + SECOND, 9, f"trade {n}") for n in range(3)]
    stream.put(EVENTS, *(trade(name, instant) for instant, _, name in trades))
    for _ in range(150):
        stream.read(chance.choice(list(stream.logs)), count=chance.randint(1, 4), after=0.001)
        if chance.random() < 0.08:
            chance.choice([stream.restart, stream.restart_ingest])()
    stream.read()
    assert stream.read(after=4) == [name for *_, name in heapq.merge(*lanes, trades, key=lambda row: row[:2])]
    assert stream.rejected == broken
    assert stream.merger.is_idle(stream.now)


def test_a_lone_partition_never_waits():
    stream = Stream(1)
    stream.put(0, tick(PAST, "a"), tick(PAST + DAY, "b"))
    assert stream.read() == ["a", "b"]


def test_a_partition_whose_worker_died_is_not_taken_for_idle():
    stream = Stream(2)
    stream.read()
    stream.put(0, tick(PAST, "a"), tick(PAST + 2 * SECOND, "c"))
    stream.put(1, tick(PAST + SECOND, "b"))
    stream.read(0, EVENTS)
    assert stream.read(0, EVENTS, after=600) == []
    assert not stream.merger.is_idle(stream.now)
    stream.read()
    assert stream.read(after=4) == ["a", "b", "c"]


def test_old_ticks_wait_a_while_for_an_idle_partition_and_no_longer():
    stream = Stream(2)
    stream.read()
    stream.put(0, tick(PAST, "a"), tick(PAST + SECOND, "b"))
    assert stream.read(after=60) == []
    assert stream.read(after=2.9) == []
    assert stream.read(after=0.2) == ["a", "b"]


def test_live_ticks_pass_an_idle_partition_at_once_unless_they_close_a_bar():
    stream = Stream(2, now=CLOSE / SECOND - 5)
    stream.put(0, tick(CLOSE - 5 * SECOND, "first"))
    stream.read()
    stream.read(after=3.5)
    stream.put(0, tick(CLOSE - SECOND, "live"))
    assert stream.read(after=0.5) == ["first", "live"]
    stream.put(0, tick(CLOSE + 1, "next bar"))
    assert stream.read(after=1) == ["first", "live"]
    stream.put(1, tick(CLOSE - 1, "closing price"))
    stream.read(after=1)
    assert stream.read(after=3.1)[2:] == ["closing price", "next bar"]


@pytest.mark.parametrize("wrong", [PAST + 400 * DAY, CLOSE + 400 * DAY, PAST - 400 * DAY])
@pytest.mark.parametrize("count", [1, None])
def test_one_wrong_timestamp_neither_blocks_its_partition_nor_drains_another(wrong, count):
    stream = Stream(2)
    stream.put(0, tick(PAST, "a"), tick(wrong, "wrong"), tick(PAST + 2 * SECOND, "c"), tick(PAST + 4 * SECOND, "e"))
    stream.put(1, *(tick(PAST + n * SECOND, name) for n, name in ((1, "b"), (3, "d"), (5, "f"))))
    for _ in range(4):
        stream.read(1, EVENTS)
        stream.read(0, count=count)
    assert [name for name in stream.out if name != "wrong"] == ["a", "b", "c", "d", "e"]
    assert "wrong" in stream.out


def test_a_posted_trade_keeps_its_place_among_the_ticks_in_a_rebuild():
    stream = Stream(1)
    stream.put(0, tick(PAST, "before"))
    stream.put(EVENTS, trade("trade"))
    stream.posts[0] = RequestMeta(after=stream.ends())
    stream.put(0, tick(PAST, "after"))
    assert stream.read() == ["before", "trade", "after"]


def test_an_instruction_dated_ahead_does_not_wait_for_ticks_that_are_not_there():
    stream = Stream(1)
    stream.put(0, tick(PAST, "a"))
    stream.put(EVENTS, trade("ahead", PAST + DAY))
    assert stream.read() == ["a", "ahead"]


def test_a_trade_without_an_offset_is_in_the_zone_of_such_a_tick():
    stream = Stream(1)
    stream.put(0, tick("2013-10-07T10:00:00", "a"), tick("2013-10-07T10:00:02", "b"))
    stream.put(EVENTS, trade("trade") | {"timestamp": "2013-10-07T10:00:01"})
    assert stream.read() == ["a", "trade", "b"]


def test_a_missing_batch_is_noticed():
    stream = Stream(1)
    stream.put(0, tick(PAST, "a"), tick(PAST, "b"))
    stream.batches(0, count=1)
    with pytest.raises(GapError):
        stream.read()


def test_a_message_too_large_for_one_batch_arrives_whole():
    stream, names = Stream(1), [f"symbol {n}" for n in range(70_000)]
    stream.put(0, [tick(PAST, name) for name in names] + ["junk"])
    assert 0 < max(map(len, stream.batches(0))) <= BATCH_BYTES
    stream.restart()
    assert (stream.read(), stream.rejected) == (names, 1)
