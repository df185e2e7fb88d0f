"""Steps that leave their changes to a later commit, on a real Redis."""

import asyncio

from streamrisk.files.setup import load_setup
from streamrisk.model.events import Ticks
from streamrisk.service.health import HealthTracker
from streamrisk.service.shard import shard as shard_module
from streamrisk.service.shard.replica import load_engines
from streamrisk.service.shard.shard import Shard
from streamrisk.store.meta import open_store


def test_a_replayable_step_waits_for_the_next_commit_unless_it_logs_and_is_undone_by_a_recovery(
    market, redis_server, monkeypatch
):
    monkeypatch.setattr(shard_module, "_COMMIT_EVERY", 600)
    setup, start = load_setup(market.config(redis={"url": redis_server.url})), market.sessions[0].rows[0][0]

    def ticks_seen(engine):
        return engine.view().snapshot().ticks

    async def run():
        async with open_store(setup.settings, alone=True) as client:
            shard = Shard(setup, client, 0, HealthTracker(), lambda: None)

            async def tick(number, symbol, price):
                event = Ticks.of([(start + number, symbol, price)])
                await shard.step(lambda engine: engine.apply(event), offsets={symbol: (number, 0)}, replayable=True)
                return (await shard.store.head()).offsets

            await shard.recover()
            assert await tick(1, "BBB", 99.999) == {}
            await shard.recover()
            assert await shard.ask(ticks_seen) == 0

            assert await tick(1, "BBB", 99.999) == {}
            assert (await shard.snapshot_cache.fresh()).ticks == 0
            assert await tick(2, "AAA", 105) == {"BBB": (1, 0), "AAA": (2, 0)}
            (stored,) = await load_engines(setup, client)
            assert stored.view().books() == (await shard.ask(lambda engine: engine.view())).books()
            assert ticks_seen(stored) == 2

    asyncio.run(run())
