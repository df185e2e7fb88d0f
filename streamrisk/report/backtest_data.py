"""The data that `backtest` and `report` show, whether it comes from files or from the live store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from streamrisk.backtest.intraday import IntradayRow
from streamrisk.backtest.results import BacktestRow
from streamrisk.backtest.score import score_all
from streamrisk.model.clock import ClockSettings
from streamrisk.model.history import History
from streamrisk.model.records import AuditEntry, Outcome
from streamrisk.model.results import Contribution, RiskRow, StressRow
from streamrisk.model.series import Series


@dataclass(frozen=True, kw_only=True)
class BookNow:
    """A book at the end of the record.

    `factors` are the symbols of `history` that move it, the most important first.
    """

    risk: Sequence[RiskRow]
    parts: Mapping[tuple[str, float], Sequence[Contribution]]  # by method and confidence, largest first
    stress: list[StressRow]
    worst: list[StressRow]
    history: History
    factors: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class BacktestData:
    """Only the live store has `exceptions` with their causes, and `comments`. `currency` is empty where unknown."""

    source: str
    currency: str
    window: int
    record: Sequence[Series]
    clock: ClockSettings = field(default_factory=ClockSettings)
    books: Mapping[str, BookNow] = field(default_factory=dict)
    exceptions: Sequence[Outcome] = ()
    comments: Sequence[AuditEntry] = ()
    warnings: Sequence[str] = ()
    file_warnings: Sequence[str] = ()  # already shown when the files were read

    @cached_property
    def rows(self) -> list[BacktestRow]:
        """The backtest result of each series in the record."""
        return score_all(self.record, self.window)


@dataclass(frozen=True)
class IntradayData:
    rows: list[IntradayRow]
    record: Sequence[Series]
    warnings: Sequence[str]
