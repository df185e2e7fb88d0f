"""The worst scenarios of a P&L vector, and the VaR and ES that they give."""

import math

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.risk.jit import Row, entry_kernel, kernel, llvm_inline, reassociating

# A run of at most this many values is sorted by insertion.
_INSERTION_SORT_MAX = 12
# With unsigned indices, numba compiles no check for negative ones.
_ONE = np.uint64(1)


@llvm_inline
def insertion_sort(values: FloatArray, index: IntArray) -> None:
    """Sorts both arrays by `values`. It is fast when few values are out of place."""
    for at in range(1, len(values)):
        value = values[at]
        if value < values[at - 1]:
            carried, to = index[at], np.uint64(at)
            while to > 0 and value < values[to - _ONE]:
                values[to], index[to] = values[to - _ONE], index[to - _ONE]
                to -= _ONE
            values[to], index[to] = value, carried


@kernel
def _partition(values: FloatArray, index: IntArray) -> tuple[int, bool]:
    """Moves the lower values to the front of both arrays. Returns their count, and whether they are all equal."""
    first, middle, last = values[0], values[len(values) // 2], values[len(values) - 1]
    pivot, low = max(min(first, middle), min(max(first, middle), last)), np.uint64(0)
    for ties in range(2):
        # Every value is swapped unconditionally, because a branch here would be mispredicted half the time.
        for at in range(len(values)):
            value, carried = values[at], index[at]
            values[at], index[at] = values[low], index[low]
            values[low], index[low] = value, carried
            low += np.uint64(value <= pivot if ties else value < pivot)
        if low:
            return int(np.int64(low)), ties == 1
    return len(values), True


@kernel
def _sort_lowest(values: FloatArray, index: IntArray, count: int) -> None:
    """A quicksort that stops once the lowest `count` values are in order.

    It keeps no stack. The start of each unsorted run is marked by inverting the bits of its `index`.
    """
    start, end = 0, len(values)
    while start < count:
        if end - start > _INSERTION_SORT_MAX:
            split, all_equal = _partition(values[start:end], index[start:end])
            if all_equal:
                start += split
            else:
                if end < len(values):
                    index[end] = ~index[end]
                end = start + split
        else:
            insertion_sort(values[start:end], index[start:end])
            start = end
        if start == end and start < count:
            while end < len(values) and index[end] >= 0:
                end += 1
            if end < len(values):
                index[end] = ~index[end]


@kernel
def _nth_lowest(values: FloatArray, index: IntArray, rank: int) -> float:
    start, end = 0, len(values)
    while True:
        split, all_equal = _partition(values[start:end], index[start:end])
        if rank >= start + split:
            start += split
        elif all_equal:
            return float(values[rank])
        else:
            end = start + split


@entry_kernel
def select_worst(pnl: FloatArray, count: int, index: IntArray, worst: FloatArray) -> None:
    """Puts the worst scenarios in the first `count` places of `index` and `worst`, which are as long as `pnl`."""
    groups, cutoff = 2 * count, math.inf
    if 4 * groups <= len(pnl):
        # Split the scenarios into groups and take the worst of each. At least `count` scenarios are no better than the
        # `count`-th worst of those, so anything above it can be discarded.
        least = worst[:groups]
        for at in range(groups):
            least[at] = pnl[at]
        for start in range(groups, len(pnl), groups):
            part = pnl[start : start + groups]
            for at in range(len(part)):
                least[at] = part[at] if part[at] < least[at] else least[at]
        cutoff = _nth_lowest(least, index[:groups], count - 1)
    kept = np.uint64(0)
    for at in range(len(pnl)):
        if not pnl[at] > cutoff:
            worst[kept], index[kept] = pnl[at], at
            kept += _ONE
    _sort_lowest(worst[:kept], index[:kept], count)


@reassociating
def ranked(estimator: Row, worst: FloatArray) -> tuple[float, float]:
    """VaR and ES for one bar, from at least `estimator.need` worst outcomes in rising order."""
    var = worst[estimator.rank]
    if estimator.between > 0:
        var += estimator.between * (worst[estimator.rank + 1] - var)
    whole = int(estimator.mass)
    total = (estimator.mass - whole) * worst[whole] if estimator.mass > whole else 0.0
    for at in range(whole):
        total += worst[at]
    return 0.0 - var, 0.0 - total / estimator.mass


@entry_kernel
def simulation_errors(estimator: Row, worst: FloatArray, scenarios: int) -> tuple[float, float]:
    """Standard errors of VaR and ES for independent scenarios, from the `need + band` worst outcomes."""
    low, high = max(0, estimator.rank - estimator.band), min(scenarios - 1, estimator.rank + estimator.band)
    # The rank of the true quantile is binomial; the spacing of its neighbours turns that spread into money.
    var_error = (worst[high] - worst[low]) / (high - low) * math.sqrt(estimator.mass * (1 - estimator.alpha))
    first = second = 0.0
    for value in worst[: estimator.rank]:
        excess = worst[estimator.rank] - value
        first += excess / scenarios
        second += excess * excess / scenarios
    return var_error, math.sqrt(max(0.0, second - first * first) / scenarios) / estimator.alpha


@entry_kernel
def age_weighted(estimator: Row, pnl: FloatArray, index: IntArray, worst: FloatArray) -> tuple[float, float]:
    """VaR and ES when each scenario has `estimator.decay` times the weight of the next. `pnl` is oldest first."""
    size, decay = len(pnl), estimator.decay
    newest = 1 / size if decay == 1 else (1 - decay) / (1 - decay**size)
    count = min(size, 4 * estimator.need)
    while True:
        select_worst(pnl, count, index, worst)
        left, total = estimator.alpha, 0.0
        for at in range(count):
            weight = min(left, newest * decay ** (size - 1 - index[at]))
            total += weight * worst[at]
            left -= weight
            if left <= 1e-12 * estimator.alpha or at == size - 1:
                return 0.0 - worst[at], 0.0 - total / estimator.alpha
        count = min(size, 4 * count)
