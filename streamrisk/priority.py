"""Lets long jobs in other threads give way to the steps that lead to an alert.

A step lets go of the interpreter lock dozens of times, and beside a busy thread it must wait to get it back each time.
There is one such lock in a process, so the state here is global too.
"""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

# A job waits for at most this many times as long as it has worked, and this many seconds more, so it always ends.
_WAIT_PER_WORK = 3
_FIRST_WAIT = 0.01

_changed = threading.Condition()
_urgent = 0


@contextmanager
def urgent() -> Iterator[None]:
    """Background jobs pause until the block ends. Blocks may nest and overlap."""
    global _urgent
    with _changed:
        _urgent += 1
    try:
        yield
    finally:
        with _changed:
            _urgent -= 1
            if not _urgent:
                _changed.notify_all()


class BackgroundJob:
    """One run of a long job. Never iterate on the event loop, where the urgent work runs."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._waited = 0.0

    def paced(self, items: Iterable[T]) -> Iterator[T]:
        """Yields the items, and pauses after each while there is urgent work."""
        for item in items:
            yield item
            if _urgent:
                self._give_way()

    def _give_way(self) -> None:
        now = time.monotonic()
        allowed = _FIRST_WAIT + _WAIT_PER_WORK * (now - self._began - self._waited) - self._waited
        # Short of a real pause, the job would only trade the lock back and forth with the step.
        if allowed > _FIRST_WAIT / 2:
            with _changed:
                _changed.wait_for(lambda: not _urgent, allowed)
            self._waited += time.monotonic() - now
