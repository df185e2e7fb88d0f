"""The tree of books. Each node holds the net positions of a book and all its sub-books."""

import math
from bisect import insort
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.books import lineage, parent, tree_order

# book -> symbol -> the quantity that the book holds itself
Holdings = Mapping[str, Mapping[str, float]]


def symbols_of(holdings: Holdings) -> list[str]:
    return sorted(set().union(*holdings.values()))


def nodes_of(books: Iterable[str]) -> list[str]:
    return sorted({node for book in books for node in lineage(book)}, key=tree_order)


def _inserted(array: NDArray[Any], places: Sequence[int], values: NDArray[Any]) -> NDArray[Any]:
    """As `np.insert`, which is several times slower for a few sorted places."""
    out = np.empty(len(array) + len(values), array.dtype)
    for shift, (start, end) in enumerate(pairwise([0, *places, len(array)])):
        out[start + shift : end + shift] = array[start:end]
    out[np.add(places, np.arange(len(values)))] = values
    return out


class PositionChanges(NamedTuple):
    """Positions of a tree, in its order, with their quantities `before` and `after` a change."""

    nodes: IntArray
    instruments: IntArray
    before: FloatArray
    after: FloatArray
    is_new: BoolArray  # whether the tree did not have it, even as a closed position

    @property
    def opens_or_closes(self) -> BoolArray:
        return np.asarray((self.before == 0) != (self.after == 0))


