"""The instrument types whose value is a price times a multiplier."""

from msgspec import structs

from streamrisk.model.errors import InputError, require
from streamrisk.model.instruments import Instrument
from streamrisk.risk.instruments.currencies import CURRENCY_CODE, CURRENCY_PAIR
from streamrisk.risk.instruments.kind import CASH, FUNDED, MARGINED, Factor, InstrumentKind


class Share(InstrumentKind):
    pricer = FUNDED
    aliases = "shares stock stocks equity equities commonstock stk etf fund index crypto commodity spot aktie"
    can_be_underlying = True


class Spread(InstrumentKind):
    pricer = FUNDED
    default_shock = "absolute"


class Future(InstrumentKind):
    """One with a `dv01` is a bond future."""

    pricer = MARGINED
    aliases = "futures fut perpetual bondfuture"
    implied_by = "dv01"
    can_be_underlying = True
    may_turn_negative = True
    expires = True

    def validate(self, row: Instrument) -> None:
        require(row.dv01 is None or row.dv01 > 0, "dv01", "is the gain of one contract if rates fall a basis point.")

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        return (Factor(row.symbol, "bond-price" if row.dv01 else "price"),)


class Rate(InstrumentKind):
    pricer = MARGINED
    aliases = "rates yield interestrate"

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        return (Factor(row.symbol, "rate"),)


class FxPair(InstrumentKind):
    """`underlying` is the currency that the pair prices, and `currency` the one that it is quoted in."""

    pricer = MARGINED
    aliases = "forex currency fxrate fxspot currencypair"
    can_be_underlying = True

    def with_defaults(self, row: Instrument, base: str, underlying: Instrument | None) -> Instrument:
        match = CURRENCY_PAIR.fullmatch(row.symbol)
        priced, quoted = match.groups() if match else ("", base)
        if not (row.underlying or priced):
            cure = "Give the currency that it prices as underlying, and the one that it is quoted in as currency."
            raise InputError(f'"{row.symbol}" does not name a currency pair. {cure}', row.place)
        priced, quoted = row.underlying or priced, row.currency or quoted
        return structs.replace(row, underlying=priced.upper(), currency=quoted.upper())

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        return (Factor(row.symbol, "fx"),)


class Cash(InstrumentKind):
    pricer = CASH
    aliases = "deposit"

    def with_defaults(self, row: Instrument, base: str, underlying: Instrument | None) -> Instrument:
        named = row.symbol if CURRENCY_CODE.fullmatch(row.symbol) else base
        return structs.replace(row, currency=row.currency or named)

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        return ()
