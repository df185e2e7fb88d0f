"""Outcomes: the exception log, the rolling count and zone, and the record that backtests read."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from msgspec import msgpack
from msgspec.structs import replace

from streamrisk.engine.changeset import Cause, ChangeSet, alert_id
from streamrisk.engine.outcomes.close_outcomes import CloseOutcomes
from streamrisk.engine.outcomes.forecasts import MAX_CAUSES, Forecast
from streamrisk.engine.outcomes.rolling_count import RollingCount
from streamrisk.model.records import BacktestAlert, Contributor, Outcome, SkipReason, Stored, Zone
from streamrisk.model.results import ZoneRow, number_or_none
from streamrisk.model.series import has_no_risk, is_exception
from streamrisk.model.settings import BacktestSettings
from streamrisk.model.times import iso

_NOT_RESTATED = "A close of this bar was restated, and the positions or prices of that time are no longer all known."
_NO_FORECAST = "There was no forecast for this bar."

# Given a forecast and the close that ends its horizon, names the books whose markets were all shut in between.
ShutBooks = Callable[[Forecast, int], tuple[str, ...]]


class BookPnl(NamedTuple):
    gains: dict[str, float]  # by symbol: the hypothetical P&L, of the positions that the forecast was made for
    actual: float


class OutcomeHistory:
    """With a horizon of h bars, the rolling count includes only every h-th outcome, so that none overlap."""

    def __init__(self, settings: BacktestSettings, stored: Stored, changes: ChangeSet, shut_books: ShutBooks) -> None:
        self._settings, self._changes, self.shut_books = settings, changes, shut_books
        found = (msgpack.decode(outcomes, type=CloseOutcomes) for outcomes in stored.get("record", {}).values())
        self.by_close = tuple(sorted(found, key=lambda outcomes: outcomes.number))
        self._recount()

    def _recount(self) -> None:
        self._count = RollingCount(self._settings.window, self.by_close)
        self._zones: tuple[ZoneRow, ...] | None = None

    def _keep(self, forecast: Forecast, date: str, close: int) -> CloseOutcomes:
        frozen, old = forecast.frozen, self.by_close
        if old and old[-1].horizon != frozen.horizon:
            self.by_close = ()
            self._recount()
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
            shut=self.shut_books(forecast, close),
        )
        excess = max(0, len(self.by_close) + 1 - max(self._settings.keep, self._settings.window * outcomes.horizon))
        self.by_close = (*self.by_close[excess // outcomes.horizon * outcomes.horizon :], outcomes)
        for gone in old[: len(old) + 1 - len(self.by_close)]:
            self._changes.write("record", str(gone.number), None)
        self._changes.write("record", str(outcomes.number), msgpack.encode(outcomes))
        self._zones = None
        return outcomes

    def score(self, forecast: Forecast, date: str, close: int, *, backfilled: bool) -> None:
        outcomes = self._keep(forecast, date, close)
        before = self._zones_of(outcomes)
        self._count.add(self.by_close)
        for outcome, zone_before in zip(self._rows(outcomes, forecast), before, strict=True):
            self._changes.add(replace(outcome, backfilled=True) if backfilled else outcome)
            if not backfilled:
                self._alert(outcome, zone_before, close, is_new=True)

    def insert(self, forecast: Forecast, date: str, close: int) -> None:
        """As `score`, for a bar that may be older than others on record."""
        later = [outcomes for outcomes in self.by_close if outcomes.date > date]
        self.by_close = self.by_close[: len(self.by_close) - len(later)]
        outcomes = self._keep(forecast, date, close)
        before = self._zones_of(outcomes)
        for number, moved in enumerate(later, outcomes.number + 1):
            self.by_close += (replace(moved, number=number),)
            self._changes.write("record", str(number), msgpack.encode(self.by_close[-1]))
        self._recount()
        for outcome, zone_before in zip(self._rows(outcomes, forecast), before, strict=True):
            self._changes.add(outcome)
            self._alert(outcome, zone_before, close, is_new=True)

    def restate(self, date: str, pnl: Mapping[str, BookPnl], cause: Cause, forecast: Forecast | None = None) -> None:
        """Logs a new revision of each of this date's outcomes whose P&L has changed, with the VaR of any `forecast`."""
        at, old = next((at, outcomes) for at, outcomes in enumerate(self.by_close) if outcomes.date == date)
        table, revisions = np.frombuffer(old.pnl).reshape(2, -1).copy(), {}
        figures, made = np.frombuffer(old.figures).reshape(len(old.books), -1).copy(), {}
        if forecast and (forecast.frozen.methods, forecast.frozen.confidences) == (old.methods, old.confidences):
            books = forecast.frozen.books
            made = dict(zip(books, np.frombuffer(forecast.frozen.figures).reshape(len(books), -1), strict=True))
        for place, book in enumerate(old.books):
            new = [math.fsum(pnl[book].gains.values()), pnl[book].actual] if book in pnl else table[:, place]
            if not np.allclose(new, table[:, place], rtol=1e-9, atol=1e-7, equal_nan=True):
                kind = int(math.isclose(new[0], table[0, place], rel_tol=1e-9, abs_tol=1e-7))
                amounts = f"{table[kind, place]:,.2f} is restated as {new[kind]:,.2f}".replace("nan", "unknown")
                detail = f"{date}: the {'actual ' * kind}P&L of {amounts}"
                figures[place] = made.get(book, figures[place])
                table[:, place], revisions[book] = new, old.revisions.get(book, 0) + 1
                self._changes.audit(cause.at, "restatement", detail, book=book, subject=date, cause=cause.id)
        if not revisions:
            return
        # A new hypothetical P&L comes of another price or position, so the markets no longer count as shut.
        is_same = np.isclose(table[0], np.frombuffer(old.pnl)[: len(old.books)], rtol=1e-9, atol=1e-7, equal_nan=True)
        shut = tuple(book for book in old.shut if is_same[old.books.index(book)])
        outcomes = replace(
            old, figures=figures.tobytes(), pnl=table.tobytes(), revisions=old.revisions | revisions, shut=shut
        )
        before = self._zones_of(old)
        self.by_close = (*self.by_close[:at], outcomes, *self.by_close[at + 1 :])
        self._changes.write("record", str(outcomes.number), msgpack.encode(outcomes))
        self._recount()
        for outcome, zone_before, earlier in zip(self._rows(outcomes), before, self._rows(old), strict=True):
            if outcome.book in revisions:
                losses = sorted((gain, symbol) for symbol, gain in pnl[outcome.book].gains.items() if gain < 0)
                causes = tuple(Contributor(symbol, gain) for gain, symbol in losses[:MAX_CAUSES] if outcome.exception)
                why = _NOT_RESTATED if outcome.pnl is None else _NO_FORECAST if outcome.var is None else None
                self._changes.add(replace(outcome, causes=causes, unavailable=why))
                self._alert(outcome, zone_before, cause.at, is_new=not earlier.exception)

    def _zones_of(self, outcomes: CloseOutcomes) -> list[Zone]:
        return [self._count.of(key)[2] or "green" for key in outcomes.cells()]

    def _rows(self, outcomes: CloseOutcomes, forecast: Forecast | None = None) -> Iterator[Outcome]:
        each_book = len(outcomes.methods) * len(outcomes.confidences)
        cells = zip(outcomes.cells(), outcomes.table().tolist(), _skip_reasons(outcomes), strict=True)
        for place, (key, (var, es, pnl, actual), skipped) in enumerate(cells):
            exceptions, observations, current_zone = self._count.of(key)
            exception = None if skipped else is_exception(var, pnl)
            yield Outcome(
                date=outcomes.date,
                book=key[0],
                method=key[1],
                confidence=key[2],
                var=number_or_none(var),
                es=number_or_none(es),
                pnl=number_or_none(pnl),
                exception=exception,
                actual_pnl=number_or_none(actual),
                actual_exception=None if skipped else is_exception(var, actual),
                horizon=outcomes.horizon,
                exceptions=exceptions,
                observations=observations,
                zone=current_zone,
                causes=forecast.causes(place // each_book) if forecast and exception else (),
                unavailable=forecast.frozen.reasons.get(place) if forecast else None,
                revision=outcomes.revisions.get(key[0], 0),
                skipped=skipped,
            )

    def _alert(self, outcome: Outcome, before: Zone, close: int, *, is_new: bool) -> None:
        """`is_new` is False for an exception that was one before it was restated."""
        if (current_zone := outcome.zone) is None:
            return
        figure = f"{outcome.method} VaR at {outcome.confidence * 100:g}%"
        count = f"{outcome.exceptions} exception{'s' * (outcome.exceptions != 1)} in {outcome.observations} outcomes"
        messages = {}
        if outcome.exception and is_new:
            messages["exception"] = (
                f"{outcome.book} lost {-(outcome.pnl or 0):,.2f}, above its {figure} of {outcome.var:,.2f}."
            )
        if current_zone != before:
            messages["zone"] = f"{outcome.book}: {figure} went from {before} to {current_zone}, with {count}."
        for problem, message in messages.items():
            self._changes.add(
                BacktestAlert(
                    id=alert_id(
                        problem,
                        outcome.book,
                        outcome.method,
                        outcome.confidence,
                        outcome.date,
                        *filter(None, [outcome.revision]),
                    ),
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
                    revision=outcome.revision,
                )
            )

    def zones(self) -> tuple[ZoneRow, ...]:
        if self._zones is None:
            self._zones = tuple(self._zone_rows(self.by_close[-1])) if self.by_close else ()
        return self._zones

    def _zone_rows(self, outcomes: CloseOutcomes) -> Iterator[ZoneRow]:
        cells = zip(outcomes.cells(), outcomes.table().tolist(), _skip_reasons(outcomes), strict=True)
        for key, (var, _, pnl, _), skipped in cells:
            exceptions, observations, current_zone = self._count.of(key)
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
                exception=None if skipped else is_exception(var, pnl),
            )


def _skip_reasons(outcomes: CloseOutcomes) -> list[SkipReason | None]:
    var, es, pnl, _ = outcomes.table().T
    cells = zip(has_no_risk(var, es, pnl).tolist(), outcomes.is_shut().tolist(), strict=True)
    return ["no-risk" if no_risk else "markets-shut" if is_shut else None for no_risk, is_shut in cells]
