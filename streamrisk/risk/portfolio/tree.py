"""The tree of books. Each node holds the net positions of a book and all its sub-books."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.books import lineage, parent, tree_order

# book -> symbol -> the quantity that the book holds itself
Holdings = Mapping[str, Mapping[str, float]]


def symbols_of(holdings: Holdings) -> list[str]:
    return sorted(set().union(*holdings.values()))


def nodes_of(books: Iterable[str]) -> list[str]:
    return sorted({node for book in books for node in lineage(book)}, key=tree_order)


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
        parts: dict[str, dict[int, list[float]]] = {name: {} for name in names}
        for book, held in holdings.items():
            for node in lineage(book):
                found = parts[node]
                for symbol, quantity in held.items():
                    found.setdefault(instruments[symbol], []).append(quantity)
        positions = [item for found in parts.values() for item in sorted(found.items())]
        counts = np.array([len(found) for found in parts.values()], np.int64)
        return cls(
            names,
            {name: node for node, name in enumerate(names)},
            np.concatenate([[0], np.cumsum(counts)]),
            np.repeat(np.arange(len(names)), counts),
            np.array([instrument for instrument, _ in positions], np.int64),
            np.array([math.fsum(quantities) for _, quantities in positions], np.float64),
            frozenset(book for book, held in holdings.items() if held),
        )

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

    def place(self, node: int, instrument: int) -> int:
        """The index of the node's position in `instrument`. The node must have such a position."""
        return int(self.starts[node] + np.searchsorted(self.instruments[self.span(node)], instrument))

    def with_quantities(self, changes: Mapping[int, float]) -> "BookTree":
        quantities = self.quantities.copy()
        quantities[list(changes)] = list(changes.values())
        return replace(self, quantities=quantities)

    def with_slices(self, slices: Sequence[tuple[int, BoolArray]]) -> tuple["BookTree", IntArray]:
        """Appends a node without a name for each pair of a node and a mask of instruments.

        Also returns, for each position of the new tree, its index in this one.
        """
        spans = [self.starts[node] + np.flatnonzero(mask[self.instruments[self.span(node)]]) for node, mask in slices]
        places, counts = np.concatenate([np.arange(len(self.nodes)), *spans]), np.array([*map(len, spans)], np.int64)
        tree = replace(
            self,
            names=(*self.names, *[""] * len(spans)),
            starts=np.append(self.starts, self.starts[-1] + np.cumsum(counts)),
            nodes=np.append(self.nodes, len(self) + np.repeat(np.arange(len(spans)), counts)),
            instruments=self.instruments[places],
            quantities=self.quantities[places],
        )
        return tree, places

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
