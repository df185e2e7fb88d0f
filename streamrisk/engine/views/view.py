"""Every figure at one point in time, computed from scratch on request."""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from streamrisk.engine.ledger.amendments import trade_rows
from streamrisk.engine.ledger.entries import CancelEntry, SnapshotEntry, TradeEntry
from streamrisk.engine.limits.figures import LimitFigures
from streamrisk.engine.limits.rules import apply_rules
from streamrisk.engine.outcomes.close_outcomes import series_of
from streamrisk.engine.views import whatif
from streamrisk.engine.views.explain import explain
from streamrisk.engine.views.inputs import ViewInputs
from streamrisk.engine.views.limits import limit_status, with_next_state
from streamrisk.engine.views.results import ResultBuilder, share_of
from streamrisk.model import results as r
from streamrisk.model.books import tree_order
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, column_key, major_unit
from streamrisk.model.methods import Method
from streamrisk.model.orders import WorkingOrder
from streamrisk.model.series import Series
from streamrisk.risk.instruments.columns import no_such_column
from streamrisk.risk.measures.histogram import histogram
from streamrisk.risk.portfolio import contributions
from streamrisk.risk.portfolio.tree import symbols_of
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.methods import METHODS

Booked = TypeVar("Booked", r.RiskRow, r.StressRow)


def _chosen(name: str | None, known: Collection[str], what: str) -> list[str]:
    if name is not None and name not in known:
        hint = did_you_mean(name, known) or f" Choose among {', '.join(list(known)[:12])}."
        raise InputError(f'There is no {what} "{name}".{hint}')
    return list(known) if name is None else [name]


