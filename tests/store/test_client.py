import asyncio

import pytest

from streamrisk.model.connections import RedisSettings
from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings
from streamrisk.store.client import StoreRefusedError, weaknesses
from streamrisk.store.meta import open_store, read_meta
from tests.servers.certificates import Certificates
from tests.servers.redis_server import RedisServer

PASSWORD = "redis-secret-0815"


@pytest.fixture
def guarded(tmp_path):
    certificates = Certificates(tmp_path)
    server = RedisServer(tmp_path, password=PASSWORD, certificates=certificates)
    try:
        yield server.start().url, str(certificates.authority)
    finally:
        server.kill()


def test_redis_takes_a_password_from_the_environment_and_tls(guarded, using, monkeypatch):
    url, authority = guarded
    monkeypatch.setenv("MY_PASSWORD", PASSWORD)
    settings = Settings(redis=RedisSettings(url=url, ca_file=authority, password_env="MY_PASSWORD"))
    assert using(settings, read_meta) == {"format": "2", "shards": "1"}


def test_a_wrong_password_is_refused_and_not_shown(guarded, using):
    url, authority = guarded
    with pytest.raises(StoreRefusedError, match="password") as refusal:
        using(Settings(redis=RedisSettings(url=url.replace("//", "//:wrong-secret@"), ca_file=authority)), read_meta)
    assert "wrong-secret" not in str(refusal.value)


def test_a_certificate_of_an_unknown_authority_is_refused(guarded, using, monkeypatch):
    monkeypatch.setenv("STREAMRISK_REDIS_PASSWORD", PASSWORD)
    with pytest.raises(StoreRefusedError, match=r"not trusted.*ca_file"):
        using(Settings(redis=RedisSettings(url=guarded[0])), read_meta)


def test_a_server_that_can_lose_writes_earns_a_warning(external, redis_server, using):
    assert using(external, weaknesses) == []
    with redis_server.client() as client:
        client.config_set("appendfsync", "everysec", "maxmemory-policy", "allkeys-lru")
    assert len(using(external, weaknesses)) == 2


def test_the_embedded_server_syncs_each_write_and_has_no_port_however_deep_its_folder(tmp_path, using):
    async def work(client):
        return await weaknesses(client), await client.call("CONFIG GET", "port")

    assert using(Settings(data_dir=str(tmp_path / ("deep ü?#" * 20) / "data")), work) == ([], {"port": "0"})


def test_a_reader_joins_the_embedded_server_and_a_second_writer_is_refused(embedded, using):
    async def work(_):
        with pytest.raises(InputError, match="in use by another"):
            async with open_store(embedded, alone=True):
                pass
        async with open_store(embedded, alone=False) as client:
            return await read_meta(client)

    assert using(embedded, work)["format"] == "2"


@pytest.mark.parametrize("pipelined", [False, True])
def test_a_task_that_polls_the_store_stops_whenever_it_is_cancelled(external, using, pipelined):
    async def work(client):
        async def poll():
            for _ in range(200):
                await (client.together([("PING",)]) if pipelined else client.call("PING"))

        outlived = []
        for turns in range(40):
            task = asyncio.create_task(poll())
            for _ in range(turns):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])
            outlived += [] if task.cancelled() else [turns]
        return outlived

    assert using(external, work) == []
