"""Has the kernels compiled before a running monitor needs them."""

import asyncio
import logging
import os
import subprocess
import sys
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from streamrisk.engine.compile import warm_core

logger = logging.getLogger(__name__)

_LOWEST_PRIORITY = 19


@asynccontextmanager
async def kernels_ready() -> AsyncIterator[None]:
    """Waits for the kernels that every monitor uses. If those were not in the cache, the others follow meanwhile.

    Ticks would otherwise wait for seconds at the first trade in an option, or the first limit with another method.
    """
    had_to_compile = threading.Event()

    def announce() -> None:
        had_to_compile.set()
        logger.info("Compiling the engine. This happens once, and takes a while.")

    await asyncio.to_thread(warm_core, announce)
    if not had_to_compile.is_set():
        yield
        return
    quiet = subprocess.DEVNULL
    rest = subprocess.Popen(
        [sys.executable, "-m", "streamrisk.engine.compile"], stdin=quiet, stdout=quiet, stderr=quiet
    )
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, rest.pid, _LOWEST_PRIORITY)
    try:
        yield
    finally:
        rest.kill()
        rest.wait()
