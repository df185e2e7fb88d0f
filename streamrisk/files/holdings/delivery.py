"""Pays for the shares that an export's options deliver, where they expire at the history's last close."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from streamrisk.model.calendar import Calendar
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, Position, major_unit
from streamrisk.risk.instruments.kind import end_of, size_of
from streamrisk.risk.instruments.registry import KINDS


def strikes_due(
    positions: Sequence[Position], options: Mapping[str, Instrument], history: History, calendar: Calendar, base: str
) -> Iterator[tuple[Position, Instrument]]:
    """Yields each payment as a position in cash, with the row for that cash.

    Without a cash ledger the engine delivers the shares and posts nothing, so the book would gain their whole value.
    """
    for position in positions:
        row = options.get(position.symbol)
        if row is None or row.settlement != "physical" or row.model == "black-76" or not position.quantity:
            continue
        if row.underlying not in history.symbols or end_of(row, calendar) != history.closes[-1]:
            continue
        closes = history.prices[:, history.symbols.index(row.underlying)]
        if len(last := closes[~np.isnan(closes)][-1:]) and (delivery := KINDS["option"].delivery(row, last)):
            code = major_unit(row.currency)[0] or base
            amount = -position.quantity * float(np.sign(delivery[1])) * size_of(row) * (row.strike or 0.0)
            cash = Instrument(
                symbol=f"{code} cash" if code in history.symbols else code,
                type="cash",
                currency=code,
                place=position.place,
            )
            yield Position(position.book, cash.symbol, amount, place=position.place), cash
