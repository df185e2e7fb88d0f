"""Runs a command that serves, but is no monitor, until it ends or a signal stops it."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any

from streamrisk.service.backend import first_cause
from streamrisk.service.console import logging_to_stderr


def run_until_stopped(work: Coroutine[Any, Any, None], *, verbose: bool = False) -> None:
    async def run() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        await asyncio.wait([task])
        if not task.cancelled() and isinstance(failure := task.exception(), Exception):
            raise first_cause(failure) from None

    with logging_to_stderr(verbose=verbose):
        asyncio.run(run())
