"""Backtests of the live record, scored in the background so that a scrape never waits for them."""

import asyncio
import logging
from collections.abc import Mapping

from streamrisk.backtest.results import BacktestRow
from streamrisk.backtest.score import score
from streamrisk.model.errors import InputError
from streamrisk.model.results import Snapshot
from streamrisk.web.backend import Backend, NotReadyError

log = logging.getLogger(__name__)

# Seconds that the first scrape after a close waits for the scoring. That is enough for a small portfolio.
_PATIENCE = 0.2


class Scores:
    """Holds each owned shard's latest scores.

    After a close, the previous scores are served until new ones are ready.
    """

    def __init__(self, backend: Backend, window: int) -> None:
        self._backend = backend
        self._window = window
        self._scored: dict[int, tuple[str | None, list[BacktestRow]]] = {}  # by shard: the close, and its rows
        self._scoring: asyncio.Task[None] | None = None

    async def refresh(self) -> None:
        if self._scoring is None or self._scoring.done():
            self._scoring = asyncio.create_task(self._score(self._backend.owned()))
            await asyncio.wait([self._scoring], timeout=_PATIENCE)

    def rows(self, owned: Mapping[int, Snapshot]) -> list[BacktestRow]:
        return [row for shard, (_, rows) in self._scored.items() if shard in owned for row in rows]

    async def close(self) -> None:
        if self._scoring:
            self._scoring.cancel()
            await asyncio.wait([self._scoring])

    async def _score(self, owned: Mapping[int, Snapshot]) -> None:
        self._scored = {shard: scored for shard, scored in self._scored.items() if shard in owned}
        for shard, snapshot in list(owned.items()):
            if not snapshot.zones or (shard in self._scored and self._scored[shard][0] == snapshot.last_close):
                continue
            try:
                (record,) = await self._backend.analyse(lambda view: view.series(), snapshot.zones[0].book)
            except (NotReadyError, InputError) as error:
                log.debug("The backtests of shard %d wait for the next scrape: %s", shard, error)
                continue
            # One series at a time, so that stopping never waits for more than one.
            rows = [await asyncio.to_thread(score, series, self._window) for series in record]
            self._scored[shard] = snapshot.last_close, rows
