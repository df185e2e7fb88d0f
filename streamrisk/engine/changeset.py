"""What has happened since the last drain: records for the logs, and writes to the state."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec import json

from streamrisk.model.events import BaseInstruction, Decision
from streamrisk.model.records import AuditEntry, DataAlert, DataProblem, DeadLetter, LogRecord, Writes
from streamrisk.model.times import iso

_DEAD_LETTERS_A_DRAIN = 1000
_PAYLOAD_SHOWN = 4000


class Changes(NamedTuple):
    records: list[LogRecord]
    writes: Writes


def alert_id(*facts: object) -> str:
    """The same wherever and whenever the same alert is raised."""
    return hashlib.blake2b(repr(facts).encode(), digest_size=10).hexdigest()


class ChangeSet:
    def __init__(self) -> None:
        self.rejected: Counter[str] = Counter()
        self.dead_letter_room = _DEAD_LETTERS_A_DRAIN
        self._pending = Changes([], {})

    def add(self, record: LogRecord) -> None:
        self._pending.records.append(record)

    def write(self, section: str, field: str, value: bytes | None) -> None:
        self._pending.writes.setdefault(section, {})[field] = value

    def set_aside(self, letters: Sequence[DeadLetter], counts: Mapping[str, int] | None = None) -> None:
        """`counts` may cover more than the `letters`. A refused instruction is logged even when there is no room."""
        self.rejected.update([letter.reason for letter in letters] if counts is None else counts)
        for letter in letters:
            if self.dead_letter_room > 0 or letter.reason == "refused":
                self.add(letter)
                self.dead_letter_room -= 1

    def refuse(self, message: BaseInstruction, why: str) -> None:
        payload = json.encode(message).decode()[:_PAYLOAD_SHOWN]
        self.set_aside([DeadLetter(reason="refused", detail=why, payload=payload, id=message.id)])

    def data_alert(
        self,
        problem: DataProblem,
        state: Literal["warning", "resolved"],
        symbol: str | None,
        at: int,
        message: str,
        cause: str | None = None,
    ) -> None:
        key = alert_id(problem, state, symbol, int(at), message, *filter(None, [cause]))
        self.add(DataAlert(id=key, state=state, problem=problem, symbol=symbol, timestamp=iso(at), message=message))

    def audit(
        self,
        at: int,
        action: str,
        detail: str,
        *,
        book: str | None = None,
        rule: str | None = None,
        cause: str | None = None,
    ) -> None:
        self.add(AuditEntry(timestamp=iso(at), action=action, detail=detail, book=book, rule=rule, cause_id=cause))

    def decision(
        self, made: Decision, now: int, detail: str, *, book: str | None, rule: str | None, subject: str | None = None
    ) -> None:
        self.add(
            AuditEntry(
                timestamp=iso(made.time_or(now)),
                action=made.tag,
                detail=detail,
                book=book,
                rule=rule,
                subject=subject,
                cause_id=made.id,
                user=made.user,
                comment=made.comment,
            )
        )

    def drain(self) -> Changes:
        drained, self._pending, self.dead_letter_room = self._pending, Changes([], {}), _DEAD_LETTERS_A_DRAIN
        return drained
