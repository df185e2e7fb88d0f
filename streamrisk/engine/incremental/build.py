"""Builds the kernel's tables for a set of limits from a valuation."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrisk.engine.incremental.tables import (
    AGEING,
    ALL_SCENARIOS,
    COUNTS,
    DENOMINATOR,
    ENTRY,
    EXPOSURE_ONLY,
    HEADER,
    LAST_EVAL,
    LAST_RESCAN,
    LIMIT,
    MAX_FX_SHOCK,
    MAX_SHOCK,
    MOVE_SIZE,
    NUMERATOR,
    SINGLE,
    TAIL_ONLY,
    TIME_PLACE,
    TRACKER,
    WITH_OPEN_BAR,
    KernelTables,
    TickIndex,
)
from streamrisk.engine.limits.figures import LimitFigures
from streamrisk.engine.limits.rules import STATES, BookLimit
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments.tables import GAIN, HORIZON, NOW, REPRICE, WORTH
from streamrisk.risk.measures.estimators import ESTIMATOR, reads_tail_only
from streamrisk.risk.portfolio.limit_measures import BELOW_PEAK, MEASURES
from streamrisk.risk.portfolio.valuation import ADAPTIVE_KEY, Valuation

# More candidates mean fewer rescans. Without bounds every tick has to update them, so only half as many are used then.
_CANDIDATES_PER_TAIL_SCENARIO = 4
# How many of the candidates' shocks are cached beside their entries: 128 MB.
_MAX_CACHED_SHOCKS = 16_000_000
# In a pair of trackers that compares shares of value, the weight of the value's moves beside those of the scenarios.
# Any number above zero is correct, and one near a usual VaR's share is fastest.
_VALUE_WEIGHT = 0.02


class BuiltTables(NamedTuple):
    tables: KernelTables
    tick_index: TickIndex
    limits: list[BookLimit]  # the limits that have a figure, in the order of `tables.limits`
    nodes: IntArray  # each tracker's node in the tree with the slices
    set_keys: NDArray[np.object_]
    positions: IntArray  # the index of each entry's position in the tree of the books


class _TrackerKey(NamedTuple):
    """Limits with the same key share a tracker. The order of the fields is that of the trackers."""

    role: int
    scenario_set: str
    node: int  # in the tree with the slices
    book: int  # the node whose value a share is taken of
    component: int
    has_peak: bool
    pair: int  # the `order` of the limit that has the tracker to itself, or −1


class _Trackers(NamedTuple):
    table: RecordArray
    nodes: IntArray
    books: IntArray
    components: IntArray
    set_keys: NDArray[np.object_]  # the key of each tracker's scenario set, or an empty string


def _keyed(figures: LimitFigures, limit: BookLimit) -> Iterator[tuple[_TrackerKey, BookLimit]]:
    spec, is_pair = MEASURES[limit.rule.measure], bool(limit.rule.reference)
    rest = spec.component, spec.figure == BELOW_PEAK, limit.order if is_pair else -1
    for role, book in (
        {NUMERATOR: limit.node, DENOMINATOR: limit.reference_node}.items() if is_pair else [(SINGLE, limit.node)]
    ):
        yield _TrackerKey(role, limit.scenario_set, figures.scope(limit, book)[1], book, *rest), limit


def build_tables(figures: LimitFigures, *, use_bounds: bool) -> BuiltTables:
    """It is left to the caller to set each tracker's `trade_adjustment`."""
    valuation = figures.with_slices
    rows = [row for limit in figures.limits if not figures.why_no_figure(limit) for row in _keyed(figures, limit)]
    rows.sort(key=lambda row: (row[0], row[1].confidence_index))
    keys = sorted({key.scenario_set for key, _ in rows} - {""})
    estimators, limit_table = _limit_table(figures, [limit for _, limit in rows], keys)
    depth = _CANDIDATES_PER_TAIL_SCENARIO if use_bounds else _CANDIDATES_PER_TAIL_SCENARIO // 2
    trackers = _trackers(valuation, Counter(key for key, _ in rows), estimators, limit_table, depth)
    entries, entry_index, entry_starts, positions = _entry_table(valuation, trackers, keys)
    vectors = [valuation.pnl(key)[node] for key, node in zip(trackers.set_keys, trackers.nodes, strict=True) if key]
    tails, widest = 2 * int(trackers.table["candidates"].sum()), int(trackers.table["width"].max(initial=0))
    counts = np.zeros(1, COUNTS)
    counts["use_bounds"] = use_bounds
    tables = KernelTables(
        trackers=trackers.table,
        entries=entries,
        limits=limit_table,
        estimators=estimators,
        counts=counts,
        entry_index=entry_index,
        dirty=np.zeros_like(entry_index),
        vectors=np.concatenate([np.zeros(0), *vectors]),
        tail_pnl=np.zeros(tails),
        tail_index=np.zeros(tails, np.int64),
        states=_states(valuation, entries, trackers),
        spreads=np.zeros(len(entries)),
        all_scenarios=np.arange(widest),
        work_index=np.zeros(widest, np.int64),
        work=np.zeros(2 * widest),
    )
    instruments, factors = valuation.layout.needs
    symbols = valuation.layout.sources[factors]
    tick_index = TickIndex(
        _starts(np.bincount(symbols, minlength=len(valuation.market.prices) + 1)),
        np.append(instruments[np.argsort(symbols, kind="stable")], np.zeros_like(valuation.worth, np.int64)),
        entry_starts,
        entry_starts[1:] - np.diff(_starts(entries["drifts"].astype(np.int64))[entry_starts]),
        np.zeros(len(trackers.nodes), np.int64),
    )
    limits = [limit for key, limit in rows if key.role != DENOMINATOR]
    return BuiltTables(tables, tick_index, limits, trackers.nodes, trackers.set_keys, figures.slices.places[positions])


