"""Work on a shard's engine that comes from outside its feed. The shard's one loop runs it between batches."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from streamrisk.engine.engine import Engine

T = TypeVar("T")
Job = tuple[Callable[[Engine], Any], asyncio.Future[Any]]

_MOST_WAITING = 10_000


class JobQueue:
    """`wakeup` is set when a job arrives. Jobs that arrive during one commit share the next."""

    def __init__(self) -> None:
        self.wakeup = asyncio.Event()
        self._waiting: list[Job] = []

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def submit(self, work: Callable[[Engine], T]) -> asyncio.Future[T]:
        """The future is done once the work is committed. Work that raises must have left the engine unchanged.

        After a `ConnectionError` it may or may not have been committed. Work that is cancelled in time is not done.
        """
        done: asyncio.Future[T] = asyncio.Future()
        if len(self._waiting) >= _MOST_WAITING:
            done.set_exception(ConnectionError(f"Over {_MOST_WAITING:,} requests are waiting."))
        else:
            self._waiting.append((work, done))
            self.wakeup.set()
        return done

    async def run(self, step: Callable[[Callable[[Engine], list[Any]]], Awaitable[list[Any]]]) -> None:
        jobs, self._waiting = [job for job in self._waiting if not job[1].done()], []
        outcomes: list[Any] = [ConnectionError("The store did not confirm the request.") for _ in jobs]
        try:
            outcomes = await step(partial(_outcomes, jobs)) if jobs else []
        finally:
            for (_, done), outcome in zip(jobs, outcomes, strict=True):
                if not done.done():
                    (done.set_exception if isinstance(outcome, Exception) else done.set_result)(outcome)


def _outcomes(jobs: list[Job], engine: Engine) -> list[Any]:
    outcomes = []
    for work, _ in jobs:
        try:
            outcomes.append(work(engine))
        except Exception as error:
            outcomes.append(error)
    return outcomes
