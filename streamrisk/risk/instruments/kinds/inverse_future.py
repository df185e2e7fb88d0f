"""Inverse futures and perpetuals. One is worth `multiplier` of the quote currency, and is settled in the coin.

A long position gains multiplier × (1 / old price − 1 / new price) coins. A perpetual has no expiry, and its funding is
not modelled.
"""

from msgspec import structs

from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Instrument
from streamrisk.risk.instruments.currencies import COINS
from streamrisk.risk.instruments.kind import MARGINED, Factor, InstrumentKind


class InverseFuture(InstrumentKind):
    pricer = MARGINED
    aliases = "inversefuture inverse inverseperpetual inverseswap"
    default_shock = "relative"
    expires = True
    is_inverse = True

    def with_defaults(self, row: Instrument, base: str, underlying: Instrument | None) -> Instrument:
        """A user may have given the currency that the price is quoted in. The coin is then found from the names."""
        if row.currency not in ("", base, "USD"):
            return row
        coin = next((coin for coin in COINS if (row.underlying or row.symbol).upper().startswith(coin)), None)
        if coin is None:
            raise InputError(f'Give the coin that "{row.symbol}" is settled in as its currency.', row.place)
        return structs.replace(row, currency=coin)

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        return (Factor(row.symbol, relative_only=True),)
