"""Checks a request of several instructions before any is applied, so that it is applied whole or not at all."""

from collections.abc import Callable, Collection, Sequence

from msgspec import UNSET, structs

from streamrisk.engine.engine import Engine
from streamrisk.engine.instructions.decisions import matches_no_book, no_such_alert
from streamrisk.engine.instructions.positions import check_holdings
from streamrisk.engine.instructions.positions_file import dropped_by
from streamrisk.engine.seen_ids import conflict_of, content_of, key_of
from streamrisk.engine.views.view import View
from streamrisk.files.symbols import match_symbols
from streamrisk.model.books import matches
from streamrisk.model.errors import ConflictError, InputError
from streamrisk.model.events import (
    Acknowledge,
    CancelTrade,
    DefineInstrument,
    Instruction,
    LoadFiles,
    PositionChange,
    PositionSnapshot,
    SetLimit,
    Trade,
)
from streamrisk.model.file_contents import FileKind, rows_digest
from streamrisk.model.instruments import Instrument
from streamrisk.model.loads import LoadReport, PositionMove
from streamrisk.model.records import AuditEntry, DataAlert, LimitAlert, Outcome
from streamrisk.model.times import iso


def located(refusal: InputError, instruction: Instruction, request: Sequence[Instruction]) -> InputError:
    """Names the instruction, unless it is the only one."""
    return type(refusal)(refusal.message, "" if len(request) == 1 else f'id "{instruction.id}"')


def needs_rehearsal(request: Sequence[Instruction]) -> bool:
    """Changes of position do not depend on each other, but for their ids and their total size."""
    return len(request) > 1 and not all(isinstance(each, PositionChange | CancelTrade) for each in request)


def check_ids(request: Sequence[Instruction], stored: Sequence[str | None] = ()) -> None:
    """Raises `ConflictError` if an id comes with two contents. `stored` has the content on record for each one."""
    contents = {key_of(each): content for each, content in zip(request, stored, strict=False) if content}
    for instruction in request:
        if conflict := conflict_of(instruction, contents.get(key_of(instruction))):
            raise located(ConflictError(conflict), instruction, request)
        contents.setdefault(key_of(instruction), content_of(instruction))


def size_refusal(engine: Engine, request: Sequence[Instruction]) -> InputError | None:
    """Whether the request's new books and symbols are too many together."""
    changes = [each for each in request if isinstance(each, PositionChange) and engine.state.owns(each.book)]
    symbols = {each.symbol for each in changes if isinstance(each, Trade)}
    symbols.update(
        s for each in changes if isinstance(each, PositionSnapshot) for s, held in each.positions.items() if held
    )
    why = check_holdings(engine.state, {each.book for each in changes}, symbols) if len(changes) > 1 else None
    return InputError(why) if why else None


def unknown_to_all(instruction: Instruction, views: Callable[[], Sequence[View]]) -> InputError | None:
    """One of several shards cannot reject an alert or a book that it does not know, since another may have it."""
    if isinstance(instruction, Acknowledge):
        known = any(status.alert == instruction.alert for view in views() for status in view.limits())
        return None if known else InputError(no_such_alert(instruction.alert))
    if isinstance(instruction, SetLimit):
        books = [book for view in views() for book in view.book_names]
        known = any(matches(book, instruction.limit.book) for book in books)
        return None if known else InputError(matches_no_book(instruction.limit.book, books))
    return None


def rehearse(engines: Sequence[Engine], request: Sequence[Instruction]) -> list[Instruction]:
    """Applies the request to private copies of all shards, and raises `InputError` at the first refusal.

    Returns the instructions as they must be sent.
    """
    checked: list[Instruction] = []
    for instruction in request:
        refusals = [refusal for engine in engines if (refusal := engine.refusal(instruction))]
        # An instruction for one book is for that book's shard to judge. Any other stands if one shard accepts it.
        refusal = refusals[0] if refusals and (hasattr(instruction, "book") or len(refusals) == len(engines)) else None
        if len(engines) > 1 and instruction not in engines[0].state.seen:
            refusal = refusal or unknown_to_all(instruction, lambda: [engine.view() for engine in engines])
        if refusal:
            raise located(refusal, instruction, request)
        if isinstance(instruction, LoadFiles):
            instruction = _confirmed(engines, instruction)
        for engine in engines:
            engine.apply(instruction)
        checked.append(instruction)
    return checked


