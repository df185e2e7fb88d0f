"""The tables on which limits are evaluated after every tick.

A tracker holds the running P&L of one book under one scenario set, or under none for limits that need no scenarios.
A limit on relative VaR has a pair of trackers to itself: one of its book, and one of the reference.
An entry is one component of one position in one tracker. An entry's amount is known at three times: `now`, when the
tracker's figure was last computed exactly (`at_last_eval`), and when all its scenarios were last brought up to date
(`at_last_rescan`).
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from streamrisk.model.arrays import FloatArray, IntArray, RecordArray

# What a tracker updates to get an exact figure.
TAIL_ONLY, ALL_SCENARIOS, EXPOSURE_ONLY, WITH_OPEN_BAR = range(4)
# A tracker's role.
SINGLE, NUMERATOR, DENOMINATOR = range(3)

TRACKER = np.dtype(
    [
        ("move_bound", "f8"),  # no scenario has moved by more than this since the last evaluation
        ("headroom", "f8"),  # no limit's state can change while `move_bound` is at most this
        ("first", "i4"),  # where its entries start in `entry_index`, and its changed entries in `dirty`
        ("dirty", "i4"),  # how many of its entries have changed since the last evaluation
        ("queued", "i4"),
        ("mode", "i4"),
        ("drift", "f8"),  # in the mode `WITH_OPEN_BAR`, what the book has gained since its vector had its latest P&L
        ("first_aggregated", "i4"),  # its entries from here on are values, gains and exposures, not scenario P&L
        ("end", "i4"),
        ("first_limit", "i4"),
        ("end_limit", "i4"),
        ("matrix", "i8"),  # the address of the scenario matrix
        ("rows", "i8"),
        ("scenarios", "i8"),
        ("vector", "i8"),  # where its scenario P&L starts in `vectors`
        ("tail", "i8"),  # where its candidates start in `tail_pnl` and `tail_index`
        ("candidates", "i8"),
        ("need", "i8"),  # how many of the worst scenarios its figures read
        ("cutoff", "f8"),  # at the last rescan, no scenario outside the candidates was below this
        ("rescan_bound", "f8"),  # no scenario moved by more than this from the last rescan to the last evaluation
        ("size", "f8"),  # the total size of the updates since the last full recompute, which bounds rounding error
        ("updates", "i8"),
        ("trade_adjustment", "f8"),  # added to the positions' gains, for what was traded in this bar
        ("outdated", "i8"),  # whether time has passed, so that its scenario P&L must be computed from scratch
        ("hold_from", "i8"),  # it is not evaluated from the tick with this index until the tick `hold_until`
        ("hold_until", "i8"),
        ("max_share", "f8"),  # the largest amount among its limits that are shares of the book's value
        ("width", "i8"),  # the length of its vector, which starts with the scenarios
        ("partner", "i4"),  # the other tracker of its pair, or else its own index
        ("role", "i4"),
        ("scale", "f8"),  # in a pair: the `move_bound` within which its figure and value change by at most themselves
        # The rest is for the mode `WITH_OPEN_BAR`.
        ("single_matrix", "i8"),  # the address of a copy of the matrix in single precision
        ("unmoved", "f8"),  # the sum of its entries that drift, if no price had moved
        ("squared_moves", "f8"),  # since the last rescan: its linear entries' squared changes, times their `spreads`
        ("repriced_moves", "f8"),  # the part of `rescan_bound` that its repriced entries make
        ("bar_move", "f8"),  # this field and the next two are `largest_moves` where `squared_moves` is 1
        ("earlier_move", "f8"),
        ("present_move", "f8"),
        ("at_close", "f8"),  # at the last rescan: the book's volatility without the open bar, and its smallest one
        ("smallest", "f8"),
        ("centre", "f8"),  # the part of each figure that is not in proportion to the volatility
        ("rounding", "f8"),
    ]
)
ENTRY = np.dtype(
    [
        ("tracker", "i4"),
        ("dirty", "i2"),
        ("cached", "i2"),  # whether its state holds the shocks of the present candidates
        ("quantity", "f8"),
        # The most that one unit of money moves any scenario. For a repriced entry, this is its current part of
        # `move_bound`.
        ("max_shock", "f8"),
        ("now", "f8"),
        ("at_last_eval", "f8"),
        ("at_last_rescan", "f8"),
        ("kind", "i2"),
        ("drifts", "i2"),  # whether its change is its position's gain, in a tracker that follows the open bar
        ("row", "i4"),
        ("instrument", "i4"),
        ("state", "i4"),  # where its repricing state or its cache of shocks starts in `states`, or −1 if it has none
    ]
)
# A repriced entry's state starts with its part of the tracker's `rescan_bound`, its currency's largest shock, and its
# scenario set's ageing row, `largest_move_size` and place in `PricingTables.times`.
RESCAN_BOUND, MAX_FX_SHOCK, AGEING, MOVE_SIZE, TIME_PLACE, HEADER = range(6)
# Three arrays by factor follow: the levels at the last evaluation and at the last rescan, and the largest shocks.
LAST_EVAL, LAST_RESCAN, MAX_SHOCK = range(3)

LIMIT = np.dtype(
    [
        ("figure", "i2"),  # this field and the next hold the limit's `MeasureSpec`
        ("component", "i2"),
        ("estimator", "i4"),
        ("share", "i4"),  # whether `amount` is a share of the book's value
        ("state", "i2"),
        ("partial", "i2"),  # whether its figure leaves out positions, so that its state may rise but not fall
        ("undefined", "i4"),  # whether the estimator gave no figure at the last evaluation
        ("next_state", "i4"),  # the state that `value` calls for
        ("called_for", "i2"),  # `next_state` before this evaluation. It is above `state` while a crossing must persist
        ("persists", "i2"),  # whether it is left to a timer to raise `state`
        ("amount", "f8"),
        ("warn", "f8"),
        ("clear", "f8"),
        ("value", "f8"),  # the limit's figure at the last evaluation
        ("peak", "f8"),  # as in `LimitStateRecord`
        ("deviations", "f8"),  # an adaptive figure in volatilities, and its `reach_of`
        ("reach", "f8"),
    ],
    align=True,
)
# Where a component's entries are. Those that drift come last, so the others grow downwards and they grow upwards, into
# the spare room that reaches to `floor` and `ceiling`.
SPAN = np.dtype([("floor", "i4"), ("start", "i4"), ("drift_start", "i4"), ("end", "i4"), ("ceiling", "i4")])
COUNTS = np.dtype([("queued", "i8"), ("changed", "i8"), ("use_bounds", "i8"), ("exact", "i8"), ("rescans", "i8")])


class KernelTables(NamedTuple):
    trackers: RecordArray
    entries: RecordArray  # grouped by component, with spare room between the groups
    limits: RecordArray  # grouped by tracker. Each `DENOMINATOR` has a row too, after those of the limits
    estimators: RecordArray
    counts: RecordArray
    entry_index: IntArray  # the entries' indices, grouped by tracker, in the order in which they are added up
    dirty: IntArray
    vectors: FloatArray  # every scenario's P&L, at the last evaluation for `ALL_SCENARIOS` and else the last rescan
    tail_pnl: FloatArray  # the candidates' P&L at the last evaluation, followed by a copy sorted worst first
    tail_index: IntArray  # the candidates' scenario numbers, followed by the order that sorts their P&L
    states: FloatArray
    spreads: FloatArray  # by entry: the weight of its squared change
    all_scenarios: IntArray  # the scenario numbers 0, 1, 2 and so on
    work_index: IntArray  # this array and the next are scratch space
    work: FloatArray


class TickIndex(NamedTuple):
    """Maps a tick to the entries that it changes. `dependant_starts` ends with the end of its last group."""

    dependant_starts: IntArray  # by market symbol, and then for the dummy symbol that stands for a trade
    dependants: IntArray  # the instruments that are priced from each symbol
    spans: RecordArray  # by component
    queue: IntArray  # the trackers whose `move_bound` has passed their `headroom`


def _matrix_of(element: Any, address: Any, rows: Any, columns: Any) -> Any:
    matrix = types.Array(element, 2, "C")

    def emit(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        array, item = (
            context.make_array(matrix)(context, builder),
            context.get_constant(types.intp, element.bitwidth // 8),
        )
        data, strides = builder.inttoptr(given[0], array.data.type), [builder.mul(given[2], item), item]
        context.populate_array(array, data=data, shape=given[1:], strides=strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return matrix(address, rows, columns), emit


@intrinsic  # type: ignore[untyped-decorator]
def matrix_at(_typing: Any, address: Any, rows: Any, columns: Any) -> Any:
    """The scenario matrix at an address. A kernel cannot take a list of arrays cheaply."""
    return _matrix_of(types.float64, address, rows, columns)


@intrinsic  # type: ignore[untyped-decorator]
def single_matrix_at(_typing: Any, address: Any, rows: Any, columns: Any) -> Any:
    """The same in single precision."""
    return _matrix_of(types.float32, address, rows, columns)
