"""What the method `adaptive` adds to a tick at the reference load. The variants take turns, batch by batch."""

import sys
from dataclasses import replace

import numpy as np
from msgspec import structs

from benchmarks.engine import BATCH, seconds_a_tick
from benchmarks.load import reference_setup, reference_ticks, with_limits
from benchmarks.table import heading, row, span
from streamrisk.engine.compile import warm
from streamrisk.engine.engine import Engine
from streamrisk.model.calendar import Calendar
from streamrisk.model.methods import Method
from streamrisk.model.setup import Setup
from streamrisk.model.sub_bars import sub_bar_grid

BASIC: tuple[Method, ...] = ("historical", "parametric", "monte-carlo")
GOAL = 3


def with_sub_bars(setup: Setup) -> Setup:
    """Hourly prices on a Brownian bridge between each symbol's closes."""
    history, random = setup.history, np.random.default_rng(3)
    points = sub_bar_grid(Calendar(setup.settings.clock)).fixings + 1
    logs = np.log(history.prices)
    moves = np.diff(logs, axis=0, prepend=logs[:1])
    walks = random.normal(0, moves.std(axis=0) / np.sqrt(points), (len(logs), points, logs.shape[1])).cumsum(axis=1)
    elapsed = np.arange(1, points + 1)[:, None] / points
    path = (logs - moves)[:, None] + walks + elapsed * (moves[:, None] - walks[:, -1:])
    return replace(setup, history=replace(history, fixings=np.exp(path[:, :-1])))


def engine_of(setup: Setup, *methods: Method) -> Engine:
    risk = structs.replace(setup.settings.risk, methods=methods)
    return Engine(with_limits(replace(setup, settings=structs.replace(setup.settings, risk=risk))))


def main(count: int = 2_000_000) -> None:
    warm()
    daily = reference_setup()
    hourly, ticks = with_sub_bars(daily), reference_ticks(daily, count)
    engines = {
        "The three basic methods": engine_of(daily, *BASIC),
        "`adaptive` alone, daily history": engine_of(daily, "adaptive"),
        "`adaptive` alone, hourly history": engine_of(hourly, "adaptive"),
        "All four, daily history": engine_of(daily, *BASIC, "adaptive"),
        "All four, hourly history": engine_of(hourly, *BASIC, "adaptive"),
    }
    batches = [ticks[at : at + BATCH] for at in range(0, count, BATCH)]
    seconds = np.mean([[seconds_a_tick(engine, batch) for engine in engines.values()] for batch in batches], axis=0)
    heading("A limit on every node for", "A tick", "Over the basic methods", "Exact evaluations", "Goal")
    for (name, engine), own in zip(engines.items(), seconds, strict=True):
        ratio, exact = own / seconds[0], engine.state.checker.tables.counts["exact"][0]
        row(name, span(own), f"{ratio:.2f}×", f"{exact:,}", f"{GOAL}×, {'met' if ratio <= GOAL else 'missed'}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
