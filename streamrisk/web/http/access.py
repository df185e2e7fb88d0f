"""Access control: the bearer token, and the defences against cross-site requests and DNS rebinding."""

import hmac
import os
import socket
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from streamrisk.model.books import matches
from streamrisk.model.connections import ServerSettings
from streamrisk.web.http.replies import RefusedError

_PROBES = ("/healthz", "/readyz")
_HARMLESS_POSTS = ("/api/v1/whatif",)
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


async def add_safety_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _is_loopback(host: str) -> bool:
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
    """If a token is set, every write needs it. Without a token, only a server on loopback accepts writes."""

    def __init__(self, server: ServerSettings) -> None:
        self._variable = server.token_env
        self._token = os.environ.get(self._variable, "").strip().encode(errors="surrogateescape")
        self._own_names = (server.host.lower(), socket.gethostname().lower())
        self._allowed = tuple(name.lower() for name in server.allowed_hosts)
        self.read_only = not self._token and not _is_loopback(server.host)

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in _PROBES:
            self._check_host(request)
        if request.method not in ("GET", "HEAD"):
            self._check_site(request)
            if request.path not in _HARMLESS_POSTS:
                self._check_token(request)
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
                {"WWW-Authenticate": "Bearer"},
            )

    def _bears_token(self, request: web.Request) -> bool:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        offered = given.strip().encode(errors="surrogateescape")
        return bool(self._token) and scheme.lower() == "bearer" and hmac.compare_digest(offered, self._token)
