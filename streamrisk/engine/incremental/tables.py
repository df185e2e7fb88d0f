"""The tables on which limits are judged after every tick.

A gauge follows one book through one lens, or through none for the limits that need no model. An entry is one term of
one position in one gauge. Its amount is known at three moments: `now`, at the gauge's last exact figure (`anchor`),
and when all of the gauge's scenarios were last brought up to date (`base`).
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from streamrisk.model.arrays import FloatArray, IntArray, RecordArray

# How a gauge gets its exact figure: from the worst scenarios, from all of them, or from its positions alone.
TAIL, WHOLE, TALLY = range(3)
# What a limit is on.
VAR, ES, LOSS, GROSS, NET, CONCENTRATION = range(6)
OK, WARNING, BREACH = range(3)

GAUGE = np.dtype(
    [
        ("slack", "f8"),  # no scenario has moved by more since the last exact figure
        ("room", "f8"),  # the slack up to which every limit's state provably holds
        ("first", "i4"),  # of its members; its dirty entries start at the same place
        ("dirty", "i4"),
        ("queued", "i4"),
        ("mode", "i4"),
        ("first_tally", "i4"),
        ("end", "i4"),
        ("first_limit", "i4"),
        ("end_limit", "i4"),
        ("matrix", "i8"),  # the address of the lens's matrix
        ("rows", "i8"),
        ("scenarios", "i8"),
        ("vector", "i8"),  # in `vectors`: every scenario's P&L, at `base` for a tail and at `anchor` otherwise
        ("tail", "i8"),  # in `tail_pnl` and `tail_index`
        ("candidates", "i8"),
        ("need", "i8"),
        ("floor", "f8"),  # no other scenario was below this at `base`
        ("drift", "f8"),  # no scenario has moved by more from `base` to `anchor`
        ("size", "f8"),  # of all that was added up since it was last computed from scratch, which bounds rounding
        ("updates", "i8"),
        ("carry", "f8"),  # the bar's gain that positions' gains leave out, because of trades
        ("value_reach", "f8"),  # the largest amount among its limits that are shares of value
    ]
)
ENTRY = np.dtype(
    [
        ("gauge", "i4"),
        ("dirty", "i2"),
        ("cached", "i2"),  # whether its state holds the present candidates' shocks
        ("quantity", "f8"),
        ("reach", "f8"),  # slack for one unit of money; for an option or bond, the slack that it has added
        ("now", "f8"),
        ("anchor", "f8"),
        ("base", "f8"),
        ("kind", "i4"),
        ("row", "i4"),
        ("instrument", "i4"),
        ("state", "i4"),  # in `states`: an option's or bond's, or else room for the candidates' shocks; −1 for none
    ]
)
LIMIT = np.dtype(
    [
        ("on", "i4"),
        ("measure", "i4"),
        ("share", "i4"),
        ("state", "i4"),
        ("judged", "i8"),  # the state that `value` calls for
        ("amount", "f8"),
        ("warn", "f8"),
        ("clear", "f8"),
        ("value", "f8"),  # at the last exact figure
    ]
)
COUNTS = np.dtype([("queued", "i8"), ("changed", "i8"), ("use_bounds", "i8"), ("exact", "i8"), ("rescans", "i8")])


class KernelTables(NamedTuple):
    gauges: RecordArray
    entries: RecordArray  # by term
    limits: RecordArray  # by gauge
    measures: RecordArray
    counts: RecordArray
    members: IntArray  # entries, by gauge
    dirty: IntArray
    vectors: FloatArray
    tail_pnl: FloatArray  # the candidates' P&L at `anchor`, and then the same again, worst first
    tail_index: IntArray  # their scenarios, and then their places in that order
    states: FloatArray
    every: IntArray  # 0, 1, 2...
    places: IntArray  # this and the next are scratch
    work: FloatArray


class Routes(NamedTuple):
    """From a tick to what it touches. A `starts` array has one more item than there are things."""

    reader_starts: IntArray  # by market symbol, and one more that stands for a change of positions
    readers: IntArray  # instruments
    entry_starts: IntArray  # by term
    queue: IntArray  # gauges whose slack has run out


@intrinsic  # type: ignore[untyped-decorator]
def matrix_at(_typing: Any, address: Any, rows: Any, columns: Any) -> Any:
    """A lens's own array, which the `Trackers` keeps alive. A kernel cannot take a list of arrays cheaply."""
    matrix = types.Array(types.float64, 2, "C")

    def emit(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        array, item = context.make_array(matrix)(context, builder), context.get_constant(types.intp, 8)
        data, strides = builder.inttoptr(given[0], array.data.type), [builder.mul(given[2], item), item]
        context.populate_array(array, data=data, shape=given[1:], strides=strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return matrix(address, rows, columns), emit
