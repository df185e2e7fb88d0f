"""A backtest in words: whether a forecast can be trusted, and why not. The terminal and the HTML report share them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from streamrisk.backtest.basel import YEAR
from streamrisk.backtest.results import BacktestRow, Finding, Trial

VerdictState = Literal["fails", "doubtful", "untested", "holds"]


class Wording(NamedTuple):
    title: str
    short: str
    question: str


TESTS = {
    "kupiec": Wording("Kupiec", "Kupiec", "Are there as many exceptions as promised?"),
    "independence": Wording("Christoffersen independence", "Indep.", "Does one exception make the next more likely?"),
    "conditional_coverage": Wording("Conditional coverage", "Cond.", "The two above together."),
    "time_to_first_failure": Wording(
        "Time to first failure", "First", "Did the first exception come too soon or too late?"
    ),
    "duration": Wording("Weibull duration", "Duration", "Are the waits between exceptions without memory?"),
    "dynamic_quantile": Wording("Dynamic quantile", "DQ", "Do past exceptions or the VaR itself predict exceptions?"),
    "acerbi_szekely_z1": Wording("Acerbi–Székely Z1", "Z1", "Are exceptions no larger than ES says?"),
    "acerbi_szekely_z2": Wording("Acerbi–Székely Z2", "Z2", "Their size and number together."),
    "exceedance_residual": Wording("Exceedance residual", "Residual", "Is the mean loss beyond ES zero?"),
}
# With nine tests at 5%, at least one would reject about a third of correct models, so a stricter level is used.
_STRONG_EVIDENCE = 0.01


@dataclass(frozen=True)
class Verdict:
    state: VerdictState
    reasons: tuple[str, ...] = ()  # the reasons other than the zones
    zones: tuple[str, ...] = ()


def verdict(row: BacktestRow) -> Verdict:
    """A red zone or a failed desk test means "fails". An amber zone, or a test that rejects at 1%, means "doubtful"."""
    if row.skipped and not (row.observations or row.missing):
        return Verdict("untested", ("the book had no risk, or its markets were shut",))
    if not row.observations:
        return Verdict("untested", ("no outcome has both a VaR and a P&L",))
    red, amber, doubts = _zones(row, "red"), _zones(row, "amber"), tuple(_doubts(row))
    if red or amber or doubts:
        return Verdict("fails" if red or row.desk.passed is False else "doubtful", doubts, (*red, *amber))
    if not row.rolling.observations:
        return Verdict("untested", ("no recent outcome has both a VaR and a P&L",))
    if row.observations < YEAR and row.expected < 2:
        return Verdict("untested", (f"too few outcomes to tell ({row.observations})",))
    return Verdict("holds")


def _zones(row: BacktestRow, zone: str) -> list[str]:
    def spans(trial: Trial) -> str:
        whole, recent = trial.zone == zone, trial.rolling.zone == zone
        if trial.rolling.observations == trial.observations or not recent:
            return "overall" if whole else ""
        return "now and overall" if whole else "now"

    if when := spans(row):
        return [f"{zone} {when}"]
    return [f"{zone} {when} on actual P&L"] if row.actual and (when := spans(row.actual)) else []


def _doubts(row: BacktestRow) -> Iterator[str]:
    strong = {
        name
        for name, found in row.tests.items()
        if found.rejected and (found.deciding_p_value or 0) <= _STRONG_EVIDENCE
    }
    if row.desk.passed is False:
        yield "desk test failed"
    if "kupiec" in strong and row.exceptions < row.expected:
        yield "too few exceptions"
    if strong & {"independence", "duration"}:
        yield "exceptions are not independent"
    elif "dynamic_quantile" in strong and row.zone == "green":
        yield "exceptions are predictable"
    if strong & {"acerbi_szekely_z1", "exceedance_residual"}:
        yield "ES is too low"


def headline(rows: Sequence[BacktestRow]) -> str:
    """One sentence that sums up all the forecasts. Each book, method and confidence level counts as one forecast."""
    counts = Counter(verdict(row).state for row in rows)
    words: dict[VerdictState, tuple[str, str]] = {
        "fails": ("fails its backtest", "fail their backtests"),
        "doubtful": ("is in doubt", "are in doubt"),
        "holds": ("holds up", "hold up"),
        "untested": ("cannot be judged yet", "cannot be judged yet"),
    }
    if not rows:
        return "There are no outcomes to test yet."
    if len(counts) == 1:
        one, many = words[next(iter(counts))]
        return f"The forecast {one}." if len(rows) == 1 else f"All {len(rows):,} forecasts {many}."
    *parts, last = (f"{counts[state]:,} {said[counts[state] > 1]}" for state, said in words.items() if counts[state])
    return f"Of {len(rows):,} forecasts, {', '.join(parts)} and {last}."


def advice(rows: Sequence[BacktestRow]) -> dict[str, BacktestRow]:
    """For each book, the row whose advice is shown: the recommended method at the highest confidence that has one."""
    ranked = [(row.league.recommended, row.confidence, index) for index, row in enumerate(rows) if row.league]
    best = {rows[index].book: rows[index] for *_, index in sorted(ranked)}
    return {row.book: best[row.book] for row in rows if row.book in best}


def p_value_text(finding: Finding) -> str:
    """The p-value that decides the test, to three decimal places."""
    p_value = finding.deciding_p_value
    return "–" if p_value is None else "≤0.001" if p_value <= 0.001 else f"{p_value:.3f}"


def score_text(score: float | None) -> str:
    return "–" if score is None else f"{score:,.3f}"
