"""How long ticks wait for a change of positions or limits and for a close, beside the released commit.

Each checkout runs this file in a process of its own, so the measuring part uses only names that both of them have.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from itertools import count
from typing import Any

from msgspec import structs

from benchmarks.load import reference_setup, reference_ticks, with_limits
from streamrisk.model.events import FeedIdled, RaiseLimit, RemoveLimit, SetLimit, Trade
from streamrisk.model.limits import Limit
from streamrisk.model.times import HOUR

REPEATS = 5
TICKS = 1000
CLOSE, NEW_SYMBOL, OPEN = "A close", "A trade in a symbol that nobody holds", "A trade that opens a position"
GOALS = {CLOSE: 3}
USUAL_GOAL = 30


def _engine(setup: Any) -> Any:
    if find_spec("streamrisk.engine.engine"):
        return import_module("streamrisk.engine.engine").Engine(setup)
    return import_module("streamrisk.engine.monitor").Monitor(setup)


def measure(books: int) -> dict[str, tuple[float, float]]:
    """By kind of change: the median processor time of the change, and of the ticks that follow it."""
    setup = reference_setup(instruments=1000 + REPEATS, books=books)
    unheld = setup.history.symbols[-REPEATS:]
    setup = with_limits(replace(setup, positions=tuple(p for p in setup.positions if p.symbol not in unheld)))
    engine, book, ids = _engine(setup), setup.positions[0].book, map(str, count())
    held = {position.symbol for position in setup.positions if position.book == book}
    others = sorted({position.symbol for position in setup.positions} - held)[:REPEATS]
    limits = [limit for limit in setup.settings.limits if limit.method == "monte-carlo"][:REPEATS]
    added = [Limit(book=limit.book, method=limit.method, measure="es", amount=2 * limit.amount) for limit in limits]
    per_day = 70 * TICKS
    ticks, starts = reference_ticks(setup, 4 * per_day, days=4), count(0, TICKS)

    def seconds(event: Any) -> float:
        start = time.thread_time()
        engine.apply(event)
        engine.drain()
        engine.view()
        return time.thread_time() - start

    def run(events: Iterable[Any], next_start: Callable[[], int] = starts.__next__) -> tuple[float, float]:
        times = [(seconds(event), seconds(ticks[(at := next_start()) : at + TICKS])) for event in events]
        return statistics.median(own for own, _ in times), statistics.median(after for _, after in times)

    def trades(pairs: Iterable[tuple[str, str]], quantity: float = 100) -> list[Trade]:
        return [Trade(id=next(ids), book=name, symbol=symbol, quantity=quantity) for name, symbol in pairs]

    seconds(ticks[next(starts) : TICKS])
    return {
        "A trade in a position that exists": run(trades((book, symbol) for symbol in sorted(held)[:REPEATS])),
        OPEN: run(trades((book, symbol) for symbol in others)),
        "A trade that closes a position": run(trades(((book, symbol) for symbol in others), -100)),
        "A trade in a new book": run(trades((f"{book}-{symbol}", symbol) for symbol in others)),
        "A raise": run(
            RaiseLimit(id=next(ids), rule=each.rule, book=each.book, amount=1.1 * each.amount, duration="1h")
            for each in limits
        ),
        "A change of a limit": run(
            SetLimit(id=next(ids), limit=structs.replace(each, amount=1.2 * each.amount)) for each in limits
        ),
        "A new limit": run(SetLimit(id=next(ids), limit=each) for each in added),
        "The removal of a limit": run(RemoveLimit(id=next(ids), rule=each.rule) for each in added),
        NEW_SYMBOL: run(trades((book, symbol) for symbol in unheld)),
        CLOSE: run([FeedIdled(HOUR)] * 3, count(2 * per_day - TICKS, per_day).__next__),
    }


def main() -> None:
    from benchmarks.released import THIS_TREE, Checkout, released
    from benchmarks.table import heading, row, span

    def measured(checkout: Checkout, books: int) -> dict[str, list[float]]:
        # With one thread, a matrix product counts in full in the thread's processor time.
        environment = checkout.environment | {"OPENBLAS_NUM_THREADS": "1"}
        command = [*checkout.python, __file__, str(books)]
        return dict(json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout))

    ours, theirs, large = measured(THIS_TREE, 100), measured(released(), 100), measured(THIS_TREE, 1000)
    after = f"The next {TICKS:,} ticks"
    heading("Change", THIS_TREE.name, released().name, "Ratio", "Goal", "At 1,000 books", after, "The same, released")
    for name, (own, following) in ours.items():
        # A change that was fast already is held to the goal for a trade that opens a position.
        goal = theirs[name][0] / GOALS[name] if name in GOALS else theirs[OPEN][0] / USUAL_GOAL
        verdict = f"{span(goal)}, {'met' if own <= goal else 'missed'}"
        times = map(span, (large[name][0], following, theirs[name][1]))
        row(name, span(own), span(theirs[name][0]), f"{theirs[name][0] / own:.1f}×", verdict, *times)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        main()
