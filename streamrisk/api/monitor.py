"""The live engine, for use in a notebook or in another program."""

import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from itertools import chain, count
from pathlib import Path
from typing import Any

import msgspec
import pandas as pd

from streamrisk.analyses import queries
from streamrisk.analyses.replay import LocalSession
from streamrisk.api.arguments import (
    Events,
    Positions,
    Prices,
    instructions_of,
    plain,
    rows_of,
    setup_of,
    tables_of,
    warn,
)
from streamrisk.api.frames import WhatIf, alert_frame, outcome_frame, whatif_frames
from streamrisk.files.formats.detect import Tabular
from streamrisk.model import results as r
from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.orders import CheckedLimit, CheckRequest, CheckResult, WorkingOrder
from streamrisk.model.records import Alert, Outcome
from streamrisk.report.frames import frame_of


class Check:
    """The pre-trade check's answer, with the fields that it has in JSON. It is true if the order is allowed."""

    def __init__(self, result: CheckResult) -> None:
        self._result = result
        self.allowed, self.reason, self.detail = result.allowed, result.reason, result.detail
        self.max_quantity, self.max_scale = result.max_quantity, result.max_scale
        self.book, self.id, self.reserved_until = result.book, result.id, result.reserved_until

    @cached_property
    def limits(self) -> pd.DataFrame:
        """The limits that deny the order."""
        return frame_of(self._result.limits, CheckedLimit)

    @cached_property
    def figures(self) -> pd.DataFrame:
        """Every limit from the order's book up to the top."""
        return frame_of(self._result.figures, CheckedLimit)

    def __bool__(self) -> bool:
        return self.allowed

    def __getitem__(self, name: str) -> Any:
        if name not in CheckResult.__struct_fields__:
            raise KeyError(name)
        return getattr(self, name)

    def __repr__(self) -> str:
        return f"Check(allowed={self.allowed}, max_scale={self.max_scale}, detail={self.detail!r})"


