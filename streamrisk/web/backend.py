"""What the web layer needs of a running monitor. `service` provides it, embedded or clustered."""

from collections.abc import Callable, Sequence
from typing import Literal, Protocol, TypeVar

from msgspec import Struct

from streamrisk.engine.views.view import View
from streamrisk.model.events import Instruction
from streamrisk.model.results import Snapshot

T = TypeVar("T")
Log = Literal["alerts", "outcomes", "audit", "dead-letters"]


class NotReadyError(Exception):
    """Nothing was acknowledged, and the client should try again. The message says what is away or full."""


class Receipt(Struct, frozen=True):
    """What became of a body of ticks. `rejected` counts those that could not be decoded."""

    accepted: int
    rejected: int
    duplicate: bool = False
    errors: tuple[str, ...] = ()  # the first few


class Page(Struct, frozen=True):
    """Rows of a log as JSON. `cursor` continues after the last of them, and `more` says whether any follow."""

    rows: list[bytes]
    cursor: str
    more: bool


class Health(Struct, frozen=True, kw_only=True):
    """Of this worker."""

    problems: tuple[str, ...]  # why it is not ready; empty when it is
    shards: tuple[int, ...]  # that it owns
    received: int  # ticks, since the process started
    lag: int  # messages that it has not yet applied
    last_commit: float | None  # wall time, in seconds since 1970
    last_received: float | None
    latency_bounds: tuple[float, ...]  # from a batch's arrival to its commit, in seconds
    latency_counts: tuple[int, ...]  # not cumulative, with one more than the bounds
    latency_sum: float
    outbox: dict[str, int]  # alerts that wait, by receiver
    delivered: dict[str, int]
    delivery_failures: dict[str, int]


class Backend(Protocol):
    """Any coroutine may raise `NotReadyError`, or `InputError` for a request that is wrong."""

    def health(self) -> Health: ...

    def owned(self) -> dict[int, Snapshot]:
        """The latest snapshot of each shard that this worker owns, without waiting."""

    async def snapshots(self, *, fresh: bool = True) -> Sequence[Snapshot]:
        """Of all shards. Embedded, they reflect every acknowledged write; without `fresh`, the latest taken anyway."""

    async def changed(self) -> None:
        """Returns when a newer snapshot exists."""

    async def post_ticks(self, body: bytes, idempotency_key: str | None) -> Receipt:
        """Returns once the ticks are durable."""

    async def post_instructions(self, messages: Sequence[Instruction]) -> None:
        """Returns once they are durable. Raises `InputError`, with nothing applied, if the engine would refuse one."""

    async def read(self, log: Log, cursor: str | None, limit: int, *, newest_first: bool = False) -> Page: ...

    async def analyse(self, work: Callable[[View], T], book: str | None = None) -> list[T]:
        """Runs `work` off the event loop, on the shard of `book` or on every shard."""
