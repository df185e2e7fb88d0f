"""Keeps the entries grouped by component for the ticks, and indexed by tracker for the evaluations."""

import numpy as np

from streamrisk.engine.incremental.pools import ArrayPool, as_bytes, ranges
from streamrisk.engine.incremental.tables import ENTRY, SPAN
from streamrisk.model.arrays import IntArray, RecordArray
from streamrisk.risk.instruments.tables import REPRICE

# A group has room for this share more entries, and for this many more beyond that.
_SPARE_SHARE, _SPARE_ENTRIES = 0.125, 8


def _with_room(counts: IntArray) -> IntArray:
    return counts + (counts * _SPARE_SHARE).astype(np.int64) + _SPARE_ENTRIES * (counts > 0)


class EntryStore:
    """A group that outgrows its room moves to the end of its pool. An unused entry has the quantity zero."""

    def __init__(self, components: int, instruments: int) -> None:
        self.spans, self._instruments = np.zeros(components, SPAN), instruments
        # The entries, their `spreads`, and scratch space that is zero between calls.
        self.entries = ArrayPool(ENTRY, np.float64, np.int64)
        self.index = ArrayPool(np.int64, np.int64)  # `entry_index` and `dirty`

    def add(self, new: RecordArray, components: IntArray, trackers: RecordArray, ceilings: IntArray) -> None:
        """A tracker's entries of one instrument must come in one call, in the order of their components.

        `ceilings` says, by tracker, where its room in the index ends.
        """
        places = self._make_room(components, new["drifts"], trackers)
        as_bytes(self.entries.arrays[0])[places] = as_bytes(new)
        self._add_to_index(places, new["tracker"], trackers, ceilings)

    def of_components(self, components: IntArray) -> IntArray:
        spans = self.spans[components]
        return ranges(spans["start"], spans["end"] - spans["start"])

    def of_trackers(self, trackers: RecordArray, numbers: IntArray) -> IntArray:
        first = trackers["first"][numbers]
        return np.asarray(self.index.arrays[0][ranges(first, trackers["end"][numbers] - first)])

    def _make_room(self, components: IntArray, drifts: IntArray, trackers: RecordArray) -> IntArray:
        """Extends the components' spans, and returns the place of each new entry."""
        spans, sides = self.spans, 2 * components + drifts
        added = np.bincount(sides, minlength=2 * len(spans)).reshape(-1, 2)
        touched = np.flatnonzero(added[:, 0] + added[:, 1])
        added, own = added[touched], spans[touched]
        outgrown = (own["start"] - added[:, 0] < own["floor"]) | (own["end"] + added[:, 1] > own["ceiling"])
        if outgrown.any():
            self._move(touched[outgrown], added[outgrown], trackers)
        spans["start"][touched] -= added[:, 0]
        firsts = np.column_stack([spans["start"][touched], spans["end"][touched]])
        spans["end"][touched] += added[:, 1]
        places = np.empty_like(sides)
        places[np.argsort(sides, kind="stable")] = ranges(firsts.ravel(), added.ravel())
        return places

    def _move(self, components: IntArray, added: IntArray, trackers: RecordArray) -> None:
        spans, old = self.spans[components], self.of_components(components)
        below = _with_room(spans["drift_start"] - spans["start"] + added[:, 0])
        above = _with_room(spans["end"] - spans["drift_start"] + added[:, 1])
        floors = self.entries.take(below + above)
        shifts = floors + below - spans["drift_start"]
        for field in ("start", "drift_start", "end"):
            self.spans[field][components] += shifts
        self.spans["floor"][components], self.spans["ceiling"][components] = floors, floors + below + above

        (entries, spreads, moved_by), new = self.entries.arrays, self.of_components(components)
        as_bytes(entries)[new], spreads[new], moved_by[old] = as_bytes(entries)[old], spreads[old], new - old
        entries["quantity"][old] = 0
        owners = np.unique(entries["tracker"][old])
        first = trackers["first"][owners]
        lengths = trackers["end"][owners] - first, trackers["dirty"][owners]
        for array, counts in zip(self.index.arrays, lengths, strict=True):
            slots = ranges(first, counts)
            array[slots] += moved_by[array[slots]]
        moved_by[old] = 0

    def _add_to_index(self, places: IntArray, owners: IntArray, trackers: RecordArray, ceilings: IntArray) -> None:
        """A tracker's entries are sorted by instrument, so that no digit of a sum depends on when they came."""
        entries, numbers = self.entries.arrays[0], np.flatnonzero(np.bincount(owners))
        places = np.concatenate([self.of_trackers(trackers, numbers), places])
        groups = 2 * entries["tracker"][places].astype(np.int64) + (entries["kind"][places] > REPRICE)
        order = np.argsort(groups * self._instruments + entries["instrument"][places], kind="stable")
        in_scenarios, aggregated = np.bincount(groups, minlength=2 * len(trackers)).reshape(-1, 2)[numbers].T
        counts = in_scenarios + aggregated
        outgrown = trackers["first"][numbers] + counts > ceilings[numbers]
        if outgrown.any():
            moving, room = numbers[outgrown], _with_room(counts[outgrown])
            first, changed = self.index.take(room), trackers["dirty"][moving]
            dirty = self.index.arrays[1]
            dirty[ranges(first, changed)] = dirty[ranges(trackers["first"][moving], changed)]
            trackers["first"][moving], ceilings[moving] = first, first + room
        first = trackers["first"][numbers]
        self.index.arrays[0][ranges(first, counts)] = places[order]
        trackers["first_aggregated"][numbers], trackers["end"][numbers] = first + in_scenarios, first + counts
