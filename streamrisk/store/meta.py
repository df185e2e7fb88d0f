"""Opens the store, and checks from its metadata that this monitor may use it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings
from streamrisk.store.client import StoreClient, StoreUnreachableError, connect
from streamrisk.store.embedded import embedded, has_store
from streamrisk.store.keys import FORMAT, READABLE_FORMATS
from streamrisk.store.logs import log_length

RESTORING = "restoring"


@asynccontextmanager
async def open_store(settings: Settings, *, alone: bool) -> AsyncIterator[StoreClient]:
    """Connects to the server in `[redis]`, or else to the embedded one.

    With `alone`, it fails if another process is using the embedded store.
    """
    if settings.redis is None:
        async with embedded(Path(settings.data_dir), alone=alone) as client:
            yield client
    else:
        client = connect(settings.redis)
        try:
            yield client
        finally:
            await client.close()


@asynccontextmanager
async def open_readonly(settings: Settings) -> AsyncIterator[StoreClient]:
    """Opens the store for a command that only reads. The store must exist, and any failure raises `InputError`."""
    if settings.redis is None and not has_store(Path(settings.data_dir)):
        raise InputError(f'data_dir "{settings.data_dir}" holds no record. `streamrisk run` makes one.', key="data_dir")
    try:
        async with open_store(settings, alone=False) as client:
            if not await read_meta(client):
                raise InputError(f"{client.name} holds no record. `streamrisk run` makes one.")
            yield client
    except StoreUnreachableError as error:
        raise InputError(str(error)) from None


def check_format(stated: str, subject: str) -> None:
    if stated not in map(str, READABLE_FORMATS):
        raise InputError(
            f"{subject} has format {stated[:20]}, and this streamrisk knows only formats up to {FORMAT}. "
            "It was left untouched. Upgrade streamrisk."
        )


async def read_meta(client: StoreClient) -> dict[str, str]:
    """Returns an empty dict for a new store. Raises `InputError` for an unknown format or an unfinished import."""
    meta = {name.decode(): value.decode() for name, value in (await client.call("HGETALL", client.keys.meta)).items()}
    if meta:
        check_format(meta.get("format", "none"), client.name)
    if RESTORING in meta:
        raise InputError(f"{client.name} holds an unfinished import. Run `streamrisk import --replace` again.")
    return meta


async def initialise_store(client: StoreClient, settings: Settings, *, accept_gap: bool = False) -> None:
    """Creates or upgrades the store. If it does not match `settings`, raises `InputError` and writes nothing."""
    kafka, key = settings.kafka, client.keys.meta
    wanted = {"format": str(FORMAT), "shards": str(kafka.shards if kafka else 1)}
    if kafka:
        wanted["ticks_topic"] = kafka.ticks_topic
    meta = await read_meta(client)
    if wanted.keys() - meta.keys():
        _check(client, wanted | meta, wanted, accept_gap)
        await client.together([("HSETNX", key, name, value) for name, value in wanted.items()])
        meta = await read_meta(client)
    _check(client, meta, wanted, accept_gap)
    if meta["format"] != wanted["format"]:
        # This fences every owner of the older release, which then refuses the new format and stops.
        fences = [("HDEL", client.keys.head(shard), "epoch") for shard in range(int(meta["shards"]))]
        await client.together([("HSET", key, "format", FORMAT), *fences])
    if accept_gap:
        await client.together([("HDEL", key, "gap"), *(("HSET", key, name, value) for name, value in wanted.items())])
    if settings.receivers:
        end = await log_length(client, "alerts")
        await client.together([("HSETNX", client.keys.cursors, receiver.name, end) for receiver in settings.receivers])


def _check(client: StoreClient, meta: dict[str, str], wanted: dict[str, str], accept_gap: bool) -> None:
    if meta["shards"] != wanted["shards"]:
        raise InputError(
            f"{client.name} has its books in {meta['shards']} shards, and the settings ask for {wanted['shards']}. "
            f"Set kafka.shards = {meta['shards']}, or start a new store beside it with another redis.prefix.",
            key="kafka.shards",
        )
    if accept_gap:
        return
    if "gap" in meta:
        raise InputError(meta["gap"])
    if "ticks_topic" in wanted and meta["ticks_topic"] != wanted["ticks_topic"]:
        raise InputError(
            f'{client.name} follows the topic "{meta["ticks_topic"]}". Give this monitor its own redis.prefix or '
            f'data_dir, or move the store to "{wanted["ticks_topic"]}" with `streamrisk run --accept-gap`.',
            key="kafka.ticks_topic",
        )


async def mark_gap(client: StoreClient, settings: Settings, message: str) -> None:
    """Records that writes were lost, so that every restart fails with `message` until an operator deals with it."""
    await initialise_store(client, settings)
    await client.call("HSET", client.keys.meta, "gap", message)
