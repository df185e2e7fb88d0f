"""Judges orders against every limit from their books up to the top."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

from msgspec import structs

from streamrisk.engine.ledger.unit_gains import UnitGains
from streamrisk.engine.limits.rules import BookLimit, apply_rules
from streamrisk.engine.pretrade.doubts import DoubtError, check_limit, check_prices, check_symbol, unjudged
from streamrisk.engine.pretrade.pricer import OrderPricer
from streamrisk.engine.pretrade.vectors import BookVectors, Fill
from streamrisk.engine.pretrade.verdict import LimitVerdict, largest_scale
from streamrisk.engine.state import EngineState
from streamrisk.model.arrays import FloatArray
from streamrisk.model.books import lineage
from streamrisk.model.errors import ConflictError, did_you_mean
from streamrisk.model.events import Trade
from streamrisk.model.orders import CheckedLimit, CheckRequest, CheckResult, Order
from streamrisk.model.records import AuditEntry
from streamrisk.model.size_limits import MAX_COMMENT, MAX_MAGNITUDE, MAX_RESERVATIONS
from streamrisk.model.times import iso


class OrderChecker:
    """`version` must change whenever the engine's state has. `wall_time` is only for reservations and the audit log."""

    _vectors: BookVectors

    def __init__(self, state: EngineState) -> None:
        self._state, self._pricer = state, OrderPricer(state.portfolio)
        self._applied: tuple[object, object, dict[str, list[BookLimit]]] = (None, None, {})

    def judge(self, request: CheckRequest, version: int, wall_time: int) -> CheckResult:
        """Changes nothing. A reservation that is asked for again is allowed again, without figures."""
        reservations = self._state.reservations
        if request.reserve and (known := reservations.get(request.id, wall_time)):
            if known.orders != request.orders:
                raise ConflictError(f'The id "{request.id}" is reserved for another order. Give this one a new id.')
            detail = "It is reserved already."
            return CheckResult(allowed=True, detail=detail, id=request.id, reserved_until=iso(known.until))
        try:
            if request.reserve and len(reservations) >= MAX_RESERVATIONS:
                raise DoubtError(
                    "too-many-orders", f"{MAX_RESERVATIONS:,} orders are reserved. Cancel those that ended."
                )
            return _result(request, self._verdicts(request, version, wall_time))
        except DoubtError as doubt:
            return CheckResult.closed(request, doubt.reason, doubt.detail)

    def record(self, request: CheckRequest, result: CheckResult, wall_time: int) -> CheckResult:
        """Audits a denial, or makes the reservation. Nothing may have changed since an order was judged to pass."""
        state = self._state
        state.reservations.expire(wall_time)
        if not result.allowed:
            for book in dict.fromkeys(order.book for order in request.orders):
                state.changes.add(_denial(request, result, book, wall_time))
        elif request.reserve and not result.reserved_until:
            return structs.replace(result, reserved_until=iso(state.reservations.add(request, wall_time).until))
        return result

    def _verdicts(self, request: CheckRequest, version: int, wall_time: int) -> list[LimitVerdict]:
        state, orders = self._state, request.orders
        for order in orders:
            check_symbol(state, order.symbol)
        check_prices(state, {order.symbol for order in orders})
        limits = self._limits_over(orders)
        others = _netted(self._working(wall_time), {limit.book for limit in limits})
        check_prices(state, {order.symbol for order in others})
        self._follow({order.symbol for order in (*orders, *others)}, version)
        own, working = ([(order, self._fill(order)) for order in each] for each in (orders, others))

        verdicts, vectors = [], self._vectors
        parts: dict[Hashable, FloatArray] = {}
        for limit in limits:
            chosen = [
                tuple(at for at, (o, _) in enumerate(each) if _counts_in(o, limit.book)) for each in (own, working)
            ]
            fills = [[each[at][1] for at in places] for each, places in zip((own, working), chosen, strict=True)]
            ordered = {number for each in fills for fill in each for number in fill.quantities}
            check_limit(state, self._pricer.valuation, limit, vectors.quantities(limit.node), ordered)
            figure, book, before = vectors.book(limit)
            names = [(vectors.kind_of(limit), side, places) for side, places in enumerate(chosen)]
            for name, each in zip(names, fills, strict=True):
                if name not in parts:
                    parts[name] = vectors.parts(limit, each, len(book))
            verdict = LimitVerdict(
                limit, figure, book, parts[names[0]], parts[names[1]], before, reserves=bool(request.reserve)
            )
            if math.isnan(verdict.value) or math.isnan(before):
                why = self._pricer.valuation.why_not(limit.scenario_set, limit.node, limit.confidence_index)
                raise unjudged(limit, why.detail)
            verdicts.append(verdict)
        return verdicts

    def _limits_over(self, orders: Sequence[Order]) -> list[BookLimit]:
        """From the lowest book upwards. A book that does not exist yet gets the limits that would apply to it."""
        register, tree = self._state.limits, self._state.portfolio.tree
        books = list(dict.fromkeys(book for order in orders for book in reversed(lineage(order.book))))
        new = [book for book in books if book not in tree.index]
        rules, names, by_book = self._applied
        if new or rules is not register.rules or names is not tree.names:
            index, by_book = {**tree.index, **dict.fromkeys(new, len(tree))}, defaultdict(list)
            for limit in apply_rules(register.rules, {}, index, self._state.portfolio.context.risk.confidence):
                by_book[limit.book].append(limit)
            self._applied = self._applied if new else (register.rules, tree.names, by_book)
        limits = [limit for book in books for limit in by_book.get(book, ())]
        if not limits and (top := lineage(orders[0].book)[0]) in new:
            hint = did_you_mean(top, tree.index) or " Name the order's book."
            raise DoubtError("unknown-book", f'There is no book "{top}", and no limit would apply to it.{hint}')
        return [each._replace(record=register.states.get((each.id, each.book), each.record)) for each in limits]

    def _working(self, wall_time: int) -> Iterable[tuple[Order, float]]:
        """A trade that waits for its bar is in no book yet, so it counts as a working order."""
        yield from self._state.reservations.unfilled(wall_time)
        for trade in self._state.sequencer.state.position_changes:
            if isinstance(trade, Trade) and trade.quantity and not self._state.reservations.get(trade.order, wall_time):
                order = Order(book=trade.book, symbol=trade.symbol, quantity=trade.quantity, price=trade.price)
                yield order, trade.quantity

    def _follow(self, symbols: set[str], version: int) -> None:
        portfolio, reference = self._state.portfolio, self._state.portfolio.context.reference
        if portfolio.context.settings.cash_ledger:
            symbols |= {self._cash_for(symbol) for symbol in symbols}
            check_prices(self._state, [symbol for symbol in symbols if reference[symbol].type == "cash"])
        if self._pricer.follow(symbols, version):
            self._vectors = BookVectors(self._pricer, portfolio.trade_adjustments)

    def _cash_for(self, symbol: str) -> str:
        reference = self._state.portfolio.context.reference
        return reference.cash_in(reference.base if reference[symbol].type == "cash" else reference[symbol].currency)

    def _fill(self, order: Order) -> Fill:
        valuation, context = self._pricer.valuation, self._state.portfolio.context
        number, quantities = valuation.layout.index[order.symbol], {}
        if why := valuation.unpriced.get(number):
            raise DoubtError("unjudged", why.detail)
        quantities[number], gain = order.quantity, order.quantity * self._edge(order, number)
        is_base_cash = context.reference[order.symbol].type == "cash" and not context.reference.route(order.symbol)
        if context.settings.cash_ledger and not is_base_cash:
            cash = valuation.layout.index[self._cash_for(order.symbol)]
            quantities[cash] = (gain - order.quantity * valuation.worth[number]) / valuation.worth[cash]
        return Fill(quantities, gain)

    def _edge(self, order: Order, number: int) -> float:
        """What one unit gains at once, by being bought at the order's price and valued at the market's."""
        if order.price is None:
            return 0.0
        valuation, now = self._pricer.valuation, self._state.portfolio.prices.now
        gains = UnitGains(self._state.portfolio.context, valuation.market, valuation.layout, valuation.pricing)
        mark = gains.mark(order.symbol, order.price, now, now)
        edge = valuation.gain[number] - gains.gain(order.symbol, mark.price, mark.rate) if mark else 0.0
        # A price on the far side of the market may fill at the market, so it earns no credit.
        return float(edge) if edge * order.quantity < 0 else 0.0


