"""The outcomes of one close, as they are stored, and the series that backtests read."""

from collections.abc import Iterator, Sequence
from itertools import groupby, product

import numpy as np
from msgspec import Struct, field

from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.series import Series, has_no_risk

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
    shut: tuple[str, ...] = ()  # the books whose markets were all shut

    def cells(self) -> Iterator[OutcomeKey]:
        return product(self.books, self.methods, self.confidences)

    def table(self) -> FloatArray:
        """`cells` × (VaR, ES, hypothetical P&L, actual P&L)."""
        pnl = np.frombuffer(self.pnl).reshape(2, -1).T.repeat(len(self.methods) * len(self.confidences), axis=0)
        return np.hstack([np.frombuffer(self.figures).reshape(-1, 2), pnl])

    def is_shut(self) -> BoolArray:
        """By cell."""
        shut = set(self.shut)
        return np.array([book in shut for book in self.books], bool).repeat(len(self.methods) * len(self.confidences))


def aligned(by_close: Sequence[CloseOutcomes], keys: Sequence[OutcomeKey]) -> tuple[FloatArray, BoolArray]:
    """Closes × keys × the columns of `table`, with NaN where a close lacks a key, and which of those are skipped.

    A book that a close does not know had no position then, so that outcome is skipped too.
    """
    values, skipped = np.full((len(by_close), len(keys), 4), np.nan), np.zeros((len(by_close), len(keys)), bool)
    end = 0
    for (books, _, _), group in groupby(by_close, lambda each: (each.books, each.methods, each.confidences)):
        run = list(group)
        start, end = end, end + len(run)
        index, known = {key: at for at, key in enumerate(run[0].cells())}, set(books)
        columns = np.array([column for column, key in enumerate(keys) if key in index], np.int64)
        places = np.array([index[key] for key in keys if key in index], np.int64)
        each_book = len(run[0].methods) * len(run[0].confidences)
        figures = np.frombuffer(b"".join(each.figures for each in run)).reshape(len(run), len(index), 2)
        pnl = np.frombuffer(b"".join(each.pnl for each in run)).reshape(len(run), 2, len(books)).transpose(0, 2, 1)
        values[start:end, columns, :2], values[start:end, columns, 2:] = figures[:, places], pnl[:, places // each_book]
        skipped[start:end] = [key[0] not in known for key in keys]
        for row, outcomes in enumerate(run, start):
            if outcomes.shut:
                skipped[row, columns] = outcomes.is_shut()[places]
    return values, skipped | has_no_risk(values[..., 0], values[..., 1], values[..., 2])


def series_of(by_close: Sequence[CloseOutcomes], book: str | None) -> list[Series]:
    """One series for each book, method and confidence level of the last close.

    Each series starts at an outcome that the rolling count includes.
    """
    if not by_close:
        return []
    keys = [key for key in by_close[-1].cells() if book in (None, key[0])]
    values, skipped = aligned(by_close, keys)
    dates, horizon = tuple(outcomes.date for outcomes in by_close), by_close[-1].horizon
    found = []
    for key, table, is_skipped in zip(keys, values.transpose(1, 2, 0), skipped.T, strict=True):
        first = int(np.argmax(~np.isnan(table[0]))) // horizon * horizon
        var, es, pnl, actual = np.ascontiguousarray(table[:, first:])
        found.append(Series(*key, horizon, dates[first:], var, es, pnl, actual, is_skipped[first:].copy()))
    return found
