"""Limits and stress scenarios, as the settings define them."""

from datetime import date
from typing import Literal

from msgspec import Struct

from streamrisk.model.books import REFERENCE_PART, check_book, check_name, counts_in, is_reference, parent
from streamrisk.model.errors import require
from streamrisk.model.methods import Method, check_confidence
from streamrisk.model.size_limits import MAX_HORIZON, MAX_MAGNITUDE
from streamrisk.model.slices import SliceSelection, check_slice, selection_of, slice_text
from streamrisk.model.times import DAY, duration

Measure = Literal[
    "var",
    "es",
    "loss",
    "gross",
    "net",
    "concentration",
    "stress",
    "delta",
    "gamma",
    "vega",
    "dv01",
    "drawdown",
    "relative-var",
]
LimitState = Literal["ok", "warning", "breach"]
Unit = Literal["money", "share"]
# The unit of a limit's figure. That of `relative-var` is a ratio, whatever the unit of its two VaRs.
FigureUnit = Literal["money", "share", "ratio"]

# The display names of each measure: one for a table cell, and one for use within a sentence.
MEASURE_NAMES: dict[Measure, tuple[str, str]] = {
    "var": ("VaR", "VaR"),
    "es": ("ES", "ES"),
    "loss": ("Loss", "loss since the last close"),
    "gross": ("Gross", "gross exposure"),
    "net": ("Net", "net exposure"),
    "concentration": ("Concentration", "concentration"),
    "stress": ("Stress", "stress loss"),
    "delta": ("Delta", "delta"),
    "gamma": ("Gamma", "gamma"),
    "vega": ("Vega", "vega"),
    "dv01": ("DV01", "DV01"),
    "drawdown": ("Drawdown", "drawdown"),
    "relative-var": ("Relative VaR", "relative VaR"),
}


class Limit(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One limit on each book that `book` matches. With `unit = "share"`, `amount` is a share of the book's value."""

    book: str
    amount: float
    measure: Measure = "var"
    method: Method = "historical"  # this field and the next are only for the measures var, es and relative-var
    confidence: float = 0.99
    scenario: str = ""  # only for the measure stress
    unit: Unit = "money"
    warn: float = 0.9
    clear: float = 0.98
    name: str = ""
    horizon: int | None = None  # in bars, for a measure that has a method. None means that of `[risk]`
    reference: str = ""  # only for the measure relative-var: the book whose VaR divides this book's
    slice: dict[str, str | tuple[str, ...]] = {}  # by column of the instruments file: the values that count
    persist: str = ""  # how long the figure must stay beyond a threshold before its state is entered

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
        if self.horizon is not None:
            require(self.is_modelled, "horizon", "goes with the measures var, es and relative-var. Remove it.")
            require(1 <= self.horizon <= MAX_HORIZON, "horizon", f"must be from 1 to {MAX_HORIZON:,} bars.")
        require(self.persistence <= 31 * DAY, "persist", 'must be at most "31d".')
        check_slice(self.slice)
        self._check_reference()

    def _check_reference(self) -> None:
        require(
            bool(self.reference) == (self.measure == "relative-var"),
            "reference",
            'names a book, and goes with measure = "relative-var". Give both or neither.',
        )
        if self.reference:
            check_book(self.reference)
            require(
                is_reference(self.reference) or not parent(self.reference),
                "reference",
                f'"{self.reference}" counts in "{parent(self.reference)}", as if it were held. '
                f'Move its positions to "{parent(self.reference)}/{REFERENCE_PART}", or to a top-level book.',
            )
            require(not counts_in(self.book, self.reference), "reference", "includes the book. Name another.")

    @property
    def is_modelled(self) -> bool:
        """Whether `method`, `confidence` and `horizon` apply."""
        return self.measure in ("var", "es", "relative-var")

    @property
    def selection(self) -> SliceSelection:
        return selection_of(self.slice) if self.slice else ()

    @property
    def persistence(self) -> int:
        """`persist` in nanoseconds."""
        return duration(self.persist, "persist") if self.persist else 0

    @property
    def figure_unit(self) -> FigureUnit:
        return "ratio" if self.reference else self.unit

    @property
    def rule(self) -> str:
        """The id by which the limit is changed, raised and acknowledged."""
        return self.name or self._described(slice_text(self.slice))

    def _described(self, part: str) -> str:
        detail = [self.method, str(self.confidence)] if self.is_modelled else [self.scenario]
        horizon = f"{self.horizon}-bar" if self.horizon else ""
        parts = [self.book, self.measure, *detail, horizon, self.reference, part, "share" * (self.unit == "share")]
        return ":".join(part for part in parts if part)

    def is_looser_than(self, old: "Limit") -> bool:
        """False only if this rule is in warning or in breach whenever `old` would be, and for at least as long."""
        return not (
            (self._described(""), self.selection) == (old._described(""), old.selection)
            and self.amount <= old.amount
            and self.warn * self.amount <= old.warn * old.amount
            and self.clear * self.amount <= old.clear * old.amount
            and self.clear * (self.warn * self.amount) <= old.clear * (old.warn * old.amount)
            and self.persistence <= old.persistence
        )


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
