"""Backtest results. Each type encodes to the JSON that users see, and none ever holds NaN."""

from typing import Any, Literal

from msgspec import Struct

from streamrisk.model.records import Zone

SIGNIFICANCE = 0.05

# How a p-value was found. "fitted-tail" is computed from a tail that has the forecasts' own ratio of ES to VaR.
# "bonferroni" is the smallest of several, times their number.
Derivation = Literal["asymptotic", "exact", "simulated", "fitted-tail", "bonferroni"]


class Finding(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One statistical test. Where it cannot be run, the figures are None and `not_testable` gives the reason."""

    statistic: float | None
    p_value: float | None
    rejected: bool | None
    basis: Derivation | None = None
    exact_p_value: float | None = None  # given for Kupiec's test in a small sample, where it decides the result
    asymptotic_p_value: float | None = None  # the textbook value, given where `p_value` is a more accurate one
    shape: float | None = None  # the Weibull shape; below 1, exceptions come in clusters
    not_testable: str | None = None

    @classmethod
    def of(cls, statistic: float, p_value: float, basis: Derivation, **more: Any) -> "Finding":
        p_value = min(float(p_value), 1.0)
        rejected = more.get("exact_p_value", p_value) <= SIGNIFICANCE
        return cls(statistic=float(statistic), p_value=p_value, rejected=rejected, basis=basis, **more)

    @classmethod
    def untestable(cls, reason: str) -> "Finding":
        return cls(statistic=None, p_value=None, rejected=None, not_testable=reason)

    @property
    def deciding_p_value(self) -> float | None:
        return self.p_value if self.exact_p_value is None else self.exact_p_value


class Sample(Struct, frozen=True, kw_only=True):
    """The tests of one period. Outcomes that lack a VaR or a P&L count as `missing`, not as `observations`."""

    observations: int
    exceptions: int
    expected: float
    rate: float | None
    missing: int
    zone: Zone | None
    cumulative_probability: float | None
    plus_factor: float | None
    multiplier: float | None
    tests: dict[str, Finding]


class Trial(Sample, frozen=True, kw_only=True):
    """The tests of the whole record, with those of its latest window in `rolling`."""

    rolling: Sample


class DeskTest(Struct, frozen=True, kw_only=True):
    """The MAR32 desk test at one confidence level. A desk must pass at both 97.5% and 99%."""

    passed: bool | None
    exceptions: int | None = None
    allowed: int | None = None
    days: int | None = None
    not_testable: str | None = None


class LeagueEntry(Struct, frozen=True, kw_only=True):
    """A method's rank among those of its book and confidence level, on the outcomes that they all share.

    Lower scores are better. The Diebold–Mariano tests compare each score with that of the method whose `rank` is 1.
    """

    rank: int  # by quantile loss
    observations: int
    quantile_loss: float
    relative_loss: float | None  # the quantile loss divided by that of the best method
    quantile_test: Finding
    joint_rank: int | None
    joint_score: float | None  # scores VaR and ES together
    joint_test: Finding
    recommended: bool = False
    advice: str = ""  # the same for every entry of a league


class BacktestRow(Trial, frozen=True, kw_only=True):
    """One series' backtest. The inherited fields test hypothetical P&L; `actual` is None without actual P&L."""

    book: str
    method: str
    confidence: float
    horizon: int
    first: str | None
    last: str | None
    window: int
    skipped: int = 0  # the outcomes that are no observations, because the book had no risk or its markets were shut
    desk: DeskTest
    actual: Trial | None
    league: LeagueEntry | None = None
