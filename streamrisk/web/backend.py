"""What the web layer needs from a running monitor. `service` has a standalone and a cluster implementation."""

from collections.abc import Callable, Sequence
from typing import Literal, Protocol, TypeVar

from msgspec import Struct

from streamrisk.engine.views.view import View
from streamrisk.model.events import Instruction
from streamrisk.model.loads import LoadReport, LoadRequest
from streamrisk.model.orders import CheckRequest, CheckResult
from streamrisk.model.results import Snapshot

T = TypeVar("T")
Log = Literal["alerts", "outcomes", "audit", "dead-letters"]


class NotReadyError(Exception):
    """Nothing was acknowledged, and the client should try again. The message says what is unreachable or full."""


class Receipt(Struct, frozen=True):
    """The result of posting ticks. `rejected` counts those that could not be decoded."""

    accepted: int
    rejected: int
    duplicate: bool = False
    errors: tuple[str, ...] = ()  # only the first few


class Page(Struct, frozen=True):
    """Rows of a log as JSON. `cursor` continues after the last of them, and `more` says whether any follow."""

    rows: list[bytes]
    cursor: str
    more: bool


class Health(Struct, frozen=True, kw_only=True):
    """This worker's readiness and counters."""

    problems: tuple[str, ...]  # why it is not ready; empty when it is
    shards: tuple[int, ...]  # the shards that it owns
    received: int  # ticks, since the process started
    lag: int  # messages that it has not yet applied
    last_commit: float | None  # wall time, in seconds since 1970
    last_received: float | None
    latency_bounds: tuple[float, ...]  # histogram buckets for the seconds from a batch's arrival to its commit
    latency_counts: tuple[int, ...]  # not cumulative, and with one more entry than the bounds
    latency_sum: float
    outbox: dict[str, int]  # undelivered alerts, by receiver
    delivered: dict[str, int]
    delivery_failures: dict[str, int]


class Backend(Protocol):
    """Any coroutine may raise `NotReadyError`, or `InputError` for a request that is wrong."""

    def health(self) -> Health: ...

    def owned(self) -> dict[int, Snapshot]:
        """Returns the latest snapshot of each shard that this worker owns, without waiting."""

    async def snapshots(self, *, fresh: bool = True) -> Sequence[Snapshot]:
        """Returns a snapshot of every shard.

        In a standalone monitor they reflect every acknowledged write. Without `fresh`, they are the cached ones.
        """

    async def changed(self) -> None:
        """Returns when a newer snapshot exists."""

    async def post_ticks(self, body: bytes, idempotency_key: str | None) -> Receipt:
        """Returns once the ticks are durable."""

    async def post_instructions(self, instructions: Sequence[Instruction]) -> None:
        """Returns once they are durable. If the engine would reject one, raises `InputError` and applies none."""

    async def check(self, request: CheckRequest) -> CheckResult:
        """Denies the order, and raises nothing, if the monitor is not ready. A reservation is durable on return."""

    async def load(self, request: LoadRequest) -> LoadReport:
        """Applies files and instructions as one request, and says what they changed."""

    async def read(self, log: Log, cursor: str | None, limit: int, *, newest_first: bool = False) -> Page: ...

    async def analyse(self, work: Callable[[View], T], book: str | None = None) -> list[T]:
        """Runs `work` off the event loop, on the shard of `book` or on every shard."""
