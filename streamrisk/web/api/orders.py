"""The pre-trade check, and the list of the orders that it holds room for."""

import sys
import time
import uuid
from itertools import chain
from typing import Any

from aiohttp import web
from msgspec import structs

from streamrisk.model.errors import InputError, require
from streamrisk.model.orders import CheckRequest, CheckResult, Order
from streamrisk.web.api.writes import convert, idempotency_key
from streamrisk.web.backend import Backend
from streamrisk.web.http.bodies import read_objects
from streamrisk.web.http.callers import BookScope, caller_of
from streamrisk.web.http.query import Query, page_of
from streamrisk.web.http.replies import reply


class OrderRoutes:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/api/v1/check", self._check), web.get("/api/v1/orders", self._orders)]

    async def _check(self, request: web.Request) -> web.Response:
        Query(request)
        check, caller = _check_request(await read_objects(request), idempotency_key(request)), caller_of(request)
        caller.scope.require(*(order.book for order in check.orders))
        result = await self._backend.check(structs.replace(check, user=caller.name) if caller.name else check)
        return reply(_confined(result, caller.scope) if caller.scope.is_confined else result)

    async def _orders(self, request: web.Request) -> web.Response:
        query = Query(request, "limit", "cursor", filters=("book", "symbol", "id"))
        rows = chain.from_iterable(await self._backend.analyse(lambda view: view.orders(time.time_ns())))
        return page_of(request, query, sorted(query.select(rows), key=lambda row: row.id), sys.maxsize)


def _confined(result: CheckResult, scope: BookScope) -> dict[str, object]:
    """A user learns that a limit above their books denies an order, and on which measure, but not its figures."""
    shown = structs.asdict(result) | {"detail": scope.without_hints(result.detail)}
    if not result.allowed and not scope.has(result.book):
        own = "".join(f'It would breach "{row.rule}" on {row.book}. ' for row in scope.visible(result.limits)[:1])
        detail = f"{own}It is {'also ' * bool(own)}denied for a reason outside your books. Ask a risk manager."
        shown |= {"book": None, "detail": detail}
    return shown | {
        "limits": scope.masked(result.limits, ("measure", "allowed")),
        "figures": scope.visible(result.figures),
    }


def _check_request(objects: list[dict[str, Any]], default_id: str | None) -> CheckRequest:
    """The body is an order with the request's fields among its own, `{"orders": [...]}` with them, or a list."""
    fields: dict[str, Any] = {"orders": objects}
    if len(objects) == 1 and "orders" in objects[0]:
        fields = objects[0]
    elif len(objects) == 1:
        fields |= {name: objects[0].pop(name) for name in CheckRequest.__struct_fields__ if name in objects[0]}
    require(isinstance(fields["orders"], list), "orders", 'must be a list like [{"symbol": ..., "quantity": ...}].')
    orders = []
    for number, order in enumerate(fields["orders"], 1):
        try:
            orders.append(convert(order, Order))
        except InputError as error:
            raise InputError(error.message, f"order {number}" if len(fields["orders"]) > 1 else "") from None
    if fields.get("id") is None:
        fields["id"] = default_id or (uuid.uuid4().hex if fields.get("reserve") else None)
    elif type(fields["id"]) is int:
        fields["id"] = str(fields["id"])
    return convert(fields | {"orders": orders}, CheckRequest)
