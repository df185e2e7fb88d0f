"""What each symbol is, and which prices it depends on. Those prices are the risk factors."""

from collections.abc import Iterable, Mapping
from typing import Literal

from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Instrument, major_unit
from streamrisk.risk.instruments.kind import InstrumentKind, Role
from streamrisk.risk.instruments.linear import CURRENCY_PAIR
from streamrisk.risk.instruments.registry import KINDS

# A currency's price in the base currency is the product of these symbols' prices, each to the power 1 or −1.
Route = tuple[tuple[str, int], ...]


class ReferenceData:
    """`quoted` are the symbols of the history. `splits` gives, by option, the ratio that divides its strike."""

    def __init__(
        self, instruments: Iterable[Instrument], base: str, quoted: Iterable[str], splits: Mapping[str, float] = {}
    ) -> None:
        self.base = base
        self.quoted = frozenset(quoted)
        rows: dict[str, Instrument] = {}
        for row in instruments:
            if rows.setdefault(row.symbol, row) is not row:
                raise InputError(f'"{row.symbol}" is listed twice. Keep one row.', row.place)
        self.listed = {symbol: self._completed(row, rows, splits) for symbol, row in rows.items()}
        self._unlisted: dict[str, Instrument] = {}
        self._routes: dict[str, Route] = {base: ()}

        pairs = ((symbol, CURRENCY_PAIR.fullmatch(symbol)) for symbol in sorted(self.quoted - set(rows)))
        self._pairs = {(match[1], match[2]): symbol for symbol, match in pairs if match}
        self._pairs |= {(row.underlying, row.currency): row.symbol for row in self.listed.values() if row.type == "fx"}
        self._roles: dict[str, tuple[Role, Instrument | None]] = {}
        for row in self.listed.values():
            self._roles |= dict.fromkeys((symbol for symbol, _ in self.route(row.symbol)), ("fx", None))
            for factor in KINDS[row.type].factors(row):
                # The role that another instrument gives a factor takes precedence over the factor's own row.
                if factor.role != "price" and (factor.symbol != row.symbol or factor.symbol not in self._roles):
                    self._roles[factor.symbol] = (factor.role, row)

    def _completed(self, row: Instrument, rows: Mapping[str, Instrument], splits: Mapping[str, float]) -> Instrument:
        kind, underlying = KINDS[row.type], None
        kind.validate(row)
        if kind.has_underlying:
            underlying = rows.get(row.underlying) or Instrument(symbol=row.underlying)
            if not KINDS[underlying.type].can_be_underlying:
                message = f'The underlying "{underlying.symbol}" must be a share, a future or an FX pair.'
                raise InputError(message, row.place)
            underlying = self._completed(underlying, rows, splits)
        row = kind.with_defaults(row, self.base, underlying)
        return kind.after_split(row, splits[row.symbol]) if underlying and row.symbol in splits else row

    def __getitem__(self, symbol: str) -> Instrument:
        """An unlisted symbol is a share in the base currency, or cash if it is the base currency's own code."""
        known = self.listed.get(symbol) or self._unlisted.get(symbol)
        if known is None:
            cash = symbol == self.base and symbol not in self.quoted
            known = Instrument(symbol=symbol, type="cash" if cash else "share", currency=self.base)
            self._unlisted[symbol] = known
        return known

    def kind(self, symbol: str) -> InstrumentKind:
        return KINDS[self[symbol].type]

    def factors(self, symbol: str) -> tuple[str, ...]:
        """The symbols that price the instrument in its own currency."""
        return tuple(factor.symbol for factor in self.kind(symbol).factors(self[symbol]))

    def route(self, symbol: str) -> Route:
        """The exchange rates that convert the instrument's currency to the base currency.

        A direct pair is preferred, then a cross through a third currency. If there is neither, the route names a direct
        pair that has no prices yet.
        """
        currency, _ = major_unit(self[symbol].currency)
        if currency not in self._routes:
            thirds = sorted({code for pair in self._pairs for code in pair}, key=lambda code: (code != "USD", code))
            crosses = (self._step(currency, third) + self._step(third, self.base) for third in thirds)
            cross = next((route for route in crosses if len(route) == 2), ((currency + self.base, 1),))
            self._routes[currency] = self._step(currency, self.base) or cross
        return self._routes[currency]

    def _step(self, source: str, target: str) -> Route:
        if (source, target) in self._pairs:
            return ((self._pairs[source, target], 1),)
        return ((self._pairs[target, source], -1),) if (target, source) in self._pairs else ()

    def needs(self, symbols: Iterable[str]) -> list[str]:
        """All the factors of these instruments, sorted."""
        return sorted({f for symbol in symbols for f in (*self.factors(symbol), *(s for s, _ in self.route(symbol)))})

    def role(self, factor: str) -> Role:
        return self._roles[factor][0] if factor in self._roles else "price"

    def foreign_power(self, factor: str) -> int:
        """The direction in which an FX pair moves when all foreign currencies rise against the base: 1, −1 or 0."""
        pair = next((pair for pair, symbol in self._pairs.items() if symbol == factor), ("", self.base))
        return (pair[1] == self.base) - (pair[0] == self.base)

    def quoted_for(self, factor: str) -> Instrument:
        """The row whose `quote` gives the unit of a rate or a volatility."""
        return self._roles[factor][1] or self[factor]

    def shock(self, factor: str) -> Literal["relative", "absolute"] | None:
        """The factor's kind of shock, or None if that depends on whether its prices have reached zero."""
        role, row = self.role(factor), self[factor]
        if role != "price":
            return "absolute" if role == "rate" else "relative"
        return row.shock or self.kind(factor).default_shock
