"""Turns the tick filter's verdicts into dead letters."""

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.marketdata import tick_filter
from streamrisk.engine.marketdata.quality import Tick
from streamrisk.model.events import Ticks
from streamrisk.model.records import Rejection

_REJECTIONS: dict[int, tuple[Rejection, str]] = {
    tick_filter.NON_FINITE: ("non-finite", "The price is not a finite number of a believable size."),
    tick_filter.NON_POSITIVE: (
        "non-positive",
        'The price is not above zero. If it can be, set the instrument\'s shock to "absolute".',
    ),
    tick_filter.LATE: ("late", "Its bar is closed, or its symbol has a later tick."),
}


def log_rejections(ticks: Ticks, verdicts: NDArray[np.int32], changes: ChangeSet) -> None:
    for verdict, (reason, detail) in _REJECTIONS.items():
        places = np.flatnonzero(verdicts == verdict)
        if len(places):
            letters = [
                tick_at(ticks, at).set_aside(reason, detail) for at in places[: max(0, changes.dead_letters_left)]
            ]
            changes.set_aside(letters, {reason: len(places)})


def tick_at(ticks: Ticks, at: int) -> Tick:
    return Tick(int(ticks.timestamps[at]), ticks.symbols[ticks.codes[at]], float(ticks.prices[at]))
