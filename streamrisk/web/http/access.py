"""Access control: roles or the one token, and the defences against cross-site requests and DNS rebinding."""

import hmac
import os
import socket
from collections.abc import Sequence
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from streamrisk.model.books import matches
from streamrisk.model.connections import ServerSettings
from streamrisk.model.errors import InputError
from streamrisk.model.users import User
from streamrisk.web.http.authentication import Authenticator, bearer_token
from streamrisk.web.http.callers import Caller, set_caller
from streamrisk.web.http.replies import RefusedError
from streamrisk.web.http.routes import rule_of_route

_PROBES = ("/healthz", "/readyz")
_ANYONE = Caller()
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


async def add_safety_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _split(url: str) -> tuple[str, str]:
    """Returns the host name, and the host name with its port. Both are empty if `url` has no host."""
    try:
        parts = urlsplit(url.lower())
    except ValueError:
        return "", ""
    return (parts.hostname or "").rstrip("."), parts.netloc


def _cannot_be_rebound(name: str) -> bool:
    """Is true for an IP address, and for a name that nobody can point at this server through the public DNS."""
    try:
        ip_address(name)
    except ValueError:
        return "." not in name or name.endswith(".localhost")
    return True


class AccessControl:
    """With named users, each route needs its role.

    Without them, every write needs the one token. If that is not set, only a server on loopback accepts writes.
    """

    def __init__(self, server: ServerSettings, users: Sequence[User] = ()) -> None:
        self.authenticator = Authenticator(server, users) if users else None
        self._variable = server.token_env
        self._token = os.environ.get(self._variable, "").strip().encode(errors="surrogateescape")
        self._own_names = (server.host.lower(), socket.gethostname().lower())
        self._allowed = tuple(name.lower() for name in server.allowed_hosts)
        self.read_only = not (users or self._token or is_loopback(server.host))

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in _PROBES:
            self._check_host(request)
        if request.method not in ("GET", "HEAD"):
            self._check_site(request)
        if self.authenticator:
            return await _admit_user(self.authenticator, request, handler)
        if request.method not in ("GET", "HEAD"):
            rule = rule_of_route(request.method, request.path)
            if not (rule and rule.roles == ("read",)):
                self._check_token(request)
        set_caller(request, _ANYONE)
        return await handler(request)

    def _check_host(self, request: web.Request) -> None:
        name, _ = _split("//" + request.headers.get("Host", ""))
        known = name in self._own_names or any(matches(name, pattern) for pattern in self._allowed)
        if not (known or _cannot_be_rebound(name) or self._bears_token(request)):
            raise RefusedError(
                403, f'This server is not known as "{name}". If it should be, add that name to [server] allowed_hosts.'
            )

    def _check_site(self, request: web.Request) -> None:
        """Rejects cross-site requests.

        A page cannot forge these browser headers, and other clients do not send them.
        """
        site = request.headers.get("Sec-Fetch-Site")
        origin = request.headers.get("Origin") or request.headers.get("Referer")
        own = site in (None, "same-origin", "none")
        if own and origin is not None:
            name, authority = _split(origin)
            # A proxy may have rewritten Host, so an exact name in allowed_hosts is accepted too. A glob is not, because
            # it may match other sites.
            own = authority == request.headers.get("Host", "?").lower() or name in self._allowed
        if not own:
            raise RefusedError(
                403,
                "Another site's page may not post here. Use the monitor's own page, or a client such as curl. "
                "Behind a proxy, add its public name to [server] allowed_hosts.",
            )

    def _check_token(self, request: web.Request) -> None:
        if self.read_only:
            raise RefusedError(
                403, f"Writes on this address need a token. Start the monitor with {self._variable} set to a secret."
            )
        if self._token and not self._bears_token(request):
            raise RefusedError(
                401,
                f'The token is missing or wrong. Send "Authorization: Bearer" and the monitor\'s {self._variable}.',
                _CHALLENGE,
            )

    def _bears_token(self, request: web.Request) -> bool:
        token = bearer_token(request)
        if self.authenticator:
            return self.authenticator.by_token(token) is not None
        return bool(self._token) and hmac.compare_digest(token.encode(errors="surrogateescape"), self._token)


async def _admit_user(authenticator: Authenticator, request: web.Request, handler: Handler) -> web.StreamResponse:
    resource = request.match_info.route.resource  # None if the handler is only going to say 404 or 405
    rule = None if resource is None else rule_of_route(request.method, resource.canonical)
    if rule and not rule.roles:
        return await handler(request)
    # A proxy may pass on a bearer token of its own, so one that is unknown does not end the search.
    token = bearer_token(request)
    caller = authenticator.by_token(token) or authenticator.by_proxy(request) or authenticator.by_session(request)
    if caller is None:
        cure = 'Send "Authorization: Bearer" and your token, which commands take from STREAMRISK_TOKEN.'
        raise RefusedError(401, f"The token is {'wrong' if token else 'missing'}. {cure}", _CHALLENGE)
    if resource is not None:
        route = f"{request.method} {resource.canonical}"
        if rule is None:
            raise RefusedError(403, f"{route} has no role, so nobody may use it.")
        caller.require_role(route, *rule.roles)
        if caller.scope.is_confined and not rule.confines:
            raise caller.scope.refusal(f"{route} is for users who have the whole firm.")
    set_caller(request, caller)
    try:
        return await handler(request)
    except InputError as error:
        if not caller.scope.is_confined:
            raise
        raise type(error)(caller.scope.without_hints(error.message), error.place) from None
