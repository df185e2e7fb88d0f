"""A monitor without Kafka, in the test's own event loop."""

import asyncio
import json
import time

import pytest

from streamrisk.files.setup import load_setup
from streamrisk.model.errors import InputError
from streamrisk.model.events import RemoveLimit, Trade
from streamrisk.model.times import DAY, SECOND, iso
from streamrisk.service.run import open_monitor
from streamrisk.service.shard.replica import read_store


def running(config, work):
    async def run():
        async with open_monitor(load_setup(config)) as backend:
            return await work(backend)

    return asyncio.run(run())


def body(*ticks):
    return json.dumps(ticks).encode()


async def rows(backend, log):
    return [json.loads(row) for row in (await backend.read(log, None, 10_000)).rows]


async def snapshot(backend):
    return (await backend.snapshots())[0]


def value_of(snapshot, book):
    return next(row.value for row in snapshot.books if row.book == book)


def test_a_key_is_applied_once_among_requests_that_share_a_commit_and_after_a_restart(market):
    ticks = body(*market.sessions[0].ticks)

    async def post(backend):
        receipts = await asyncio.gather(*(backend.post_ticks(ticks[:], "key") for _ in range(5)))
        return sorted(receipt.accepted for receipt in receipts), (await snapshot(backend)).ticks

    assert running(market.config(), post) == ([0, 0, 0, 0, 300], 300)
    assert running(market.config(), post) == ([0, 0, 0, 0, 0], 300)


def test_bad_ticks_are_counted_and_logged_and_the_rest_count_at_once(market):
    good = market.sessions[0].ticks[0] | {"symbol": "CCC", "price": 101}
    bad = [good | {"price": "dear"}, good | {"price": -1}, good | {"timestamp": iso(time.time_ns() + DAY)}]

    async def work(backend):
        receipt = await backend.post_ticks(body(*bad, bad[-1], good), None)
        return receipt, await snapshot(backend), await rows(backend, "dead-letters")

    receipt, seen, letters = running(market.config(), work)
    assert (receipt.rejected, len(receipt.errors)) == (1, 1)
    assert seen.rejected == {"malformed": 1, "non-positive": 1, "future": 2}
    assert sorted(letter["reason"] for letter in letters) == ["future", "future", "malformed", "non-positive"]
    assert (value_of(seen, "rates"), seen.closes) == (900 * 101, 0)


def test_a_refused_instruction_takes_its_request_with_it(market):
    trade = Trade(id="1", book="rates", symbol="CCC", quantity=100)

    async def work(backend):
        with pytest.raises(InputError, match='id "2": There is no limit'):
            await backend.post_instructions([trade, RemoveLimit(id="2", rule="none such")])
        before = value_of(await snapshot(backend), "rates")
        await backend.post_instructions([trade, trade])
        return before, value_of(await snapshot(backend), "rates")

    assert running(market.config(), work) == (900 * 100, 1000 * 100)


def test_a_quiet_feed_closes_its_bar_by_the_wall_clock(market):
    close = market.sessions[0].rows[0][0] + 6 * 3600 * SECOND

    async def work(backend):
        await backend.post_ticks(body({"timestamp": iso(close - SECOND // 10), "symbol": "AAA", "price": 99}), None)
        while not (outcomes := await rows(backend, "outcomes")):
            await backend.changed()
        return {(row["date"], round(row["pnl"])) for row in outcomes if row["book"] == "equities/long"}

    assert running(market.config(), work) == {("2013-10-07", -1000)}


def test_pages_of_a_log_join_up_in_both_directions(market):
    async def work(backend):
        await backend.post_ticks(body(*market.sessions[0].ticks, *market.sessions[1].ticks), None)
        whole = (await backend.read("alerts", None, 10_000)).rows
        assert len(whole) > 4
        for newest_first in (False, True):
            found, cursor, more = [], None, True
            while more:
                page = await backend.read("alerts", cursor, 2, newest_first=newest_first)
                found, cursor, more = found + page.rows, page.cursor, page.more
            assert found == (whole[::-1] if newest_first else whole)
        with pytest.raises(InputError, match="cursor"):
            await backend.read("alerts", "1-1", 2)

    running(market.config(), work)


def test_the_store_can_be_read_while_the_monitor_runs_and_after(market):
    config = market.config()

    def read():
        record = read_store(load_setup(config), logs=["outcomes"])
        return [row.var for row in record.views[0].risk()], record.logs["outcomes"]

    async def work(backend):
        await backend.post_ticks(body(*market.sessions[0].ticks, *market.sessions[2].ticks), None)
        figures, outcomes = await asyncio.to_thread(read)
        assert figures == pytest.approx([row.var for row in (await snapshot(backend)).risk], rel=1e-9)
        assert outcomes == (await backend.read("outcomes", None, 10_000)).rows != []
        return figures, outcomes

    assert running(config, work) == read()
