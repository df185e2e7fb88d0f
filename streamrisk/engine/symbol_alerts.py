"""Raises an alert for each held symbol with a lasting problem, and resolves it when the problem ends."""

from collections.abc import Mapping
from typing import Literal

from msgspec import json

from streamrisk.engine.changeset import Cause, ChangeSet
from streamrisk.model.records import LastingProblem, Stored

# The field of the section "feed" in which each problem's symbols are stored.
_FIELDS: dict[LastingProblem, str] = {
    "no-history": "lacking",
    "unlisted-contract": "unlisted",
    "expiring": "expiring",
    "unusable-price": "unusable",
}
_RESOLVED = {
    "no-history": "has enough history",
    "unlisted-contract": "has its terms",
    "expiring": "has expired",
    "unusable-price": "has a usable price",
}


class SymbolAlerts:
    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        saved = stored.get("feed", {})
        self._raised = {
            problem: json.decode(saved.get(field, b"[]"), type=list[str]) for problem, field in _FIELDS.items()
        }

    def update(self, problem: LastingProblem, messages: Mapping[str, str], cause: Cause) -> None:
        """`messages` has one for each symbol that has the problem now."""
        if list(messages) == self._raised[problem]:
            return
        for symbol in sorted(messages.keys() ^ set(self._raised[problem])):
            message = messages.get(symbol, f'"{symbol}" {_RESOLVED[problem]}, or is no longer held.')
            state: Literal["warning", "resolved"] = "warning" if symbol in messages else "resolved"
            self._changes.data_alert(problem, state, symbol, cause.at, message, cause.id)
        self._raised[problem] = list(messages)
        self._changes.write("feed", _FIELDS[problem], json.encode(list(messages)))