class View:
    """A view does not change when the engine does, and any thread may use it. `book` narrows a result to one book."""

    def __init__(self, inputs: ViewInputs) -> None:
        self._inputs, self._risk = inputs, inputs.context.risk
        self.book_names, self.warnings = inputs.tree.names, inputs.warnings
        self.rules, self.approvals = inputs.rules, inputs.approvals

    @cached_property
    def _results(self) -> ResultBuilder:
        inputs = self._inputs
        valuation = Valuation(inputs.risk_model, inputs.tree, inputs.market)
        return ResultBuilder(valuation, self._risk, inputs.tree.roll_up(inputs.adjustments.trades), inputs.stale)

    @cached_property
    def _limit_figures(self) -> LimitFigures:
        inputs = self._inputs
        applied = apply_rules(inputs.rules, inputs.states, inputs.tree.index, self._risk)
        return LimitFigures(self._results.valuation, applied, inputs.adjustments)

    def _nodes(self, book: str | None) -> list[int]:
        return [self._inputs.tree.index[name] for name in _chosen(book, self._inputs.tree.index, "book")]

    def _of(self, book: str | None, rows: Iterable[Booked]) -> list[Booked]:
        self._nodes(book)
        return [row for row in rows if book in (None, row.book)]

    def risk(self, book: str | None = None) -> list[r.RiskRow]:
        return self._of(book, self._results.risk())

    def books(self) -> list[r.BookRow]:
        return self._results.books()

    def limits(self) -> list[r.LimitStatus]:
        """A view without a feed has no earlier states, so each limit's state follows from its figure alone."""
        figures, status = self._limit_figures, limit_status if self._inputs.feed else with_next_state
        return [status(self._inputs, figures, limit, self._results.stale_nodes) for limit in figures.limits]

    def positions(self) -> list[r.PositionRow]:
        """What each book holds itself."""
        reference, rows = self._inputs.context.reference, []
        for book in sorted(self._inputs.holdings, key=tree_order):
            totals: dict[str, float] = {}
            for symbol, quantity in self._inputs.holdings[book].items():
                if (row := reference[symbol]).type == "cash":
                    symbol, unit = major_unit(row.currency)
                    quantity *= unit * row.multiplier
                totals[symbol] = totals.get(symbol, 0.0) + quantity
            rows += [r.PositionRow(book, symbol, quantity) for symbol, quantity in sorted(totals.items()) if quantity]
        return rows

    def trades(self) -> list[r.TradeRow]:
        """The trades of this shard's books that the ledger still holds, in order of time."""
        log, length = self._inputs.ledger
        entries = log[:length]
        books = {entry.book for entry in entries if isinstance(entry, SnapshotEntry)}
        rows = trade_rows(entry for entry in entries if isinstance(entry, TradeEntry | CancelEntry))
        return [row for row in rows if row.book in books]

    def orders(self, wall_time: int) -> list[WorkingOrder]:
        """The orders that hold room at this time."""
        reserved = sorted(self._inputs.reservations.items())
        return [row for id, reservation in reserved if reservation.until > wall_time for row in reservation.rows(id)]

    def instruments(self) -> list[Instrument]:
        """The terms in force of each instrument that is listed or held. `place` is empty for one that is assumed."""
        reference = self._inputs.context.reference
        return [reference[symbol] for symbol in sorted({*reference.listed, *symbols_of(self._inputs.holdings)})]

    def stress(self, book: str | None = None) -> list[r.StressRow]:
        by_scenario = [self._results.stress(scenario.name) for scenario in self._inputs.context.settings.stress]
        return self._of(book, (row for rows in zip(*by_scenario, strict=True) for row in rows))

    def worst(self, book: str | None = None, count: int = 5) -> list[r.StressRow]:
        """The window's worst bars for the present positions, worst first."""
        valuation, label, found = self._results.valuation, self._inputs.context.calendar.label, []
        for node in self._nodes(book):
            name, pnl = self.book_names[node], valuation.pnl("historical")[node]
            if why := valuation.coverage("historical").missing.get(node):
                found.append(r.StressRow(book=name, scenario="", loss=None, unavailable=why))
                continue
            for bar in np.argsort(pnl, kind="stable")[: max(0, count)]:
                loss, date = 0.0 - float(pnl[bar]), label(int(valuation.risk_model.window_shocks.closes[bar]))
                share = share_of(loss, self._results.values[node])
                found.append(r.StressRow(book=name, scenario=date, loss=loss, loss_share=share))
        return found

    def allocate(
        self,
        book: str | None = None,
        method: str | None = None,
        confidence: float | None = None,
        *,
        by: str = "position",
    ) -> list[r.Contribution]:
        """`by` may also be a column of the instruments file. A figure that is unavailable has no rows."""
        by = column_key(by)
        if by not in ("position", "book") and (why := no_such_column(self._inputs.context.reference, by)):
            raise InputError(f"by must be position or book, or a column of the instruments file. {why}", key="by")
        known = self._risk.confidence
        _chosen(None if confidence is None else str(confidence), [str(each) for each in known], "confidence level")
        confidences = [(index, each) for index, each in enumerate(known) if confidence in (None, each)]
        return [
            row
            for node in self._nodes(book)
            for each in _chosen(method, self._risk.methods, "method")
            for row in contributions.allocate(self._results.valuation, node, each, confidences, by=by)
        ]

    def distribution(self, book: str, method: str, bins: int = 60) -> r.Distribution:
        """The histogram of the book's scenario P&L. It is empty if the figure is unavailable."""
        valuation, (node,) = self._results.valuation, self._nodes(book)
        _chosen(method, self._risk.methods, "method")
        if np.isnan(valuation.figures(method)[node, 0, 0]):
            return r.Distribution(book=book, method=method, edges=(), shares=())
        estimator = valuation.risk_model.scenario_sets[method].estimators[:1]
        freedom = METHODS[cast(Method, method)].degrees_of_freedom(self._risk)
        edges, shares = histogram(estimator, valuation.pnl(method)[node], min(max(bins, 1), 1000), freedom)
        return r.Distribution(book=book, method=method, edges=tuple(edges.tolist()), shares=tuple(shares.tolist()))

    def whatif(self, trades: Sequence[r.ProposedTrade]) -> r.WhatIfResult:
        return whatif.whatif(self._inputs, self._results, self._limit_figures, trades)

    def explain(self, book: str | None = None) -> list[r.VarChange]:
        self._nodes(book)
        return list(explain(self._inputs, self._results.valuation, book))

    def series(self, book: str | None = None) -> list[Series]:
        """The record of forecasts and outcomes."""
        self._nodes(book)
        return series_of(self._inputs.outcomes, book)

    def history(self) -> History:
        """The held factors' closes over the window, rebuilt from returns and so adjusted for corporate actions."""
        inputs, layout = self._inputs, self._inputs.risk_model.layout
        window, last = inputs.market.window, inputs.market.opens[layout.sources]
        later = window[1:].shocks(layout.sources, layout.absolute).T
        later = np.vstack([later, np.zeros(len(last))])[len(window) == 0 :][::-1]
        prices = np.where(
            layout.absolute, last - later.cumsum(axis=0), last / (1 + later * ~layout.absolute).cumprod(axis=0)
        )
        return History(window.closes, tuple(layout.factors), prices[::-1])

    def snapshot(self) -> r.Snapshot:
        """Everything that dashboards show. Only a view of a running engine has the feed status that this needs."""
        inputs, valuation, confidences = self._inputs, self._results.valuation, self._risk.confidence
        top = (
            row
            for method in self._risk.methods
            for row in contributions.top_contributors(valuation, method, confidences)
        )
        return r.Snapshot(
            currency=inputs.context.settings.currency,
            observations=len(inputs.market.window),
            window=self._risk.window,
            stale=inputs.stale,
            risk=tuple(self.risk()),
            books=tuple(self.books()),
            limits=tuple(self.limits()),
            stress=tuple(self.stress()),
            contributors=tuple(top),
            zones=inputs.zones,
            approvals=inputs.approvals,
            **inputs.feed,
        )
