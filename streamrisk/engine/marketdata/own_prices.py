"""Picks out the ticks that mark a contract to its own price."""

from streamrisk.engine.marketdata.quality import Tick, TickQuality
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments.reference_data import ReferenceData


class OwnPrices:
    """It is valid until the reference data or the columns change."""

    def __init__(self, reference: ReferenceData, quality: TickQuality) -> None:
        self.reference, self.names, self._quality = reference, quality.names, quality
        self._columns = columns = {symbol: column for column, symbol in enumerate(quality.names)}
        self._dependants: dict[str, list[str]] = {}
        quality.symbols["is_contract"], quality.symbols["marked_at"] = 0, MIN_TIME
        for symbol in filter(columns.__contains__, reference.not_priced_by_ticks):
            quality.symbols["is_contract"][columns[symbol]] = 1
            for factor in reference.factors(symbol):
                self._dependants.setdefault(factor, []).append(symbol)
            self._note(symbol)

    def _note(self, symbol: str) -> None:
        symbols = self._quality.symbols
        for column in (self._columns[factor] for factor in self.reference.factors(symbol) if factor in self._columns):
            symbols["marked_at"][column] = max(
                symbols["marked_at"][column], symbols["last_time"][self._columns[symbol]]
            )

    def marked_by(self, tick: Tick) -> list[str]:
        """For a tick that has just been accepted. Prices of one time belong together, whichever comes first."""
        symbols, columns = self._quality.symbols, self._columns
        if symbols["is_contract"][columns[tick.symbol]]:
            self._note(tick.symbol)
            return [tick.symbol]
        dependants = (
            self._dependants.get(tick.symbol, ()) if symbols["marked_at"][columns[tick.symbol]] == tick.time else ()
        )
        return [symbol for symbol in dependants if symbols["last_time"][columns[symbol]] == tick.time]
