"""The closes of one daily row are one event, so a tracker waits from the first of its own to the last."""

import numpy as np

from streamrisk.engine.incremental.tables import KernelTables
from streamrisk.model.arrays import IntArray
from streamrisk.model.times import NEVER
from streamrisk.risk.instruments.layout import InstrumentLayout


def row_spans(layout: InstrumentLayout, tables: KernelTables, arrivals: IntArray) -> tuple[IntArray, IntArray]:
    """By tracker, the first and the last of its symbols' `arrivals`.

    An arrival is the index of the tick that brings a symbol's close, −1 if it has come, or `NEVER` if it is yet to. The
    row also brings the time of the close, so a tracker with contracts that age waits for the close itself.
    """
    instruments, times = layout.needs[0], arrivals[layout.sources[layout.needs[1]]]
    first, last = _spans(len(layout.symbols), instruments, times, times)
    first[layout.repriced], last[layout.repriced] = -1, NEVER
    entries = tables.entries[["tracker", "instrument"]][tables.entries["quantity"] != 0]
    first, last = _spans(
        len(tables.trackers), entries["tracker"], first[entries["instrument"]], last[entries["instrument"]]
    )
    partners = tables.trackers["partner"]
    return np.minimum(first, first[partners]), np.maximum(last, last[partners])


def _spans(count: int, owners: IntArray, starts: IntArray, ends: IntArray) -> tuple[IntArray, IntArray]:
    first, last = np.full(count, NEVER), np.full(count, -1)
    np.minimum.at(first, owners, starts)
    np.maximum.at(last, owners, ends)
    return first, last
