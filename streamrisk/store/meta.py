"""What a store says of itself, and whether this monitor may use it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings
from streamrisk.store.client import StoreClient, StoreUnreachableError, connect
from streamrisk.store.embedded import embedded, has_store
from streamrisk.store.keys import FORMAT
from streamrisk.store.logs import log_length

RESTORING = "restoring"


@asynccontextmanager
async def open_store(settings: Settings, *, alone: bool) -> AsyncIterator[StoreClient]:
    """To the server of `[redis]`, or else to the embedded one, which with `alone` no other process may be using."""
    if settings.redis is None:
        async with embedded(Path(settings.data_dir), alone=alone) as link:
            yield link
    else:
        link = connect(settings.redis)
        try:
            yield link
        finally:
            await link.close()


@asynccontextmanager
async def open_readonly(settings: Settings) -> AsyncIterator[StoreClient]:
    """For a command that reads: the store must exist, and any failure of it is an `InputError`."""
    if settings.redis is None and not has_store(Path(settings.data_dir)):
        raise InputError(f'data_dir "{settings.data_dir}" holds no record. `streamrisk run` makes one.', key="data_dir")
    try:
        async with open_store(settings, alone=False) as link:
            if not await read_meta(link):
                raise InputError(f"{link.name} holds no record. `streamrisk run` makes one.")
            yield link
    except StoreUnreachableError as error:
        raise InputError(str(error)) from None


def check_format(stated: str, subject: str) -> None:
    if stated != str(FORMAT):
        raise InputError(
            f"{subject} has format {stated[:20]}, and this streamrisk knows only format {FORMAT}. "
            "It was left untouched. Upgrade streamrisk."
        )


async def read_meta(link: StoreClient) -> dict[str, str]:
    """Empty for a new store. Raises `InputError` for one that cannot be read."""
    meta = {name.decode(): value.decode() for name, value in (await link.call("HGETALL", link.keys.meta)).items()}
    if meta:
        check_format(meta.get("format", "none"), link.name)
    if RESTORING in meta:
        raise InputError(f"{link.name} holds an unfinished import. Run `streamrisk import --replace` again.")
    return meta


async def initialise_store(link: StoreClient, settings: Settings, *, accept_gap: bool = False) -> None:
    """Makes the store if it is new, and raises `InputError` with nothing written if it does not fit `settings`."""
    kafka, key = settings.kafka, link.keys.meta
    wanted = {"format": str(FORMAT), "shards": str(kafka.shards if kafka else 1)}
    if kafka:
        wanted["ticks_topic"] = kafka.ticks_topic
    meta = await read_meta(link)
    if wanted.keys() - meta.keys():
        _check(link, wanted | meta, wanted, accept_gap)
        await link.together([("HSETNX", key, name, value) for name, value in wanted.items()])
        meta = await read_meta(link)
    _check(link, meta, wanted, accept_gap)
    if accept_gap:
        await link.together([("HDEL", key, "gap"), *(("HSET", key, name, value) for name, value in wanted.items())])
    if settings.receivers:
        end = await log_length(link, "alerts")
        await link.together([("HSETNX", link.keys.cursors, receiver.name, end) for receiver in settings.receivers])


def _check(link: StoreClient, meta: dict[str, str], wanted: dict[str, str], accept_gap: bool) -> None:
    if meta["shards"] != wanted["shards"]:
        raise InputError(
            f"{link.name} has its books in {meta['shards']} shards, and the settings ask for {wanted['shards']}. "
            f"Set kafka.shards = {meta['shards']}, or start a new store beside it with another redis.prefix.",
            key="kafka.shards",
        )
    if accept_gap:
        return
    if "gap" in meta:
        raise InputError(meta["gap"])
    if "ticks_topic" in wanted and meta["ticks_topic"] != wanted["ticks_topic"]:
        raise InputError(
            f'{link.name} follows the topic "{meta["ticks_topic"]}". Give this monitor its own redis.prefix or '
            f'data_dir, or move the store to "{wanted["ticks_topic"]}" with `streamrisk run --accept-gap`.',
            key="kafka.ticks_topic",
        )


async def mark_gap(link: StoreClient, settings: Settings, message: str) -> None:
    """So that a supervisor's restart meets the same refusal, until a person has decided."""
    await initialise_store(link, settings)
    await link.call("HSET", link.keys.meta, "gap", message)
