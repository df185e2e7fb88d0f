"""What ingest needs of the store and of its worker."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from streamrisk.stream.batches import SourceOffset


class ShardProgress(NamedTuple):
    """How far a shard has committed. Its epoch is empty until a worker first claims it."""

    epoch: str
    offsets: Mapping[str, SourceOffset]
    is_local: bool  # whether this worker made the claim


class IngestHost(Protocol):
    """The coroutines raise `ConnectionError` in an outage."""

    async def progress(self) -> Sequence[ShardProgress]: ...

    async def chosen(self, uses: Sequence[tuple[str, int]]) -> set[int]:
        """Takes (idempotency key, offset) pairs, and returns the offsets that are the first use of their key."""

    def hand_over(self, packed: bytes, epochs: Mapping[int, str]) -> None:
        """Gives an encoded batch to local shards. `epochs` has, for each of them, the epoch that the batch is for."""

    def received(self, ticks: int) -> None: ...

    def ingest_failed(self, problem: str | None) -> None:
        """Says why ingest has stopped, or with None that it has its partitions and is reading them."""

    def registry_failed(self, problem: str | None) -> None:
        """Says why a partition waits for the schema registry, or with None that none does any longer."""
