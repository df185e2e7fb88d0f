"""The connection to a Redis server, and what its failures mean."""

import asyncio
import os
import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit, urlunsplit

from redis import exceptions
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from streamrisk.model.connections import RedisSettings
from streamrisk.model.errors import InputError
from streamrisk.store.keys import Keys
from streamrisk.wire.credentials import secret, tls_context

RedisCommand = Sequence[str | bytes | int]

_PASSWORD = "STREAMRISK_REDIS_PASSWORD"
# Seconds. A commit that times out may or may not have been written, so its shard recovers from the store.
_TIMEOUT = 10


class StoreUnreachableError(ConnectionError):
    """The store cannot be reached, or cannot write. It may come back."""


class StoreRefusedError(StoreUnreachableError):
    """The password or the certificate was rejected, which waiting is unlikely to fix."""


@dataclass(frozen=True)
class StoreClient:
    """A connection to the store.

    `name` holds no secret and can be shown in messages. `diagnose` returns what is known about a failure beyond the
    Redis client's own error.
    """

    redis: Redis
    keys: Keys
    name: str
    diagnose: Callable[[], str | None] = lambda: None

    async def call(self, *command: str | bytes | int) -> Any:
        with _keeping_cancellation(), self._failures():
            return await self.redis.execute_command(*command)  # type: ignore[no-untyped-call]

    async def together(self, commands: Sequence[RedisCommand]) -> list[Any]:
        """Runs the commands in one transaction, and returns their replies."""
        return await self._pipelined(commands, atomic=True)

    async def in_order(self, commands: Sequence[RedisCommand]) -> list[Any]:
        """Also takes one round trip, but is no transaction, so a command may block."""
        return await self._pipelined(commands, atomic=False)

    async def _pipelined(self, commands: Sequence[RedisCommand], *, atomic: bool) -> list[Any]:
        with _keeping_cancellation(), self._failures():
            async with self.redis.pipeline(transaction=atomic) as pipeline:
                for command in commands:
                    pipeline.execute_command(*command)
                return await pipeline.execute()

    async def close(self) -> None:
        await self.redis.aclose()

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except (exceptions.AuthenticationError, exceptions.NoPermissionError):
            cure = f"Set {_PASSWORD}, and let the user run all commands on the keys {self.keys.prefix}:*."
            raise StoreRefusedError(f"{self.name} refused the password or the user. {cure}") from None
        except (exceptions.RedisError, OSError) as error:
            if isinstance(error.__context__, ssl.SSLCertVerificationError):
                detail = error.__context__.verify_message
                raise StoreRefusedError(f"{self.name} is not trusted ({detail}). Set redis.ca_file.") from None
            state = "refused a command" if isinstance(error, exceptions.ResponseError) else "is unreachable"
            raise StoreUnreachableError(f"{self.name} {state}: {self.diagnose() or str(error)[:300]}") from None


@contextmanager
def _keeping_cancellation() -> Iterator[None]:
    """Raises the cancellation that the Redis client has swallowed.

    The client sends with `asyncio.wait_for`, which on Python 3.11 drops a cancellation that arrives as the send ends.
    A task that polls Redis would then run for ever, and so would whoever waits for it to stop.
    """
    task = asyncio.current_task()
    assert task is not None
    requests = task.cancelling()
    try:
        yield
    finally:
        if task.cancelling() > requests:
            raise asyncio.CancelledError


def redis_client(url: str, **options: Any) -> Redis:
    """All our writes are idempotent, so a command is retried once if the connection drops."""
    pool = BlockingConnectionPool.from_url(
        url,
        protocol=2,
        max_connections=64,
        timeout=_TIMEOUT,
        socket_timeout=_TIMEOUT,
        socket_connect_timeout=_TIMEOUT,
        retry=Retry(NoBackoff(), 1, (exceptions.ConnectionError,)),
        **options,
    )
    return Redis.from_pool(pool)


def connect(settings: RedisSettings) -> StoreClient:
    """Nothing is sent until the first command."""
    options: dict[str, Any] = {}
    if settings.password_env:
        options["password"] = secret(settings.password_env, "redis.password_env")
    elif os.environ.get(_PASSWORD):
        options["password"] = os.environ[_PASSWORD]
    url = urlsplit(settings.url)
    if url.scheme == "rediss":
        tls_context(settings, "redis")  # the client takes paths, and would find a bad one only on connecting
        files = {"ssl_ca_certs": settings.ca_file, "ssl_certfile": settings.cert_file, "ssl_keyfile": settings.key_file}
        options |= {"ssl_check_hostname": True} | {key: path for key, path in files.items() if path}
    try:
        redis = redis_client(settings.url, **options)
        redis.connection_pool.make_connection()  # type: ignore[no-untyped-call]
    except (ValueError, TypeError):
        raise InputError('redis.url has an option after "?" that is unknown or wrong.', key="redis.url") from None
    address = urlunsplit((url.scheme, url.netloc.rpartition("@")[2], url.path, "", ""))
    return StoreClient(redis, Keys(settings.prefix), f"Redis at {address}")


async def weaknesses(client: StoreClient) -> list[str]:
    """Returns a warning for each server setting that could lose acknowledged writes. Hosted servers may hide them."""
    found: dict[str, str] = {}
    for name in ("appendonly", "appendfsync", "maxmemory-policy"):
        try:
            found |= await client.call("CONFIG GET", name)
        except StoreUnreachableError:
            return []
    warnings = []
    if (found.get("appendonly"), found.get("appendfsync")) != ("yes", "always"):
        warnings.append(f"{client.name} can lose recent writes in a crash. Set appendonly yes and appendfsync always.")
    if found.get("maxmemory-policy", "").startswith("allkeys"):
        warnings.append(f"{client.name} may evict the monitor's keys. Set maxmemory-policy noeviction.")
    return warnings
