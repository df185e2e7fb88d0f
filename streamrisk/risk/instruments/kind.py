"""What an instrument type must tell the rest of the package. docs/extending.md says how to add one."""

from typing import ClassVar, Literal, NamedTuple

from msgspec import structs

from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.instruments import Instrument

# Pricers that `tables.revalue` handles itself. A funded position is worth its price. A margined one is settled at every
# close, so it has exposure but no value. Any higher number is a pricer in `dispatch`, and is repriced in each scenario.
FUNDED, MARGINED, CASH, EXPIRED, FIRST_REPRICED = range(5)

Role = Literal["price", "fx", "rate", "volatility"]


class Factor(NamedTuple):
    """A market price that an instrument is valued from."""

    symbol: str
    role: Role = "price"
    relative_only: bool = False  # whether the instrument has no price once this factor takes absolute shocks


class InstrumentKind:
    """The defaults describe an instrument that is quoted under its own symbol and does not expire."""

    pricer: ClassVar[int]
    aliases: ClassVar[str] = ""  # other words for the type in an instruments file, with spaces between them
    implied_by: ClassVar[str] = ""  # a column that gives a row this type when the row names none
    has_underlying: ClassVar[bool] = False
    can_be_underlying: ClassVar[bool] = False
    may_turn_negative: ClassVar[bool] = False  # whether a tick at or below zero is accepted
    default_shock: ClassVar[Literal["absolute"] | None] = None

    @property
    def is_repriced(self) -> bool:
        """Whether it is priced in full in each scenario. If so, its `pricing_params` depend on the valuation date."""
        return self.pricer >= FIRST_REPRICED

    def validate(self, row: Instrument) -> None:
        """Raises `InputError` if the row lacks a field that this type needs."""

    def with_defaults(self, row: Instrument, base: str, underlying: Instrument | None) -> Instrument:
        """Fills in the columns that were left empty. `base` is the base currency."""
        return structs.replace(row, currency=row.currency or base)

    def factors(self, row: Instrument) -> tuple[Factor, ...]:
        """The factors that price the instrument in its own currency, in the order in which its pricer reads them."""
        return (Factor(row.symbol),)

    def pricing_params(self, row: Instrument, calendar: Calendar, close: int, max_vol_shock: float) -> list[float]:
        """The inputs of the pricer at `close`, or an empty list once the instrument has expired."""
        raise NotImplementedError(f"A {row.type} is not repriced.")

    def cash_between(self, row: Instrument, calendar: Calendar, start: int, end: int, levels: FloatArray) -> float:
        """The cash that one unit pays out between two closes, given its factors' last prices."""
        return 0.0

    def after_split(self, row: Instrument, ratio: float) -> Instrument:
        """The instrument's row after its underlying has split. Holdings are multiplied by `ratio` at the same time."""
        raise NotImplementedError(f"A {row.type} has no underlying.")


def quote_unit(instrument: Instrument) -> float:
    """The decimal value of one quoted unit of the instrument's volatility, yield or curve symbols."""
    return 0.01 if instrument.quote == "percent" else 1.0
