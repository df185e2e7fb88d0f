"""A shard's committed figures. Snapshots are conflated, so that they take a small share of the processor."""

import asyncio
import time
from collections.abc import Callable

from streamrisk.engine.views.view import View
from streamrisk.model.results import Snapshot
from streamrisk.priority import BackgroundJob

_SHARE_OF_TIME = 0.05
_LEAST_PAUSE = 0.2
_LONGEST_PAUSE = 2.0


class SnapshotCache:
    """`on_snapshot` is called when `latest` has changed."""

    def __init__(self, on_snapshot: Callable[[], None]) -> None:
        self.view: View | None = None
        self.latest: Snapshot | None = None
        self._on_snapshot = on_snapshot
        self._view_version = 0
        self._snapshot_version = 0
        self._outdated = asyncio.Event()
        self._lock = asyncio.Lock()

    def show(self, view: View) -> None:
        self.view = view
        self._view_version += 1
        self._outdated.set()

    def withdraw(self) -> None:
        self.view = self.latest = None

    async def fresh(self) -> Snapshot | None:
        """Returns a snapshot that reflects every commit made before the call, or None if there is no view."""
        wanted = self._view_version
        async with self._lock:
            if self.view and self._snapshot_version < wanted:
                version = self._view_version
                snapshot = await asyncio.to_thread(self.view.snapshot, BackgroundJob().paced)
                self.latest, self._snapshot_version = snapshot if self.view else None, version
                self._on_snapshot()
        return self.latest

    async def keep_up(self) -> None:
        while True:
            await self._outdated.wait()
            self._outdated.clear()
            began = time.perf_counter()
            await self.fresh()
            await asyncio.sleep(min(max((time.perf_counter() - began) / _SHARE_OF_TIME, _LEAST_PAUSE), _LONGEST_PAUSE))
