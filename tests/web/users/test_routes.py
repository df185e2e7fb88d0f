"""Every route, for every role."""

import re

import pytest
from aiohttp import web

from streamrisk.web.app import application
from streamrisk.web.http.routes import ROUTE_RULES, register
from tests.web.monitors import RULE, tick
from tests.web.named_users import OTHER, ROLES, client, pushes, token

pytestmark = pytest.mark.xdist_group("users-routes")

EVERYONE = "nobody read feed trade manage-limits desk"
ANY_USER = "read feed trade manage-limits desk"
READERS, TRADERS, MANAGERS = "read desk", "trade desk", "manage-limits desk"
TRADE = {"id": "T", "book": "firm/a", "symbol": "AAA", "quantity": 1}
OWN_LIMIT = {"book": "firm/a/sub", "measure": "net", "amount": 1e9, "name": "own"}
LISTS = (
    "risk books limits stress zones contributors positions trades orders instruments alerts outcomes outcomes.csv audit"
)

# Each route, who gets through, a query or a body, and the status that they get.
# "desk" is confined, and has every role but feed.
TABLE = {
    "GET /healthz": (EVERYONE, "", 200),
    "GET /readyz": (EVERYONE, "", 200),
    "POST /": (EVERYONE, f"token={token('read')}", 303),
    "POST /page/sign-out": (ANY_USER, {}, 200),
    "GET /api/v1": (ANY_USER, "", 200),
    "GET /api/v1/me": (ANY_USER, "", 200),
    "GET /": (READERS, "", 200),
    "GET /page/events": (READERS, "", 200),
    "GET /page/analysis": (READERS, "?book=firm/a&method=historical", 200),
    "GET /metrics": ("read", "", 200),
    "GET /api/v1/status": ("read", "", 200),
    "GET /api/v1/dead-letters": ("read", "", 200),
    **{f"GET /api/v1/{name}": (READERS, "", 200) for name in LISTS.split()},
    **{f"GET /api/v1/{name}": (READERS, "", 200) for name in ("allocate", "worst", "explain", "backtest", "approvals")},
    "GET /api/v1/distribution": (READERS, "?book=firm/a", 200),
    "POST /api/v1/whatif": (READERS, {}, 200),
    "POST /api/v1/ticks": ("feed", tick(100), 200),
    "POST /api/v1/closes": ("feed", {"id": "C", "symbol": "AAA", "closes": {"2024-06-28": 100}}, 200),
    "POST /api/v1/instruments": ("feed", {"id": "I", "instrument": {"symbol": "BBB2"}}, 200),
    "POST /api/v1/corporate-actions": ("feed", {"id": "D", "symbol": "BBB", "amount": 0.01}, 200),
    "POST /api/v1/check": (TRADERS, {"book": "firm/a", "symbol": "AAA", "quantity": 1e3}, 200),
    "POST /api/v1/orders/cancel": (TRADERS, {"order": "O", "book": "firm/a"}, 200),
    "POST /api/v1/trades": (TRADERS, TRADE, 200),
    "POST /api/v1/trades/cancel": (TRADERS, {"id": "X", "trade": "T"}, 200),
    "POST /api/v1/positions": (TRADERS, {"id": "P", "book": "firm/a/sub", "positions": {"AAA": 100}}, 200),
    "POST /api/v1/limits": (MANAGERS, OWN_LIMIT, 200),
    "POST /api/v1/limits/remove": (MANAGERS, {"rule": "own"}, 200),
    "POST /api/v1/limits/raise": (MANAGERS, {"rule": RULE, "book": "firm/a", "amount": 1e6, "duration": "1h"}, 200),
    "POST /api/v1/limits/reset-drawdown": (MANAGERS, {"rule": RULE, "book": "firm/a"}, 400),
    "POST /api/v1/acknowledge": (MANAGERS, [], 200),
    "POST /api/v1/comments": (MANAGERS, {"book": "firm/a", "date": "2024-06-28", "comment": "Seen"}, 200),
    "POST /api/v1/approvals/approve": (MANAGERS, {"request": "none"}, 400),
    "POST /api/v1/approvals/reject": (MANAGERS, {"request": "none"}, 400),
    "POST /api/v1/approvals/withdraw": (MANAGERS, {"request": "none"}, 400),
    "POST /api/v1/events": ("feed trade manage-limits desk", [], 200),
    "POST /api/v1/load": ("", {}, 200),  # it needs the role read beside one that writes
    **{f"GET /page/{name}": (READERS, "", 200) for name in ("main.js", "layout.css", "icon.svg")},
}


