"""The story played to a real embedded monitor, whose files and store last only as long as the demo."""

import asyncio
import logging
import socket
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic

from msgspec import structs

from streamrisk.demo.samples import SETTINGS, write_samples
from streamrisk.demo.story import LABEL, Story, autumn_2008
from streamrisk.files.setup import load_setup
from streamrisk.model.connections import ServerSettings
from streamrisk.model.events import FeedIdled
from streamrisk.model.times import MINUTE
from streamrisk.service.run import run_monitor
from streamrisk.service.standalone import StandaloneBackend

logger = logging.getLogger(__name__)

SECONDS_A_DAY = 1.25
_BATCHES_A_DAY = 8
# Seconds in which the console prints the last alerts.
_LAST_WORDS = 0.6


def _free_or_any(server: ServerSettings) -> int:
    try:
        socket.create_server((server.host, server.port)).close()
    except OSError:
        return 0
    return server.port


async def _script(story: Story, speed: float, keep_serving: bool, backend: StandaloneBackend) -> None:
    if not sys.stdout.isatty():  # a terminal has it at the head of the table
        print(f"The live page is at {backend.address}", flush=True)
    due = monotonic()
    batches = max(1, round(_BATCHES_A_DAY / max(speed, 0.05)))
    for day in story.days:
        size = -(-len(day) // batches)
        for start in range(0, len(day), size):
            due += SECONDS_A_DAY / speed / batches
            await asyncio.sleep(due - monotonic())
            await backend.submit(day[start : start + size])
    # No later tick will close the last bar.
    await backend.submit(FeedIdled(MINUTE))
    if keep_serving:
        logger.info("The story is over. The page stays at %s until Ctrl-C.", backend.address)
    else:
        await asyncio.sleep(_LAST_WORDS)
        logger.info("The story is over. With --keep-serving the page would stay up.")
        backend.stop()


def play(*, port: int | None, speed: float, keep_serving: bool) -> None:
    """Without a `port`, takes the usual one if it is free."""
    story = autumn_2008()
    with TemporaryDirectory(prefix="streamrisk-demo-") as folder:
        write_samples(Path(folder), story, ticks=False)
        setup = load_setup(Path(folder, SETTINGS))
        server = setup.settings.server
        server = structs.replace(server, port=_free_or_any(server) if port is None else port)
        setup = replace(setup, settings=structs.replace(setup.settings, server=server))
        run_monitor(setup, script=partial(_script, story, speed, keep_serving), banner=LABEL)
