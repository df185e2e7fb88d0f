"""The `[risk]` settings: which figures are computed, and how."""

from datetime import date
from fractions import Fraction
from typing import Literal

from msgspec import Struct

from streamrisk.model.errors import require
from streamrisk.model.size_limits import MAX_HORIZON, MAX_SIMULATIONS, MAX_WINDOW

Method = Literal[
    "historical",
    "parametric",
    "monte-carlo",
    "filtered",
    "adaptive",
    "age-weighted",
    "stressed",
    "overlapping",
    "student-t",
    "cornish-fisher",
    "delta-gamma",
    "bootstrap",
]
Quantile = Literal["lower", "upper", "linear"]
BySymbol = float | dict[str, float] | None


def check_confidence(confidence: float) -> None:
    require(0.5 <= confidence < 1, "confidence", f"{confidence:g} must be from 0.5 to below 1. Write 99% as 0.99.")


def tail_share(confidence: float) -> Fraction:
    """1 − confidence as an exact fraction of the decimal that was written, free of floating-point error."""
    return 1 - Fraction(f"{confidence:.15g}")


def _each(given: BySymbol) -> list[float]:
    return [] if given is None else list(given.values()) if isinstance(given, dict) else [given]


class RiskSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    window: int = 500
    horizon: int = 1
    time_decay: bool = True  # whether a scenario values a contract at the end of the horizon
    confidence: tuple[float, ...] = (0.95, 0.975, 0.99)
    methods: tuple[Method, ...] = ("historical", "parametric", "monte-carlo")
    quantile: Quantile = "lower"
    mean: Literal["zero", "sample"] = "zero"
    reference: Literal["zero", "expected"] = "zero"  # what a loss is measured from
    uncovered: Literal["unavailable", "exclude"] = "unavailable"  # what to do with a position that lacks history
    benchmark: str = ""  # the symbol that beta is measured against

    covariance: Literal["sample", "ewma"] = "sample"
    decay: float = 0.94  # used by the EWMA covariance and by filtered historical simulation
    shrinkage: float = 0.0  # how far the covariance is shrunk towards its diagonal
    returns: Literal["simple", "log"] = "simple"  # used by the parametric methods
    degrees_of_freedom: float = 5.0
    age_decay: float = 0.99
    stress_window: tuple[date, date] | None = None

    simulations: int = 10_000
    seed: int = 0
    shocks: Literal["normal", "student-t"] = "normal"
    steps: int = 1
    variance_reduction: Literal["none", "antithetic", "stratified"] = "none"

    # These replace the estimates from the window. They are yearly, and are one number for all symbols or a table by
    # symbol.
    bars_per_year: float = 252.0
    drift: BySymbol = None  # of the log price
    expected_return: BySymbol = None  # drift + volatility² / 2
    volatility: BySymbol = None
    correlation: float | dict[str, dict[str, float]] | None = None

    def __post_init__(self) -> None:
        require(2 <= self.window <= MAX_WINDOW, "window", f"must be from 2 to {MAX_WINDOW:,} bars.")
        require(1 <= self.horizon <= MAX_HORIZON, "horizon", f"must be from 1 to {MAX_HORIZON:,} bars.")
        require(0 < len(self.confidence) <= 16, "confidence", "needs 1 to 16 levels, such as [0.99].")
        for confidence in self.confidence:
            check_confidence(confidence)
        require(bool(self.methods), "methods", 'needs at least one, such as ["historical"].')
        require(0 < self.decay < 1, "decay", "must be between 0 and 1, such as 0.94.")
        require(0 < self.age_decay <= 1, "age_decay", "must be above 0 and at most 1, such as 0.99.")
        require(0 <= self.shrinkage <= 1, "shrinkage", "must be from 0 to 1.")
        require(2 < self.degrees_of_freedom <= 1e6, "degrees_of_freedom", "must be above 2 for a finite variance.")
        require(2 <= self.simulations <= MAX_SIMULATIONS, "simulations", f"must be from 2 to {MAX_SIMULATIONS:,}.")
        require(self.seed >= 0, "seed", "must be 0 or more.")
        require(1 <= self.steps <= 10_000, "steps", "must be from 1 to 10,000.")
        require(0 < self.bars_per_year < 1e12, "bars_per_year", "must be above 0, such as 252.")
        require(
            "stressed" not in self.methods or self.stress_window is not None,
            "methods",
            '"stressed" needs its dates. Set stress_window = [2008-01-02, 2008-12-31].',
        )
        if self.stress_window:
            require(self.stress_window[0] < self.stress_window[1], "stress_window", "must start before it ends.")
        self._check_given()

    def _check_given(self) -> None:
        require(self.drift is None or self.expected_return is None, "drift", "and expected_return: give only one.")
        for key in ("drift", "expected_return"):
            require(all(abs(x) <= 10 for x in _each(getattr(self, key))), key, "is a yearly decimal: 5% is 0.05.")
        require(all(0 <= x <= 10 for x in _each(self.volatility)), "volatility", "is a yearly decimal: 20% is 0.2.")
        if isinstance(self.correlation, dict):
            cells = [x for row in self.correlation.values() for x in row.values()]
            require(all(-1 <= x <= 1 for x in cells), "correlation", "values must be from -1 to 1.")
        elif self.correlation is not None:
            require(0 <= self.correlation <= 1, "correlation", "as one number is from 0 to 1. Otherwise give a table.")
