"""Limits and stress scenarios, as the settings define them."""

from datetime import date
from typing import Literal

from msgspec import Struct

from streamrisk.model.books import check_name
from streamrisk.model.errors import require
from streamrisk.model.methods import Method, check_confidence
from streamrisk.model.size_limits import MAX_MAGNITUDE

Measure = Literal["var", "es", "loss", "gross", "net", "concentration", "stress"]
LimitState = Literal["ok", "warning", "breach"]
Unit = Literal["money", "share"]

# The display names of each measure: one for a table cell, and one for use within a sentence.
MEASURE_NAMES: dict[Measure, tuple[str, str]] = {
    "var": ("VaR", "VaR"),
    "es": ("ES", "ES"),
    "loss": ("Loss", "loss since the last close"),
    "gross": ("Gross", "gross exposure"),
    "net": ("Net", "net exposure"),
    "concentration": ("Concentration", "concentration"),
    "stress": ("Stress", "stress loss"),
}


class Limit(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One limit on each book that `book` matches. With `unit = "share"`, `amount` is a share of the book's value."""

    book: str
    amount: float
    measure: Measure = "var"
    method: Method = "historical"  # only for the measures var and es
    confidence: float = 0.99  # only for the measures var and es
    scenario: str = ""  # only for the measure stress
    unit: Unit = "money"
    warn: float = 0.9
    clear: float = 0.98
    name: str = ""

    def __post_init__(self) -> None:
        check_name(self.book, "book")
        check_confidence(self.confidence)
        if self.name:
            check_name(self.name, "name")
        require(0 < self.amount <= MAX_MAGNITUDE, "amount", "must be a finite number above 0.")
        require(0 < self.warn <= 1, "warn", "is a share of the amount: above 0 and at most 1.")
        require(0 < self.clear <= 1, "clear", "is a share of a threshold: above 0 and at most 1.")
        require(self.method != "bootstrap", "method", '"bootstrap" is for one-shot commands. Choose another.')
        require(
            bool(self.scenario) == (self.measure == "stress"),
            "scenario",
            'names a [[stress]] entry, and goes with measure = "stress". Give both or neither.',
        )

    @property
    def is_modelled(self) -> bool:
        """Whether `method` and `confidence` apply."""
        return self.measure in ("var", "es")

    @property
    def rule(self) -> str:
        """The id by which the limit is changed, raised and acknowledged."""
        detail = [self.method, str(self.confidence)] if self.is_modelled else [self.scenario]
        parts = [self.book, self.measure, *detail, "share" if self.unit == "share" else ""]
        return self.name or ":".join(part for part in parts if part)


class Stress(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A named stress scenario.

    Where several shocks apply to one factor, the later in this list wins: the historical replay, the shock to the
    factor's asset class, `shocks`, `shifts`.
    """

    name: str
    start: date | None = None  # replay the moves from this close...
    end: date | None = None  # ...to this one
    prices: float | None = None  # every share and future: -0.2 is a fall of 20%
    fx: float | None = None  # every foreign currency, against the base currency
    volatility: float | None = None  # every implied volatility, relative: 0.5 takes 20% to 30%
    rates: float | None = None  # every yield and zero rate: 0.01 is 100 basis points
    shocks: dict[str, float] = {}  # relative, by symbol or glob
    shifts: dict[str, float] = {}  # in the symbol's own quoted units, by symbol or glob
    propagate: bool = False  # whether the other factors also move, as their covariance with the shocked ones implies

    def __post_init__(self) -> None:
        check_name(self.name, "name")
        require((self.start is None) == (self.end is None), "start", "and end go together. Give both.")
        require(not (self.start and self.end) or str(self.start) < str(self.end), "start", "must be before end.")
        relative = [("prices", self.prices), ("fx", self.fx), ("volatility", self.volatility)]
        for key, shock in [*relative, *(("shocks", shock) for shock in self.shocks.values())]:
            require(shock is None or -1 <= shock <= 100, key, "is relative, from -1 to 100. Write -20% as -0.2.")
        require(self.fx != -1, "fx", "must be above -1.")
        require(self.rates is None or abs(self.rates) < 1, "rates", "is a decimal. Write 100 basis points as 0.01.")
        require(all(abs(shift) <= MAX_MAGNITUDE for shift in self.shifts.values()), "shifts", "must be finite.")
        given = [self.start, self.prices, self.fx, self.volatility, self.rates, self.shocks or self.shifts or None]
        require(any(part is not None for part in given), "name", f'"{self.name}" shocks nothing. Add a shock or dates.')
