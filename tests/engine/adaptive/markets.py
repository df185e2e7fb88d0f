"""Small markets with hourly prices. A day's fixings are at 10:00 to 15:00 UTC, and it closes at 16:00."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from streamrisk.model.clock import FeedSettings
from streamrisk.model.events import Ticks
from streamrisk.model.times import HOUR
from tests.engine.worlds import at, make_setup

RISK = {"window": 150, "confidence": (0.95,), "methods": ("adaptive",)}
QUIET = FeedSettings(stale_after="0s")


def hourly_walks(seed, days, correlations=(0.0, 0.0), last=100.0):
    """Days × hours × symbols. A moves 1% a day, and each other symbol as much, with this correlation to A."""
    random, correlations = np.random.default_rng(seed), np.array([1.0, *correlations])
    draws = random.standard_t(6, (days * 7, len(correlations))) * 0.01 / np.sqrt(7 * 1.5)
    logs = (correlations * draws[:, :1] + np.sqrt(1 - correlations**2) * draws).cumsum(axis=0)
    return last * np.exp(logs - logs[-1]).reshape(days, 7, -1)


def setup_of(walks, positions, *, hourly=True, risk=None, feed=QUIET, **settings):
    closes = dict(zip("ABCDEFGH", walks[:, -1].T, strict=False))
    setup = make_setup(closes, positions, risk=RISK | (risk or {}), feed=feed, **settings)
    return replace(setup, history=replace(setup.history, fixings=walks[:, :-1].copy())) if hourly else setup


def with_limits(setup, *limits):
    return replace(setup, settings=structs.replace(setup.settings, limits=tuple(limits)))


def rows(day, prices):
    """A row of ticks for each hour of that day of March 2024, from hours × symbols."""
    start = at(f"{day} 10:00")
    return Ticks.of(
        (start + hour * HOUR, symbol, price)
        for hour, row in enumerate(prices)
        for symbol, price in zip("ABCDEFGH", row, strict=False)
    )


def figures(run):
    return [figure for row in run.monitor.view().risk() for figure in (row.var, row.es)]
