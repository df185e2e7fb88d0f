"""`/metrics`. A worker exports only the shards that it owns, so a cluster exports each book once."""

import asyncio
from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from importlib.metadata import version
from itertools import chain

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import Metric
from prometheus_client.process_collector import PROCESS_COLLECTOR

from streamrisk.model.results import Snapshot
from streamrisk.model.settings import Settings
from streamrisk.priority import BackgroundJob
from streamrisk.web.backend import Backend
from streamrisk.web.metrics.families import tally
from streamrisk.web.metrics.pipeline import shard_families, worker_families
from streamrisk.web.metrics.risk import backtest_families, risk_families
from streamrisk.web.metrics.scores import Scores


class _Collector:
    """Serves metric families that were all built from the same snapshots, so the figures in a scrape agree."""

    def __init__(self, *parts: Iterable[Metric]) -> None:
        self._parts = parts

    def collect(self) -> Iterator[Metric]:
        job = BackgroundJob()
        for family in job.paced(map(copy, chain(*self._parts))):
            family.samples = job.paced(family.samples)  # type: ignore[assignment]
            yield family


async def _exposition(*parts: Iterable[Metric]) -> bytes:
    """The parts are generators, so the work of making them is done off the event loop too."""
    return await asyncio.to_thread(generate_latest, _Collector(*parts))


class Metrics:
    def __init__(self, backend: Backend, settings: Settings) -> None:
        self._backend = backend
        self._scores = Scores(backend, settings.backtest.window)
        about = (version("streamrisk"), settings.currency)
        shards = settings.kafka.shards if settings.kafka else 1
        self._fixed = [
            *tally("info", "Always 1. All money is in this currency.", ("version", "currency"), [(about, 1)]),
            *tally("shards", "How many shards the cluster has, owned or not.", (), [((), shards)]),
        ]
        self._backtests: tuple[object, bytes] = None, b""  # the rows, and their text

    async def render(self) -> tuple[bytes, str]:
        """Returns the response body and its content type."""
        await self._scores.refresh()
        owned, health = dict(self._backend.owned()), self._backend.health()
        backtests = await self._backtests_of(owned)
        live = risk_families(owned.values()), shard_families(owned), worker_families(health)
        return await _exposition(self._fixed, *live, PROCESS_COLLECTOR.collect()) + backtests, CONTENT_TYPE_PLAIN_0_0_4

    async def close(self) -> None:
        await self._scores.close()

    async def _backtests_of(self, owned: Mapping[int, Snapshot]) -> bytes:
        """Caches the text of the backtest metrics, which are over half of a scrape and change only at a close."""
        rows = [row for snapshot in owned.values() for row in snapshot.zones], self._scores.rows(owned)
        if rows != self._backtests[0]:
            self._backtests = rows, await _exposition(backtest_families(*rows))
        return self._backtests[1]
