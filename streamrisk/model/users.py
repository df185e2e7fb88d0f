"""The `[[users]]` and `[server.proxy]` settings. Neither holds a secret: only its hash, or the name of its variable."""

import hashlib
import re
from collections.abc import Sequence
from ipaddress import ip_network
from typing import Literal

from msgspec import Struct

from streamrisk.model.books import check_book, check_name
from streamrisk.model.errors import InputError, require

UserRole = Literal["read", "feed", "trade", "manage-limits"]

# Follows a name in the audit log that no token or proxy vouches for.
UNVERIFIED = " (unverified)"

_HASH = re.compile(r"sha256:[0-9a-f]{64}")
_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_HEADER = re.compile(r"[A-Za-z0-9_-]+")


def hash_of_token(token: str) -> str:
    """A token is long and random, so a slow or salted hash would add latency and no safety."""
    return "sha256:" + hashlib.sha256(token.encode(errors="surrogateescape")).hexdigest()


def _check_variable(name: str, key: str) -> None:
    # The value stays out of the message, since it may be the secret itself.
    cure = 'must be the name of an environment variable, such as "DESK_TOKEN", and not the secret itself.'
    require(not name or bool(_VARIABLE.fullmatch(name)), key, cure)


class User(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: str
    roles: tuple[UserRole, ...]
    books: tuple[str, ...] | None = None  # each includes its sub-books. None is the whole firm
    token_hash: tuple[str, ...] = ()  # several, while one token replaces another
    token_env: str = ""
    proxy: bool = False  # whether the sign-on proxy may vouch for this name

    def __post_init__(self) -> None:
        check_name(self.name, "name")
        require(self.name == self.name.strip(), "name", f'"{self.name}" has a space at one end. Remove it.')
        require(self.name.isprintable(), "name", f"{self.name!r} has a no-break or invisible character. Type it again.")
        require(not self.name.endswith(UNVERIFIED), "name", f'may not end in "{UNVERIFIED}". Choose another.')
        require(bool(self.roles), "roles", 'is empty. List some of "read", "feed", "trade" and "manage-limits".')
        cure = 'must be "sha256:" and 64 hexadecimal digits, and not the token itself. `streamrisk token` makes both.'
        require(all(_HASH.fullmatch(each) for each in self.token_hash), "token_hash", cure)
        _check_variable(self.token_env, "token_env")
        cure = f'"{self.name}" cannot sign in. Add token_hash, token_env or proxy = true.'
        require(bool(self.token_hash or self.token_env or self.proxy), "name", cure)
        if self.books is not None:
            self._check_books(self.books)

    def _check_books(self, books: Sequence[str]) -> None:
        require(bool(books), "books", "is empty. List the user's books, or remove the key for the whole firm.")
        for book in books:
            try:
                check_book(book)
            except InputError as error:
                raise InputError(error.message, key="books") from None
            cure = f'takes no glob, but has "{book}". Name a book: its sub-books are included.'
            require(not set(book) & set("*?["), "books", cure)
        cure = 'cannot go with the role "feed", since prices count in every book. Give the feed a user of its own.'
        require("feed" not in self.roles, "books", cure)


class ProxySettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A sign-on proxy, which passes the name of the person that it has signed in."""

    addresses: tuple[str, ...]  # the IP addresses or networks that it connects from
    header: str = "X-Forwarded-User"
    secret_env: str = ""  # if set, the proxy must also send this variable's value in X-Proxy-Secret

    def __post_init__(self) -> None:
        require(bool(self.addresses), "addresses", 'is empty. List those of the proxy, such as ["10.0.0.5"].')
        for address in self.addresses:
            try:
                is_everyone = ip_network(address).prefixlen == 0
            except ValueError:
                cure = f'addresses has "{address}". Write an IP address or a network, like "10.0.0.5" or "10.0.0.0/28".'
                raise InputError(cure, key="addresses") from None
            cure = f'has "{address}", so anyone could claim any name. Narrow it, or set secret_env.'
            require(bool(self.secret_env) or not is_everyone, "addresses", cure)
        require(bool(_HEADER.fullmatch(self.header)), "header", 'must be the name of one, like "X-Forwarded-User".')
        _check_variable(self.secret_env, "secret_env")


def check_users(users: Sequence[User], proxy: ProxySettings | None, require_approval: bool) -> None:
    """The checks that span several entries."""
    names: set[str] = set()
    tokens: dict[str, str] = {}
    for number, user in enumerate(users):
        if user.name.casefold() in names:
            raise InputError(f'There are two users named "{user.name}". Rename one.', key=f"users.{number}.name")
        names.add(user.name.casefold())
        for token in filter(None, (*user.token_hash, user.token_env)):
            if (other := tokens.setdefault(token, user.name)) != user.name:
                raise InputError(f'"{other}" and "{user.name}" share a token. Give each one.', key=f"users.{number}")
        if user.proxy and not proxy:
            message = f'"{user.name}" has proxy = true, but there is no [server.proxy]. Add it, with its addresses.'
            raise InputError(message, key=f"users.{number}.proxy")
    if proxy and not any(user.proxy for user in users):
        raise InputError("[server.proxy] signs nobody in. Add [[users]] with proxy = true.", key="server.proxy")
    if require_approval and sum("manage-limits" in user.roles for user in users) < 2:
        message = 'require_approval needs two [[users]] with the role "manage-limits". Add them, or remove the key.'
        raise InputError(message, key="server.require_approval")
