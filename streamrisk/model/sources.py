"""The `[[sources]]` settings: feeds that the monitor, or the bridge of a cluster, connects to."""

import re
from typing import Any, Literal
from urllib.parse import urlsplit

from msgspec import Struct, field

from streamrisk.model.errors import require
from streamrisk.model.mappings import KEY, TickFields, check_aliases
from streamrisk.model.times import SECOND, duration

SourceType = Literal["websocket", "ccxt", "yahoo"]

# In a URL, a header or a message, this stands for the value of an environment variable.
VARIABLE = re.compile(r"\$\{(\w+)\}")

_ONLY_FOR: dict[str, tuple[SourceType, ...]] = {
    **dict.fromkeys(("subscribe", "headers", "ping", "ca_file", "fields"), ("websocket",)),
    **dict.fromkeys(("venue", "options"), ("ccxt",)),
    **dict.fromkeys(("symbols", "history", "rest_url"), ("ccxt", "yahoo")),
}


class SourceSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: str
    type: SourceType
    url: str = ""  # for ccxt and yahoo, a server that takes the place of the vendor's streams
    aliases: dict[str, str] = {}  # the feed's name = ours
    silent_after: str = "2m"  # how long a connection may deliver nothing before it is given up. "0s" is for ever

    subscribe: tuple[str, ...] = ()  # sent after each connect
    headers: dict[str, str] = {}
    ping: str = ""  # a message that the venue wants to receive regularly
    ping_every: str = "20s"
    ca_file: str = ""
    fields: TickFields = field(default_factory=TickFields)

    symbols: tuple[str, ...] = ()  # globs for the symbols that it serves. Empty: all that no earlier source does
    history: bool = True
    rest_url: str = ""  # a server that takes the place of the vendor's HTTP API
    venue: str = ""
    options: dict[str, Any] = {}  # ccxt's own options

    def __post_init__(self) -> None:
        is_plain = re.fullmatch(r"\w[\w.-]{0,63}", self.name, re.ASCII)
        require(bool(is_plain), "name", 'may hold up to 64 letters, digits, ".", "_" and "-".')
        defaults = {"fields": TickFields(), "history": True}
        for key, types in _ONLY_FOR.items():
            is_set = getattr(self, key) != defaults[key] if key in defaults else bool(getattr(self, key))
            require(self.type in types or not is_set, key, f"is only for a source of type {' or '.join(types)}.")
        # The messages leave the URLs out, since they may hold secrets.
        if self.url or self.type == "websocket":
            is_valid = bool(self.type == "websocket" and VARIABLE.match(self.url)) or has_scheme(self.url, "ws", "wss")
            require(is_valid, "url", 'must look like "wss://example.com/stream".')
        require(not self.rest_url or has_scheme(self.rest_url, "http", "https"), "rest_url", 'must start with "http".')
        require(self.type != "ccxt" or bool(self.venue), "venue", 'is missing. Give ccxt\'s id, such as "okx".')
        require(KEY not in self.fields.paths.values(), "fields", f'cannot use "{KEY}": a websocket has no keys.')
        duration(self.silent_after, "silent_after")
        require(duration(self.ping_every, "ping_every") >= SECOND // 10, "ping_every", 'must be at least "100ms".')
        check_aliases(self.aliases)

    @property
    def follows_holdings(self) -> bool:
        return self.type != "websocket"


def has_scheme(url: str, *schemes: str) -> bool:
    try:
        parts = urlsplit(url)
    except ValueError:
        return False
    return parts.scheme in schemes and bool(parts.netloc)
