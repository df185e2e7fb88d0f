"""Who may use each route. A route that has no row here cannot be registered."""

from collections.abc import Iterable
from typing import NamedTuple, get_args

from aiohttp import web

from streamrisk.model.users import UserRole


class RouteRule(NamedTuple):
    """A user needs one of `roles`. A route without any is open to everyone."""

    roles: tuple[UserRole, ...]
    confines: bool  # whether the handler keeps to the caller's books. If not, a confined user is refused


def by_book(*roles: UserRole) -> RouteRule:
    return RouteRule(roles, confines=True)


def whole_firm(*roles: UserRole) -> RouteRule:
    return RouteRule(roles, confines=False)


_OPEN = RouteRule((), confines=True)
_WRITERS: tuple[UserRole, ...] = ("feed", "trade", "manage-limits")
_PAGE_FILES = "GET /page/*.*"

ROUTE_RULES = {
    "GET /healthz": _OPEN,
    "GET /readyz": _OPEN,
    "POST /": _OPEN,  # signing in, which checks the token in its body
    "POST /page/sign-out": by_book(*get_args(UserRole)),
    "GET /api/v1": by_book(*get_args(UserRole)),
    "GET /api/v1/me": by_book(*get_args(UserRole)),
    "GET /": by_book("read"),
    _PAGE_FILES: by_book("read"),
    "GET /page/events": by_book("read"),
    "GET /page/analysis": by_book("read"),
    "GET /metrics": whole_firm("read"),
    "GET /api/v1/status": whole_firm("read"),
    "GET /api/v1/dead-letters": whole_firm("read"),
    "GET /api/v1/risk": by_book("read"),
    "GET /api/v1/books": by_book("read"),
    "GET /api/v1/limits": by_book("read"),
    "GET /api/v1/stress": by_book("read"),
    "GET /api/v1/zones": by_book("read"),
    "GET /api/v1/contributors": by_book("read"),
    "GET /api/v1/positions": by_book("read"),
    "GET /api/v1/trades": by_book("read"),
    "GET /api/v1/orders": by_book("read"),
    "GET /api/v1/instruments": by_book("read"),
    "GET /api/v1/alerts": by_book("read"),
    "GET /api/v1/outcomes": by_book("read"),
    "GET /api/v1/outcomes.csv": by_book("read"),
    "GET /api/v1/audit": by_book("read"),
    "GET /api/v1/allocate": by_book("read"),
    "GET /api/v1/worst": by_book("read"),
    "GET /api/v1/explain": by_book("read"),
    "GET /api/v1/distribution": by_book("read"),
    "GET /api/v1/backtest": by_book("read"),
    "GET /api/v1/approvals": by_book("read"),
    "POST /api/v1/whatif": by_book("read"),
    "POST /api/v1/ticks": whole_firm("feed"),
    "POST /api/v1/closes": whole_firm("feed"),
    "POST /api/v1/instruments": whole_firm("feed"),
    "POST /api/v1/corporate-actions": whole_firm("feed"),
    "POST /api/v1/check": by_book("trade"),
    "POST /api/v1/orders/cancel": by_book("trade"),
    "POST /api/v1/trades": by_book("trade"),
    "POST /api/v1/trades/cancel": by_book("trade"),
    "POST /api/v1/positions": by_book("trade"),
    "POST /api/v1/limits": by_book("manage-limits"),
    "POST /api/v1/limits/remove": by_book("manage-limits"),
    "POST /api/v1/limits/raise": by_book("manage-limits"),
    "POST /api/v1/limits/reset-drawdown": by_book("manage-limits"),
    "POST /api/v1/acknowledge": by_book("manage-limits"),
    "POST /api/v1/comments": by_book("manage-limits"),
    "POST /api/v1/approvals/approve": by_book("manage-limits"),
    "POST /api/v1/approvals/reject": by_book("manage-limits"),
    "POST /api/v1/approvals/withdraw": by_book("manage-limits"),
    # On these two, each message also needs the role of its own kind.
    "POST /api/v1/events": by_book(*_WRITERS),
    "POST /api/v1/load": whole_firm(*_WRITERS),
}


def rule_of_route(method: str, path: str) -> RouteRule | None:
    name = f"{'GET' if method == 'HEAD' else method} {path}"
    is_page_file = name.startswith("GET /page/") and name.endswith((".js", ".css", ".svg"))
    return ROUTE_RULES.get(_PAGE_FILES if is_page_file else name)


def register(app: web.Application, routes: Iterable[web.RouteDef]) -> None:
    for route in routes:
        if rule_of_route(route.method, route.path) is None:
            raise LookupError(f"{route.method} {route.path} has no role. Add it to ROUTE_RULES in web/http/routes.py.")
        app.add_routes([route])
