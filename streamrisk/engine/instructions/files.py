"""The contents of files, applied as one change: the instruments, the history, the positions and then the limits."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import msgspec
from msgspec import msgpack, structs

from streamrisk.engine.changeset import Cause
from streamrisk.engine.instructions import positions_file
from streamrisk.engine.instructions.approvals import check_file_limits, report_unapproved
from streamrisk.engine.instructions.market_data import check_instruments, define_instruments, merge_history
from streamrisk.engine.instructions.positions import check_holdings
from streamrisk.engine.limits.states import describe_change
from streamrisk.engine.marketdata.events import InstructionDue, MarketEvents
from streamrisk.engine.state import EngineState
from streamrisk.engine.validation import too_large
from streamrisk.model.errors import InputError
from streamrisk.model.events import FilesPart, LoadFiles
from streamrisk.model.file_contents import FileKind
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.limits import Limit
from streamrisk.model.records import DataProblem
from streamrisk.model.times import MIN_TIME, iso
from streamrisk.risk.portfolio.tree import symbols_of

_OLD = "This worker's {} file is older than the one in the store, so it changes nothing. {}"
_CURES = {"limits": "Bring the settings up to date, or go back to these limits with `streamrisk load SETTINGS`."}


def news_of(state: EngineState, files: LoadFiles) -> LoadFiles:
    """Leaves out each part that has been applied before, with a warning if a newer one has replaced it since."""
    register, horizons, digests = state.portfolio.files, state.portfolio.ledger.horizons, dict(files.digests)
    blank: dict[str, Any] = {}
    for kind in get_args(FileKind):
        digest = digests.get(kind, "")
        is_old = register.is_old(kind, digest) and not (files.force or files.by_hand)
        if kind == "positions" and files.as_of is not None and not register.is_current(kind, digest):
            is_old |= files.as_of < max(horizons.firm, horizons.trades)
        if is_old:
            state.warnings.append(
                _OLD.format(kind, _CURES.get(kind, "Bring it up to date, or apply it with `streamrisk load`."))
            )
        if is_old or (register.is_current(kind, digest) and not files.by_hand):
            blank[kind] = () if kind == "history" else None
            digests.pop(kind, None)
    return structs.replace(files, digests=digests, **blank)


def check_files(state: EngineState, files: LoadFiles) -> str | None:
    """The positions are checked when they are applied, after the instruments and the history that they may need."""
    if why := check_file_limits(state, files):
        return why
    symbols = [symbol for table in files.history for symbol in table.symbols]
    calendar = state.portfolio.context.calendar
    for closes in (table.unpacked().closes for table in files.history):
        if len(closes) and not calendar.is_close(int(closes[-1])):
            return (
                f"The history's last close, {iso(closes[-1])}, is no close of the monitor's [clock]. Use its settings."
            )
    horizons, risk = state.portfolio.ledger.horizons, state.portfolio.context.risk
    if files.by_hand and files.as_of is not None and files.as_of < (latest := max(horizons.firm, horizons.trades)):
        return (
            f"The positions are as of {iso(files.as_of)}, but the monitor has those of {iso(latest)}. Send newer ones."
        )
    too_many = too_large(0, 0, risk, len({*state.portfolio.prices.columns, *symbols}))
    return too_many or (check_instruments(state, files.instruments) if files.instruments else None)


def apply_files(state: EngineState, files: LoadFiles) -> MarketEvents:
    if files.is_first:
        return
    files, portfolio = news_of(state, files), state.portfolio
    with state.one_change("data", files.id):
        if files.instruments is not None:
            _apply_instruments(state, files, files.instruments)
        is_whole = _has_whole_bars(state, files)
        for history in (table.unpacked() for table in files.history):
            merge_history(state, history, files.id, whole_bars=is_whole, restate=files.restate, archive=files.by_hand)
        if files.through is not None and files.by_hand:
            ready = portfolio.prices.ready_bars(state.sequencer.quality.held_factors())
            yield from state.sequencer.close_through(min(files.through, max(ready, default=MIN_TIME)))
        elif files.through is not None:
            yield from state.sequencer.close_through(files.through)
        refusal = None
        if files.positions is not None:
            if files.as_of is not None:
                yield from state.sequencer.release_until(files.as_of)
            refusal = _apply_positions(state, files, files.positions)
        elif files.unconfirmed:
            state.changes.data_alert("reconciliation", "warning", None, state.now, files.unconfirmed, files.id)
        if files.limits is not None:
            set_file_limits(state, state.limits.follow_file(files.limits))
        for kind, digest in files.digests.items():
            if not (kind == "positions" and refusal):
                portfolio.files.remember(kind, digest)


def apply_part(state: EngineState, part: FilesPart) -> MarketEvents:
    """The files that a cluster first started from are where its state began, so they are not applied again."""
    if part.is_first or (whole := state.portfolio.files.add_part(part)) is None:
        return
    try:
        files = msgpack.decode(whole, type=LoadFiles)
    except msgspec.DecodeError as error:
        state.changes.refuse(part, f"Its parts do not add up to the contents of files ({error}).", state.now)
        return
    if why := check_files(state, files):
        state.changes.refuse(structs.replace(part, data=b""), why, state.now)
    else:
        yield InstructionDue(files)


def set_file_limits(state: EngineState, rules: Mapping[str, Limit]) -> None:
    old = state.limits.rules
    report_unapproved(state, rules)
    state.limits.set_rules(dict(rules))
    for name in sorted(old.keys() | rules.keys()):
        if old.get(name) != rules.get(name) and state.has_book_of(old.get(name), rules.get(name)):
            state.changes.audit(state.now, "settings", describe_change(old.get(name), rules.get(name)), rule=name)
    if state.add_methods_of_limits():
        state.portfolio.rebuild()


def _has_whole_bars(state: EngineState, files: LoadFiles) -> bool:
    """Whether the prices say which bars there were. Those of a few symbols, loaded by hand, do not."""
    held = set(state.sequencer.quality.held_factors())
    priced = held.intersection(symbol for table in files.history for symbol in table.symbols)
    return not (files.by_hand and files.history) or "history" in files.digests or 2 * len(priced) > len(held)


def _apply_instruments(state: EngineState, files: LoadFiles, rows: Sequence[Instrument]) -> None:
    """A row that has left the file keeps its terms. Otherwise a contract that is still held would become a share."""
    instruments = state.portfolio.instruments
    # A currency or a multiplier in the positions file says less than terms that were sent as an instruction.
    implied, sent = {row.place for row in files.positions or ()} - {""}, instruments.rows.keys() - instruments.in_file
    new = rows if files.by_hand else instruments.changed_in_file(rows)
    define_instruments(state, [row for row in new if not (row.place in implied and row.symbol in sent)], files.id)
    if "instruments" in files.digests:
        held = set(symbols_of(state.portfolio.positions.holdings()))
        if kept := sorted(held & instruments.in_file.keys() - {row.symbol for row in rows}):
            state.warnings.append(f"The instruments file no longer has {', '.join(kept)}. The stored terms stand.")
        instruments.set_file(rows)


def _apply_positions(state: EngineState, files: LoadFiles, rows: Sequence[Position]) -> str | None:
    """Returns the reason if they are rejected."""
    portfolio = state.portfolio
    unconfirmed = positions_file.dropped_by(files, [state]) if state.is_only_shard else files.unconfirmed
    why = unconfirmed or check_holdings(state, {row.book for row in rows}, {row.symbol for row in rows})
    try:
        if not why and files.as_of is not None:
            positions_file.apply_firm(state, files, files.as_of)
        elif not why:
            positions_file.apply_changed_books(state, files)
    except InputError as error:  # a value or a weight that cannot be sized, found before anything has changed
        why = str(error)
    if why:
        problem: DataProblem = "positions-unconfirmed" if unconfirmed else "rejected"
        state.changes.data_alert(problem, "warning", None, state.now, why, files.id)
        state.warnings.append(why)
    elif "positions" in files.digests:
        portfolio.files.set_symbols(row.symbol for row in rows)
        portfolio.track_symbols()
    state.refresh(portfolio.rebuild(), Cause("data", state.now, None, files.id))
    return why
