"""How the engine's costs grow with the job."""

from dataclasses import replace
from datetime import date

import numpy as np

from benchmarks.engine import seconds_a_tick
from benchmarks.load import reference_setup, reference_ticks, with_limits
from benchmarks.table import best_of, heading, row, span
from streamrisk.engine.compile import warm
from streamrisk.engine.engine import Engine
from streamrisk.model.events import FeedIdled
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.results import ProposedTrade
from streamrisk.model.setup import Setup
from streamrisk.model.times import HOUR


def options_book() -> Setup:
    """Ten options on each of 20 shares, bought and sold, in one book."""
    setup, random = reference_setup(instruments=20, books=1, positions=20), np.random.default_rng(3)
    options = tuple(
        Instrument(
            symbol=f"{share}/{number}",
            type="option",
            underlying=share,
            right="call" if number % 2 else "put",
            strike=price * random.uniform(0.85, 1.15),
            expiry=date(2024, 7 + number // 2, 19),
            volatility=0.3,
            multiplier=100,
        )
        for share, price in zip(setup.history.symbols, setup.history.prices[-1].tolist(), strict=True)
        for number in range(10)
    )
    held = tuple(Position("options", option.symbol, float(random.integers(-50, 50))) for option in options)
    return replace(setup, instruments=options, positions=held)


def measure(name: str, setup: Setup, ticks_each: int = 1000) -> None:
    setup, made = with_limits(setup), []
    start = best_of(lambda: made.append(Engine(setup)), 1)
    monitor, first = made.pop(), setup.positions[0]
    tick = seconds_a_tick(monitor, reference_ticks(setup, min(2_000_000, ticks_each * len(setup.history.symbols))))
    costs = [
        best_of(lambda: monitor.view().snapshot()),
        best_of(lambda: monitor.view().whatif([ProposedTrade(book=first.book, symbol=first.symbol, quantity=1)])),
        best_of(lambda: (monitor.apply(FeedIdled(HOUR)), monitor.drain()), 1),
    ]
    row(name, *map(span, (start, tick, *costs)))


def main() -> None:
    warm()
    heading("Load", "Start", "Tick", "Snapshot", "What-if", "Close")
    measure("Reference", reference_setup())
    measure("10,000 instruments", reference_setup(instruments=10_000))
    measure("1,000 books", reference_setup(books=1000))
    measure("100,000 simulations", reference_setup(simulations=100_000))
    measure("One book of 200 options", options_book())


if __name__ == "__main__":
    main()