@dataclass(frozen=True)
class BookTree:
    """The arrays list positions, sorted by node and then by instrument. A closed one may remain with quantity zero."""

    names: tuple[str, ...]
    index: Mapping[str, int]
    starts: IntArray  # where each node's positions start, followed by the end of the last
    nodes: IntArray
    instruments: IntArray
    quantities: FloatArray
    holders: frozenset[str]  # the books that have positions of their own

    @classmethod
    def of(cls, holdings: Holdings, instruments: Mapping[str, int]) -> "BookTree":
        names = tuple(nodes_of(holdings))
        index = {name: node for node, name in enumerate(names)}
        keys, parts = [np.zeros(0, np.int64)], [np.zeros(0)]
        for book, held in holdings.items():
            own = np.fromiter(map(instruments.__getitem__, held), np.int64, len(held))
            nodes = lineage(book)
            keys += [own + (index[node] << 32) for node in nodes]
            parts += [np.fromiter(held.values(), np.float64, len(held))] * len(nodes)
        every = np.concatenate(keys)
        order = np.argsort(every)
        every, quantities = every[order], np.concatenate(parts)[order]
        firsts = np.flatnonzero(np.diff(every, prepend=-1))
        ends, totals, listed = np.append(firsts[1:], len(every)), quantities[firsts] + 0.0, quantities.tolist()
        shared = np.flatnonzero(ends - firsts > 1)
        totals[shared] = [
            math.fsum(listed[a:b]) for a, b in zip(firsts[shared].tolist(), ends[shared].tolist(), strict=True)
        ]
        owners = every[firsts] >> 32
        starts, holders = np.searchsorted(owners, np.arange(len(names) + 1)), frozenset(filter(holdings.get, holdings))
        return cls(names, index, starts, owners, every[firsts] & 0xFFFFFFFF, totals, holders)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def parents(self) -> IntArray:
        """Each node's parent, or −1 for a top-level book."""
        return np.array([self.index.get(parent(name), -1) for name in self.names], np.int64)

    def holds_itself(self, node: int) -> bool:
        return self.names[node] in self.holders

    def span(self, node: int) -> slice:
        return slice(self.starts[node], self.starts[node + 1])

    def with_books(self, books: Iterable[str]) -> "BookTree":
        """Adds an empty node for each of these books, and of their ancestors, that has none."""
        if not (new := {node for book in books if book not in self.index for node in lineage(book)}):
            return self
        names = list(self.names)
        for name in new.difference(self.index):
            insort(names, name, key=tree_order)
        index, counts = dict(zip(names, range(len(names)), strict=True)), np.zeros(len(names), np.int64)
        counts[list(map(index.__getitem__, self.names))] = np.diff(self.starts)
        starts, nodes = np.append(0, np.cumsum(counts)), np.repeat(np.arange(len(names)), counts)
        return replace(
            self, names=tuple(names), index=index, starts=starts, nodes=nodes, instruments=self.instruments[:]
        )

    def with_quantities(
        self, quantities: Mapping[tuple[int, int], float], holders: Collection[str]
    ) -> tuple["BookTree", PositionChanges]:
        """Sets or adds positions, by node and instrument. `instruments` stays the same object unless one is added."""
        keys = sorted(quantities)
        nodes, instruments = np.array(keys, np.int64).reshape(-1, 2).T
        after = np.array([quantities[key] for key in keys], np.float64)
        within = [self.instruments[self.span(node)].searchsorted(instrument) for node, instrument in keys]
        places = self.starts[nodes] + np.array(within, np.int64)
        is_new = places == self.starts[nodes + 1]
        is_new[~is_new] = self.instruments[places[~is_new]] != instruments[~is_new]
        before = np.zeros(len(keys))
        before[~is_new] = self.quantities[places[~is_new]]
        tree = self if self.holders.issuperset(holders) else replace(self, holders=self.holders.union(holders))
        if is_new.any():
            at, starts = places[is_new].tolist(), self.starts + np.searchsorted(nodes[is_new], np.arange(len(self) + 1))
            tree = replace(
                tree,
                starts=starts,
                nodes=_inserted(self.nodes, at, nodes[is_new]),
                instruments=_inserted(self.instruments, at, instruments[is_new]),
                quantities=_inserted(self.quantities, at, after[is_new]),
            )
        else:
            tree = replace(tree, quantities=self.quantities.copy())
        tree.quantities[places + np.cumsum(is_new) - is_new] = after
        return tree, PositionChanges(nodes, instruments, before, after, is_new)

    def with_slices(self, slices: Sequence[tuple[int, BoolArray]]) -> "BookTree":
        """Appends a node without a name for each pair of a node and a mask of instruments."""
        spans = [self.starts[node] + np.flatnonzero(mask[self.instruments[self.span(node)]]) for node, mask in slices]
        places, counts = np.concatenate([np.arange(len(self.nodes)), *spans]), np.array([*map(len, spans)], np.int64)
        return replace(
            self,
            names=(*self.names, *[""] * len(spans)),
            starts=np.append(self.starts, self.starts[-1] + np.cumsum(counts)),
            nodes=np.append(self.nodes, len(self) + np.repeat(np.arange(len(spans)), counts)),
            instruments=self.instruments[places],
            quantities=self.quantities[places],
        )

    def amounts(self, per_unit: FloatArray) -> FloatArray:
        """Each position's quantity times its instrument's `per_unit`. A closed position gives zero, never NaN."""
        return np.where(self.quantities == 0, 0.0, self.quantities * per_unit[self.instruments])

    def total(self, by_position: FloatArray) -> FloatArray:
        """Sums a figure over each node's positions."""
        return np.bincount(self.nodes, by_position, len(self)).astype(np.float64)

    def holding(self, instruments: BoolArray) -> dict[int, int]:
        """Maps each node that holds any of these instruments to the first one that it holds."""
        places = np.flatnonzero(instruments[self.instruments] & (self.quantities != 0))[::-1]
        return dict(zip(self.nodes[places].tolist(), self.instruments[places].tolist(), strict=True))

    def roll_up(self, by_book: Mapping[str, float]) -> FloatArray:
        """Sums a figure over each node's own book and all its sub-books."""
        totals = np.zeros(len(self))
        for book, figure in sorted(by_book.items()):
            totals[[self.index[node] for node in lineage(book) if node in self.index]] += figure
        return totals