def _counts_in(order: Order, book: str) -> bool:
    return order.book == book or order.book.startswith(f"{book}/")


def _netted(working: Iterable[tuple[Order, float]], books: set[str]) -> list[Order]:
    """Adds up the orders in and under these books that differ only in size."""
    totals: dict[tuple[str, str, bool, float | None], float] = defaultdict(float)
    for order, remaining in working:
        if not books.isdisjoint(lineage(order.book)):
            totals[order.book, order.symbol, remaining > 0, order.price] += remaining
    return [
        Order(book=book, symbol=symbol, quantity=max(-MAX_MAGNITUDE, min(total, MAX_MAGNITUDE)), price=price)
        for (book, symbol, _, price), total in totals.items()
    ]


def _result(request: CheckRequest, verdicts: Sequence[LimitVerdict]) -> CheckResult:
    most = MAX_MAGNITUDE / max(abs(order.quantity) for order in request.orders)
    scale = _finite(largest_scale(verdicts, most, reserves=bool(request.reserve)))
    rows = tuple(map(_row, verdicts))
    denying = tuple(row for row in rows if not row.allowed)
    detail = "" if rows else "No limit applies to it."
    if denying:
        names = ", ".join(f'"{row.rule}" on {row.book}' for row in denying[:3]) + " and more" * (len(denying) > 3)
        detail = f"It would breach, or further breach, {names}."
    return CheckResult(
        allowed=not denying,
        reason="limit" if denying else None,
        detail=detail,
        limits=denying,
        figures=rows,
        max_quantity=None if scale is None or len(request.orders) > 1 else scale * request.orders[0].quantity + 0.0,
        max_scale=scale,
        id=request.id,
    )


def _finite(figure: float) -> float | None:
    return float(figure) if math.isfinite(figure) else None


def _row(verdict: LimitVerdict) -> CheckedLimit:
    limit, rule = verdict.limit, verdict.limit.rule
    return CheckedLimit(
        rule=limit.id,
        book=limit.book,
        measure=rule.measure,
        method=rule.method if rule.is_modelled else None,
        confidence=rule.confidence if rule.is_modelled else None,
        unit=rule.unit,
        limit=limit.amount,
        before=_finite(verdict.before),
        value=_finite(verdict.value),
        alone=_finite(verdict.alone),
        utilisation=_finite(verdict.value / limit.amount),
        allowed=verdict.passes,
    )


def _denial(request: CheckRequest, result: CheckResult, book: str, wall_time: int) -> AuditEntry:
    orders = ", ".join(str(order) for order in request.orders if order.book == book)[:MAX_COMMENT]
    return AuditEntry(
        timestamp=iso(wall_time),
        action="denial",
        detail=f"{orders}: {result.reason}. {result.detail}",
        book=book,
        rule=result.limits[0].rule if result.limits else None,
        subject=request.id,
        user=request.user,
    )
