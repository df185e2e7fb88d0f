"""Sending ticks to a monitor, over Kafka or HTTP, at a chosen speed."""

import asyncio
import os
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from functools import partial

import aiohttp
import numpy as np
from yarl import URL

from streamrisk.model.connections import KafkaSettings, ServerSettings
from streamrisk.model.errors import InputError
from streamrisk.model.events import Ticks
from streamrisk.model.times import SECOND
from streamrisk.stream.admin import FAILURES, describe, ensure_topics
from streamrisk.stream.producer import open_producer
from streamrisk.wire.json_ticks import encode_ticks

Send = Callable[[Ticks], Awaitable[None]]

_TICKS_A_SEND = 10_000
# A night or a weekend in the file is shortened to this many seconds, unless the speed is real time or slower.
_LONGEST_PAUSE = 2.0
_RETRY_FOR = 300.0  # a first start compiles the engine
_FIRST_CONTACT_WITHIN = 3.0


async def publish(batches: Iterable[Ticks], send: Send, speed: float | None) -> int:
    """Sends the ticks and returns their number.

    `speed` is the ratio of event time to wall time. None sends them as fast as the receiver accepts them.
    """
    sent, began, elapsed, last = 0, None, 0.0, None
    for ticks in filter(len, batches):
        due = np.zeros(len(ticks))
        if speed:
            times = ticks.timestamps
            pauses = np.diff(times, prepend=times[0] if last is None else last) / SECOND / speed
            due = elapsed + np.cumsum(np.clip(pauses, 0, _LONGEST_PAUSE if speed > 1 else None))
            elapsed, last = due[-1], times[-1]
        began, start = began or time.monotonic(), 0
        while start < len(ticks):
            await asyncio.sleep(due[start] - (time.monotonic() - began))
            stop = min(max(int(due.searchsorted(time.monotonic() - began, "right")), start + 1), start + _TICKS_A_SEND)
            await send(ticks[start:stop])
            start = stop
        sent += len(ticks)
    return sent


@asynccontextmanager
async def to_kafka(kafka: KafkaSettings, per_message: int) -> AsyncIterator[Send]:
    try:
        await ensure_topics(kafka, only_ticks=True)
        async with open_producer(kafka) as producer:
            yield partial(producer.publish, per_message=per_message)
    except FAILURES as error:
        raise InputError(describe(kafka, error)) from None


def local_address(server: ServerSettings) -> str:
    host = {"0.0.0.0": "127.0.0.1", "": "127.0.0.1", "::": "::1"}.get(server.host, server.host)
    return str(URL.build(scheme="http", host=host, port=server.port))


@asynccontextmanager
async def to_http(address: str, server: ServerSettings) -> AsyncIterator[Send]:
    """Each request has an idempotency key, and is retried while the monitor is unreachable or not ready."""
    url = None
    with suppress(ValueError):
        url = URL(address.rstrip("/").removesuffix("/api/v1/ticks") + "/api/v1/ticks")
    if url is None or url.scheme not in ("http", "https") or not url.host or url.user:
        raise InputError('--url must look like "http://127.0.0.1:9610".')
    headers = {"Content-Type": "application/json"}
    if token := os.environ.get(server.token_env, "").strip():
        headers["Authorization"] = f"Bearer {token}"
    async with aiohttp.ClientSession(headers=headers, timeout=aiohttp.ClientTimeout(_RETRY_FOR)) as session:
        yield _Poster(session, url).send


class _Poster:
    def __init__(self, session: aiohttp.ClientSession, url: URL) -> None:
        self._session = session
        self._url = url
        self._retry_for = _FIRST_CONTACT_WITHIN

    async def send(self, ticks: Ticks) -> None:
        body, key = b"[%b]" % b",".join(encode_ticks(ticks)), {"Idempotency-Key": uuid.uuid4().hex}
        began = time.monotonic()
        while True:
            try:
                async with self._session.post(self._url, data=body, headers=key, allow_redirects=False) as response:
                    self._retry_for, answer = _RETRY_FOR, (await response.text(errors="replace"))[:500]
                if response.status == 413 and len(ticks) > 1:
                    await self.send(ticks[: len(ticks) // 2])
                    return await self.send(ticks[len(ticks) // 2 :])
                if 200 <= response.status < 300:
                    return None
                problem = f"{self._url} answered {response.status}: {answer}"
                if response.status < 500:
                    raise InputError(problem)
            except (aiohttp.ClientError, TimeoutError) as error:
                problem = f"No monitor answers at {self._url.origin()} ({error}). Start `streamrisk run`, or set --url."
            if time.monotonic() - began > self._retry_for:
                raise InputError(problem)
            await asyncio.sleep(0.5)
