"""The `[[receivers]]` settings: where alerts are delivered."""

import re
from typing import Literal
from urllib.parse import urlsplit

from msgspec import Struct
from msgspec.structs import fields

from streamrisk.model.books import check_name, matches
from streamrisk.model.errors import require
from streamrisk.model.records import Alert, DataAlert
from streamrisk.model.times import DAY, HOUR, SECOND, duration

ReceiverType = Literal["webhook", "alertmanager", "kafka", "apprise"]
AlertKind = Literal["limit", "data", "backtest"]
AlertState = Literal["warning", "breach", "resolved"]

_APPLIES_TO = {
    "url": ("webhook", "alertmanager", "apprise"),
    "url_env": ("webhook", "alertmanager", "apprise"),
    "secret_env": ("webhook",),
    "token_env": ("webhook", "alertmanager"),
    "topic": ("kafka",),
    "labels": ("alertmanager",),
    "hold": ("alertmanager",),
    "resend": ("alertmanager",),
}
_IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


def is_http(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0 and " " not in url
    except ValueError:
        return False


class Receiver(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A key that ends in `_env` names the environment variable that holds a secret."""

    name: str  # the store records the receiver's position in the outbox under this name
    type: ReceiverType = "webhook"
    url: str = ""
    url_env: str = ""
    secret_env: str = ""  # signs a webhook's requests
    token_env: str = ""  # a bearer token
    topic: str = ""
    kinds: tuple[AlertKind, ...] = ("limit", "data", "backtest")
    states: tuple[AlertState, ...] = ("warning", "breach", "resolved")
    books: tuple[str, ...] = ("*",)
    timeout: str = "10s"
    labels: dict[str, str] = {}  # added to each alert, for Alertmanager's routes
    hold: str = "6m"  # the shortest time that an alert fires for; it exceeds Alertmanager's default group_interval
    resend: str = "1m"

    def __post_init__(self) -> None:
        check_name(self.name, "name")
        unset: dict[str, object] = {field.name: field.default for field in fields(self)} | {"labels": {}}
        for key, types in _APPLIES_TO.items():
            message = f'does not go with type = "{self.type}". Remove it, or set type = "{types[0]}".'
            require(self.type in types or getattr(self, key) == unset[key], key, message)
        self._check_address()
        for key in ("url_env", "secret_env", "token_env"):
            # The value is not quoted back: it may be the secret itself.
            named = _IDENTIFIER.fullmatch(getattr(self, key) or "_") and not getattr(self, key).startswith("whsec_")
            require(bool(named), key, 'is the name of an environment variable, such as "PAGER_SECRET", not its value.')
        for key in ("kinds", "states", "books"):
            require(bool(getattr(self, key)), key, "is empty, so nothing would be delivered. Leave it out for all.")
        for label in self.labels:
            valid = _IDENTIFIER.fullmatch(label) and not label.startswith("__")
            require(bool(valid), "labels", f'"{label}" is not a label name. Use letters, digits and underscores.')
        require(0 < duration(self.timeout, "timeout") <= HOUR, "timeout", 'must be above 0 and at most "1h".')
        require(SECOND <= duration(self.hold, "hold") <= DAY, "hold", 'must be from "1s" to "1d".')
        require(SECOND <= duration(self.resend, "resend") <= HOUR, "resend", 'must be from "1s" to "1h".')

    def _check_address(self) -> None:
        if self.type == "kafka":
            valid = re.fullmatch(r"[A-Za-z0-9._-]{1,249}", self.topic) and self.topic not in (".", "..")
            require(bool(valid), "topic", 'must name a Kafka topic, such as "risk-alerts".')
            return
        require(bool(self.url) != bool(self.url_env), "url", "or url_env must be given, and not both.")
        if self.url and self.type != "apprise":
            require(is_http(self.url), "url", 'must be an address like "https://host/path".')
        if self.type == "alertmanager":
            require(self.states != ("resolved",), "states", 'would never fire. Add "breach" or "warning".')

    def wants(self, alert: Alert) -> bool:
        """An alert without a book passes `books`. An unjudged limit also goes wherever its breach would."""
        kinds, states = {alert.__struct_config__.tag}, {alert.state}
        if isinstance(alert, DataAlert) and alert.pages_as_breach:
            kinds, states = {*kinds, "limit"}, {*states, "breach"} if alert.state == "warning" else states
        is_for_book = alert.book is None or any(matches(alert.book, pattern) for pattern in self.books)
        return not kinds.isdisjoint(self.kinds) and not states.isdisjoint(self.states) and is_for_book