def _confirmed(engines: Sequence[Engine], files: LoadFiles) -> LoadFiles:
    if why := dropped_by(files, [engine.state for engine in engines]):
        raise InputError(why)
    return structs.replace(files, confirmed=True)


def with_contracts(
    instructions: Sequence[Instruction],
    contracts: Sequence[Instrument],
    listed: Collection[str],
    priced: Collection[str],
) -> list[Instruction]:
    """Defines the `contracts` that a list of trades describes, unless they are `listed` already, under any spelling."""
    names = match_symbols({name for row in contracts for name in (row.symbol, row.underlying)}, {*listed, *priced})
    rows = [
        structs.replace(
            row, symbol=names.get(row.symbol, row.symbol), underlying=names.get(row.underlying, row.underlying)
        )
        for row in contracts
    ]
    sender = instructions[0].sender if instructions else UNSET
    return [
        *(
            DefineInstrument(id=f"terms-{rows_digest([row])}", instrument=row, sender=sender)
            for row in rows
            if row.symbol not in listed
        ),
        *(
            structs.replace(each, symbol=names.get(each.symbol, each.symbol)) if isinstance(each, Trade) else each
            for each in instructions
        ),
    ]


def in_order(files: LoadFiles | None, instructions: Sequence[Instruction]) -> list[Instruction]:
    """Trades need their instruments and prices, but must be known before their bars close and are reconciled."""
    if files is None or not instructions:
        return [*filter(None, [files]), *instructions]
    first = structs.replace(files, through=None, positions=None, as_of=None, limits=None)
    last = structs.replace(files, id=f"{files.id}-last", instruments=None, history=())
    early: dict[FileKind, str] = {
        kind: files.digests[kind] for kind in files.digests if kind in ("instruments", "history")
    }
    late: dict[FileKind, str] = {kind: files.digests[kind] for kind in files.digests if kind not in early}
    return [structs.replace(first, digests=early), *instructions, structs.replace(last, digests=late)]


def report_of(engines: Sequence[Engine], request: Sequence[Instruction]) -> tuple[list[Instruction], LoadReport]:
    """Rehearses the request, and says what it changes."""
    before = {(row.book, row.symbol): row.quantity for engine in engines for row in engine.view().positions()}
    trades = {each.id for each in request if isinstance(each, Trade) and each not in engines[0].state.seen}
    as_of = next((each.as_of for each in reversed(request) if isinstance(each, LoadFiles)), None)
    for engine in engines:
        engine.drain()
    checked = rehearse(engines, request)
    records = [record for engine in engines for record in engine.drain().records]
    for alert in records:
        if isinstance(alert, DataAlert) and alert.problem in ("rejected", "conflict"):
            raise InputError(alert.message)
    after = {(row.book, row.symbol): row.quantity for engine in engines for row in engine.view().positions()}
    moves = (PositionMove(*key, before.get(key, 0.0), after.get(key, 0.0)) for key in sorted({*before, *after}))
    entries = (each for each in records if isinstance(each, AuditEntry) and each.action != "state")
    alerts = {each.id: each for each in records if isinstance(each, LimitAlert | DataAlert)}
    report = LoadReport(
        as_of=None if as_of is None else iso(as_of),
        trades=len(trades),
        positions=[move for move in moves if move.before != move.after],
        changes=list(dict.fromkeys(entries)),
        alerts=list(alerts.values()),
        outcomes=sum(isinstance(each, Outcome) for each in records),
        warnings=list(dict.fromkeys(warning for engine in engines for warning in engine.take_warnings())),
    )
    return checked, report
