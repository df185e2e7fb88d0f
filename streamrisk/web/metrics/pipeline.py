"""Metrics of the feed, by shard, and of the worker that serves them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import get_args

from prometheus_client.core import HistogramMetricFamily, Metric

from streamrisk.model.records import Rejection
from streamrisk.model.results import Reason, Snapshot, SourceStatus
from streamrisk.web.backend import Health
from streamrisk.web.metrics.families import Columns, families, seconds, tally

_SHARD_COLUMNS: Columns[tuple[int, Snapshot]] = {
    "shard_ticks_total": ("Ticks accepted since the store was made.", lambda shard: shard[1].ticks),
    "shard_ignored_ticks_total": ("Ticks for symbols that it does not follow.", lambda shard: shard[1].ignored),
    "shard_closes_total": ("Bars closed.", lambda shard: shard[1].closes),
    "shard_missing_bars_total": ("Bars that had no tick at all.", lambda shard: shard[1].missing_bars),
    "shard_clock_timestamp_seconds": ("Its clock, in event time.", lambda shard: seconds(shard[1].clock)),
    "shard_last_tick_timestamp_seconds": ("The last tick, in event time.", lambda shard: seconds(shard[1].last_tick)),
    "shard_last_close_timestamp_seconds": (
        "The last close, in event time.",
        lambda shard: seconds(shard[1].last_close),
    ),
    "shard_market_open": ("1 in trading hours, by its clock.", lambda shard: shard[1].market_open),
    "shard_window_fill_ratio": (
        "How full the window of returns is.",
        lambda shard: shard[1].observations / shard[1].window,
    ),
    "shard_stale_symbols": ("Held symbols that have gone quiet.", lambda shard: len(shard[1].stale)),
    "shard_held_back_symbols": ("Symbols whose jump waits for confirmation.", lambda shard: len(shard[1].held_back)),
}
_SOURCE_COLUMNS: Columns[tuple[int, str, SourceStatus]] = {
    "shard_source_connected": (
        "0 while the source is disconnected.",
        lambda row: "disconnected" not in row[2].problems,
    ),
    "shard_source_disconnections_total": ("Outages of the source.", lambda row: row[2].disconnections),
}
_WORKER_COLUMNS: Columns[Health] = {
    "ready": ("1 while /readyz answers 200.", lambda health: not health.problems),
    "received_ticks_total": ("Ticks that this worker has taken in.", lambda health: health.received),
    "lag_messages": ("Messages that this worker has not yet applied.", lambda health: health.lag),
    "last_received_timestamp_seconds": (
        "When it last took in a tick, in wall time.",
        lambda health: health.last_received,
    ),
    "last_commit_timestamp_seconds": (
        "When it last wrote to the store, in wall time.",
        lambda health: health.last_commit,
    ),
}


def shard_families(snapshots: Mapping[int, Snapshot]) -> Iterator[Metric]:
    """Every shard sees the same feed, so compare their counts and never add them up."""
    yield from families(snapshots.items(), lambda shard: {"shard": shard[0]}, _SHARD_COLUMNS)
    sources = [(shard, *each) for shard, snapshot in snapshots.items() for each in snapshot.sources.items()]
    yield from families(sources, lambda row: {"shard": row[0], "source": row[1]}, _SOURCE_COLUMNS)
    # Every reason is exported from zero, because Prometheus sees no increase in a counter's first sample.
    rejected = (
        ((shard, reason), snapshot.rejected.get(reason, 0))
        for shard, snapshot in snapshots.items()
        for reason in get_args(Rejection)
    )
    yield from tally("shard_dead_letters_total", "Ticks and messages set aside.", ("shard", "reason"), rejected)
    absent = Counter(
        (shard, row.unavailable.reason)
        for shard, snapshot in snapshots.items()
        for row in snapshot.risk
        if row.unavailable
    )
    counts = (((shard, reason), absent[shard, reason]) for shard in snapshots for reason in get_args(Reason))
    yield from tally("shard_unavailable_figures", "Rows of VaR and ES that are absent.", ("shard", "reason"), counts)


def worker_families(health: Health) -> Iterator[Metric]:
    yield from families([health], lambda _: {}, _WORKER_COLUMNS)
    for name, explanation, counts in [
        ("outbox_alerts", "Alerts that wait for the receiver.", health.outbox),
        ("delivered_alerts_total", "Alerts that the receiver accepted.", health.delivered),
        ("delivery_failures_total", "Attempts that failed, and were made again.", health.delivery_failures),
    ]:
        yield from tally(name, explanation, ("receiver",), (((key,), count) for key, count in counts.items()))
    bounds = [*map(str, health.latency_bounds), "+Inf"]
    yield HistogramMetricFamily(
        "streamrisk_commit_latency_seconds",
        "From a batch's arrival to its commit.",
        buckets=list(zip(bounds, accumulate(health.latency_counts), strict=True)),
        sum_value=health.latency_sum,
    )
