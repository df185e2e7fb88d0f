"""Finds the user behind a request: by a token, by the word of a trusted proxy, or by the page's session."""

import hmac
import secrets
from collections.abc import Sequence
from dataclasses import replace
from ipaddress import IPv6Address, ip_address, ip_network
from time import monotonic

from aiohttp import web

from streamrisk.model.connections import ServerSettings
from streamrisk.model.errors import InputError
from streamrisk.model.users import User, hash_of_token
from streamrisk.web.http.callers import BookScope, Caller
from streamrisk.web.http.replies import RefusedError
from streamrisk.wire.credentials import secret

SESSION_SECONDS = 12 * 3600
_SESSIONS_A_USER = 20
_SHORTEST_SECRET = 16


def bearer_token(request: web.Request) -> str:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return given.strip() if scheme.lower() == "bearer" else ""


def cookie_name(request: web.Request) -> str:
    """A browser shares cookies among the ports of a host, so each monitor there needs a name of its own."""
    return f"streamrisk-{request.get_extra_info('sockname', ('', 0))[1]}"


def _long_secret(variable: str, key: str) -> str:
    if len(value := secret(variable, key).strip()) < _SHORTEST_SECRET:
        cure = f"Give it {_SHORTEST_SECRET} random characters or more, such as those of `streamrisk token`."
        raise InputError(f"{key} names the variable {variable}, whose value is too short. {cure}", key=key)
    return value


class Authenticator:
    """Tokens and sessions are looked up by their hashes, so the time that a look-up takes reveals nothing of them."""

    def __init__(self, server: ServerSettings, users: Sequence[User]) -> None:
        self._by_hash: dict[str, Caller] = {}
        self._by_name: dict[str, Caller] = {}  # those for whom the proxy may vouch
        self._sessions: dict[str, Caller] = {}
        for user in users:
            self._add(user)
        proxy = server.proxy
        self._header = proxy.header if proxy else ""
        self._networks = [ip_network(address) for address in proxy.addresses] if proxy else []
        self._proxy_secret = (
            hash_of_token(_long_secret(proxy.secret_env, "server.proxy.secret_env"))
            if proxy and proxy.secret_env
            else ""
        )

    def _add(self, user: User) -> None:
        caller, hashes = Caller(user.name, user.roles, BookScope(user.books)), list(user.token_hash)
        if user.token_env:
            hashes.append(hash_of_token(_long_secret(user.token_env, f'token_env of the user "{user.name}"')))
        for each in hashes:
            if (other := self._by_hash.setdefault(each, caller)) is not caller:
                raise InputError(f'The users "{other.name}" and "{user.name}" share a token. Give each one.')
        if user.proxy:
            self._by_name[user.name.casefold()] = caller

    def by_token(self, token: str) -> Caller | None:
        return self._by_hash.get(hash_of_token(token)) if token else None

    def by_proxy(self, request: web.Request) -> Caller | None:
        """Only the connection's own address counts, since any client can write X-Forwarded-For."""
        names = request.headers.getall(self._header, []) if self._header else []
        if not any(names) or not self._is_from_proxy(request):
            return None
        if len(names) > 1:
            raise RefusedError(403, f"{self._header} came twice. Have the proxy replace that header, not add to it.")
        if not (caller := self._by_name.get(names[0].strip().casefold())):
            raise RefusedError(403, f'"{names[0][:200]}" is no user here. Add a [[users]] entry with proxy = true.')
        return caller

    def _is_from_proxy(self, request: web.Request) -> bool:
        try:
            peer = ip_address(request.remote or "")
        except ValueError:
            return False
        peer = (isinstance(peer, IPv6Address) and peer.ipv4_mapped) or peer
        offered = hash_of_token(request.headers.get("X-Proxy-Secret", ""))
        knows_secret = not self._proxy_secret or hmac.compare_digest(offered, self._proxy_secret)
        return knows_secret and any(peer in network for network in self._networks)

    def by_session(self, request: web.Request) -> Caller | None:
        caller = self._sessions.get(hash_of_token(request.cookies.get(cookie_name(request), "")))
        return None if caller is None or caller.is_signed_out else caller

    def begin_session(self, caller: Caller) -> str:
        """Returns the cookie's value. Beyond a number of sessions, the user's oldest one ends."""
        own = [each for each in self._sessions.values() if each.name == caller.name and not each.is_signed_out]
        if len(own) >= _SESSIONS_A_USER:
            own[0].session_ends = 0
        self._sessions = {key: each for key, each in self._sessions.items() if not each.is_signed_out}
        value = secrets.token_urlsafe(32)
        self._sessions[hash_of_token(value)] = replace(caller, session_ends=monotonic() + SESSION_SECONDS)
        return value

    def end_session(self, request: web.Request) -> None:
        if caller := self.by_session(request):
            caller.session_ends = 0
