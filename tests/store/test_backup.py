import asyncio
import gzip

import pytest

from streamrisk.model.errors import InputError
from streamrisk.model.records import AuditEntry
from streamrisk.store.backup import export_store, import_store
from streamrisk.store.logs import read_log
from streamrisk.store.posts import known_posts
from streamrisk.store.shards import Commit, ShardStore

ENTRIES = [AuditEntry(timestamp="", action="state", detail=str(n)) for n in range(1_200)]


async def fill(client):
    store = ShardStore(client, 0)
    await store.claim("epoch")
    state = {"rows": {str(n): bytes([n % 256, 255]) for n in range(1_200)}}
    await store.commit("epoch", Commit(1, state, ENTRIES, {"ticks:0": (9, 1)}, ["key"]))


async def everything(client):
    store = ShardStore(client, 0)
    audit = await read_log(client, "audit", None, 10**6)
    return await store.load(), await store.head(), audit, await known_posts(client, ["key"])


@pytest.fixture
def backup(embedded, using, tmp_path):
    using(embedded, fill)
    asyncio.run(export_store(embedded, tmp_path / "backup.gz"))
    return tmp_path / "backup.gz"


def test_a_backup_of_the_embedded_store_restores_into_redis(backup, embedded, external, using):
    asyncio.run(import_store(external, backup, replace=False))
    restored = using(external, everything)
    assert restored == using(embedded, everything)
    assert len(restored[2]) == len(ENTRIES)


def test_a_record_is_replaced_only_when_asked(backup, embedded, using):
    before = using(embedded, everything)
    using(embedded, lambda client: ShardStore(client, 0).commit("epoch", Commit(2, {"later": {"a": b""}}, ENTRIES[:1])))
    with pytest.raises(InputError, match="--replace"):
        asyncio.run(import_store(embedded, backup, replace=False))
    asyncio.run(import_store(embedded, backup, replace=True))
    assert using(embedded, everything) == before


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda data: data[:-20], "not a whole backup"),
        (lambda data: b"date,price\n", "not a whole backup"),
        (lambda data: gzip.compress(gzip.decompress(data).replace(b'backup":2', b'backup":3')), "format 3"),
    ],
)
def test_a_damaged_or_newer_backup_leaves_the_store_alone(backup, embedded, using, damage, complaint):
    before = using(embedded, everything)
    backup.write_bytes(damage(backup.read_bytes()))
    with pytest.raises(InputError, match=complaint):
        asyncio.run(import_store(embedded, backup, replace=True))
    assert using(embedded, everything) == before


def test_there_is_nothing_to_export_before_the_first_run(either, tmp_path):
    with pytest.raises(InputError, match="holds no record"):
        asyncio.run(export_store(either, tmp_path / "backup.gz"))
    assert not list(tmp_path.glob("*backup*")) + list(tmp_path.glob("data"))
