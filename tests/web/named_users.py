"""A small firm with named users. Each one's token is made from the name."""

import copy
import hashlib
import json
from contextlib import contextmanager
from http.client import HTTPConnection

from streamrisk.model.connections import ServerSettings
from streamrisk.model.limits import Limit
from streamrisk.model.users import User
from tests.web.monitors import LIMIT, Running, small_firm

ROLES = ("read", "feed", "trade", "manage-limits")
DESK_ROLES = ("read", "trade", "manage-limits")
# The other book's name begins like the desk's, and only it holds BBB.
OTHER = "firm/abacus"
HOLDINGS = {"firm/a": {"AAA": 900}, "firm/a/sub": {"AAA": 100}, OTHER: {"BBB": 500}}
LIMITS = (
    Limit(book="firm/a", amount=float(LIMIT)),
    Limit(book="firm/*", measure="gross", amount=1e6, name="gross"),
    Limit(book=OTHER, measure="net", amount=1_000, name="abacus-net"),
    Limit(book="firm", measure="net", amount=140_000, name="parent-net"),
)


def token(name):
    return f"sr-token-of-{name}"


def user(name, roles, **keys):
    digest = hashlib.sha256(token(name).encode()).hexdigest()
    return User(name=name, roles=roles, token_hash=(f"sha256:{digest}",), **keys)


USERS = (
    *(user(role, (role,)) for role in ROLES),
    user("ana", ROLES),
    user("bob", ROLES),
    user("desk", DESK_ROLES, books=("firm/a",)),
    user("desk-head", DESK_ROLES, books=("firm/a",)),
)


def firm_with_users(folder, users=USERS, limits=LIMITS, **server):
    return small_firm(folder, HOLDINGS, users=users, limits=limits, server=ServerSettings(port=0, **server))


def client(monitor, name):
    """The monitor, as this user asks it."""
    own = copy.copy(monitor)
    own.ask = lambda method, path, body=None, headers=None: Running.ask(
        monitor, method, path, body, {"Authorization": f"Bearer {token(name)}", **(headers or {})}
    )
    return own


@contextmanager
def pushes(monitor, headers, query=""):
    """Yields the open response of the page's stream."""
    connection = HTTPConnection("127.0.0.1", monitor.port, timeout=120)
    try:
        connection.request("GET", f"/page/events{query}", headers=headers)
        yield connection.getresponse()
    finally:
        connection.close()


def next_event(stream, name):
    for line in stream:
        if line == f"event: {name}\n".encode():
            return json.loads(stream.readline().removeprefix(b"data: "))
    raise AssertionError(f"The stream ended before the event {name}.")
