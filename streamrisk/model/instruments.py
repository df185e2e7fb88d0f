"""Instruments and positions, as the input files define them."""

import re
from datetime import date
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from streamrisk.model.books import check_book, check_name
from streamrisk.model.clock import check_calendar
from streamrisk.model.errors import require
from streamrisk.model.size_limits import MAX_ATTRIBUTES, MAX_MAGNITUDE

InstrumentType = Literal[
    "share", "future", "cash", "fx", "spread", "rate", "option", "bond", "inverse-future", "fx-forward"
]

_MINOR_UNITS = {
    "GBp": "GBP",
    "GBX": "GBP",
    "GBx": "GBP",
    "gbx": "GBP",
    "ZAc": "ZAR",
    "ZAC": "ZAR",
    "ILA": "ILS",
    "USX": "USD",
}


def major_unit(currency: str) -> tuple[str, float]:
    """The ISO currency and the value in it of one quoted unit. For example, pence give ("GBP", 0.01)."""
    return (_MINOR_UNITS[currency], 0.01) if currency in _MINOR_UNITS else (currency.upper(), 1.0)


def check_number(number: float | None, key: str) -> None:
    require(number is None or abs(number) <= MAX_MAGNITUDE, key, f"must be a finite number up to {MAX_MAGNITUDE:g}.")


def column_key(name: str) -> str:
    """The one spelling of a column's name: "GICS Sector" is `gics_sector`."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


class Instrument(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One row of the instruments file. Rates, coupons and volatilities are yearly decimals: 0.05 is 5%.

    The fields that are specific to a type are checked by its `InstrumentKind`.
    """

    symbol: str
    type: InstrumentType = "share"
    currency: str = ""  # empty: the base currency
    multiplier: float = 1.0
    # None means the type's default, which turns absolute once a price is zero or below.
    shock: Literal["relative", "absolute"] | None = None
    proxy: str = ""  # a symbol whose returns are used for the time before this symbol's history begins
    beta: float = 1.0
    underlying: str = ""  # an option's underlying symbol; the currency that an FX pair prices
    right: Literal["call", "put"] | None = None
    strike: float | None = None
    expiry: date | None = None  # a contract's last day, or a bond's maturity
    model: Literal["black-scholes", "black-76"] | None = None  # None means Black-76 on a future, else Black–Scholes
    volatility: float | None = None
    volatility_symbol: str = ""  # the symbol that quotes the implied volatility, which makes it a risk factor
    rate: float = 0.0
    dividend_yield: float = 0.0
    coupon: float = 0.0
    frequency: int = 2
    face: float = 100.0
    yield_symbol: str = ""
    curve: tuple[tuple[float, str], ...] = ()  # (years, symbol of the rate)
    quote: Literal["percent", "decimal"] = "percent"  # the unit of the volatility, yield and curve symbols
    exercise: Literal["european", "american"] = "european"
    settlement: Literal["cash", "physical"] = "cash"
    calendar: str = ""  # the days on which it trades, as `clock.calendar` names them. Empty: those of the clock
    dv01: float | None = None  # of one bond future, in its currency
    # None means continuously compounded zero rates, with a warning. Par yields are compounded twice a year.
    curve_type: Literal["zero", "par"] | None = None
    foreign_curve: tuple[tuple[float, str], ...] = ()  # the zero rates of the currency that an FX forward buys
    place: str = ""
    attributes: dict[str, str] = {}  # the row's further columns, such as sector or issuer

    def __post_init__(self) -> None:
        check_name(self.symbol, "symbol")
        for key in ("multiplier", "beta", "strike", "face", "dv01"):
            check_number(getattr(self, key), key)
        require(self.multiplier > 0, "multiplier", "must be above 0. A short position has a negative quantity.")
        require(self.proxy != self.symbol, "proxy", "must be another symbol.")
        for key in ("rate", "dividend_yield", "coupon"):
            require(abs(getattr(self, key)) < 1, key, "is a yearly decimal. Write 5% as 0.05.")
        if self.calendar:
            check_calendar(self.calendar)
        if self.attributes:
            self._check_attributes()

    def has_terms_of(self, other: "Instrument") -> bool:
        """Whether they differ at most in their places and their further columns."""
        return replace(self, place=other.place, attributes=other.attributes) == other

    def _check_attributes(self) -> None:
        require(len(self.attributes) <= MAX_ATTRIBUTES, "attributes", f"may be at most {MAX_ATTRIBUTES}. Drop some.")
        keys = {column_key(name) for name in self.attributes}
        require(len(keys) == len(self.attributes), "attributes", "has two columns of one name. Rename one.")
        for name, value in self.attributes.items():
            check_name(column_key(name), "the name of a column")
            is_term = column_key(name) in self.__struct_fields__ and column_key(name) not in ("place", "attributes")
            require(not is_term, name, "is one of the instrument's terms. Give it beside the symbol.")
            if value:
                check_name(value, name)


class Position(Struct, frozen=True):
    """One row of the positions file. Rows of one book and symbol add up.

    `value` is in the base currency, and `weight` is a share of the settings' `capital`. Either becomes a quantity
    at the history's last close.
    """

    book: str
    symbol: str
    quantity: float | None = None
    value: float | None = None
    weight: float | None = None
    place: str = ""

    def __post_init__(self) -> None:
        check_book(self.book)
        check_name(self.symbol, "symbol")
        sizes = {"quantity": self.quantity, "value": self.value, "weight": self.weight}
        require(sum(size is not None for size in sizes.values()) == 1, "quantity", "or value or weight: give just one.")
        for key, size in sizes.items():
            check_number(size, key)
