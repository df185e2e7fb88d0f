"""What an order would change in its book if it filled."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from streamrisk.engine.context import EngineContext
from streamrisk.engine.ledger.unit_gains import UnitGains
from streamrisk.engine.pretrade.doubts import DoubtError
from streamrisk.model.orders import Order
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.portfolio.valuation import Valuation


class Fill(NamedTuple):
    """Instruments are numbered as in the layout. Without the cash ledger, `cash` is 0."""

    instrument: int
    quantity: float
    cash_instrument: int
    cash: float
    gain: float  # what its price loses at once against the market's, so it is never above 0


def cash_for(reference: ReferenceData, symbol: str) -> str:
    """The cash that a purchase of the symbol is paid from."""
    return reference.cash_in(reference.base if reference[symbol].type == "cash" else reference[symbol].currency)


def fill_of(context: EngineContext, valuation: Valuation, order: Order, quantity: float) -> Fill:
    index, reference = valuation.layout.index, context.reference
    number = index[order.symbol]
    if why := valuation.unpriced.get(number):
        raise DoubtError("unjudged", why.detail, order.book)
    # An order with a better price than the market's may still fill at the market, so it gets no credit.
    gain = 0.0 if order.price is None else min(0.0, quantity * _unit_gain(context, valuation, order))
    if not context.settings.cash_ledger or (
        reference[order.symbol].type == "cash" and not reference.route(order.symbol)
    ):
        return Fill(number, quantity, number, 0.0, gain)
    cash = index[cash_for(reference, order.symbol)]
    return Fill(
        number, quantity, cash, float((gain - quantity * valuation.worth[number]) / valuation.worth[cash]), gain
    )


def _unit_gain(context: EngineContext, valuation: Valuation, order: Order) -> float:
    gains, now = UnitGains(context, valuation.market, valuation.layout, valuation.pricing), valuation.market.now
    if not (mark := gains.mark(order.symbol, order.price, now, now)):
        return 0.0
    return float(valuation.gain[valuation.layout.index[order.symbol]]) - gains.gain(order.symbol, mark.price, mark.rate)


def netted(fills: Iterable[Fill]) -> tuple[Fill, ...]:
    """Adds up the fills of one instrument and side. Any part of their sum could fill, as any part of each could."""
    groups: dict[tuple[int, bool], list[Fill]] = defaultdict(list)
    for fill in fills:
        groups[fill.instrument, fill.quantity > 0].append(fill)
    return tuple(group[0] if len(group) == 1 else _total(group) for _, group in sorted(groups.items()))


def _total(fills: list[Fill]) -> Fill:
    _, quantities, _, cash, gains = zip(*fills, strict=True)
    return fills[0]._replace(quantity=sum(quantities), cash=sum(cash), gain=sum(gains))
