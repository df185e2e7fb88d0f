"""What has happened since the last drain: records for the logs, and writes to the state."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec import json

from streamrisk.model.events import BaseInstruction, Decision
from streamrisk.model.file_contents import digest_of
from streamrisk.model.records import AuditEntry, CauseKind, DataAlert, DataProblem, DeadLetter, LogRecord, Writes
from streamrisk.model.times import iso

_DEAD_LETTERS_PER_DRAIN = 1000
_MAX_PAYLOAD = 4000


class Changes(NamedTuple):
    records: list[LogRecord]
    writes: Writes


class Cause(NamedTuple):
    kind: CauseKind
    at: int
    symbol: str | None = None
    id: str | None = None
    price: float | None = None


def alert_id(*facts: object) -> str:
    """Hashes the facts, so that an alert gets the same id on any worker and after any restart."""
    return hashlib.blake2b(repr(facts).encode(), digest_size=10).hexdigest()


class ChangeSet:
    def __init__(self) -> None:
        self.rejected: Counter[str] = Counter()
        self.dead_letters_left = _DEAD_LETTERS_PER_DRAIN
        self.sender = ""  # the user whose instruction is being applied
        self._pending = Changes([], {})

    def add(self, record: LogRecord) -> None:
        self._pending.records.append(record)

    def write(self, section: str, field: str, value: bytes | None) -> None:
        self._pending.writes.setdefault(section, {})[field] = value

    def set_aside(self, letters: Sequence[DeadLetter], counts: Mapping[str, int] | None = None) -> None:
        """Logs dead letters, up to a cap per drain, and counts them by reason.

        `counts` may cover more rejections than `letters`. A rejected instruction is logged even past the cap.
        """
        self.rejected.update([letter.reason for letter in letters] if counts is None else counts)
        for letter in letters:
            if self.dead_letters_left > 0 or letter.reason == "refused":
                self.add(letter)
                self.dead_letters_left -= 1

    def refuse(self, instruction: BaseInstruction, why: str, at: int, *, is_conflict: bool = False) -> None:
        """Unless it was a person's decision, the book is now wrong or in doubt, so this also raises an alert."""
        payload = json.encode(instruction).decode()[:_MAX_PAYLOAD]
        self.set_aside([DeadLetter(reason="refused", detail=why, payload=payload, id=instruction.id)])
        if is_conflict or not isinstance(instruction, Decision):
            message = f'The {instruction.tag} "{instruction.id}" was rejected. {why}'
            symbol = getattr(instruction, "symbol", None)
            self.data_alert(
                "conflict" if is_conflict else "rejected", "warning", symbol, at, message, digest_of(instruction)
            )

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
        subject: str | None = None,
        cause: str | None = None,
    ) -> None:
        self.add(
            AuditEntry(
                timestamp=iso(at),
                action=action,
                detail=detail,
                book=book,
                rule=rule,
                subject=subject,
                cause_id=cause,
                user=self.sender,
            )
        )

    def decision(
        self,
        decision: Decision,
        now: int,
        detail: str,
        *,
        book: str | None,
        rule: str | None,
        subject: str | None = None,
        action: str = "",
    ) -> None:
        self.add(
            AuditEntry(
                timestamp=iso(decision.time_or(now)),
                action=action or decision.tag,
                detail=detail,
                book=book,
                rule=rule,
                subject=subject,
                cause_id=decision.id,
                user=decision.user,
                comment=decision.comment,
            )
        )

    def drain(self) -> Changes:
        drained, self._pending, self.dead_letters_left = self._pending, Changes([], {}), _DEAD_LETTERS_PER_DRAIN
        return drained
