import json

import pytest
from msgspec.structs import replace

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError
from streamrisk.model.receivers import Receiver
from streamrisk.model.records import DataAlert, DeadLetter
from streamrisk.store.client import StoreUnreachableError
from streamrisk.store.commit import FencedError
from streamrisk.store.logs import StoredOutbox, log_length, read_log
from streamrisk.store.meta import initialise_store
from streamrisk.store.posts import chosen_offsets, known_posts
from streamrisk.store.shards import MAX_DEAD_LETTERS, Commit, ShardHead, ShardStore


def alert(name):
    return DataAlert(id=name, state="warning", problem="stale", symbol="A", timestamp="", message="")


async def owned(client, shard=0, **options):
    store = ShardStore(client, shard, **options)
    await store.claim("first")
    return store


async def ids(client, log="alerts", past=None, **options):
    return [json.loads(row)["id"] for _, row in await read_log(client, log, past, 10**6, **options)]


def test_a_commit_holds_changes_of_any_size_and_outlasts_the_connection(either, using):
    many = {f"field {n}": bytes([n % 256]) for n in range(30_000)}

    async def write(client):
        store = await owned(client)
        await store.commit("first", Commit(1, {"many": many, "gone": {"x": b"1"}, "odd: name": {"": b""}}))
        changes = {"many": dict.fromkeys(list(many)[2:]), "gone": {"x": None}}
        await store.commit("first", Commit(2, changes, [alert("a")], {"ticks:0": (7, 2)}, ["key"]))

    async def read(client):
        store = ShardStore(client, 0)
        return await store.load(), await store.head(), await ids(client), await known_posts(client, ["key", "other"])

    using(either, write)
    state = {"many": {"field 0": b"\0", "field 1": b"\1"}, "odd: name": {"": b""}}
    assert using(either, read) == ((2, state), ShardHead("first", 2, {"ticks:0": (7, 2)}), ["a"], {"key"})


def test_an_old_epoch_a_repeat_and_a_skipped_number_write_nothing(external, using):
    async def work(client):
        store = await owned(client)
        for _ in range(2):
            await store.commit("first", Commit(1, {"s": {"f": b"1"}}, [alert("a")]))
        with pytest.raises(FencedError):
            await store.commit("first", Commit(3, {"s": {"f": b"3"}}, [alert("c")]))
        await store.claim("second")
        with pytest.raises(FencedError):
            await store.commit("first", Commit(2, {"s": {"f": b"2"}}, [alert("b")]))
        return await store.load(), await ids(client)

    assert using(external, work) == ((1, {"s": {"f": b"1"}}), ["a"])


def test_a_server_that_runs_out_of_memory_takes_all_of_a_commit_or_none(external, redis_server, using):
    with redis_server.client() as client:
        client.config_set("maxmemory", client.info("memory")["used_memory"] + 3_000_000)

    async def work(client):
        store, number = await owned(client), 0
        with pytest.raises(StoreUnreachableError, match="memory"):
            for number in range(1, 100):
                fields = {f"{number}.{n}": bytes(100) for n in range(2_500)}
                await store.commit("first", Commit(number, {"s": fields}, [alert(str(number))]))
        await client.call("CONFIG SET", "maxmemory", 0)
        commit, state = await store.load()
        assert (commit, len(state["s"]), len(await ids(client))) == (number - 1, 2_500 * (number - 1), number - 1)

    using(external, work)


def test_a_key_of_another_program_stops_a_commit_before_its_first_write(external, using):
    async def work(client):
        store = await owned(client)
        await client.call("SET", client.keys.log("alerts"), "in the way")
        with pytest.raises(StoreUnreachableError, match="another program"):
            await store.commit("first", Commit(1, {"s": {"f": b"1"}}, [alert("a")]))
        return await store.load()

    assert using(external, work) == (0, {})


def test_only_the_dead_letters_are_trimmed(external, using):
    count = MAX_DEAD_LETTERS + 3
    letters = [DeadLetter(reason="refused", detail="", payload="", id=str(n)) for n in range(count)]

    async def work(client):
        await (await owned(client)).commit("first", Commit(1, {}, [*letters, *(alert(str(n)) for n in range(count))]))
        assert await ids(client, "dead-letters") == [str(n) for n in range(3, count)]
        assert await log_length(client, "dead-letters") == len(await ids(client)) == count
        assert await ids(client, past=3, newest_first=True) == ["1", "0"]

    using(external, work)


def test_what_several_shards_raise_is_logged_once(external, using):
    letter = DeadLetter(reason="late", detail="", payload="", id="twice in the feed")

    async def work(client):
        for shard in (1, 0):
            store = await owned(client, shard, shared=True)
            await store.commit("first", Commit(1, {}, [alert("common"), alert(f"own {shard}"), letter, letter]))
        return await ids(client), await ids(client, "dead-letters")

    assert using(external, work) == (["common", "own 1", "own 0"], ["twice in the feed"] * 2)


def test_the_first_offset_offered_for_a_key_counts(external, using):
    async def work(client):
        offset = 2**40
        assert await chosen_offsets(client, [("a", offset), ("b", offset + 1), ("a", offset + 2)]) == {
            offset,
            offset + 1,
        }
        assert await chosen_offsets(client, [("a", offset), ("b", offset + 3)]) == {offset}

    using(external, work)


def test_a_receiver_of_a_new_store_starts_at_the_start_and_a_later_one_at_the_end(external, using):
    first, later = (Receiver(name=name, type="webhook", url="http://127.0.0.1:1/") for name in ("first", "later"))

    async def work(client):
        store, outbox = await owned(client), StoredOutbox(client, lambda: "first")
        await store.commit("first", Commit(1, {}, [alert("a"), alert("b")]))
        await initialise_store(client, replace(external, receivers=(first, later)))
        assert await outbox.waiting("later", 10, 0.01) == []
        assert await outbox.waiting("first", 1, 1) == [("1", alert("a"))]
        await outbox.settle("first", "1", {"x": b"1", "y": b"2"})
        await outbox.settle("first", None, {"x": None})
        await store.claim("second")
        with pytest.raises(ConnectionError):
            await outbox.settle("first", "2", {})
        assert (await outbox.backlog("first"), await outbox.memo("first")) == (1, {"y": b"2"})

    using(replace(external, receivers=(first,)), work)


def contents(server):
    with server.client() as client:
        return {key: client.dump(key) for key in client.scan_iter()}


def test_a_newer_format_is_refused_untouched(external, redis_server, using):
    with redis_server.client() as client:
        client.hset("streamrisk:meta", "format", 3)
    before = contents(redis_server)
    with pytest.raises(InputError, match="format 3"):
        using(external, owned)
    assert contents(redis_server) == before


@pytest.mark.parametrize(("change", "cure"), [({"shards": 3}, "shards = 2"), ({"ticks_topic": "fx"}, "redis.prefix")])
def test_other_shards_or_another_topic_are_refused_untouched(external, redis_server, using, change, cure):
    kafka = KafkaSettings(shards=2)
    using(replace(external, kafka=kafka), owned)
    before, changed = contents(redis_server), replace(external, kafka=replace(kafka, **change))
    with pytest.raises(InputError, match=cure):
        using(changed, owned)
    assert contents(redis_server) == before
    using(replace(changed, redis=replace(external.redis, prefix="beside")), owned)
