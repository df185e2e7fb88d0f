"""The positions that each limit counts: those of its book, or of a slice of it."""

from collections.abc import Iterable

import numpy as np

from streamrisk.engine.limits.rules import BookLimit
from streamrisk.model.results import Unavailable
from streamrisk.model.slices import SliceSelection
from streamrisk.risk.instruments.columns import SliceMask, selects_nothing, slice_mask, value_in
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.portfolio.tree import BookTree


class Slices:
    """`tree` has the nodes of the books, and then one for each slice that these limits name.

    So whatever is computed for a book can be computed for a slice. Without slices the two trees are the same object.
    """

    def __init__(self, layout: InstrumentLayout, books: BookTree, limits: Iterable[BookLimit]) -> None:
        self._layout, self._books = layout, books
        self._masks: dict[SliceSelection, SliceMask] = {}
        self._faults: dict[SliceSelection, str | None] = {}
        sliced = [limit for limit in limits if limit.rule.slice]
        wanted = {(n, each.rule.selection) for each in sliced for n in (each.node, each.reference_node) if n >= 0}
        self._nodes = {key: node for node, key in enumerate(sorted(wanted), len(books))}
        self.tree = books.with_slices([(n, self.mask(each).members) for n, each in self._nodes]) if wanted else books

    def mask(self, selection: SliceSelection) -> SliceMask:
        """By instrument of the layout. An empty selection has them all."""
        if selection not in self._masks:
            self._masks[selection] = slice_mask(self._layout.reference, selection, self._layout.symbols)
        return self._masks[selection]

    def node(self, book: int, selection: SliceSelection) -> int:
        """The node in `tree` of this slice of a book's node."""
        return self._nodes[book, selection] if selection else book

    def mistake(self, selection: SliceSelection) -> Unavailable | None:
        """A column or a value that no instrument has is more likely a typing error than an empty slice."""
        if selection and selection not in self._faults:
            held = [self._layout.symbols[at] for at in np.flatnonzero(np.bincount(self._books.instruments)).tolist()]
            self._faults[selection] = selects_nothing(self._layout.reference, selection, held)
        return Unavailable("unclassified", fault) if (fault := self._faults.get(selection)) else None

    def unclassified(self, book: int, selection: SliceSelection) -> Unavailable | None:
        """Names an instrument that the book holds, and that may or may not be in the slice."""
        if not selection:
            return None
        span = self._books.span(book)
        held = self._books.instruments[span][self._books.quantities[span] != 0]
        for instrument in held[self.mask(selection).unclassified[held]][:1].tolist():
            symbol = self._layout.symbols[instrument]
            column = next(name for name, _ in selection if value_in(self._layout.reference, symbol, name) is None)
            return Unavailable("unclassified", f'"{symbol}" has no {column}. Give it one in the instruments file.')
        return None
