"""Forecasts that were made at a close and are waiting for their outcome."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
from msgspec import Struct, field, msgpack
from msgspec.structs import replace

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import Contributor, Stored
from streamrisk.risk.portfolio.valuation import Valuation

MAX_CAUSES = 5


class StoredForecast(Struct, frozen=True, dict=True):
    """Arrays are stored as little-endian bytes."""

    close: int
    horizon: int
    books: tuple[str, ...]
    methods: tuple[str, ...]
    confidences: tuple[float, ...] = field(name="levels")
    figures: bytes  # books × methods × confidence levels × (VaR, ES)
    reasons: dict[int, str]  # why each NaN figure is unavailable, by its flat index
    unpriced: tuple[int, ...]  # the indices of the books that hold an instrument without a price
    symbols: tuple[str, ...]
    holdings: bytes  # two rows, with the book index and the symbol index of each position
    quantities: bytes

    @cached_property
    def positions(self) -> tuple[IntArray, IntArray, FloatArray]:
        books, symbols = np.frombuffer(self.holdings, "<i4").reshape(2, -1)
        return books, symbols, np.frombuffer(self.quantities, "<f8")


class Forecast:
    """`moves` is the gain of one unit of each symbol since the forecast was made. `actual` is each book's real P&L."""

    def __init__(self, frozen: StoredForecast, accrued: bytes | None = None) -> None:
        self.frozen = frozen
        values = np.frombuffer(accrued).copy() if accrued else np.zeros(1 + len(frozen.symbols) + len(frozen.books))
        self._values = values
        self.moves, self.actual = values[1 : 1 + len(frozen.symbols)], values[1 + len(frozen.symbols) :]

    @property
    def age(self) -> int:
        return int(self._values[0])

    def add_bar(self, moves: Mapping[str, float], actual: Mapping[str, float]) -> bytes:
        self._values[0] += 1
        self.moves += [moves.get(symbol, 0.0) for symbol in self.frozen.symbols]
        self.actual += [actual.get(book, 0.0) for book in self.frozen.books]
        return self.accrued()

    def accrued(self) -> bytes:
        return self._values.tobytes()

    @cached_property
    def _gains(self) -> FloatArray:
        _, symbols, quantities = self.frozen.positions
        return quantities * self.moves[symbols]

    def pnl(self) -> FloatArray:
        """Each book's hypothetical P&L. Call it only once the horizon has passed, because the gains are cached."""
        pnl = np.bincount(self.frozen.positions[0], self._gains, len(self.frozen.books)).astype(np.float64)
        pnl[list(self.frozen.unpriced)] = np.nan
        return pnl

    def causes(self, book: int) -> tuple[Contributor, ...]:
        books, symbols, _ = self.frozen.positions
        start, end = np.searchsorted(books, (book, book + 1))
        worst = start + np.argsort(self._gains[start:end], kind="stable")[:MAX_CAUSES]
        gains = self._gains
        return tuple(Contributor(self.frozen.symbols[symbols[at]], float(gains[at])) for at in worst if gains[at] < 0)


def forecast_of(valuation: Valuation, risk: RiskSettings) -> Forecast:
    tree = valuation.tree
    figures = np.stack([valuation.figures(method)[:, :, :2] for method in risk.methods], axis=1)
    lacking = np.isnan(figures[..., 0])
    reasons = {
        flat: valuation.why_not(risk.methods[method], node, confidence_index).detail
        for flat, (node, method, confidence_index) in zip(
            np.flatnonzero(lacking).tolist(), np.argwhere(lacking).tolist(), strict=True
        )
    }
    held = tree.quantities != 0
    frozen = StoredForecast(
        *(
            valuation.market.close,
            risk.horizon,
            tree.names,
            risk.methods,
            risk.confidence,
            figures.tobytes(),
            reasons,
        ),
        *(tuple(valuation.price_coverage.missing), valuation.layout.symbols),
        np.array([tree.nodes[held], tree.instruments[held]], "<i4").tobytes(),
        tree.quantities[held].tobytes(),
    )
    return Forecast(frozen)


class Forecasts:
    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        accrued = stored.get("accrued", {})
        found = [
            Forecast(msgpack.decode(frozen, type=StoredForecast), accrued.get(key))
            for key, frozen in stored.get("forecasts", {}).items()
        ]
        self.waiting = sorted(found, key=lambda forecast: forecast.frozen.close)
        self.is_outdated = "outdated" in stored.get("feed", {})

    def mark_outdated(self) -> None:
        """The last close's forecast is then made again before it is scored."""
        if not self.is_outdated:
            self.is_outdated = True
            self._changes.write("feed", "outdated", b"1")

    def add_bar(self, moves: Mapping[str, float], actual: Mapping[str, float]) -> Forecast | None:
        """Adds one bar's P&L to every forecast. If that completes the oldest, it is removed and returned."""
        for forecast in self.waiting:
            self._changes.write("accrued", str(forecast.frozen.close), forecast.add_bar(moves, actual))
        due = self.waiting and self.waiting[0].age >= self.waiting[0].frozen.horizon
        return self.drop_oldest() if due else None

    def freeze(self, valuation: Valuation, risk: RiskSettings) -> None:
        """Makes the forecast of the valuation's close, in place of any that was made for it before."""
        forecast = forecast_of(valuation, risk)
        self.waiting = [*(each for each in self.waiting if each.frozen.close != forecast.frozen.close), forecast]
        self.save(forecast)
        if self.is_outdated:
            self.is_outdated = False
            self._changes.write("feed", "outdated", None)

    def drop_all(self) -> None:
        while self.waiting:
            self.drop_oldest()

    def rename(self, old: str, new: str) -> None:
        for forecast in self.waiting:
            symbols = tuple(new if symbol == old else symbol for symbol in forecast.frozen.symbols)
            forecast.frozen = replace(forecast.frozen, symbols=symbols)
            self.save(forecast)

    def save(self, forecast: Forecast) -> None:
        self._changes.write("forecasts", str(forecast.frozen.close), msgpack.encode(forecast.frozen))
        self._changes.write("accrued", str(forecast.frozen.close), forecast.accrued())

    def drop_oldest(self) -> Forecast:
        forecast = self.waiting.pop(0)
        for section in ("forecasts", "accrued"):
            self._changes.write(section, str(forecast.frozen.close), None)
        return forecast

    def symbols(self) -> set[str]:
        """The symbols in which any waiting forecast has a position."""
        frozen = [forecast.frozen for forecast in self.waiting]
        return {each.symbols[place] for each in frozen for place in np.unique(each.positions[1]).tolist()}

    def split(self, symbols: Collection[str], ratio: float) -> None:
        for forecast in self.waiting:
            frozen = forecast.frozen
            scale = np.array([ratio if symbol in symbols else 1.0 for symbol in frozen.symbols])
            _, places, quantities = frozen.positions
            forecast.frozen = replace(frozen, quantities=(quantities * scale[places]).tobytes())
            forecast.moves /= scale
            self.save(forecast)
