"""Whether a named user may send these instructions. If one is refused, so is the whole request."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from itertools import chain
from typing import TypeVar

from msgspec import structs

from streamrisk.engine.views.view import View
from streamrisk.model.approvals import books_named_by, no_such_request
from streamrisk.model.books import matches
from streamrisk.model.errors import InputError
from streamrisk.model.events import (
    Acknowledge,
    ApprovalDecision,
    BaseInstruction,
    CancelOrder,
    CancelTrade,
    Decision,
    Instruction,
    LoadFiles,
    PositionChange,
    RemoveLimit,
    Sender,
    SetLimit,
    Trade,
)
from streamrisk.model.file_contents import FileKind
from streamrisk.model.loads import LoadRequest
from streamrisk.model.results import TradeRow
from streamrisk.model.users import UserRole
from streamrisk.web.api.approvals import approvals_in, current_views
from streamrisk.web.backend import Backend
from streamrisk.web.http.callers import BookScope, Caller

Sent = TypeVar("Sent", bound=BaseInstruction)

_FILE_ROLES: dict[FileKind, UserRole] = {
    "instruments": "feed",
    "history": "feed",
    "positions": "trade",
    "limits": "manage-limits",
}


def role_for(instruction: BaseInstruction) -> UserRole:
    if isinstance(instruction, Decision):
        return "manage-limits"
    return "trade" if isinstance(instruction, PositionChange | CancelTrade | CancelOrder) else "feed"


class Permissions:
    """Without named users, it passes everything on as it is."""

    def __init__(self, backend: Backend, *, require_approval: bool) -> None:
        self._backend = backend
        self._require_approval = require_approval

    def signed(self, caller: Caller, instruction: Sent) -> Sent:
        """Puts the caller's name on an instruction, in place of whatever its sender wrote."""
        if not caller.name:
            return instruction
        fields = {"user": caller.name, "timestamp": datetime.now(UTC)} if isinstance(instruction, Decision) else {}
        return structs.replace(instruction, sender=Sender(caller.name, self._require_approval), **fields)

    async def instructions(self, caller: Caller, request: Sequence[Instruction]) -> Sequence[Instruction]:
        """Returns them as they must be sent."""
        if not caller.name:
            return request
        for each in request:
            caller.require_role(f'A message of type "{each.tag}"', role_for(each))
        needs_state = any(_depends_on_state(caller.scope, each) for each in request)
        views = await current_views(self._backend) if needs_state else ()
        if caller.scope.is_confined and needs_state:
            await asyncio.to_thread(_check_books, caller.scope, request, views)
        elif caller.scope.is_confined:
            _check_books(caller.scope, request, views)
        return [self.signed(caller, _routed(caller.scope, each, views)) for each in request]

    async def load(self, caller: Caller, load: LoadRequest) -> LoadRequest:
        caller.require_role("The report of `load`", "read")
        if load.contracts:
            caller.require_role("A list of trades that describes contracts", "feed")
        for kind in _kinds_in(load.files) if load.files else ():
            caller.require_role(f"A file of {kind}", _FILE_ROLES[kind])
        instructions = list(await self.instructions(caller, load.instructions))
        return structs.replace(load, files=load.files and self.signed(caller, load.files), instructions=instructions)


def _kinds_in(files: LoadFiles) -> list[FileKind]:
    given: dict[FileKind, bool] = {
        "instruments": files.instruments is not None,
        "history": bool(files.history) or files.through is not None,
        "positions": files.positions is not None or bool(files.unconfirmed),
        "limits": files.limits is not None,
    }
    return [kind for kind in given if given[kind] or kind in files.digests]


def _ended_trade(instruction: Instruction) -> str | None:
    return instruction.trade if isinstance(instruction, CancelTrade) else getattr(instruction, "replaces", None)


def _depends_on_state(scope: BookScope, instruction: Instruction) -> bool:
    """A plain trade does not, and so waits for no look-up."""
    is_indirect = isinstance(instruction, Decision) or _ended_trade(instruction) is not None
    return isinstance(instruction, ApprovalDecision) or (scope.is_confined and is_indirect)


def _routed(scope: BookScope, instruction: Instruction, views: Sequence[View]) -> Instruction:
    if not isinstance(instruction, ApprovalDecision):
        return instruction
    row = next((row for row in scope.visible(approvals_in(views)) if row.id == instruction.request), None)
    if row is None and scope.is_confined:
        raise InputError(no_such_request(instruction.request))
    # An unknown request goes on to the engine, which knows whether this is the retry of a settled one.
    return structs.replace(instruction, request_book=row.book if row else None)


def _check_books(scope: BookScope, request: Sequence[Instruction], views: Sequence[View]) -> None:
    """What is another book's gets the same answer as what does not exist."""
    rules = {name: rule for view in views for name, rule in view.rules.items()}
    for each in request:
        if isinstance(each, SetLimit):
            scope.require(*books_named_by(each.limit))
            if not all(map(scope.has, books_named_by(rules.get(each.limit.rule)))):
                raise scope.refusal(f'The name "{each.limit.rule}" is taken. Give the limit another.')
            rules[each.limit.rule] = each.limit
        elif isinstance(each, RemoveLimit):
            if each.rule not in rules or not all(map(scope.has, books_named_by(rules[each.rule]))):
                raise scope.refusal(f'No limit "{each.rule}" is on your books alone.')
        elif isinstance(each, Acknowledge):
            if not any(row.alert == each.alert for view in views for row in scope.visible(view.limits())):
                raise scope.refusal(f'No limit of yours is in the warning or breach that alert "{each.alert}" began.')
        elif not isinstance(each, CancelTrade | ApprovalDecision):
            if not (book := getattr(each, "book", None)):
                raise scope.refusal(f'A message of type "{each.tag}" without a book is for the whole firm.')
            scope.require(book)
            if (rule := getattr(each, "rule", None)) and not (rule in rules and matches(book, rules[rule].book)):
                raise scope.refusal(f'"{book}" has no limit "{rule}".')
    if ended := [id for each in request if (id := _ended_trade(each))]:
        sent = (each for each in request if isinstance(each, Trade))
        _check_trades(scope, ended, chain(*(view.trades() for view in views), sent))


def _check_trades(scope: BookScope, ended: Iterable[str], trades: Iterable[TradeRow | Trade]) -> None:
    """A cancellation ends a trade's amendments too, so each trade that is linked to it must be the caller's."""
    own: dict[str, bool] = {}
    links: defaultdict[str, set[str]] = defaultdict(set)
    for trade in trades:
        own[trade.id] = own.get(trade.id, True) and scope.has(trade.book)
        if trade.replaces:
            links[trade.id].add(trade.replaces)
            links[trade.replaces].add(trade.id)
    checked: set[str] = set()
    for id in ended:
        family = {id} - checked
        while family:
            checked.add(member := family.pop())
            if not own.get(member):
                raise scope.refusal(f'No trade "{id}" is in your books alone. GET /api/v1/trades lists yours.')
            family |= links[member] - checked
