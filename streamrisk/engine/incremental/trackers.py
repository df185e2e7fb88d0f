"""The kernel's tables for one risk model. They start empty, and take in limits and positions as those come."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamrisk.engine.incremental.build import EntryBuilder
from streamrisk.engine.incremental.entry_store import EntryStore
from streamrisk.engine.incremental.pools import ArrayPool, as_bytes, ranges
from streamrisk.engine.incremental.tables import (
    ALL_SCENARIOS,
    COUNTS,
    DENOMINATOR,
    EXPOSURE_ONLY,
    LIMIT,
    NUMERATOR,
    SINGLE,
    TAIL_ONLY,
    TRACKER,
    WITH_OPEN_BAR,
    KernelTables,
    TickIndex,
)
from streamrisk.engine.limits.figures import LimitFigures
from streamrisk.engine.limits.rules import STATES, BookLimit
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray, RecordArray
from streamrisk.model.slices import SliceSelection
from streamrisk.risk.instruments.tables import WORTH, PricingTables
from streamrisk.risk.measures.estimators import reads_tail_only
from streamrisk.risk.portfolio.book_weights import Amounts
from streamrisk.risk.portfolio.limit_measures import BELOW_PEAK, MEASURES
from streamrisk.risk.portfolio.tree import BookTree, PositionChanges
from streamrisk.risk.portfolio.valuation import Valuation

# More candidates mean fewer rescans. Without bounds every tick has to update them, so only half as many are used then.
_CANDIDATES_PER_TAIL_SCENARIO = 4
# In a pair of trackers that compares shares of value, the weight of the value's moves beside those of the scenarios.
# Any number above zero is correct, and one near a usual VaR's share is fastest.
_VALUE_WEIGHT = 0.02

# What the kernel need not know of a tracker. `node` is that of its book, or −1 once it has been retired. `ceiling` is
# as for `EntryStore.add`. It is `dated` if it has a contract that ages.
_SCOPE = np.dtype([("node", "i8"), ("mask", "i8"), ("recipe", "i8"), ("ceiling", "i8"), ("dated", "?")], align=True)


class TrackerKey(NamedTuple):
    """Limits with the same key share a tracker."""

    role: int
    scenario_set: str
    book: str
    selection: SliceSelection
    component: int
    has_peak: bool
    pair: tuple[str, ...]  # the rule and book of the limit that has the tracker to itself, if any


def _keys_of(limit: BookLimit) -> Iterator[TrackerKey]:
    spec, reference = MEASURES[limit.rule.measure], limit.rule.reference
    rest = limit.rule.selection, spec.component, spec.figure == BELOW_PEAK, (limit.id, limit.book) if reference else ()
    yield TrackerKey(NUMERATOR if reference else SINGLE, limit.scenario_set, limit.book, *rest)
    if reference:
        yield TrackerKey(DENOMINATOR, limit.scenario_set, reference, *rest)


class TrackerSet:
    """`tables` and `index` are replaced by each change. After an `OutOfRoomError` the set must be thrown away.

    A tracker keeps its number. One that has lost its limits stays in the tables, and is never evaluated again.
    """

    tables: KernelTables
    index: TickIndex

    def __init__(self, valuation: Valuation, pricing: PricingTables, *, use_bounds: bool) -> None:
        layout, self._scenario_sets = valuation.layout, valuation.risk_model.scenario_sets
        self._pricing, self._builder = pricing, EntryBuilder(valuation, pricing)
        self._store = EntryStore(len(pricing.components), len(layout.symbols))
        self._trackers = ArrayPool(TRACKER, _SCOPE, np.int64)  # the last array is the queue
        self._vectors, self._tails = ArrayPool(np.float64, zeroed=False), ArrayPool(np.float64, np.int64)
        self._depth = _CANDIDATES_PER_TAIL_SCENARIO if use_bounds else _CANDIDATES_PER_TAIL_SCENARIO // 2
        self._counts = np.zeros(1, COUNTS)
        self._counts["use_bounds"] = use_bounds
        own = [each.estimators for each in self._scenario_sets.values()]
        self._estimators = np.concatenate(own)
        self._first_estimators = dict(zip(self._scenario_sets, np.cumsum([0, *map(len, own)]).tolist(), strict=False))
        widest = max(each.width for each in self._scenario_sets.values())
        self._scratch = np.arange(widest), np.zeros(widest, np.int64), np.zeros(2 * widest)
        instruments, symbols = layout.needs[0], layout.sources[layout.needs[1]]
        self._dependants = (
            np.append(0, np.cumsum(np.bincount(symbols, minlength=len(valuation.market.prices) + 1))),
            np.append(instruments[np.argsort(symbols, kind="stable")], np.zeros(len(layout.symbols), np.int64)),
        )
        self._ages = np.zeros(len(layout.symbols), bool)
        self._ages[layout.repriced] = True
        self._selections: dict[SliceSelection, int] = {}
        self._masks = np.zeros((0, len(layout.symbols)), bool)
        # The instruments whose holders may have only a part of a figure.
        self.gaps: BoolArray = np.logical_or.reduce(list(self._builder.excluded.values()))
        self.keys: list[TrackerKey] = []  # by tracker
        self._numbers: dict[TrackerKey, int] = {}
        # These three are by row of the table of limits.
        self._limits, self.owners = np.zeros(0, LIMIT), np.zeros(0, np.int64)
        self.rows: list[BookLimit] = []
        self._publish()

    @property
    def nodes(self) -> IntArray:
        """By tracker: the node of its book, or −1 if it has been retired."""
        return self._scopes["node"]

    @property
    def dated(self) -> IntArray:
        """The trackers that have a contract which ages."""
        return np.flatnonzero(self._scopes["dated"] & (self.nodes >= 0))

    def _publish(self) -> None:
        (trackers, self._scopes, queue), (entries, spreads, _) = self._trackers.in_use(), self._store.entries.in_use()
        (entry_index, dirty), (tail_pnl, tail_index) = self._store.index.arrays, self._tails.arrays
        self.tables = KernelTables(
            *(trackers, entries, self._limits, self._estimators, self._counts, entry_index, dirty),
            *(self._vectors.arrays[0], tail_pnl, tail_index, self._builder.states.arrays[0], spreads),
            *self._scratch,
        )
        self.index = TickIndex(*self._dependants, self._store.spans, queue)

    def entries_of(self, trackers: IntArray) -> IntArray:
        return self._store.of_trackers(self.tables.trackers, trackers)

    def _entries_in(self, instruments: IntArray) -> IntArray:
        table = self._pricing.instruments
        first = table["first_component"][instruments]
        return self._store.of_components(ranges(first, table["end_component"][instruments] - first))

    def holding(self, instruments: IntArray) -> IntArray:
        """The trackers that have an entry for any of these instruments."""
        return np.unique(self.tables.entries["tracker"][self._entries_in(instruments)]).astype(np.int64)

    def positions_of(self, trackers: IntArray, tree: BookTree, *, whole_book: bool = False) -> Amounts:
        """The owners are places in `trackers`."""
        nodes = self.nodes[trackers]
        counts = tree.starts[nodes + 1] - tree.starts[nodes]
        places, owners = ranges(tree.starts[nodes], counts), np.repeat(np.arange(len(trackers)), counts)
        if not whole_book:
            is_member = self._masks[self._scopes["mask"][trackers][owners], tree.instruments[places]]
            places, owners = places[is_member], owners[is_member]
        return Amounts(len(trackers), owners, tree.instruments[places], tree.quantities[places])

    def follow_books(self, before: BookTree, tree: BookTree) -> None:
        """For a tree that has gained nodes."""
        self.nodes[:] = np.array([*(tree.index[name] for name in before.names), -1])[self.nodes]

    def follow_positions(self, changes: PositionChanges) -> tuple[IntArray, IntArray]:
        """Returns the trackers of the changed books, and those of them that have new entries."""
        nodes, first, counts = np.unique(changes.nodes, return_index=True, return_counts=True)
        # Pairs each tracker with each change to its book.
        owners, rows = np.nonzero(self.nodes[:, None] == nodes)
        rows, owners = ranges(first[rows], counts[rows]), np.repeat(owners, counts[rows])
        instruments, quantities, is_new = changes.instruments[rows], changes.after[rows], changes.is_new[rows]
        if len(owners) and not is_new.all():
            entries, places = self.tables.entries, self._entries_in(np.unique(instruments[~is_new]))
            keys = owners * len(self._ages) + instruments
            wanted = entries["tracker"][places].astype(np.int64) * len(self._ages) + entries["instrument"][places]
            found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            is_changed = keys[found] == wanted
            entries["quantity"][places[is_changed]] = quantities[found[is_changed]]
        if is_new.any():
            self._add_entries(
                Amounts(len(self.keys), owners[is_new], instruments[is_new], quantities[is_new]), valued=False
            )
        return owners, owners[is_new]

    def _add_entries(self, positions: Amounts, *, valued: bool) -> None:
        trackers, scopes = self.tables.trackers, self._scopes
        is_member = self._masks[scopes["mask"][positions.owners], positions.instruments]
        recipes = np.where(is_member, scopes["recipe"][positions.owners], -1)
        entries, components = self._builder.build(positions, recipes, trackers, valued=valued)
        self._store.add(entries, components, trackers, scopes["ceiling"])
        scopes["dated"][entries["tracker"][self._ages[entries["instrument"]]]] = True
        trackers["size"] += np.bincount(entries["tracker"], np.abs(entries["now"]) * entries["max_shock"], len(scopes))
        self._publish()

    def replace_limits(self, gone: Sequence[int], figures: LimitFigures) -> tuple[IntArray, IntArray]:
        """Drops the rows `gone`, and adds rows for those of the limits of `figures` that have a figure.

        Returns the trackers whose limits have changed, and the former place of each row, which is −1 for a new one. It
        is left to the caller to set each tracker's `trade_adjustment`. The kernel's pricing tables must be up to date.
        """
        added = [(key, each) for each in figures.limits if not figures.why_no_figure(each) for key in _keys_of(each)]
        for limit in figures.limits:
            self._add_mask(limit.rule.selection, figures)
        kept = np.delete(np.arange(len(self.rows)), gone)
        new_rows = np.array([self._row(figures, limit) for _, limit in added], LIMIT)
        table = np.concatenate([as_bytes(self._limits)[kept], as_bytes(new_rows)]).view(LIMIT)
        keys = list(self.keys)
        for key, _ in added:
            if self._numbers.setdefault(key, len(keys)) == len(keys):
                keys.append(key)
        owners = np.append(self.owners[kept], np.array([self._numbers[key] for key, _ in added], np.int64))
        changed = np.union1d(self.owners[list(gone)], owners[len(kept) :])
        owners, needs, shares = self._fit(table, owners, keys, changed)
        counts, first_new = np.bincount(owners, minlength=len(keys)), len(self.keys)
        self._retire(changed[counts[changed] == 0])
        self._add_trackers(keys[first_new:], needs[first_new:], shares[first_new:], figures)

        trackers = self.tables.trackers
        is_denominator = trackers["role"] == DENOMINATOR
        order = np.lexsort((table["estimator"], owners, is_denominator[owners]))
        by_place = np.argsort(is_denominator, kind="stable")
        trackers["end_limit"][by_place] = np.cumsum(counts[by_place])
        trackers["first_limit"] = trackers["end_limit"] - counts
        rows, sources = (
            [*self.rows, *(limit for _, limit in added)],
            np.append(kept, len(self.rows) + np.arange(len(added))),
        )
        self._limits, self.owners = as_bytes(table)[order].view(LIMIT), owners[order]
        self.rows = [rows[source] for source in sources[order].tolist()]
        self._publish()
        changed = np.union1d(changed, np.arange(first_new, len(keys)))
        return changed[counts[changed] > 0], np.append(kept, np.full(len(added), -1))[order]

    def _add_mask(self, selection: SliceSelection, figures: LimitFigures) -> None:
        if selection not in self._selections:
            mask, self._selections[selection] = figures.slices.mask(selection), len(self._masks)
            self._masks, self.gaps = np.vstack([self._masks, mask.members]), self.gaps | mask.unclassified

    def _row(self, figures: LimitFigures, limit: BookLimit) -> tuple[float, ...]:
        return (
            *MEASURES[limit.rule.measure],
            self._first_estimators.get(limit.scenario_set, 0) + limit.confidence_index,
            limit.rule.unit == "share",
            STATES.index(limit.record.state),
            figures.why_partial(limit) is not None,
            *(False, 0, STATES.index(limit.record.called_for), limit.rule.persistence > 0),
            *(limit.amount, limit.rule.warn, limit.rule.clear, np.nan, limit.record.peak, 0.0, 0.0),
        )

    def _fit(
        self, table: RecordArray, owners: IntArray, keys: list[TrackerKey], changed: IntArray
    ) -> tuple[IntArray, IntArray, FloatArray]:
        """Fits the `changed` trackers to their limits. One that lacks candidates or entries for them gets a successor.

        Adds the successors to `keys`. Returns the rows' owners, and each tracker's `need` and `max_share`.
        """
        trackers, needs, shares = self.tables.trackers, np.zeros(len(keys), np.int64), np.zeros(len(keys))
        np.maximum.at(needs, owners, self._estimators["need"][table["estimator"]])
        np.maximum.at(shares, owners, table["amount"] * table["share"])
        successors = np.arange(len(keys))
        for number in changed.tolist():
            if keys[number].pair and shares[number]:
                shares[number] = _VALUE_WEIGHT
            if number >= len(trackers) or number not in owners:
                continue
            tracker = trackers[number]
            is_shallow = tracker["mode"] == TAIL_ONLY and needs[number] > tracker["need"]
            if is_shallow or bool(shares[number]) != bool(tracker["max_share"]):
                successors[number] = self._numbers[keys[number]] = len(keys)
                keys.append(keys[number])
                needs, shares = np.append(needs, needs[number]), np.append(shares, shares[number])
            elif shares[number] != tracker["max_share"]:
                entries, own = self.tables.entries, self.entries_of(np.array([number]))
                entries["max_shock"][own[entries["kind"][own] == WORTH]] = tracker["max_share"] = shares[number]
        return successors[owners], needs, shares

    def _retire(self, numbers: IntArray) -> None:
        # A tracker that seems to be in the queue is never put into it.
        self.tables.trackers["queued"][numbers], self.nodes[numbers] = 1, -1
        for number in numbers.tolist():
            if self._numbers[self.keys[number]] == number:
                del self._numbers[self.keys[number]]

    def _add_trackers(
        self, keys: Sequence[TrackerKey], needs: IntArray, shares: FloatArray, figures: LimitFigures
    ) -> None:
        if not keys:
            return
        numbers, tree = self._trackers.take(np.ones(len(keys), np.int64)), figures.valuation.tree
        self.keys += keys
        self._publish()
        table, scopes = self.tables.trackers[numbers[0] :], self._scopes[numbers[0] :]
        scopes["node"] = [tree.index[key.book] for key in keys]
        scopes["mask"] = [self._selections[key.selection] for key in keys]
        scopes["recipe"] = [self._builder.recipe(key.scenario_set, key.component) for key in keys]
        table["role"], table["mode"] = [key.role for key in keys], EXPOSURE_ONLY
        table["need"], table["max_share"], table["partner"] = needs, shares, numbers
        set_keys = np.array([key.scenario_set for key in keys], object)
        for name in set(set_keys) - {""}:
            scenarios, own = self._scenario_sets[name], set_keys == name
            table["mode"][own] = TAIL_ONLY if reads_tail_only(scenarios.estimators) else ALL_SCENARIOS
            if scenarios.sub_bars:
                table["mode"][own] = WITH_OPEN_BAR
            table["matrix"][own], table["rows"][own] = scenarios.matrix.ctypes.data, len(scenarios.matrix)
            table["scenarios"][own], table["width"][own] = scenarios.scenarios, scenarios.width
        table["candidates"] = np.minimum(self._depth * needs + 8, table["scenarios"]) * (table["mode"] == TAIL_ONLY)
        table["vector"], table["tail"] = self._vectors.take(table["width"]), self._tails.take(2 * table["candidates"])
        # This makes the first evaluation choose the candidates.
        table["cutoff"] = -np.inf
        self._pair_up(numbers)
        positions = self.positions_of(numbers, tree, whole_book=True)
        self._add_entries(positions._replace(owners=numbers[positions.owners]), valued=True)
        if numbers[0]:
            table["outdated"] = 1
        else:
            self._copy_pnl(figures)

    def _pair_up(self, numbers: IntArray) -> None:
        for number in numbers[self.tables.trackers["role"][numbers] != SINGLE].tolist():
            key = self.keys[number]
            if key.role == DENOMINATOR:
                other = self._numbers[key._replace(role=NUMERATOR, book=key.pair[1])]
                self.tables.trackers["partner"][[number, other]] = other, number

    def _copy_pnl(self, figures: LimitFigures) -> None:
        """For all books at once a matrix product is faster than the kernel, and a close has made it already."""
        vectors, starts = self.tables.vectors, self.tables.trackers["vector"].tolist()
        for key, node, start in zip(self.keys, self.nodes.tolist(), starts, strict=True):
            if key.scenario_set:
                valuation = figures.with_slices if key.selection else figures.valuation
                pnl = valuation.pnl(key.scenario_set)[figures.slices.node(node, key.selection)]
                vectors[start : start + len(pnl)] = pnl
