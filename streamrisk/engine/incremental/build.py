"""Builds the board for a set of limits from a valuation."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from streamrisk.engine.incremental import tables as b
from streamrisk.engine.incremental.tables import KernelTables, Routes
from streamrisk.engine.incremental.update import ANCHOR, BASE, FX_REACH, HEADER, REACH
from streamrisk.engine.limits.rules import STATES, BookLimit
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments import tables as u
from streamrisk.risk.measures.estimators import MEASURE, RANKED
from streamrisk.risk.portfolio.valuation import Valuation

_ON = {"var": b.VAR, "es": b.ES, "stress": b.VAR, "loss": b.LOSS, "gross": b.GROSS, "net": b.NET}
# Candidates for each scenario of the tail. More mean fewer rescans, but without the guard every tick pays for them.
_DEPTH = 4
# Shocks that are kept beside their entries: 128 MB.
_MOST_CACHED = 16_000_000


def _starts(counts: IntArray) -> IntArray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _can_be_judged(limit: BookLimit, valuation: Valuation) -> bool:
    if not limit.scenario_set:
        return limit.node not in valuation.price_coverage.missing
    waiting = valuation.risk_model.scenario_sets[limit.scenario_set].waiting[limit.level]
    return waiting is None and limit.node not in valuation.coverage(limit.scenario_set).missing


class Wiring:
    """`limits` are those that have a figure, in the order of the board's. `positions` are the entries'."""

    def __init__(self, valuation: Valuation, limits: Sequence[BookLimit], *, use_bounds: bool) -> None:
        self._valuation = valuation
        judged = (limit for limit in limits if _can_be_judged(limit, valuation))
        self.limits = sorted(judged, key=lambda limit: (limit.scenario_set, limit.node, limit.level))
        groups = [list(group) for _, group in groupby(self.limits, lambda limit: (limit.scenario_set, limit.node))]
        self.nodes = np.array([group[0].node for group in groups], np.int64)
        self._set_keys = np.array([group[0].scenario_set for group in groups], object)
        self._keys = sorted(set(self._set_keys) - {""})

        measures, limit_table = self._limit_table()
        gauges = self._gauge_table(groups, measures, limit_table, _DEPTH if use_bounds else _DEPTH // 2)
        entries, members, entry_starts, self.positions = self._entry_table(gauges)
        vectors = [valuation.pnl(key)[self.nodes[self._set_keys == key]].ravel() for key in self._keys]
        tails, widest = 2 * int(gauges["candidates"].sum()), int(gauges["scenarios"].max(initial=0))
        counts = np.zeros(1, b.COUNTS)
        counts["use_bounds"] = use_bounds
        self.board = KernelTables(
            gauges=gauges,
            entries=entries,
            limits=limit_table,
            measures=measures,
            counts=counts,
            members=members,
            dirty=np.zeros_like(members),
            vectors=np.concatenate([np.zeros(0), *vectors]),
            tail_pnl=np.zeros(tails),
            tail_index=np.zeros(tails, np.int64),
            states=self._states(entries, gauges),
            every=np.arange(widest),
            places=np.zeros(widest, np.int64),
            work=np.zeros(2 * widest),
        )
        instruments, factors = valuation.layout.needs
        symbols = valuation.layout.sources[factors]
        self.routes = Routes(
            _starts(np.bincount(symbols, minlength=len(valuation.market.prices) + 1)),
            np.append(instruments[np.argsort(symbols, kind="stable")], np.zeros_like(valuation.worth, np.int64)),
            entry_starts,
            np.zeros(len(gauges), np.int64),
        )

    def _limit_table(self) -> tuple[RecordArray, RecordArray]:
        own = [self._valuation.risk_model.scenario_sets[key].measures for key in self._keys]
        first = dict(zip(self._keys, _starts(np.array([len(measures) for measures in own])).tolist(), strict=False))
        rows = [
            (
                _ON.get(limit.rule.measure, b.CONCENTRATION),
                first.get(limit.scenario_set, 0) + limit.level,
                limit.rule.unit == "share",
                STATES.index(limit.standing.state),
                *(0, limit.amount, limit.rule.warn, limit.rule.clear, np.nan),
            )
            for limit in self.limits
        ]
        return np.concatenate([np.zeros(0, MEASURE), *own]), np.array(rows, b.LIMIT)

    def _gauge_table(
        self, groups: list[list[BookLimit]], measures: RecordArray, limits: RecordArray, depth: int
    ) -> RecordArray:
        gauges = np.zeros(len(groups), b.GAUGE)
        starts = _starts(np.array([len(group) for group in groups]))
        gauges["first_limit"], gauges["end_limit"], gauges["mode"] = starts[:-1], starts[1:], b.TALLY
        gauges["value_reach"] = np.maximum.reduceat(limits["amount"] * limits["share"], starts[:-1])
        if len(measures):
            gauges["need"] = np.maximum.reduceat(measures["need"][limits["measure"]], starts[:-1])
        for key in self._keys:
            scenario_set, own = self._valuation.risk_model.scenario_sets[key], self._set_keys == key
            by_tail = scenario_set.measures["kind"][0] == RANKED and not scenario_set.measures["centred"][0]
            gauges["mode"][own] = b.TAIL if by_tail else b.WHOLE
            gauges["matrix"][own], gauges["rows"][own] = scenario_set.matrix.ctypes.data, len(scenario_set.matrix)
            gauges["scenarios"][own] = scenario_set.scenarios
        gauges["candidates"] = np.minimum(depth * gauges["need"] + 8, gauges["scenarios"]) * (gauges["mode"] == b.TAIL)
        gauges["vector"], gauges["tail"] = _starts(gauges["scenarios"])[:-1], _starts(2 * gauges["candidates"])[:-1]
        # The first judgement then chooses the candidates.
        gauges["floor"] = -np.inf
        return gauges

    def _entry_table(self, gauges: RecordArray) -> tuple[RecordArray, IntArray, IntArray, IntArray]:
        valuation, terms, tree = self._valuation, self._valuation.units.terms, self._valuation.tree
        priced = ~valuation.price_coverage.excluded[terms["instrument"]]
        # (gauge, position, term, reach) for each entry; the scenarios' terms come before the tallies'.
        parts: list[tuple[IntArray, IntArray, IntArray, FloatArray]] = [
            (self.nodes[:0], self.nodes[:0], self.nodes[:0], np.zeros(0))
        ]

        def add(wanted: IntArray, kinds: BoolArray, by_term: FloatArray, by_gauge: FloatArray) -> None:
            if len(wanted):
                gauge_of = np.full(len(tree), -1)
                gauge_of[self.nodes[wanted]] = wanted
                positions, chosen = valuation.terms_of(kinds)
                owners = gauge_of[tree.nodes[positions]]
                owners, positions, chosen = owners[owners >= 0], positions[owners >= 0], chosen[owners >= 0]
                parts.append((owners, positions, chosen, by_term[chosen] * by_gauge[owners]))

        each_term, each_gauge = np.ones(len(terms)), np.ones(len(gauges))
        for key in self._keys:
            reach = np.append(valuation.risk_model.scenario_sets[key].reach, 0)[terms["row"]] * (
                terms["kind"] != u.REPRICE
            )
            add(np.flatnonzero(self._set_keys == key), valuation.seen_terms(key), reach, each_gauge)
        add(np.flatnonzero(self._set_keys == ""), priced & (terms["kind"] > u.WORTH), each_term, each_gauge)
        for key in ("", *self._keys):
            wanted = np.flatnonzero((self._set_keys == key) & (gauges["value_reach"] > 0))
            add(wanted, priced & (terms["kind"] == u.WORTH), each_term, gauges["value_reach"])

        owners, positions, chosen, reach = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(chosen, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        members = place[np.argsort(owners, kind="stable")]
        owners, positions, chosen = owners[order], positions[order], chosen[order]

        entries = np.zeros(len(order), b.ENTRY)
        entries["gauge"], entries["quantity"], entries["reach"] = owners, tree.quantities[positions], reach[order]
        entries["now"] = entries["anchor"] = entries["base"] = entries["quantity"] * terms["unit"][chosen]
        for field in ("kind", "row", "instrument"):
            entries[field] = terms[field][chosen]
        starts = _starts(np.bincount(owners, minlength=len(gauges)))
        tallies = np.bincount(owners[entries["kind"] > u.REPRICE], minlength=len(gauges))
        gauges["first"], gauges["first_tally"], gauges["end"] = starts[:-1], starts[1:] - tallies, starts[1:]
        gauges["size"] = np.bincount(owners, np.abs(entries["now"]) * entries["reach"], len(gauges))
        return entries, members, _starts(np.bincount(chosen, minlength=len(terms))), positions

    def _states(self, entries: RecordArray, gauges: RecordArray) -> FloatArray:
        """Lays out the state of each option's and bond's entry, and then room for the others' shocks while it lasts."""
        units, scenario_sets, states = self._valuation.units, self._valuation.risk_model.scenario_sets, [np.zeros(0)]
        repriced = np.flatnonzero(entries["kind"] == u.REPRICE)
        for entry in entries[repriced]:
            unit, reach = units.instruments[entry["instrument"]], scenario_sets[self._set_keys[entry["gauge"]]].reach
            slots = slice(unit["first_slot"], unit["end_slot"])
            states.append(np.zeros(HEADER + 3 * (slots.stop - slots.start)))
            states[-1][FX_REACH] = reach[unit["fx_row"]] if unit["fx_steps"] else 0
            parts = states[-1][HEADER:].reshape(3, -1)
            parts[ANCHOR] = parts[BASE] = units.levels[slots]
            parts[REACH] = reach[units.rows[slots]]
        starts = _starts(np.array([len(state) for state in states[1:]]))
        sizes = gauges["candidates"][entries["gauge"]] * (entries["kind"] < u.REPRICE)
        ends = starts[-1] + np.cumsum(sizes)
        entries["state"] = np.where(ends <= _MOST_CACHED, ends - sizes, -1)
        entries["state"][repriced] = starts[:-1]
        pool = np.empty(max(starts[-1], min(_MOST_CACHED, ends.max(initial=0))))
        pool[: starts[-1]] = np.concatenate(states)
        return pool
