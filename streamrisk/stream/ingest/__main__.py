"""The ingest process, which `process.py` starts with a socket to the worker as its standard input.

It leaves its group and ends when the worker has closed that socket, or has been silent for a lease. A dead or frozen
worker therefore keeps no partitions.
"""

import asyncio
import gc
import itertools
import logging
import os
import signal
import socket
import traceback
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from aiokafka.consumer.fetcher import PartitionRecords

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings
from streamrisk.model.times import SECOND, duration
from streamrisk.stream.admin import FAILURES, open_offset_reader
from streamrisk.stream.ingest.host import ShardProgress
from streamrisk.stream.ingest.link import ProcessLink
from streamrisk.stream.ingest.reader import Ingest


class _LinkedHost:
    """An `IngestHost` whose methods run in the worker."""

    def __init__(self) -> None:
        self.link = ProcessLink(self._on_message)
        self.orders: asyncio.Future[tuple[Any, ...]] = asyncio.Future()
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._numbers = itertools.count()

    def _on_message(self, kind: str, *contents: Any) -> None:
        match kind, contents:
            case "start", _:
                self.orders.set_result(contents)
            case "answer", (number, result) if not (answer := self._answers.pop(number)).cancelled():
                (answer.set_exception if isinstance(result, ConnectionError) else answer.set_result)(result)

    def _ask(self, name: str, *arguments: object) -> asyncio.Future[Any]:
        number = next(self._numbers)
        self._answers[number] = asyncio.Future()
        self.link.send("ask", number, name, arguments)
        return self._answers[number]

    async def progress(self) -> Sequence[ShardProgress]:
        return list(await self._ask("progress"))

    async def chosen(self, uses: Sequence[tuple[str, int]]) -> set[int]:
        return set(await self._ask("chosen", uses))

    def hand_over(self, packed: bytes, epochs: Mapping[int, str]) -> None:
        self.link.send("tell", "hand_over", (packed, epochs))
        self.link.flush()

    def received(self, ticks: int) -> None:
        self.link.send("tell", "received", (ticks,))

    def ingest_failed(self, problem: str | None) -> None:
        self.link.send("tell", "ingest_failed", (problem,))

    def registry_failed(self, problem: str | None) -> None:
        self.link.send("tell", "registry_failed", (problem,))


class _ToWorker(logging.Handler):
    """The worker prints the lines, because its live table owns the terminal."""

    def __init__(self, link: ProcessLink) -> None:
        super().__init__()
        self._link, self._loop = link, asyncio.get_running_loop()

    def emit(self, record: logging.LogRecord) -> None:
        self._loop.call_soon_threadsafe(self._link.send, "log", record.name, record.levelno, self.format(record))


async def _ingest(host: _LinkedHost, kafka: KafkaSettings, settings: Settings) -> None:
    try:
        async with open_offset_reader(kafka) as offset_reader:
            ingest = Ingest(kafka, settings, offset_reader, host)
            gc.freeze()
            await ingest.run()
    except Exception as error:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        is_expected = isinstance(error, (InputError, *FAILURES))
        host.link.send("fail", error if is_expected else RuntimeError(f"Ingest failed.\n{traceback.format_exc()}"))


async def _serve() -> None:
    host = _LinkedHost()
    await asyncio.get_running_loop().create_unix_connection(lambda: host.link, sock=socket.socket(fileno=0))
    await asyncio.wait([host.orders, host.link.ended], return_when=asyncio.FIRST_COMPLETED)
    if host.orders.done():
        kafka, settings, kafka_log_level = host.orders.result()
        logging.getLogger().addHandler(_ToWorker(host.link))
        logging.getLogger("aiokafka").setLevel(kafka_log_level)
        ingesting = asyncio.create_task(_ingest(host, kafka, settings))
        await host.link.watch(duration(kafka.lease) / SECOND)
        ingesting.cancel()
        await asyncio.wait([ingesting])
    # A Kafka client that cannot reach its brokers, or a thread that waits for the registry, would hold up the exit.
    os._exit(0)


if __name__ == "__main__":
    # A service manager signals every process of the worker. This one must still leave its group, when it is told to.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # aiokafka copies each record that it has parsed into a `ConsumerRecord`, which takes longer than all our decoding.
    # The parsed record has every field of `KafkaRecord` already.
    PartitionRecords._consumer_record = lambda _, partition, record: record
    gc.set_threshold(50_000)
    # Arrow imports pandas on first use, which is better done while the worker is still connecting.
    pa.array([], pa.string())
    asyncio.run(_serve())
