"""Sends to a running monitor: ticks over Kafka or HTTP at a chosen speed, and the contents of files."""

import asyncio
import os
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from functools import partial
from io import BytesIO

import aiohttp
import msgspec
import numpy as np
from yarl import URL

from streamrisk.model.connections import KafkaSettings, ServerSettings, TlsFiles
from streamrisk.model.errors import InputError
from streamrisk.model.events import Ticks
from streamrisk.model.loads import LoadReport, LoadRequest
from streamrisk.model.settings import Settings
from streamrisk.model.times import SECOND
from streamrisk.stream.admin import FAILURES, describe, ensure_topics
from streamrisk.stream.producer import open_producer
from streamrisk.wire.credentials import tls_context
from streamrisk.wire.json_ticks import encode_ticks
from streamrisk.wire.registry import CODECS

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
async def to_kafka(settings: Settings, kafka: KafkaSettings, per_message: int) -> AsyncIterator[Send]:
    encode = CODECS[kafka.format].encoder(settings, kafka)
    try:
        await ensure_topics(kafka, only_ticks=True)
        async with open_producer(kafka) as producer:
            yield partial(producer.publish, encode=encode, per_message=per_message)
    except FAILURES as error:
        raise InputError(describe(kafka, error)) from None


def local_address(server: ServerSettings) -> str:
    host = {"0.0.0.0": "127.0.0.1", "": "127.0.0.1", "::": "::1"}.get(server.host, server.host)
    return str(URL.build(scheme="https" if server.cert_file else "http", host=host, port=server.port))


@asynccontextmanager
async def to_http(address: str, server: ServerSettings) -> AsyncIterator[Send]:
    async with _connected(address, server) as poster:
        yield poster.send


async def post_load(address: str, server: ServerSettings, request: LoadRequest) -> LoadReport:
    async with _connected(address, server) as poster:
        status, answer = await poster.post("load", msgspec.json.encode(request))
    try:
        if status == 200:
            return msgspec.json.decode(answer, type=LoadReport)
        error = msgspec.json.decode(answer, type=dict[str, str])["error"]
    except (msgspec.DecodeError, KeyError):
        error = f"{address} answered {status}: {answer[:500]}"
    raise InputError(f"Nothing was loaded. {error}")


@asynccontextmanager
async def _connected(address: str, server: ServerSettings) -> AsyncIterator["_Poster"]:
    url = None
    with suppress(ValueError):
        url = URL(address.rstrip("/").removesuffix("/api/v1/ticks") + "/api/v1")
    if url is None or url.scheme not in ("http", "https") or not url.host or url.user:
        raise InputError('--url must look like "http://127.0.0.1:9610".')
    headers = {"Content-Type": "application/json"}
    if token := os.environ.get(server.token_env, "").strip():
        headers["Authorization"] = f"Bearer {token}"
    connector = aiohttp.TCPConnector(
        ssl=tls_context(TlsFiles(ca_file=server.ca_file), "server") if server.ca_file else True
    )
    async with aiohttp.ClientSession(
        connector=connector, headers=headers, timeout=aiohttp.ClientTimeout(_RETRY_FOR)
    ) as session:
        yield _Poster(session, url)


class _Poster:
    def __init__(self, session: aiohttp.ClientSession, url: URL) -> None:
        self._session = session
        self._url = url
        self._retry_for = _FIRST_CONTACT_WITHIN

    async def send(self, ticks: Ticks) -> None:
        status, answer = await self.post("ticks", b"[%b]" % b",".join(encode_ticks(ticks)))
        if status == 413 and len(ticks) > 1:
            await self.send(ticks[: len(ticks) // 2])
            await self.send(ticks[len(ticks) // 2 :])
        elif not 200 <= status < 300:
            raise InputError(f"{self._url / 'ticks'} answered {status}: {answer[:500]}")

    async def post(self, route: str, body: bytes) -> tuple[int, str]:
        """The request has an idempotency key, and is retried while the monitor is unreachable or not ready."""
        url, key, began = self._url / route, {"Idempotency-Key": uuid.uuid4().hex}, time.monotonic()
        while True:
            try:
                async with self._session.post(url, data=BytesIO(body), headers=key, allow_redirects=False) as response:
                    self._retry_for, answer = _RETRY_FOR, await response.text(errors="replace")
                if response.status < 500:
                    return response.status, answer
                problem = f"{url} answered {response.status}: {answer[:500]}"
            except aiohttp.ClientConnectorCertificateError as error:
                cure = "Name its authority in [server] ca_file, and give --url a name that the certificate has."
                raise InputError(
                    f"The certificate of {url.origin()} is not trusted ({error.certificate_error}). {cure}"
                ) from None
            except (aiohttp.ClientError, TimeoutError) as error:
                problem = f"No monitor answers at {url.origin()} ({error}). Start `streamrisk run`, or set --url."
            if time.monotonic() - began > self._retry_for:
                raise InputError(problem)
            await asyncio.sleep(0.5)
