"""Alerts on their way from a commit to a receiver, on a real Redis."""

import asyncio

import pytest

from streamrisk.store.logs import StoredOutbox
from streamrisk.store.meta import initialise_store
from streamrisk.store.shards import Commit, ShardStore
from tests.notify.doubles import data_alert


class Owner:
    """Shard 0's store and outbox, joined as `Shard` joins them."""

    def __init__(self, client, *, shared=False):
        self.epoch, self.commits = "", 0
        self.outbox = StoredOutbox(client, lambda: self.epoch, shared=shared)
        self.store = ShardStore(client, 0, shared=shared, on_alerts=self.outbox.hand_over)

    async def claim(self, epoch):
        self.epoch, self.commits = epoch, (await self.store.claim(epoch)).commit
        return self

    async def commit(self, *ids):
        self.commits += 1
        await self.store.commit(self.epoch, Commit(self.commits, {}, [data_alert(id) for id in ids]))

    async def waiting(self, limit=10, wait=0.01):
        return [(position, alert.id) for position, alert in await self.outbox.waiting("pager", limit, wait)]


def test_a_receiver_that_is_up_to_date_needs_no_read_and_one_that_is_behind_reads_the_log(external, using):
    async def work(client):
        owner = await Owner(client).claim("first")
        assert await owner.waiting() == []
        waiting = asyncio.create_task(owner.waiting(wait=60))
        await owner.commit("a", "b")
        assert await waiting == [("1", "a"), ("2", "b")]
        await owner.outbox.settle("pager", "2", {})

        await owner.commit("c")
        await client.call("XDEL", client.keys.log("alerts"), "3-0")
        assert await owner.waiting() == [("3", "c")]
        await owner.outbox.settle("pager", "3", {})

        await owner.commit("d")
        await owner.commit("e", "f")
        assert await owner.waiting(limit=2) == [("4", "d"), ("5", "e")]
        await owner.outbox.settle("pager", "5", {})
        assert await owner.waiting() == [("6", "f")]

    using(external, work)


def test_a_commit_that_was_sent_twice_is_delivered_from_the_log(external, using):
    async def work(client):
        owner = await Owner(client).claim("first")
        assert await owner.waiting() == []
        await ShardStore(client, 0).commit("first", Commit(1, {}, [data_alert("a")]))  # its reply is lost
        await owner.commit("a")
        assert await owner.waiting() == [("1", "a")]

    using(external, work)


@pytest.mark.parametrize("shared", [False, True])
def test_a_fenced_worker_is_given_no_alert(external, using, shared):
    async def work(client):
        old = await Owner(client, shared=shared).claim("first")
        assert await old.waiting() == []
        new = await Owner(client, shared=shared).claim("second")
        await new.commit("a")
        with pytest.raises(ConnectionError):
            await old.waiting()
        assert await new.waiting() == [("1", "a")]

    using(external, work)


def test_an_alert_that_the_store_has_lost_does_not_take_the_place_of_the_rebuilt_one(external, using):
    async def work(client):
        owner = await Owner(client).claim("first")
        assert await owner.waiting() == []
        await owner.commit("lost")
        await client.call("FLUSHALL")
        await initialise_store(client, external)
        await owner.claim("second")
        assert await owner.waiting() == []
        await owner.commit("rebuilt")
        assert await owner.waiting() == [("1", "rebuilt")]

    using(external, work)


def test_another_shards_alert_keeps_its_place_in_the_order(external, using):
    async def work(client):
        owner, other = await Owner(client, shared=True).claim("first"), ShardStore(client, 1, shared=True)
        await other.claim("other")
        assert await owner.waiting() == []
        await other.commit("other", Commit(1, {}, [data_alert("common")]))
        await owner.commit("own", "common")
        assert await owner.waiting() == [("1", "common"), ("2", "own")]

    using(external, work)
