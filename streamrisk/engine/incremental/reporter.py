"""Turns what the kernel has changed in the table of limits into alerts and stored states."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from streamrisk.engine.changeset import Cause
from streamrisk.engine.incremental.contributors import contributors_to
from streamrisk.engine.incremental.tables import DENOMINATOR
from streamrisk.engine.incremental.timers import PersistTimers
from streamrisk.engine.incremental.trackers import TrackerSet
from streamrisk.engine.limits.figures import GainAdjustments, LimitFigures
from streamrisk.engine.limits.rules import STATES, BookLimit
from streamrisk.engine.limits.slices import Slices
from streamrisk.engine.limits.states import LimitRegister
from streamrisk.model.arrays import BoolArray, IntArray, RecordArray
from streamrisk.model.books import tree_order
from streamrisk.model.limits import Limit
from streamrisk.model.records import Contributor
from streamrisk.model.results import number_or_none
from streamrisk.risk.portfolio.limit_measures import BELOW_PEAK
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.portfolio.valuation import Valuation

# Values a tree at the prices of the tick that is being checked.
Valuer = Callable[[BookTree], Valuation]


class LimitReporter:
    """It reports in the order of the rules and then of the books, whatever the order of the table is."""

    table: RecordArray  # the rows of the limits themselves, without those of denominators
    timers: PersistTimers

    def __init__(self, register: LimitRegister, trackers: TrackerSet, tree: Callable[[], BookTree], skew: int) -> None:
        """`tree` gives the present tree of the books. `skew` is the setting `feed.max_skew`."""
        self._register, self._trackers, self._tree, self._skew = register, trackers, tree, skew
        self._ranks: tuple[Mapping[str, Limit], dict[str, int]] = {}, {}
        self._unjudged: BoolArray = np.zeros(0, bool)

    def follow_rows(self, sources: IntArray) -> None:
        """For use after `TrackerSet.replace_limits`, which gives the `sources`, and before the next evaluation."""
        tables, rows = self._trackers.tables, self._trackers.rows
        count = np.count_nonzero(tables.trackers["role"][self._trackers.owners] != DENOMINATOR)
        self.table = table = tables.limits[:count]
        self._reported, self._called_for = table["state"].copy(), table["called_for"].copy()
        self._unjudged, new = np.append(self._unjudged, False)[sources[:count]], np.flatnonzero(sources[:count] < 0)
        self._unjudged[new] = [rows[place].record.unjudged % 2 for place in new.tolist()]
        self._drawdowns = np.flatnonzero(table["figure"] == BELOW_PEAK)
        self._peaks = table["peak"][self._drawdowns]
        self.timers = PersistTimers(self._register, rows, self._skew)
        for place in np.flatnonzero(self._reported != self._called_for).tolist():
            self.timers.follow(place)

    def rank(self, limit: BookLimit) -> tuple[int, list[str]]:
        if self._ranks[0] is not (rules := self._register.rules):
            self._ranks = rules, dict(zip(rules, range(len(rules)), strict=True))
        return self._ranks[1][limit.id], tree_order(limit.book)

    def in_tree(self, limit: BookLimit) -> BookLimit:
        """The limit with the nodes that its books have now. A new book renumbers those after it."""
        index = self._tree().index
        node, reference = index[limit.book], index.get(limit.rule.reference, -1)
        is_current = (node, reference) == (limit.node, limit.reference_node)
        return limit if is_current else limit._replace(node=node, reference_node=reference)

    def keep_peaks(self) -> None:
        if len(self._drawdowns):
            before, self._peaks = self._peaks, self.table["peak"][self._drawdowns]
            for place in self._drawdowns[self._peaks != before].tolist():
                limit = self._trackers.rows[place]
                self._register.set_peak(limit.id, limit.book, float(self.table["peak"][place]))

    def report_unjudged(self, cause: Cause, value: Valuer, without_figure: Sequence[BookLimit] = ()) -> None:
        """For each limit that has lost or regained its whole figure, and for these that have no row in the table."""
        before, self._unjudged = self._unjudged, (self.table["undefined"] | self.table["partial"]) != 0
        places = np.flatnonzero(self._unjudged != before).tolist()
        found = [(self.in_tree(self._trackers.rows[place]), bool(self._unjudged[place])) for place in places]
        found += [(limit, True) for limit in without_figure]
        if not found:
            return
        figures = LimitFigures(value(self._tree()), [limit for limit, _ in found], GainAdjustments())
        for limit, is_unjudged in sorted(found, key=lambda each: self.rank(each[0])):
            if why := figures.why_no_figure(limit):
                self._register.follow_crossings(limit, limit.record.state, None, cause)
            elif is_unjudged:
                why = figures.why_partial(limit) or figures.why_undefined(limit)
            self._register.set_unjudged(limit.id, limit.book, why.detail if why else None, cause)

    def report(self, cause: Cause, value: Valuer, crossed_at: int | None = None) -> None:
        """Records each peak, state and crossing that has changed since the last call."""
        table, rows, counts, valuation = self.table, self._trackers.rows, self._trackers.tables.counts, None
        self.keep_peaks()
        if not counts["changed"][0]:
            return
        counts["changed"] = 0
        self.report_unjudged(cause, value)
        is_new = table["state"] != self._reported
        changed = np.flatnonzero(is_new | (table["called_for"] != self._called_for)).tolist()
        self._reported[changed], self._called_for[changed] = table["state"][changed], table["called_for"][changed]
        for place in sorted(changed, key=lambda place: self.rank(rows[place])):
            limit, state = self.in_tree(rows[place]), STATES[table["state"][place]]
            figure, partial = number_or_none(table["value"][place]), bool(table["partial"][place])
            top: tuple[Contributor, ...] = ()
            if is_new[place] and state == "breach":
                valuation = valuation or value(self._tree())
                top = self._contributors(limit, valuation, self._trackers.owners[place], value)
            if is_new[place]:
                self._register.change_state(limit, state, figure, cause, top, partial=partial, crossed_at=crossed_at)
            if table["persists"][place]:
                self._register.follow_crossings(limit, STATES[table["called_for"][place]], figure, cause)
                self.timers.follow(place)

    def _contributors(
        self, limit: BookLimit, valuation: Valuation, tracker: int, value: Valuer
    ) -> tuple[Contributor, ...]:
        node = limit.node
        if limit.rule.slice:
            slices = Slices(valuation.layout, valuation.tree, [limit])
            valuation, node = value(slices.tree), slices.node(node, limit.rule.selection)
        return contributors_to(limit, valuation, node, self._trackers.tables, tracker)
