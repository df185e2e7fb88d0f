"""What an instrument type must tell the rest of the package. docs/extending.md says how to add one."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import ClassVar, Literal, NamedTuple

from msgspec import structs

from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.instruments import Instrument, major_unit

# Pricers that `tables.revalue` handles itself. A funded position is worth its price. A margined one is settled at every
# close, so it has exposure but no value. Any higher number is a pricer in `dispatch`, and is repriced in each scenario.
FUNDED, MARGINED, CASH, EXPIRED, FIRST_REPRICED = range(5)

# A "bond-price" is that of a bond future, which a shift of rates moves and a shock to share prices does not.
Role = Literal["price", "fx", "rate", "volatility", "bond-price"]


class Factor(NamedTuple):
    """A market price that an instrument is valued from."""

    symbol: str
    role: Role = "price"
    relative_only: bool = False  # whether the instrument has no price once this factor takes absolute shocks


class InstrumentKind:
    """The defaults describe an instrument that is quoted under its own symbol and does not expire.

    Prices are of one unit, before the multiplier. `levels` are the prices of the instrument's `factors`.
    """

    pricer: ClassVar[int]
    aliases: ClassVar[str] = ""  # other words for the type in an instruments file, with spaces between them
    implied_by: ClassVar[str] = ""  # a column that gives a row this type when the row names none
    has_underlying: ClassVar[bool] = False
    can_be_underlying: ClassVar[bool] = False
    may_turn_negative: ClassVar[bool] = False  # whether a tick at or below zero is accepted
    may_jump: ClassVar[bool] = False  # whether large moves of its own price are too usual to need confirming
    default_shock: ClassVar[Literal["relative", "absolute"] | None] = None
    expires: ClassVar[bool] = False  # whether it ends at the close of its `expiry`, if it has one
    is_inverse: ClassVar[bool] = False  # whether a margined position gains the change of −1 / price
    # A repriced instrument's pricer reads one more level after its factors. It is zero, unless the instrument has a
    # price of its own: then it is solved for, within this range, so that the model gives that price.
    implied_range: ClassVar[tuple[float, float]] = (0.0, 0.0)

    @property
    def is_repriced(self) -> bool:
        """Whether it is priced in full in each scenario."""
        return self.pricer >= FIRST_REPRICED

    def pricer_of(self, row: Instrument) -> int:
        """For a type that has several models."""
        return self.pricer

    def validate(self, row: Instrument) -> None:
        """Raises `InputError` if the row lacks a field that this type needs."""

    def with_defaults(self, row: Instrument, base: str, underlying: Instrument | None) -> Instrument:
        """Fills in the columns that were left empty. `base` is the base currency."""
        return structs.replace(row, currency=row.currency or base)

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        """The factors that price the instrument in its own currency, in the order in which its pricer reads them."""
        return (Factor(row.symbol),)

    def pricing_params(self, row: Instrument, calendar: Calendar, close: int, max_vol_shock: float) -> list[float]:
        """The inputs of the pricer, for any time from `close` on. The instrument has not expired by then."""
        raise NotImplementedError(f"A {row.type} is not repriced.")

    def needs_own_price(self, row: Instrument) -> bool:
        """Whether the model has no value until it has been marked to the instrument's own price."""
        return False

    def value_of_quote(self, row: Instrument, price: float, day: float, levels: FloatArray) -> float:
        """What changes hands when it is traded at this price, at the time `day` of `Calendar.day_number`."""
        return price

    def coupons(self, row: Instrument, after: date) -> Iterator[tuple[date, float]]:
        """What it pays after this date and before its expiry, in order."""
        return iter(())

    def final_price(self, row: Instrument, levels: FloatArray) -> float:
        """The price at which it ends at its expiry."""
        return float(levels[0])

    def delivery(self, row: Instrument, levels: FloatArray) -> tuple[str, float] | None:
        """With physical settlement: the underlying or the currency that the holder buys at expiry, and how much."""
        return None

    def after_split(self, row: Instrument, ratio: float) -> Instrument:
        """The instrument's row after its underlying has split. Holdings are multiplied by `ratio` at the same time."""
        raise NotImplementedError(f"A {row.type} has no underlying.")


def quote_unit(instrument: Instrument) -> float:
    """The decimal value of one quoted unit of the instrument's volatility, yield or curve symbols."""
    return 0.01 if instrument.quote == "percent" else 1.0


def size_of(instrument: Instrument) -> float:
    """The value of one point of its price, in major units of its currency."""
    return instrument.multiplier * major_unit(instrument.currency)[1]


def end_of(contract: Instrument, calendar: Calendar) -> int:
    """The close of its expiry date. A delivery cannot wait for a day without trading, since what it brings has risk."""
    assert contract.expiry is not None
    for back in range(7 if contract.settlement == "physical" else 0):
        close = calendar.close_on(contract.expiry - timedelta(days=back))
        if calendar.hours_from(close - 1)[0] < close:
            return close
    return calendar.close_on(contract.expiry)
