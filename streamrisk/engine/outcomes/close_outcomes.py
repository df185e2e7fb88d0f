"""The outcomes of one close, as they are stored, and the series that backtests read."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from msgspec import Struct, field

from streamrisk.model.arrays import FloatArray
from streamrisk.model.series import Series

OutcomeKey = tuple[str, str, float]


class CloseOutcomes(Struct, frozen=True):
    """The outcomes of one close. Arrays are stored as little-endian bytes."""

    number: int  # counts from 0, and again from 0 when the horizon changes
    date: str
    horizon: int
    books: tuple[str, ...]
    methods: tuple[str, ...]
    confidences: tuple[float, ...] = field(name="levels")
    figures: bytes  # books × methods × confidence levels × (VaR, ES)
    pnl: bytes  # (hypothetical, actual) × books
    revisions: dict[str, int] = {}  # by book: how often its P&L has been restated

    def cells(self) -> Iterator[OutcomeKey]:
        return product(self.books, self.methods, self.confidences)

    def table(self) -> FloatArray:
        """`cells` × (VaR, ES, hypothetical P&L, actual P&L)."""
        pnl = np.frombuffer(self.pnl).reshape(2, -1).T.repeat(len(self.methods) * len(self.confidences), axis=0)
        return np.hstack([np.frombuffer(self.figures).reshape(-1, 2), pnl])


def series_of(by_close: Sequence[CloseOutcomes], book: str | None) -> list[Series]:
    """One series for each book, method and confidence level of the last close.

    Each series starts at an outcome that the rolling count includes.
    """
    if not by_close:
        return []
    keys = [key for key in by_close[-1].cells() if book in (None, key[0])]
    values, layout, places = np.full((len(by_close), len(keys), 4), np.nan), None, np.zeros(0, np.int64)
    for row, outcomes in zip(values, by_close, strict=True):
        if layout != (outcomes.books, outcomes.methods, outcomes.confidences):
            layout, index = (
                (outcomes.books, outcomes.methods, outcomes.confidences),
                {key: at for at, key in enumerate(outcomes.cells())},
            )
            places = np.array([index.get(key, -1) for key in keys], np.int64)
        row[places >= 0] = outcomes.table()[places[places >= 0]]
    dates, horizon = tuple(outcomes.date for outcomes in by_close), by_close[-1].horizon
    found = []
    for key, table in zip(keys, values.transpose(1, 2, 0), strict=True):
        first = int(np.argmax(~np.isnan(table[0]))) // horizon * horizon
        found.append(Series(*key, horizon, dates[first:], *np.ascontiguousarray(table[:, first:])))
    return found
