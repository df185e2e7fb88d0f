"""The routes that change the monitor's state: ticks, and instructions, which are applied once for each id."""

import asyncio
import hashlib
import uuid
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar, get_args

import msgspec
from aiohttp import web

from streamrisk.model.books import check_name
from streamrisk.model.errors import InputError, did_you_mean, require
from streamrisk.model.events import (
    Acknowledge,
    ApprovalDecision,
    ApproveChange,
    CancelOrder,
    CancelTrade,
    CommentOutcome,
    Decision,
    DefineInstrument,
    Dividend,
    FilesPart,
    Instruction,
    LoadFiles,
    OfficialCloses,
    PositionSnapshot,
    RaiseLimit,
    RejectChange,
    RemoveLimit,
    Rename,
    ResetDrawdown,
    SetLimit,
    SourceReport,
    Split,
    Trade,
    WithdrawChange,
    WriteOff,
)
from streamrisk.model.instrument_columns import with_attributes
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.loads import LoadRequest
from streamrisk.model.settings import Settings
from streamrisk.web.api.approvals import approvals_in, current_views
from streamrisk.web.api.permissions import Permissions
from streamrisk.web.backend import Backend
from streamrisk.web.http.bodies import read_body, read_objects
from streamrisk.web.http.callers import caller_of
from streamrisk.web.http.query import Query
from streamrisk.web.http.replies import reply

S = TypeVar("S", bound=msgspec.Struct)
Kinds = tuple[type[Instruction], ...]

MAX_INSTRUCTIONS = 10_000

_ROUTES: dict[str, Kinds] = {
    "trades": (Trade,),
    "trades/cancel": (CancelTrade,),
    "orders/cancel": (CancelOrder,),
    "positions": (PositionSnapshot,),
    "corporate-actions": (Split, Dividend, Rename, WriteOff),
    "instruments": (DefineInstrument,),
    "closes": (OfficialCloses,),
    "limits": (SetLimit,),
    "limits/remove": (RemoveLimit,),
    "limits/raise": (RaiseLimit,),
    "limits/reset-drawdown": (ResetDrawdown,),
    "acknowledge": (Acknowledge,),
    "comments": (CommentOutcome,),
    "events": tuple(
        kind
        for kind in get_args(Instruction)
        if not issubclass(kind, LoadFiles | FilesPart | SourceReport | ApprovalDecision)
    ),
}
_APPROVAL_ROUTES: dict[str, Kinds] = {
    "approvals/approve": (ApproveChange,),
    "approvals/reject": (RejectChange,),
    "approvals/withdraw": (WithdrawChange,),
}
# Only the server fills these in.
_OWN_FIELDS = ("sender", "request_book")


def convert(fields: dict[str, Any], kind: type[S]) -> S:
    """On bad input, raises `InputError` with the struct's own validation message or a list of its fields."""
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        names = (
            Limit if "$.limit" in str(error) else Instrument if "$.instrument" in str(error) else kind
        ).__struct_fields__
        raise InputError(f"{error}. The fields are {', '.join(n for n in names if n not in _OWN_FIELDS)}.") from None


def _kind_of(fields: dict[str, Any], kinds: Kinds) -> type[Instruction]:
    by_tag = {str(kind.__struct_config__.tag): kind for kind in kinds}
    if "type" not in fields and len(kinds) == 1:
        return kinds[0]
    if "type" not in fields and Split in kinds and SetLimit not in kinds:
        by_field: dict[str, type[Instruction]] = {"amount": Dividend, "to": Rename, "price": WriteOff}
        return next((kind for field, kind in by_field.items() if field in fields), Split)
    tag = str(fields.get("type", ""))
    require(tag in by_tag, "type", f"must be {' or '.join(by_tag)} on this route.{did_you_mean(tag, by_tag)}")
    return by_tag[tag]


