"""What the pre-trade check keeps outside the shards' state. None of it is in a backup."""

import uuid

from streamrisk.store.client import StoreClient

_KEPT_SECONDS = 600
_MOST_QUESTIONS = 10_000
_POLL_SECONDS = 1


class LastTickTime:
    """The wall time at which a shard last applied a tick."""

    def __init__(self, client: StoreClient) -> None:
        self._client, self._key = client, f"{client.keys.checks}last-tick"

    async def last(self) -> float:
        return float(await self._client.call("GET", self._key) or 0)

    async def note(self, wall_time: float) -> None:
        await self._client.call("SET", self._key, repr(wall_time))


class Mailbox:
    """Carries a question to the owner of a shard, and its answer back. Workers need not know each other's addresses."""

    def __init__(self, client: StoreClient) -> None:
        self._client = client

    async def tell(self, shard: int, question: bytes, ticket: str = "") -> bytes:
        key, message = self._questions(shard), ticket.encode() + b" " + question
        await self._client.together(
            [("RPUSH", key, message), ("LTRIM", key, -_MOST_QUESTIONS, -1), ("EXPIRE", key, _KEPT_SECONDS)]
        )
        return message

    async def ask(self, shard: int, question: bytes, within: float) -> bytes | None:
        """None if no answer came in time. The question is then withdrawn, unless the owner has taken it already."""
        ticket = uuid.uuid4().hex
        message = await self.tell(shard, question, ticket)
        if found := await self._client.call("BLPOP", self._answer(ticket), repr(within)):
            return bytes(found[1])
        await self._client.call("LREM", self._questions(shard), 1, message)
        return None

    async def take(self, shards: list[int]) -> tuple[int, str, bytes] | None:
        """The next question for one of these shards, with the shard and the ticket, or None after a short wait."""
        by_key = {self._questions(shard): shard for shard in shards}
        if not (found := await self._client.call("BLPOP", *by_key, _POLL_SECONDS)):
            return None
        ticket, _, question = found[1].partition(b" ")
        return by_key[found[0].decode()], ticket.decode(), question

    async def answer(self, ticket: str, answer: bytes) -> None:
        key = self._answer(ticket)
        await self._client.together([("RPUSH", key, answer), ("EXPIRE", key, _KEPT_SECONDS)])

    def _questions(self, shard: int) -> str:
        return f"{self._client.keys.checks}questions:{shard}"

    def _answer(self, ticket: str) -> str:
        return f"{self._client.keys.checks}answer:{ticket}"