class Monitor:
    """The live engine in this process, with no store, server or alert delivery.

    The methods that feed it return the alerts that they caused.
    """

    def __init__(self, prices: Prices = None, positions: Positions = None, **given: Any) -> None:
        setup = setup_of(prices, positions, **given)
        self._session, self._options, self._ids = LocalSession(setup, warn), setup.settings.files, count(1)
        self._records = self._session.apply()

    def tick(self, timestamp: str | datetime, symbol: str, price: float) -> pd.DataFrame:
        """Applies one tick. For many ticks, `ticks` is much faster."""
        return self.ticks(pd.DataFrame({"timestamp": [timestamp], "symbol": [symbol], "price": [price]}))

    def ticks(self, ticks: "Tabular | Sequence[Tabular]") -> pd.DataFrame:
        """Applies a table of ticks. A bar closes once two ticks lie past its close."""
        return self._keep(chain.from_iterable(self._session.play(tables_of(ticks))))

    def trade(
        self,
        symbol: str,
        quantity: float,
        *,
        book: str = DEFAULT_BOOK,
        price: float | None = None,
        order: str | None = None,
    ) -> pd.DataFrame:
        """A sale has a negative quantity. Without a `price` it is done at the market. `order` is what it fills."""
        fields = {"book": self._book(book), "symbol": symbol, "quantity": quantity, "price": price, "order": order}
        return self.send({"type": "trade", **fields})

    def check(
        self,
        symbol: "str | Mapping[str, float] | Events",
        quantity: float | None = None,
        *,
        book: str = DEFAULT_BOOK,
        price: float | None = None,
        reserve: bool | str = False,
        id: str | None = None,
    ) -> Check:
        """Whether every limit would let this order fill. With `reserve`, it then holds its room under its `id`.

        A basket comes in place of `symbol`: quantities by symbol, or rows with the other arguments' names.
        """
        if isinstance(symbol, str):
            rows = [{"symbol": symbol, "quantity": quantity, "price": price}]
        elif quantity is not None or price is not None or isinstance(symbol, Path):
            raise InputError("A basket is a mapping or a table, with a quantity and any price in each of its rows.")
        elif isinstance(symbol, Mapping):
            rows = [{"symbol": name, "quantity": each} for name, each in symbol.items()]
        else:
            rows = [dict(row) for row in rows_of(symbol)]
        orders = [row | {"book": self._book(row.get("book", book))} for row in rows]
        fields = {"orders": orders, "reserve": reserve, "id": id or (f"order-{next(self._ids)}" if reserve else None)}
        request = _check_request(fields)
        result = self._session.engine.check_order(request, time.time_ns())
        if request.reserve or not result.allowed:
            self._keep(self._session.apply())
        return Check(result)

    def orders(self) -> pd.DataFrame:
        """The reserved orders that are still working."""
        return frame_of(self._session.engine.view().orders(time.time_ns()), WorkingOrder)

    def _book(self, name: Any) -> str:
        books = self._session.engine.state.portfolio.tree
        known = not isinstance(name, str) or name in books.index
        return name if known else queries.book_of(Position(name, "any", 0.0), books.names, warn)

    def send(self, event: Mapping[str, Any]) -> pd.DataFrame:
        """Applies any instruction that the HTTP API takes, such as a split or a new limit. It needs no `id`."""
        (instruction,) = instructions_of([{"id": f"notebook-{next(self._ids)}", **event}])
        instruction = self._session.localised(instruction)
        if refusal := self._session.engine.refusal(instruction):
            raise refusal
        return self._keep(self._session.apply(instruction))

    def reset_drawdown(self, rule: str, book: str, *, user: str = "", comment: str = "") -> pd.DataFrame:
        """Measures the book's drawdown from its present P&L. `rule` is the limit's id, as `limits` gives it."""
        return self.send({"type": "reset-drawdown", "rule": rule, "book": book, "user": user, "comment": comment})

    def positions(self) -> pd.DataFrame:
        """What each book holds itself. Cash is under its currency's code."""
        return frame_of(self._session.engine.view().positions(), r.PositionRow)

    def trades(self) -> pd.DataFrame:
        """The trades that can still be amended or cancelled, in order of time."""
        return frame_of(self._session.engine.view().trades(), r.TradeRow)

    def instruments(self) -> pd.DataFrame:
        """The terms in force of each instrument that is listed or held."""
        return frame_of(self._session.engine.view().instruments(), Instrument)

    def risk(self, book: str | None = None) -> pd.DataFrame:
        return frame_of(self._session.engine.view().risk(book), r.RiskRow)

    def limits(self) -> pd.DataFrame:
        return frame_of(self._session.engine.view().limits(), r.LimitStatus)

    def allocate(self, book: str | None = None, *, by: str = "position") -> pd.DataFrame:
        return frame_of(queries.allocation(self._session.engine.view(), book, by, warn), r.Contribution)

    def explain(self, book: str | None = None) -> pd.DataFrame:
        """The change of VaR since the last close, split into the window's roll, prices and trades."""
        return frame_of(self._session.engine.view().explain(book), r.VarChange)

    def whatif(self, trades: Positions = None) -> WhatIf:
        view, read = self._session.engine.view(), queries.read_trades(trades, self._options)
        return whatif_frames(view.whatif(queries.proposed(read, view.book_names, warn)))

    def alerts(self) -> pd.DataFrame:
        """Returns all alerts so far, oldest first."""
        return alert_frame(self._records)

    def outcomes(self) -> pd.DataFrame:
        return outcome_frame(self._records)

    def _keep(self, records: Iterable[Alert | Outcome]) -> pd.DataFrame:
        start = len(self._records)
        self._records.extend(records)
        self._session.mention_set_aside()
        return alert_frame(self._records[start:])


def _check_request(fields: Mapping[str, Any]) -> CheckRequest:
    try:
        return msgspec.convert(msgspec.to_builtins(fields, enc_hook=plain), CheckRequest)
    except msgspec.ValidationError as error:
        raise (
            error.__cause__
            if isinstance(error.__cause__, InputError)
            else InputError(f"{error}.".replace(" - at `$.", ", in `"))
        ) from None
