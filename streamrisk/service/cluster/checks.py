"""Brings each pre-trade check to the worker that owns the order's shard, since only that one has its reservations."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress

import msgspec
from msgspec import Struct, json

from streamrisk.model.errors import ConflictError
from streamrisk.model.orders import CheckRequest, CheckResult
from streamrisk.service.backend import RETRY_AFTER
from streamrisk.service.checks import ANSWER_WITHIN, LiveChecks, log_unaudited
from streamrisk.service.shard.replica import shard_of
from streamrisk.service.shard.shard import Shard
from streamrisk.store.checks import Mailbox
from streamrisk.store.client import StoreClient, StoreUnreachableError

logger = logging.getLogger(__name__)

# Each question that waits for its answer holds a connection to the store, and commits need some too.
_QUESTIONS_AT_ONCE = 24
_NO_SHARDS_PAUSE = 0.1


class _Question(Struct):
    request: CheckRequest
    denial: CheckResult | None = None  # given if the order has been denied already, and is only to be audited


class _Answer(Struct):
    result: CheckResult | None = None
    conflict: str = ""


class ClusterChecks:
    """`shards` are those that this worker owns, of `count` in all."""

    def __init__(self, checks: LiveChecks, store_client: StoreClient, shards: Mapping[int, Shard], count: int) -> None:
        self._checks, self._mailbox, self._shards, self._count = checks, Mailbox(store_client), shards, count
        self._asking = asyncio.Semaphore(_QUESTIONS_AT_ONCE)

    async def check(self, request: CheckRequest) -> CheckResult:
        number = shard_of(request.orders[0].book, self._count)
        if shard := self._shards.get(number):
            return await self._checks.check(shard, request)
        detail = f"The owner of shard {number} gave no answer."
        with suppress(TimeoutError, StoreUnreachableError):
            async with asyncio.timeout(2 * ANSWER_WITHIN), self._asking:
                if packed := await self._mailbox.ask(number, json.encode(_Question(request)), ANSWER_WITHIN + 1):
                    answer = json.decode(packed, type=_Answer)
                    if answer.result is None:
                        raise ConflictError(answer.conflict)
                    return answer.result
        denial = CheckResult.closed(request, "not-ready", detail)
        log_unaudited(request, denial)
        with suppress(TimeoutError, StoreUnreachableError):
            async with asyncio.timeout(RETRY_AFTER):
                await self._mailbox.tell(number, json.encode(_Question(request, denial)))
        return denial

    async def answer_others(self) -> None:
        """Runs until cancelled."""
        async with asyncio.TaskGroup() as group:
            while True:
                try:
                    if not (owned := [number for number, shard in self._shards.items() if shard.is_recovered]):
                        await asyncio.sleep(_NO_SHARDS_PAUSE)
                    elif taken := await self._mailbox.take(owned):
                        group.create_task(self._answer(*taken))
                except StoreUnreachableError:
                    await asyncio.sleep(RETRY_AFTER)

    async def _answer(self, number: int, ticket: str, packed: bytes) -> None:
        """The worker that asked denies the order if this fails."""
        try:
            question = json.decode(packed, type=_Question)
            if not (shard := self._shards.get(number)):
                await self._mailbox.tell(number, packed, ticket)
            elif question.denial:
                await self._checks.deny(shard, question.request, question.denial)
            else:
                await self._mailbox.answer(ticket, json.encode(await self._judged(shard, question.request)))
        except (StoreUnreachableError, msgspec.DecodeError) as error:
            logger.warning("Another worker's order was not answered. %s", error)
        except Exception:
            logger.exception("The check of another worker's order failed.")

    async def _judged(self, shard: Shard, request: CheckRequest) -> _Answer:
        try:
            return _Answer(await self._checks.check(shard, request))
        except ConflictError as conflict:
            return _Answer(conflict=conflict.message)
