"""`python -m tests.service.crashing STEP run ...` is streamrisk, killed at a step of the first commit of a close."""

import asyncio
import os
import signal
import sys

from streamrisk.cli.main import main
from streamrisk.model.records import Outcome
from streamrisk.service.shard.snapshots import SnapshotCache
from streamrisk.store.shards import ShardStore

STEPS = ("applied", "half-sent", "sent", "written", "shown")


def entry(step):
    return [sys.executable, "-m", __name__, step]


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def die_while_sending(share):
    """Once that share of the script's bytes has gone to the server."""
    send = asyncio.StreamWriter.writelines

    def writelines(writer, pieces):
        data = b"".join(pieces)
        if b'"outcome"' in data:
            with writer.get_extra_info("socket").dup() as connection:
                connection.setblocking(True)
                connection.sendall(data[: int(len(data) * share)])
            die()
        send(writer, [data])

    asyncio.StreamWriter.writelines = writelines


def arm(step):
    commit = ShardStore.commit

    async def deadly(store, epoch, change):
        if not any(isinstance(record, Outcome) for record in change.records):
            return await commit(store, epoch, change)
        if step == "applied":
            die()
        if step in ("half-sent", "sent"):
            die_while_sending(0.5 if step == "half-sent" else 1)
        await commit(store, epoch, change)
        if step == "written":
            die()
        SnapshotCache.show = lambda *_: asyncio.get_running_loop().call_soon(die)
        return None

    ShardStore.commit = deadly


if __name__ == "__main__":
    arm(sys.argv[1])
    main(sys.argv[2:])
