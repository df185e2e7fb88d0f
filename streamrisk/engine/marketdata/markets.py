"""Which market's hours each risk factor keeps."""

from collections.abc import Iterable

from streamrisk.model.clock import ClockSettings
from streamrisk.model.market_hours import MarketHours
from streamrisk.risk.instruments.reference_data import ReferenceData


class FactorMarkets:
    """A factor has the calendar of its own row, or else those of the contracts that it prices, or else the clock's.

    An exchange rate takes no calendar from the instruments that it only converts. Factors with the same hours share
    one `MarketHours`.
    """

    def __init__(self, clock: ClockSettings, reference: ReferenceData) -> None:
        self._clock, self._reference = clock, reference
        self._names: dict[str, set[str]] = {}
        self._markets: dict[tuple[tuple[str, ...], bool], MarketHours] = {}
        self._by_factor: dict[str, MarketHours] = {}
        rows = [row for row in reference.listed.values() if row.calendar]
        for row in rows:
            for factor in reference.factors(row.symbol):
                self._names.setdefault(factor, set()).add(row.calendar)
        self._names |= {row.symbol: {row.calendar} for row in rows}

    def __getitem__(self, factor: str) -> MarketHours:
        if factor not in self._by_factor:
            key = names, on_exchange = tuple(sorted(self._names.get(factor, ()))), self._reference.role(factor) != "fx"
            if key not in self._markets:
                self._markets[key] = MarketHours(self._clock, names, on_exchange=on_exchange)
            self._by_factor[factor] = self._markets[key]
        return self._by_factor[factor]

    def of(self, factors: Iterable[str]) -> list[MarketHours]:
        """The distinct markets of these factors."""
        return list(dict.fromkeys(self[factor] for factor in factors))

    def are_shut(self, factors: Iterable[str], after: int, close: int) -> bool:
        """Whether these factors have a market, and none was open between the two closes."""
        markets = self.of(factors)
        return bool(markets) and not any(market.trades_between(after, close) for market in markets)
