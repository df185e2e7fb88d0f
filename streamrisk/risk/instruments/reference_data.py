"""What each symbol is, and which prices it depends on. Those prices are the risk factors."""

from collections.abc import Iterable, Mapping
from typing import Literal

from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Instrument, major_unit
from streamrisk.risk.instruments.currencies import COINS, CURRENCY_PAIR
from streamrisk.risk.instruments.kind import InstrumentKind, Role, quote_unit
from streamrisk.risk.instruments.registry import KINDS

_CASH = " cash"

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
        self._currencies = {base}
        self._routes: dict[str, Route] = {base: ()}

        pairs = ((symbol, CURRENCY_PAIR.fullmatch(symbol)) for symbol in sorted(self.quoted - set(rows)))
        self._pairs = {(match[1], match[2]): symbol for symbol, match in pairs if match}
        self._pairs |= {(row.underlying, row.currency): row.symbol for row in self.listed.values() if row.type == "fx"}
        # A coin without a pair is converted at its own price, or else at that of a contract that is settled in it.
        coins = [(row.currency, row.symbol) for row in self.listed.values() if KINDS[row.type].is_inverse]
        coins = [(s, s) for s in COINS if s in self.quoted and (s not in rows or rows[s].type == "share")] + coins
        for coin, symbol in coins:
            if not any(coin in pair for pair in self._pairs):
                self._pairs[coin, self[symbol].currency if symbol == coin else "USD"] = symbol
        pairs_bought = (
            CURRENCY_PAIR.fullmatch(row.underlying) for row in self.listed.values() if row.type == "fx-forward"
        )
        self._currencies = {base, *(major_unit(row.currency)[0] for row in self.listed.values())}
        self._currencies.update(pair[1] for pair in pairs_bought if pair)
        # The listed contracts that are marked to their own prices, if they have any.
        self.markable = [symbol for symbol, row in self.listed.items() if KINDS[row.type].is_repriced]
        cash = [symbol for symbol, row in self.listed.items() if row.type == "cash" and row.currency != base]
        self.not_priced_by_ticks = [*self.markable, *cash]
        self.expiring = [symbol for symbol, row in self.listed.items() if row.expiry and KINDS[row.type].expires]
        self._roles: dict[str, tuple[Role, Instrument | None]] = {}
        for row in self.listed.values():
            rates = {symbol for symbol, _ in self.route(row.symbol)} - {symbol for _, symbol in coins}
            self._roles |= dict.fromkeys(sorted(rates), ("fx", None))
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
        """An unlisted symbol is a share in the base currency, or cash if it is the code of a currency in use."""
        known = self.listed.get(symbol) or self._unlisted.get(symbol)
        if known is None:
            code = symbol.removesuffix(_CASH)
            cash = code in self._currencies and symbol not in self.quoted
            known = Instrument(symbol=symbol, type="cash" if cash else "share", currency=code if cash else self.base)
            self._unlisted[symbol] = known
        return known

    def cash_in(self, currency: str) -> str:
        """The symbol that cash in this currency is held under: its code, unless that is the name of something else."""
        code = major_unit(currency)[0]
        row = self[code]
        return code if (row.type, row.currency, row.multiplier) == ("cash", code, 1) else code + _CASH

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

    def per_basis_point(self, factor: str) -> float:
        """How far the factor moves, in its own unit, if all rates rise by one basis point."""
        role = self.role(factor)
        if role == "bond-price":
            return -(self[factor].dv01 or 0.0) / self[factor].multiplier
        return 1e-4 / quote_unit(self.quoted_for(factor)) if role == "rate" else 0.0

    def shock(self, factor: str) -> Literal["relative", "absolute"] | None:
        """The factor's kind of shock, or None if that depends on whether its prices have reached zero."""
        role, row = self.role(factor), self[factor]
        if role not in ("price", "bond-price"):
            return "absolute" if role == "rate" else "relative"
        return row.shock or self.kind(factor).default_shock
