"""Runs ingest in a process of its own, so that fetching and decoding never hold the lock that a commit needs.

This is the worker's side, and `__main__.py` is the other. The process has no state to lose, so whenever it ends or
hangs another is started, which reads from the stored offsets.
"""

import asyncio
import logging
import os
import socket
import subprocess
import sys
import time
from functools import partial
from typing import Any

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.settings import Settings
from streamrisk.model.times import SECOND, duration
from streamrisk.stream.ingest.host import IngestHost
from streamrisk.stream.ingest.link import ProcessLink

# In seconds. A process that leaves its group cleanly hands over its partitions at once.
_STOP_WITHIN = 3.0
_RESTART_AFTER = 0.5


class IngestProcess:
    def __init__(self, kafka: KafkaSettings, settings: Settings, host: IngestHost) -> None:
        self._kafka, self._settings, self._host = kafka, settings, host
        self._prepared: tuple[subprocess.Popen[bytes], socket.socket] | None = None

    def prepare(self) -> None:
        """Starts the process ahead of `run`, so that it loads its libraries while the worker connects."""
        self._prepared = self._prepared or _spawn()

    async def run(self) -> None:
        """Runs until cancelled, and raises what `Ingest.run` raises."""
        while True:
            (process, connection), self._prepared = self._prepared or _spawn(), None
            try:
                has_ended = await self._serve(connection)
                fate = "has ended" if has_ended else "does not answer"
                self._host.ingest_failed(f"The ingest process {fate}, and is being replaced. Ticks wait in Kafka.")
                process.kill()
            finally:
                await _reap(process)
            await asyncio.sleep(_RESTART_AFTER)

    async def _serve(self, connection: socket.socket) -> bool:
        calls: asyncio.Queue[tuple[int, str, tuple[Any, ...]]] = asyncio.Queue()

        def on_message(kind: str, *contents: Any) -> None:
            match kind, contents:
                case "tell", (name, arguments):
                    getattr(self._host, name)(*arguments)
                case "ask", (number, name, arguments):
                    calls.put_nowait((number, name, arguments))
                case "log", (name, level, message):
                    logging.getLogger(name).log(level, "%s", message)
                case "fail", (error,):
                    raise error

        async def answer() -> None:
            while True:
                number, name, arguments = await calls.get()
                try:
                    link.send("answer", number, await getattr(self._host, name)(*arguments))
                except ConnectionError as error:
                    link.send("answer", number, ConnectionError(str(error)))

        new_link = partial(ProcessLink, on_message)
        _, link = await asyncio.get_running_loop().create_unix_connection(new_link, sock=connection)
        try:
            link.send("start", self._kafka, self._settings, logging.getLogger("aiokafka").getEffectiveLevel())
            async with asyncio.TaskGroup() as group:
                answering = group.create_task(answer())
                has_ended = await link.watch(duration(self._kafka.lease) / SECOND)
                answering.cancel()
            return has_ended
        finally:
            link.close()


def _spawn() -> tuple[subprocess.Popen[bytes], socket.socket]:
    """The process imports from the worker's own path, and has its own group, so that Ctrl-C does not reach it."""
    ours, theirs = socket.socketpair()
    with theirs:
        command = [sys.executable, "-P", "-m", "streamrisk.stream.ingest"]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        return subprocess.Popen(command, stdin=theirs.fileno(), env=environment, process_group=0), ours


async def _reap(process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + _STOP_WITHIN
    try:
        while process.poll() is None and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
    finally:
        process.kill()
        process.wait()
