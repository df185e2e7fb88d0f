"""One unit's gain from a bar's opening prices up to the price at which it was traded."""

import math
from collections.abc import Iterable

from streamrisk.engine.context import EngineContext
from streamrisk.engine.ledger.entries import Mark
from streamrisk.model.times import NEVER
from streamrisk.risk.instruments.kind import CASH, EXPIRED, FUNDED, MARGINED
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.tables import WORTH_AT, PricingTables
from streamrisk.risk.market.window import Market


class UnitGains:
    """An instrument without a price gains nothing."""

    def __init__(
        self, context: EngineContext, market: Market, layout: InstrumentLayout, pricing: PricingTables
    ) -> None:
        self._context, self._market, self._layout, self._pricing = context, market, layout, pricing

    @classmethod
    def of(cls, context: EngineContext, symbols: Iterable[str], market: Market) -> "UnitGains":
        priced = [s for s in sorted(set(symbols)) if market.columns.keys() >= set(context.reference.needs([s]))]
        layout = context.layout(priced, market)
        return cls(context, market, layout, layout.pricing_tables(market))

    def mark(self, symbol: str, quote: float | None, quoted_at: int, traded_at: int = NEVER) -> Mark | None:
        """At this quote, or else at the market's price, which is from the time `quoted_at`.

        A quote becomes the full price of the time `traded_at`, with any accrued interest. Without that time it is the
        full price already.
        """
        if symbol not in self._layout.index:
            return None
        context, row = self._context, self._pricing.instruments[self._layout.index[symbol]]
        rate, price = float(row["amount"] / row["size"]), quote
        if row["pricer"] == CASH:
            is_exchange = context.settings.cash_ledger and row["fx_steps"] and quote and quote > 0 and quote != 1
            price, rate, quote = 1.0, (quote or rate) if is_exchange else rate, None
        elif quote is None and row["pricer"] == MARGINED:
            price = context.levels(symbol, self._market)[0]
        elif quote is None:
            price = self._pricing.components["per_unit"][row["end_component"] + WORTH_AT] / row["amount"]
        elif traded_at < NEVER and (kind := context.reference.kind(symbol)).is_repriced:
            day, levels = context.calendar.day_number(traded_at), context.levels(symbol, self._market)
            price = kind.value_of_quote(context.reference[symbol], quote, day, levels)
        assert price is not None
        return None if math.isnan(price + rate) else Mark(float(price), rate, quoted_at if quote is None else None)

    def gain(self, symbol: str, price: float, rate: float, dividends: float = 0.0, coupons: float = 0.0) -> float:
        """The price may be from before `dividends`, or before `coupons`, which are in the base currency."""
        if symbol not in self._layout.index:
            return 0.0
        row = self._pricing.instruments[self._layout.index[symbol]]
        if row["pricer"] == MARGINED:
            gain = row["size"] * rate * ((-1 / price if row["inverse"] and price else price) - row["opening"])
        else:
            if dividends and row["pricer"] == FUNDED:
                coupons += dividends * self._context.fx_rate(symbol, self._market, self._market.opens)
            gain = row["size"] * rate * price - row["size"] * coupons - row["opening"]
        return 0.0 if math.isnan(gain) or row["pricer"] == EXPIRED else float(gain)