def _starts(counts: IntArray) -> IntArray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _limit_table(
    figures: LimitFigures, limits: Sequence[BookLimit], keys: list[str]
) -> tuple[RecordArray, RecordArray]:
    own = [figures.valuation.risk_model.scenario_sets[key].estimators for key in keys]
    first = dict(zip(keys, _starts(np.array([len(each) for each in own])).tolist(), strict=False))
    rows = [
        (
            *MEASURES[limit.rule.measure],
            first.get(limit.scenario_set, 0) + limit.confidence_index,
            limit.rule.unit == "share",
            STATES.index(limit.record.state),
            figures.why_partial(limit) is not None,
            *(False, 0, STATES.index(limit.record.called_for), limit.rule.persistence > 0),
            *(limit.amount, limit.rule.warn, limit.rule.clear, np.nan, limit.record.peak, 0.0, 0.0),
        )
        for limit in limits
    ]
    return np.concatenate([np.zeros(0, ESTIMATOR), *own]), np.array(rows, LIMIT)


def _trackers(
    valuation: Valuation, groups: Counter[_TrackerKey], estimators: RecordArray, limit_table: RecordArray, depth: int
) -> _Trackers:
    """`groups` counts the rows of `limit_table` that each tracker has."""
    table, set_keys = np.zeros(len(groups), TRACKER), np.array([key.scenario_set for key in groups], object)
    starts = _starts(np.array(list(groups.values())))
    table["first_limit"], table["end_limit"], table["mode"] = starts[:-1], starts[1:], EXPOSURE_ONLY
    table["role"], table["partner"] = [key.role for key in groups], np.arange(len(groups))
    numerators = {key.pair: number for number, key in enumerate(groups) if key.role == NUMERATOR}
    for number, key in enumerate(groups):
        if key.role == DENOMINATOR:
            table["partner"][[number, numerators[key.pair]]] = numerators[key.pair], number
    table["max_share"] = np.maximum.reduceat(limit_table["amount"] * limit_table["share"], starts[:-1])
    table["max_share"][(table["role"] != SINGLE) & (table["max_share"] > 0)] = _VALUE_WEIGHT
    if len(estimators):
        table["need"] = np.maximum.reduceat(estimators["need"][limit_table["estimator"]], starts[:-1])
    for name in set(set_keys) - {""}:
        scenarios, own = valuation.risk_model.scenario_sets[name], set_keys == name
        table["mode"][own] = TAIL_ONLY if reads_tail_only(scenarios.estimators) else ALL_SCENARIOS
        if scenarios.sub_bars:
            table["mode"][own] = WITH_OPEN_BAR
        table["matrix"][own], table["rows"][own] = scenarios.matrix.ctypes.data, len(scenarios.matrix)
        table["scenarios"][own], table["width"][own] = scenarios.scenarios, scenarios.width
    table["candidates"] = np.minimum(depth * table["need"] + 8, table["scenarios"]) * (table["mode"] == TAIL_ONLY)
    table["vector"], table["tail"] = _starts(table["width"])[:-1], _starts(2 * table["candidates"])[:-1]
    # This makes the first evaluation choose the candidates.
    table["cutoff"] = -np.inf
    nodes, books, components = (
        np.array([(key.node, key.book, key.component) for key in groups], np.int64).reshape(-1, 3).T
    )
    return _Trackers(table, nodes, books, components, set_keys)