def test_the_table_has_a_row_for_every_route(firm):
    routes = application(firm.backend, firm.backend.setup.settings, "").router.routes()
    served = {f"{route.method} {route.resource.canonical}" for route in routes if route.method != "HEAD"}

    def kinds(names):
        return {re.sub(r"/page/[\w-]+\.(js|css|svg)$", "/page/*.*", name) for name in names}

    assert kinds(served) == kinds(TABLE) == set(ROUTE_RULES)


def test_a_route_without_a_role_cannot_be_registered():
    with pytest.raises(LookupError, match="GET /api/v1/new has no role"):
        register(web.Application(), [web.get("/api/v1/new", None)])


@pytest.fixture(scope="module")
def busy(firm):
    """The other book has something in every list."""
    ana = client(firm, "ana")
    assert ana.post("check", {"book": OTHER, "symbol": "BBB", "quantity": -1, "reserve": True})["allowed"]
    ana.post("ticks", [tick(100), tick(150, symbol="BBB"), {"symbol": "BBB"}])
    ana.post("trades", [TRADE, {"id": "abacus-1", "book": OTHER, "symbol": "BBB", "quantity": 5}])
    ana.post("limits", {"book": OTHER, "measure": "gross", "amount": 10})
    ana.post("comments", {"book": OTHER, "date": "2024-06-28", "comment": "About BBB"})
    return firm


def answer_to(monitor, name, route):
    (method, path), given = route.split(), TABLE[route][1]
    headers = {} if name == "nobody" else {"Authorization": f"Bearer {token(name)}"}
    if path == "/page/events":
        with pushes(monitor, headers) as stream:
            return stream.status, b""
    if path.endswith("limits/remove"):
        client(monitor, "ana").post("limits", OWN_LIMIT)
    answer = monitor.ask(method, *((path + given, None) if method == "GET" else (path, given)), headers)
    return answer.status, answer.body


@pytest.mark.parametrize("route", TABLE)
def test_a_route_admits_its_roles_and_shows_a_confined_user_no_other_book(busy, route):
    admitted, _, status = TABLE[route]
    answers = {name: answer_to(busy, name, route) for name in ("nobody", *ROLES, "desk")}
    expected = {name: status if name in admitted.split() else 401 if name == "nobody" else 403 for name in answers}
    assert {name: status for name, (status, _) in answers.items()} == expected
    assert re.findall(rb'abacus|BBB|parent-net|"firm"|,firm,', answers["desk"][1]) == []


@pytest.mark.parametrize(
    ("message", "role"),
    [
        ({"type": "trade", **TRADE}, "trade"),
        ({"type": "cancel", "id": "X", "trade": "T"}, "trade"),
        ({"type": "cancel-order", "order": "O"}, "trade"),
        ({"type": "dividend", "id": "D", "symbol": "BBB", "amount": 0.01}, "feed"),
        ({"type": "set-limit", "id": "L", "limit": OWN_LIMIT}, "manage-limits"),
    ],
)
def test_each_message_of_a_mixed_route_needs_its_own_role(busy, message, role):
    statuses = {name: client(busy, name).ask("POST", "events", message).status for name in ROLES}
    assert statuses == {name: 200 if name == role else 403 for name in ROLES}


def test_a_stranger_learns_nothing_from_a_wrong_path_or_method(firm):
    asked = [("GET", "rsik"), ("PUT", "risk"), ("HEAD", "risk"), ("GET", "/page/../metrics")]
    assert [firm.ask(*each).status for each in asked] == [401] * 4
    assert [client(firm, "read").ask(*each).status for each in asked] == [404, 405, 200, 404]
