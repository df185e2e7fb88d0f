"""Outcomes: the exception log, the rolling count and zone, and the record that backtests read."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from msgspec import Struct, field, msgpack

from streamrisk.backtest.basel import zone
from streamrisk.engine.changeset import ChangeSet, alert_id
from streamrisk.engine.outcomes.forecasts import Forecast
from streamrisk.model.arrays import FloatArray
from streamrisk.model.records import BacktestAlert, Outcome, Stored, Zone
from streamrisk.model.results import ZoneRow, number_or_none
from streamrisk.model.series import Series, is_exception
from streamrisk.model.settings import BacktestSettings
from streamrisk.model.times import iso

OutcomeKey = tuple[str, str, float]

_PASSED, _EXCEPTION, _UNKNOWN = range(3)


class CloseOutcomes(Struct, frozen=True):
    """The outcomes of one close. Arrays are stored as little-endian bytes."""

    number: int  # counts from 0, and again from 0 when the horizon changes
    date: str
    horizon: int
    books: tuple[str, ...]
    methods: tuple[str, ...]
    confidences: tuple[float, ...] = field(name="levels")
    figures: bytes  # books × methods × confidence levels × (VaR, ES)
    pnl: bytes  # (hypothetical, actual) × books

    def cells(self) -> Iterator[OutcomeKey]:
        return product(self.books, self.methods, self.confidences)

    def table(self) -> FloatArray:
        """`cells` × (VaR, ES, hypothetical P&L, actual P&L)."""
        pnl = np.frombuffer(self.pnl).reshape(2, -1).T.repeat(len(self.methods) * len(self.confidences), axis=0)
        return np.hstack([np.frombuffer(self.figures).reshape(-1, 2), pnl])


def series_of(by_close: Sequence[CloseOutcomes], book: str | None) -> list[Series]:
    """One series for each book, method and confidence level of the last close.

    Each series starts at an outcome that the rolling count includes.
    """
    if not by_close:
        return []
    keys = [key for key in by_close[-1].cells() if book in (None, key[0])]
    values, layout, places = np.full((len(by_close), len(keys), 4), np.nan), None, np.zeros(0, np.int64)
    for row, outcomes in zip(values, by_close, strict=True):
        if layout != (outcomes.books, outcomes.methods, outcomes.confidences):
            layout, index = (
                (outcomes.books, outcomes.methods, outcomes.confidences),
                {key: at for at, key in enumerate(outcomes.cells())},
            )
            places = np.array([index.get(key, -1) for key in keys], np.int64)
        row[places >= 0] = outcomes.table()[places[places >= 0]]
    dates, horizon = tuple(outcomes.date for outcomes in by_close), by_close[-1].horizon
    found = []
    for key, table in zip(keys, values.transpose(1, 2, 0), strict=True):
        first = int(np.argmax(~np.isnan(table[0]))) // horizon * horizon
        found.append(Series(*key, horizon, dates[first:], *np.ascontiguousarray(table[:, first:])))
    return found


class OutcomeHistory:
    """With a horizon of h bars, the rolling count includes only every h-th outcome, so that none overlap."""

    def __init__(self, settings: BacktestSettings, stored: Stored, changes: ChangeSet) -> None:
        self._settings, self._changes = settings, changes
        found = (msgpack.decode(outcomes, type=CloseOutcomes) for outcomes in stored.get("record", {}).values())
        self.by_close = tuple(sorted(found, key=lambda outcomes: outcomes.number))
        self._flags: dict[OutcomeKey, bytearray] = {}
        for outcomes in self.by_close[-settings.window * self.by_close[-1].horizon :] if self.by_close else ():
            self._count(outcomes)
        self._zones: tuple[ZoneRow, ...] | None = None

    def _count(self, outcomes: CloseOutcomes) -> None:
        if outcomes.number % outcomes.horizon == 0:
            var, _, pnl, _ = outcomes.table().T
            flags = np.where(np.isnan(var + pnl), _UNKNOWN, -pnl > var).tolist()
            new = dict(zip(outcomes.cells(), flags, strict=True))
            for key in new.keys() | self._flags.keys():
                kept = self._flags.setdefault(key, bytearray())
                kept.append(new.get(key, _UNKNOWN))
                del kept[: -self._settings.window]

    def _count_and_zone(self, key: OutcomeKey) -> tuple[int, int, Zone | None]:
        flags = self._flags.get(key, b"")
        exceptions, observations = flags.count(_EXCEPTION), len(flags) - flags.count(_UNKNOWN)
        return exceptions, observations, zone(exceptions, observations, key[2]) if observations else None

    def _keep(self, forecast: Forecast, date: str) -> CloseOutcomes:
        frozen, old = forecast.frozen, self.by_close
        if old and old[-1].horizon != frozen.horizon:
            self.by_close, self._flags = (), {}
        # Successive closes share one copy of the names, because thousands of them are kept.
        layout = (frozen.books, frozen.methods, frozen.confidences)
        if self.by_close and layout == (old[-1].books, old[-1].methods, old[-1].confidences):
            layout = (old[-1].books, old[-1].methods, old[-1].confidences)
        pnl = np.concatenate([forecast.pnl(), forecast.actual])
        outcomes = CloseOutcomes(
            self.by_close[-1].number + 1 if self.by_close else 0,
            date,
            frozen.horizon,
            *layout,
            frozen.figures,
            pnl.tobytes(),
        )
        excess = max(0, len(self.by_close) + 1 - max(self._settings.keep, self._settings.window * outcomes.horizon))
        self.by_close = (*self.by_close[excess // outcomes.horizon * outcomes.horizon :], outcomes)
        for gone in old[: len(old) + 1 - len(self.by_close)]:
            self._changes.write("record", str(gone.number), None)
        self._changes.write("record", str(outcomes.number), msgpack.encode(outcomes))
        self._zones = None
        return outcomes

    def score(self, forecast: Forecast, date: str, close: int, *, backfilled: bool) -> None:
        outcomes = self._keep(forecast, date)
        before = [self._count_and_zone(key)[2] or "green" for key in outcomes.cells()]
        self._count(outcomes)
        each_book = len(outcomes.methods) * len(outcomes.confidences)
        for place, (key, (var, es, pnl, actual)) in enumerate(
            zip(outcomes.cells(), outcomes.table().tolist(), strict=True)
        ):
            exceptions, observations, current_zone = self._count_and_zone(key)
            exception = is_exception(var, pnl)
            outcome = Outcome(
                date=date,
                book=key[0],
                method=key[1],
                confidence=key[2],
                var=number_or_none(var),
                es=number_or_none(es),
                pnl=number_or_none(pnl),
                exception=exception,
                actual_pnl=number_or_none(actual),
                actual_exception=is_exception(var, actual),
                horizon=outcomes.horizon,
                exceptions=exceptions,
                observations=observations,
                zone=current_zone,
                backfilled=backfilled,
                causes=forecast.causes(place // each_book) if exception else (),
                unavailable=forecast.frozen.reasons.get(place),
            )
            self._changes.add(outcome)
            if not backfilled and current_zone:
                self._alert(outcome, before[place], current_zone, close)

    def _alert(self, outcome: Outcome, before: Zone, current_zone: Zone, close: int) -> None:
        figure = f"{outcome.method} VaR at {outcome.confidence * 100:g}%"
        count = f"{outcome.exceptions} exception{'s' * (outcome.exceptions != 1)} in {outcome.observations} outcomes"
        messages = {}
        if outcome.exception:
            messages["exception"] = (
                f"{outcome.book} lost {-(outcome.pnl or 0):,.2f}, above its {figure} of {outcome.var:,.2f}."
            )
        if current_zone != before:
            messages["zone"] = f"{outcome.book}: {figure} went from {before} to {current_zone}, with {count}."
        for problem, message in messages.items():
            self._changes.add(
                BacktestAlert(
                    id=alert_id(problem, outcome.book, outcome.method, outcome.confidence, outcome.date),
                    state="resolved" if (problem, current_zone) == ("zone", "green") else "warning",
                    problem="zone" if problem == "zone" else "exception",
                    book=outcome.book,
                    method=outcome.method,
                    confidence=outcome.confidence,
                    date=outcome.date,
                    timestamp=iso(close),
                    zone=current_zone,
                    exceptions=outcome.exceptions,
                    observations=outcome.observations,
                    message=message,
                )
            )

    def zones(self) -> tuple[ZoneRow, ...]:
        if self._zones is None:
            self._zones = tuple(self._zone_rows(self.by_close[-1])) if self.by_close else ()
        return self._zones

    def _zone_rows(self, outcomes: CloseOutcomes) -> Iterator[ZoneRow]:
        for key, (var, _, pnl, _) in zip(outcomes.cells(), outcomes.table().tolist(), strict=True):
            exceptions, observations, current_zone = self._count_and_zone(key)
            yield ZoneRow(
                book=key[0],
                method=key[1],
                confidence=key[2],
                observations=observations,
                exceptions=exceptions,
                zone=current_zone,
                date=outcomes.date,
                var=number_or_none(var),
                pnl=number_or_none(pnl),
                exception=is_exception(var, pnl),
            )