def _instruction(fields: dict[str, Any], kinds: Kinds, default_id: str | None) -> Instruction:
    kind = _kind_of(fields, kinds)
    for key in _OWN_FIELDS:
        require(key not in fields, key, "is filled in by the monitor. Leave it out.")
    if kind is SetLimit and "limit" not in fields:
        limit = {key: fields.pop(key) for key in list(fields) if key not in (*Decision.__struct_fields__, "type")}
        fields["limit"] = limit
    if issubclass(kind, Decision):
        # The audit log records when a person decided, and the sender may not choose that time.
        fields["timestamp"] = datetime.now(UTC)
    if issubclass(kind, Decision | CancelOrder):
        default_id = default_id or uuid.uuid4().hex
    given = fields.get("id", default_id)
    require(
        given is not None, "id", "is missing. Give one, or an Idempotency-Key header, so that a retry counts only once."
    )
    fields["id"] = given
    fields |= {key: str(fields[key]) for key in ("id", "replaces", "trade", "order") if type(fields.get(key)) is int}
    return convert(with_attributes(fields), kind)


def idempotency_key(request: web.Request) -> str | None:
    key = request.headers.get("Idempotency-Key") or None
    if key is not None:
        check_name(key, "Idempotency-Key")
        require(key.isascii(), "Idempotency-Key", "must be ASCII text, such as a UUID.")
    return key


class WriteRoutes:
    def __init__(self, backend: Backend, settings: Settings) -> None:
        self._backend = backend
        self._max_body = settings.server.max_body
        self._require_approval = settings.server.require_approval
        self._permissions = Permissions(backend, require_approval=self._require_approval)
        self._kinds = _ROUTES | (_APPROVAL_ROUTES if settings.users else {})

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/v1/ticks", self._ticks),
            web.post("/api/v1/load", self._load),
            *(web.post(f"/api/v1/{path}", partial(self._instruct, kinds)) for path, kinds in self._kinds.items()),
        ]

    async def _ticks(self, request: web.Request) -> web.Response:
        Query(request)
        key = idempotency_key(request)
        receipt = await self._backend.post_ticks(await read_body(request, self._max_body), key)
        if receipt.accepted or receipt.duplicate or not receipt.rejected:
            return reply(receipt)
        example = '{"timestamp": "2013-10-07T13:30:00.123Z", "symbol": "IBM", "price": 182.1}'
        error = f"No tick was accepted: see errors. A tick looks like {example}."
        return reply({"error": error, **msgspec.structs.asdict(receipt)}, 400)

    async def _load(self, request: web.Request) -> web.Response:
        Query(request)
        body = await read_body(request, self._max_body)
        try:
            load = await asyncio.to_thread(msgspec.json.decode, body, type=LoadRequest)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise InputError(f"This route is for `streamrisk load` of the same release ({error}).") from None
        is_public = all(isinstance(each, _ROUTES["events"]) for each in load.instructions)
        require(is_public and not (load.files and load.files.is_first), "instructions", "may not hold files.")
        is_signed = any(each and each.sender for each in (load.files, *load.instructions))
        require(not is_signed, "sender", "is filled in by the monitor. Leave it out.")
        return reply(await self._backend.load(await self._permissions.load(caller_of(request), load)))

    async def _instruct(self, kinds: Kinds, request: web.Request) -> web.Response:
        Query(request)
        key, caller = idempotency_key(request), caller_of(request)
        # Each named user has keys of their own. Without users the name is empty.
        stem = key and hashlib.sha256(f"{caller.name}{request.path} {key}".encode()).hexdigest()[:24]
        objects = await read_objects(request)
        require(
            len(objects) <= MAX_INSTRUCTIONS, "The body", f"holds over {MAX_INSTRUCTIONS:,} messages. Send it in parts."
        )
        instructions = []
        for number, fields in enumerate(objects, 1):
            try:
                instructions.append(_instruction(fields, kinds, stem and f"{stem}-{number}"))
            except InputError as error:
                raise InputError(error.message, f"message {number}" if len(objects) > 1 else "") from None
        await self._backend.post_instructions(await self._permissions.instructions(caller, instructions))
        receipt = {"accepted": len(instructions), "ids": [instruction.id for instruction in instructions]}
        decisions = {(each.tag, each.id) for each in instructions if isinstance(each, Decision)}
        if not (self._require_approval and decisions):
            return reply(receipt)
        waiting = caller.scope.visible(approvals_in(await current_views(self._backend)))
        pending = [row.id for row in waiting if (row.type, row.cause_id) in decisions]
        return reply(receipt | {"pending": pending}, 202 if pending else 200)
