"""Judges orders against every limit from their books up to the top."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache

from msgspec import structs

from streamrisk.engine.limits.figures import GainAdjustments, LimitFigures
from streamrisk.engine.limits.rules import BookLimit, apply_rules
from streamrisk.engine.pretrade.answer import denial_entry, result_of
from streamrisk.engine.pretrade.doubts import (
    DoubtError,
    check_held_prices,
    check_new_book,
    check_ordered,
    check_prices,
    check_symbol,
    unjudged,
)
from streamrisk.engine.pretrade.fills import Fill, cash_for, fill_of, netted
from streamrisk.engine.pretrade.pricer import OrderPricer
from streamrisk.engine.pretrade.vectors import BookVectors, kind_of
from streamrisk.engine.pretrade.verdict import LimitVerdict
from streamrisk.engine.pretrade.worst_fills import LimitFigure, relative
from streamrisk.engine.state import EngineState
from streamrisk.model.arrays import FloatArray
from streamrisk.model.books import lineage
from streamrisk.model.errors import ConflictError
from streamrisk.model.events import Trade
from streamrisk.model.orders import CheckRequest, CheckResult, Order
from streamrisk.model.size_limits import MAX_BOOKS, MAX_CELLS, MAX_RESERVATIONS
from streamrisk.model.times import iso
from streamrisk.risk.instruments.tables import GAIN
from streamrisk.risk.portfolio.limit_measures import MEASURES

_lineage = lru_cache(MAX_BOOKS)(lineage)


class OrderChecker:
    """`version` must change whenever the engine's state has. `wall_time` is only for reservations and the audit log."""

    def __init__(self, state: EngineState) -> None:
        self._state, self._pricer = state, OrderPricer(state.portfolio)
        self._applied: tuple[object, object, dict[str, list[BookLimit]]] = (None, None, {})

    def judge(self, request: CheckRequest, version: int, wall_time: int) -> CheckResult:
        """Changes nothing. A reservation that is asked for again is allowed again, without figures."""
        reservations = self._state.reservations
        if request.reserve and (known := reservations.get(request.id, wall_time)):
            if known.orders != request.orders:
                raise ConflictError(f'The id "{request.id}" is reserved for another order. Give this one a new id.')
            if not any(known.remaining):
                raise ConflictError(f'The order "{request.id}" has been filled. Give a new order a new id.')
            return CheckResult(allowed=True, detail="It is reserved already.", id=request.id)
        try:
            if (
                request.reserve
                and sum(each.until > wall_time for each in reservations.working.values()) >= MAX_RESERVATIONS
            ):
                raise DoubtError(
                    "too-many-orders", f"{MAX_RESERVATIONS:,} orders are reserved. Cancel those that ended."
                )
            return result_of(request, self._verdicts(request, version, wall_time))
        except DoubtError as doubt:
            return CheckResult.closed(request, doubt.reason, doubt.detail, *doubt.books)

    def record(self, request: CheckRequest, result: CheckResult, wall_time: int) -> CheckResult:
        """Audits a denial, or makes the reservation. Nothing may have changed since an order was judged to pass."""
        state = self._state
        state.reservations.expire(wall_time)
        if not result.allowed:
            state.changes.add(denial_entry(request, result, wall_time))
        elif request.reserve:
            return structs.replace(result, reserved_until=iso(state.reservations.add(request, wall_time)))
        return result

    def _verdicts(self, request: CheckRequest, version: int, wall_time: int) -> list[LimitVerdict]:
        state, context = self._state, self._state.portfolio.context
        own = [(order, order.quantity) for order in request.orders]
        limits = self._limits_over(request.orders)
        books = {book for limit in limits for book in (limit.book, limit.rule.reference) if book}
        working = [each for each in self._working(wall_time) if not books.isdisjoint(_lineage(each[0].book))]
        for order in request.orders:
            check_symbol(state, order.symbol)
        holders = {order.symbol: order.book for order, _ in (*working, *own)}
        if context.settings.cash_ledger:
            holders = {cash_for(context.reference, symbol): book for symbol, book in holders.items()} | holders
        for symbol, book in holders.items():
            check_prices(state, symbol, book)
        self._pricer.follow(holders, version)

        vectors, fills = self._vectors_for(limits), (self._fills_by_book(own), self._fills_by_book(working))
        figures, parts = vectors.figures, dict[Hashable, FloatArray]()

        def with_parts(limit: BookLimit, book: str, vector: FloatArray) -> list[FloatArray]:
            """A book's vector, and the parts of the orders that are checked and of the working ones."""
            arrays, kind = [vector], kind_of(limit)
            for by_book in fills:
                if (found := parts.get((kind, each := by_book.get(book, ())))) is None:
                    if len(each) * len(vector) > MAX_CELLS:
                        raise DoubtError("too-many-orders", f"Too many symbols have orders in {book}.", book)
                    check_ordered(figures, limit, [n for fill in each for n in (fill.instrument, fill.cash_instrument)])
                    found = parts[kind, each] = vectors.parts(limit, each, len(vector))
                arrays.append(found)
            return arrays

        verdicts = []
        for limit in limits:
            figure, vector, before = self._standing(vectors, limit)
            arrays = with_parts(limit, limit.book, vector)
            if limit.rule.reference:
                reference = with_parts(limit, limit.rule.reference, vectors.vector(limit, limit.reference_node))
                figure, arrays = relative(figure, arrays, reference)
                before = figure.of(arrays[0])
            verdicts.append(verdict := LimitVerdict(limit, figure, before, *arrays, reserves=bool(request.reserve)))
            if math.isnan(verdict.before + verdict.value):
                why = figures.judged(limit)[1]
                raise unjudged(limit, why.detail if why else "It would have no figure after the order.")
        return verdicts

    def _vectors_for(self, limits: Sequence[BookLimit]) -> BookVectors:
        kept, name = self._pricer.at_these_prices, tuple((limit.id, limit.book) for limit in limits)
        if name not in kept:
            has_gains = any(MEASURES[limit.rule.measure].component == GAIN for limit in limits)
            adjustments = self._state.portfolio.adjustments() if has_gains else GainAdjustments()
            kept[name] = BookVectors(self._pricer, LimitFigures(self._pricer.valuation, limits, adjustments))
        vectors: BookVectors = kept[name]
        return vectors

    def _standing(self, vectors: BookVectors, limit: BookLimit) -> tuple[LimitFigure, FloatArray, float]:
        """A limit's figure, its book's vector and the figure of that, none of which depends on any order."""
        kept, name, figures = self._pricer.at_these_prices, (limit.id, limit.book), vectors.figures
        if name not in kept:
            if why := figures.why_no_figure(limit) or figures.why_partial(limit):
                raise unjudged(limit, why.detail)
            for node in (limit.node, limit.reference_node) if limit.rule.reference else (limit.node,):
                check_held_prices(self._state, figures, limit, vectors.quantities(limit, node))
            figure, vector = vectors.figure(limit), vectors.vector(limit, limit.node)
            kept[name] = figure, vector, figure.of(vector)
        standing: tuple[LimitFigure, FloatArray, float] = kept[name]
        return standing

    def _fills_by_book(self, orders: Iterable[tuple[Order, float]]) -> dict[str, tuple[Fill, ...]]:
        found = defaultdict(list)
        for order, quantity in orders:
            fill = fill_of(self._state.portfolio.context, self._pricer.valuation, order, quantity)
            for book in _lineage(order.book):
                found[book].append(fill)
        return {book: netted(fills) for book, fills in found.items()}

    def _limits_over(self, orders: Sequence[Order]) -> list[BookLimit]:
        """From the lowest book upwards. A book that does not exist yet gets the limits that would apply to it."""
        register, tree = self._state.limits, self._state.portfolio.tree
        books = dict.fromkeys(book for order in orders for book in reversed(_lineage(order.book)))
        new = [book for book in books if book not in tree.index]
        rules, names, by_book = self._applied
        if new or rules is not register.rules or names is not tree.names:
            index, by_book = {**tree.index, **dict.fromkeys(new, len(tree))}, defaultdict(list)
            for limit in apply_rules(register.rules, {}, index, self._state.portfolio.context.risk):
                for book in filter(None, (limit.book, limit.rule.reference)):
                    by_book[book].append(limit)
            self._applied = self._applied if new else (register.rules, tree.names, by_book)
        limits = {limit.order: limit for book in books for limit in by_book.get(book, ())}.values()
        for book in dict.fromkeys(order.book for order in orders if order.book in new):
            check_new_book(book, tree.names, has_limit=any(each in by_book for each in _lineage(book)))
        records = register.states
        return [
            each._replace(record=found) if (found := records.get((each.id, each.book))) else each for each in limits
        ]

    def _working(self, wall_time: int) -> Iterable[tuple[Order, float]]:
        """A trade that waits for its bar is in no book yet, so it counts as a working order."""
        yield from self._state.reservations.unfilled(wall_time)
        for trade in self._state.sequencer.state.position_changes:
            if isinstance(trade, Trade) and trade.quantity and not self._state.reservations.get(trade.order, wall_time):
                order = Order(book=trade.book, symbol=trade.symbol, quantity=trade.quantity, price=trade.price)
                yield order, trade.quantity
