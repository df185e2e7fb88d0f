"""What delivery needs of the store. The alert log, with a cursor for each receiver, is the outbox."""

from typing import Protocol

from streamrisk.model.records import Alert


class Outbox(Protocol):
    """Any coroutine raises `ConnectionError` while the store is unreachable."""

    async def waiting(self, receiver: str, limit: int, wait: float) -> list[tuple[str, Alert]]:
        """Returns (position, alert) pairs past the receiver's cursor, oldest first.

        If there are none, it waits up to `wait` seconds for one, and may also return sooner with none. A receiver that
        is added to an existing store starts at the end of the log.
        """

    async def settle(self, receiver: str, position: str | None, memo: dict[str, bytes | None]) -> None:
        """Moves the cursor, if given a position, and changes the memo, atomically. None deletes a field of the memo."""

    async def memo(self, receiver: str) -> dict[str, bytes]:
        """Returns the state that the receiver's channel keeps across restarts, such as the alerts that are firing."""

    async def backlog(self, receiver: str) -> int: ...
