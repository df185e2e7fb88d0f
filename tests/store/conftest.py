import asyncio

import pytest

from streamrisk.model.connections import RedisSettings
from streamrisk.model.settings import Settings
from streamrisk.store.meta import initialise_store, open_store


@pytest.fixture
def external(redis_server):
    return Settings(redis=RedisSettings(url=redis_server.url))


@pytest.fixture
def embedded(tmp_path):
    return Settings(data_dir=str(tmp_path / "data"))


@pytest.fixture(params=["external", "embedded"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def using():
    """`using(settings, work)` awaits `work(store_client)` on the store of the settings."""

    async def use(settings, work):
        async with open_store(settings, alone=True) as client:
            await initialise_store(client, settings)
            return await work(client)

    return lambda settings, work: asyncio.run(use(settings, work))
