"""New instruments and official closes."""

from collections.abc import Iterable, Sequence

import msgspec
import numpy as np
from msgspec import structs

from streamrisk.engine.changeset import Cause
from streamrisk.engine.instructions.drawdowns import follow_slices, moving_closes
from streamrisk.engine.marketdata.events import MarketEvents
from streamrisk.engine.state import EngineState
from streamrisk.engine.validation import too_large
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.events import DefineInstrument, OfficialCloses
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument
from streamrisk.model.times import MIN_TIME, written_time
from streamrisk.risk.instruments.registry import KINDS


def check_instrument(state: EngineState, definition: DefineInstrument) -> str | None:
    row = definition.instrument
    for name, kind in KINDS.items():
        if row.type == "share" and kind.implied_by and getattr(row, kind.implied_by):
            return f'"{row.symbol}" has a {kind.implied_by}, but no type. Give it the type "{name}".'
    return check_instruments(state, [row])


def apply_instrument(state: EngineState, definition: DefineInstrument) -> None:
    row = structs.replace(definition.instrument, place=f'instruction "{definition.id}"')
    with state.one_change("data", definition.id):
        define_instruments(state, [row], definition.id)


def check_instruments(state: EngineState, rows: Sequence[Instrument]) -> str | None:
    portfolio = state.portfolio
    try:
        reference = portfolio.instruments.reference(rows)
    except InputError as error:
        return str(error)
    return _too_many(state, reference.needs(row.symbol for row in rows))


def define_instruments(state: EngineState, rows: Iterable[Instrument], cause: str | None) -> None:
    portfolio, instruments = state.portfolio, state.portfolio.instruments
    known = {symbol: structs.replace(row, place="") for symbol, row in instruments.rows.items()}
    changed = [row for row in rows if known.get(row.symbol) != structs.replace(row, place="")]
    for row in changed:
        detail = f"{row.symbol}: {_terms(known.get(row.symbol))} to {_terms(row)}"
        state.changes.audit(state.now, "instrument", detail, subject=row.symbol, cause=cause)
    if changed:
        reference = portfolio.context.reference
        instruments.note_strikes(changed, state.now)
        instruments.define(changed)
        portfolio.update_reference()
        state.sequencer.follow_columns(portfolio.context)
        # A new sector or issuer changes no price, so a contract keeps its mark.
        changed = [row for row in changed if row.symbol not in known or not row.has_terms_of(known[row.symbol])]
        if changed:
            portfolio.prices.contracts.forget({row.symbol for row in changed})
            portfolio.mark_to_closes(state.sequencer.quality.ticked())
        if not portfolio.risk_model.layout.index.keys().isdisjoint(row.symbol for row in changed):
            portfolio.forecasts.mark_outdated()
        holders = portfolio.ledger.books_with(row.symbol for row in changed) if portfolio.ledger.cash else []
        portfolio.recompute(dict.fromkeys([*portfolio.traded_books(), *holders]))
        valuation = portfolio.rebuild()
        follow_slices(state, reference)
        state.refresh(valuation, Cause("data", state.now, None, cause))


def check_closes(state: EngineState, closes: OfficialCloses) -> str | None:
    try:
        history = _history_of(closes, state.portfolio.context.calendar)
    except InputError as error:
        return str(error)
    reference = state.portfolio.context.reference
    if (history.prices <= 0).any() and not (
        reference.shock(closes.symbol) == "absolute" or reference.kind(closes.symbol).may_turn_negative
    ):
        return (
            f'A close of "{closes.symbol}" is not above zero. Correct it, or set the instrument\'s shock to "absolute".'
        )
    return _too_many(state, [closes.symbol])


def apply_closes(state: EngineState, closes: OfficialCloses) -> MarketEvents:
    history = _history_of(closes, state.portfolio.context.calendar)
    with state.one_change("data", closes.id):
        merge_history(state, history, closes.id, whole_bars=False, restate=closes.restate, archive=True)
        # A bar that no tick has closed is over once every held factor has its official close.
        ready = state.portfolio.prices.waiting.common_closes(state.sequencer.quality.held_factors())
        yield from state.sequencer.close_through(max(ready, default=MIN_TIME))


def merge_history(
    state: EngineState, history: History, id: str | None, *, whole_bars: bool, restate: bool, archive: bool
) -> None:
    cause = Cause("data", state.now, None, id)
    with moving_closes(state):
        if warning := state.history.merge(history, cause, whole_bars=whole_bars, restate=restate, archive=archive):
            state.warnings.append(warning)
        state.sequencer.follow_closes()
        if state.portfolio.prices.is_unsaved:
            state.portfolio.recompute(state.portfolio.traded_books())
            state.refresh(state.portfolio.rebuild(), cause)


def _too_many(state: EngineState, symbols: Iterable[str]) -> str | None:
    columns = state.portfolio.prices.columns
    return too_large(0, 0, state.portfolio.context.risk, len(columns) + len(set(symbols).difference(columns)))


def _history_of(closes: OfficialCloses, calendar: Calendar) -> History:
    prices = {}
    for label, price in closes.closes.items():
        close = calendar.instant_of(written_time(label, "closes"))
        if calendar.close_of(close) != close:
            raise InputError(
                f"No bar closes at {label}. Give the dates of trading days, or the times at which bars close."
            )
        prices[close] = price
    times = np.array(sorted(prices), np.int64)
    return History(times, (closes.symbol,), np.array([prices[time] for time in times.tolist()], np.float64)[:, None])


def _terms(row: Instrument | None) -> str:
    if row is None:
        return "none"
    given = {field.name: value for field in structs.fields(row) if (value := getattr(row, field.name)) != field.default}
    return msgspec.json.encode(
        {"type": row.type} | {key: given[key] for key in given if key not in ("symbol", "place") and given[key] != {}}
    ).decode()
