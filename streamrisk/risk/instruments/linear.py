"""The instrument types whose value is a price times a multiplier."""

import re

from msgspec import structs

from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Instrument
from streamrisk.risk.instruments.kind import CASH, FUNDED, MARGINED, Factor, InstrumentKind

CURRENCY_PAIR = re.compile(r"([A-Z]{3})[/_.-]?([A-Z]{3})(?:=X)?")


class Share(InstrumentKind):
    pricer = FUNDED
    aliases = "shares stock stocks equity equities commonstock stk etf fund index crypto commodity spot aktie"
    can_be_underlying = True


class Spread(InstrumentKind):
    pricer = FUNDED
    default_shock = "absolute"


class Future(InstrumentKind):
    pricer = MARGINED
    aliases = "futures fut"
    can_be_underlying = True
    may_turn_negative = True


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
        named = row.symbol if re.fullmatch("[A-Z]{3}", row.symbol) else base
        return structs.replace(row, currency=row.currency or named)

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        return ()