def _entry_table(
    valuation: Valuation, trackers: _Trackers, keys: list[str]
) -> tuple[RecordArray, IntArray, IntArray, IntArray]:
    """Returns the entries, `entry_index`, `entry_starts` and each entry's position, and completes the tracker table."""
    components, tree, (table, nodes, books, aggregates, set_keys) = (
        valuation.pricing.components,
        valuation.tree,
        trackers,
    )
    priced = ~valuation.price_coverage.excluded[components["instrument"]]
    # The tracker, position, component and largest shock of each entry. Entries that are part of scenario P&L come
    # first.
    parts: list[tuple[IntArray, IntArray, IntArray, FloatArray]] = [(nodes[:0], nodes[:0], nodes[:0], np.zeros(0))]

    def add(
        wanted: IntArray, kinds: BoolArray, by_component: FloatArray, by_tracker: FloatArray, of: IntArray = nodes
    ) -> None:
        if len(wanted):
            positions, chosen = valuation.components_of(kinds)
            by_node = np.searchsorted(positions, tree.starts)
            counts = np.diff(by_node)[of[wanted]]
            places = np.arange(counts.sum()) + np.repeat(by_node[of[wanted]] - _starts(counts)[:-1], counts)
            owners, positions, chosen = np.repeat(wanted, counts), positions[places], chosen[places]
            parts.append((owners, positions, chosen, by_component[chosen] * by_tracker[owners]))

    each_component, each_tracker = np.ones(len(components)), np.ones(len(table))
    for key in keys:
        by_row = np.append(valuation.risk_model.scenario_sets[key].move_sizes, 0)
        shocks = by_row[components["row"]] * (components["kind"] != REPRICE)
        add(np.flatnonzero(set_keys == key), valuation.scenario_components(key), shocks, each_tracker)
    for kind in np.unique(aggregates[set_keys == ""]):
        add(np.flatnonzero(aggregates == kind), priced & (components["kind"] == kind), each_component, each_tracker)
    follows_open_bar, carries_gain = table["mode"] == WITH_OPEN_BAR, np.zeros(len(components), bool)
    if follows_open_bar.any():
        carries_gain[valuation.layout.gain_carriers[~valuation.coverage(ADAPTIVE_KEY).excluded]] = True
        add(
            np.flatnonzero(follows_open_bar),
            carries_gain & (components["kind"] == GAIN),
            0 * each_component,
            each_tracker,
        )
    shares = table["max_share"]
    add(np.flatnonzero(shares > 0), priced & (components["kind"] == WORTH), each_component, shares, books)

    owners, positions, chosen, shocks = (np.concatenate(column) for column in zip(*parts, strict=True))
    drifts = follows_open_bar[owners] & carries_gain[chosen]
    order = np.argsort(2 * chosen + drifts, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    entry_index = place[np.argsort(owners, kind="stable")]
    owners, positions, chosen = owners[order], positions[order], chosen[order]

    entries = np.zeros(len(order), ENTRY)
    entries["tracker"], entries["quantity"], entries["max_shock"] = owners, tree.quantities[positions], shocks[order]
    for field in ("now", "at_last_eval", "at_last_rescan"):
        entries[field] = entries["quantity"] * components["per_unit"][chosen]
    for field in ("kind", "row", "instrument"):
        entries[field] = components[field][chosen]
    entries["drifts"] = drifts[order]
    starts = _starts(np.bincount(owners, minlength=len(table)))
    aggregated = np.bincount(owners[entries["kind"] > REPRICE], minlength=len(table))
    table["first"], table["first_aggregated"], table["end"] = starts[:-1], starts[1:] - aggregated, starts[1:]
    table["size"] = np.bincount(owners, np.abs(entries["now"]) * entries["max_shock"], len(table))
    return entries, entry_index, _starts(np.bincount(chosen, minlength=len(components))), positions


def _ageing(valuation: Valuation, key: str) -> tuple[float, int]:
    """The number in the ageing row that a scenario set has filled, if any, and the place of its time."""
    layout, matrix = valuation.layout, valuation.risk_model.scenario_sets[key].matrix
    rows = (
        matrix[layout.ageing_row : layout.ageing_row + len(layout.horizons), 0].tolist()
        if layout.ageing_row >= 0
        else []
    )
    return next(((ageing, place) for place, ageing in enumerate(rows, HORIZON) if ageing), (0.0, NOW))


def _states(valuation: Valuation, entries: RecordArray, trackers: _Trackers) -> FloatArray:
    """Lays out the state of each repriced entry, and then a cache of shocks for the others, while space lasts."""
    pricing, states = valuation.pricing, [np.zeros(0)]
    repriced = np.flatnonzero(entries["kind"] == REPRICE)
    ageings = {key: _ageing(valuation, key) for key in set(trackers.set_keys[entries["tracker"][repriced]])}
    for entry in entries[repriced]:
        instrument = pricing.instruments[entry["instrument"]]
        scenario_set = valuation.risk_model.scenario_sets[trackers.set_keys[entry["tracker"]]]
        ageing, time_place = ageings[trackers.set_keys[entry["tracker"]]]
        max_shocks = scenario_set.max_shocks / (ageing or 1.0)
        slots = slice(instrument["first_slot"], instrument["end_slot"])
        states.append(np.zeros(HEADER + 3 * (slots.stop - slots.start)))
        states[-1][MAX_FX_SHOCK] = max_shocks[instrument["fx_row"]] if instrument["fx_steps"] else 0
        states[-1][AGEING], states[-1][MOVE_SIZE] = ageing, scenario_set.largest_move_size
        states[-1][TIME_PLACE] = time_place
        parts = states[-1][HEADER:].reshape(3, -1)
        parts[LAST_EVAL] = parts[LAST_RESCAN] = pricing.levels[slots]
        parts[MAX_SHOCK] = max_shocks[pricing.slots["row"][slots]]
    starts = _starts(np.array([len(state) for state in states[1:]]))
    sizes = trackers.table["candidates"][entries["tracker"]] * (entries["kind"] < REPRICE)
    ends = starts[-1] + np.cumsum(sizes)
    entries["state"] = np.where(ends <= _MAX_CACHED_SHOCKS, ends - sizes, -1)
    entries["state"][repriced] = starts[:-1]
    pool = np.empty(max(starts[-1], min(_MAX_CACHED_SHOCKS, ends.max(initial=0))))
    pool[: starts[-1]] = np.concatenate(states)
    return pool
