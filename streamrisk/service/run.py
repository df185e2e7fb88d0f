"""Starting and stopping a monitor: the store, the web server, the engine, and a feed."""

import asyncio
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from streamrisk.model.errors import InputError
from streamrisk.model.setup import Setup
from streamrisk.notify.dispatch import check
from streamrisk.service.backend import BaseBackend, first_cause
from streamrisk.service.console import logging_to_stderr, show
from streamrisk.service.kernels import kernels_ready
from streamrisk.service.shard.wall_clock import with_closed_bars
from streamrisk.service.sources.registry import sources_of
from streamrisk.service.standalone import StandaloneBackend
from streamrisk.store.client import StoreClient
from streamrisk.store.meta import open_store
from streamrisk.web.app import serve

S = TypeVar("S", bound=BaseBackend)
Script = Callable[[StandaloneBackend], Coroutine[Any, Any, None]]
logger = logging.getLogger(__name__)

# Seconds before shutdown is forced. A forced exit loses nothing, and the Kafka clients never finish stopping while the
# brokers are unreachable.
_STOP_WITHIN = 6
_THREADS = 32
# The GIL's switch interval, in seconds. A tick must regain the GIL after every system call on its way, and by default
# it would wait 5 ms each time.
_SWITCH_EVERY = 0.0005


def run_monitor(
    setup: Setup, *, script: Script | None = None, banner: str = "", accept_gap: bool = False, verbose: bool = False
) -> None:
    """Serves until a signal or `StandaloneBackend.stop`.

    A `script` replaces the tick sources and the wall clock, as in the demo. Someone is watching it, so only the main
    alerts are printed.
    """
    deadline = _Deadline()
    with logging_to_stderr(verbose=verbose):
        try:
            asyncio.run(_run(with_closed_bars(setup, logger.warning), script, banner, accept_gap, deadline))
        finally:
            deadline.cancel()


@asynccontextmanager
async def open_monitor(setup: Setup) -> AsyncIterator[StandaloneBackend]:
    """Runs a standalone monitor in the caller's event loop, and yields it once it is ready at its `address`."""
    setup = with_closed_bars(setup, logger.warning)
    async with _serving(setup, lambda store_client: StandaloneBackend(setup, store_client), "") as backend:
        work = asyncio.create_task(_work(backend, accept_gap=False))
        ready = asyncio.create_task(backend.ready())
        try:
            await asyncio.wait([work, ready], return_when=asyncio.FIRST_COMPLETED)
            if work.done():
                work.result()
            yield backend
        finally:
            await _cancel(work, ready)


class _Deadline:
    """Forces the process to exit if shutdown takes too long."""

    def __init__(self) -> None:
        self._failure: BaseException | None = None
        self._timer = threading.Timer(_STOP_WITHIN, self._expire)
        self._timer.daemon = True

    def start(self, failure: BaseException | None = None) -> None:
        self._failure = self._failure or failure
        if self._timer.ident is None:
            self._timer.start()

    def cancel(self) -> None:
        self._timer.cancel()

    def _expire(self) -> None:
        if self._failure:
            print(f"streamrisk: {self._failure}", file=sys.stderr, flush=True)
        os._exit(0 if self._failure is None else 2 if isinstance(self._failure, InputError) else 1)


@asynccontextmanager
async def _serving(setup: Setup, make: Callable[[StoreClient], S], banner: str) -> AsyncIterator[S]:
    check(setup.settings)
    async with open_store(setup.settings, alone=True) as store_client:
        backend = make(store_client)
        async with serve(backend, setup.settings, banner=banner) as backend.address:
            yield backend


async def _run(setup: Setup, script: Script | None, banner: str, accept_gap: bool, deadline: _Deadline) -> None:
    signalled = asyncio.Event()

    def on_signal() -> None:
        deadline.start()
        signalled.set()

    def make(store_client: StoreClient) -> BaseBackend:
        if setup.settings.kafka is None:
            return StandaloneBackend(setup, store_client, wall_clock=script is None)
        from streamrisk.service.cluster.backend import ClusterBackend  # Faust is slow to import

        return ClusterBackend(setup, store_client, setup.settings.kafka)

    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    async with _serving(setup, make, banner) as backend:
        logger.info("Serving at %s", backend.address)
        jobs = [
            _work(backend, accept_gap),
            _run_sources_and_console(backend, script, banner),
            signalled.wait(),
            backend.stopping.wait(),
        ]
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            failure = next(filter(None, (task.exception() for task in done)), None)
            deadline.start(failure)
            if failure:
                raise failure
        finally:
            await _cancel(*tasks)


async def _work(backend: BaseBackend, accept_gap: bool) -> None:
    try:
        async with kernels_ready():
            await backend.run(accept_gap=accept_gap)
    except ExceptionGroup as group:
        raise first_cause(group) from None


async def _run_sources_and_console(backend: BaseBackend, script: Script | None, banner: str) -> None:
    await backend.ready()
    # Objects created at start-up live for good, and scanning them at each collection would keep stalling the feed.
    gc.freeze()
    sys.setswitchinterval(_SWITCH_EVERY)
    logger.info("Ready.")
    if backend.setup.settings.sources and not isinstance(backend, StandaloneBackend):
        logger.info("A worker reads no source itself. `streamrisk bridge` puts their ticks on the topic.")
    try:
        async with asyncio.TaskGroup() as group:
            if isinstance(backend, StandaloneBackend):
                for source in [script] if script else sources_of(backend.setup.settings):
                    group.create_task(source(backend))
            await show(backend, banner, brief=script is not None)
            await asyncio.Event().wait()
    except ExceptionGroup as failures:
        raise first_cause(failures) from None


async def _cancel(*tasks: asyncio.Task[Any]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
