"""What a format of ticks must provide. docs/extending.md says how to add one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from streamrisk.model.arrays import IntArray
from streamrisk.model.connections import KafkaSettings
from streamrisk.model.events import Ticks
from streamrisk.model.records import DeadLetter, Rejection
from streamrisk.model.settings import Settings

KEPT_OF_PAYLOAD = 500
# Kafka's default limit on a message is twice this.
MESSAGE_BYTES = 2**19


@dataclass(frozen=True)
class DecodedTicks:
    """`origins` gives the index of each tick's document. Each dead letter is paired with its document's index too."""

    ticks: Ticks
    origins: IntArray
    letters: list[tuple[int, DeadLetter]]


class Envelope(Protocol):
    """What is known of a message beside its contents. A Kafka record is one."""

    @property
    def key(self) -> bytes | None: ...

    @property
    def timestamp(self) -> float:
        """The time of receipt, in milliseconds since 1970."""


class Arrival(NamedTuple):
    key: bytes | None
    timestamp: float


class Outgoing(NamedTuple):
    """A message for the ticks topic. Its key and time are given only if the mapping reads them."""

    value: bytes
    key: bytes | None = None
    timestamp: int | None = None


class RegistryUnreachableError(ConnectionError):
    """The schema registry gave no usable answer, which says nothing about any message."""


class SchemaFetcher(Protocol):
    def ready(self, documents: Sequence[bytes]) -> int:
        """Counts the documents before the first one whose schema must be fetched before it can be decoded."""

    def fetch(self, document: bytes) -> None:
        """Blocks while it fetches the document's schema. Raises `RegistryUnreachableError`."""


class TickDecoder(Protocol):
    @property
    def schemas(self) -> SchemaFetcher | None: ...

    def decode(self, documents: Sequence[bytes], envelopes: Sequence[Envelope] = ()) -> DecodedTicks:
        """Never raises for bad input. A document's ticks do not depend on which others are decoded with it."""


TickEncoder = Callable[[Ticks, int], list[Outgoing]]


class TickCodec(NamedTuple):
    """Makes a format's decoder and its encoder.

    `encode(ticks, most)` returns messages of at most `most` ticks and `MESSAGE_BYTES` bytes each. With no ticks it
    returns one empty message, if the format has one. It may block, and raises `InputError` if the ticks do not fit
    the topic's schema.
    """

    decoder: Callable[[Settings, KafkaSettings], TickDecoder]
    encoder: Callable[[Settings, KafkaSettings], TickEncoder]


def dead_letter(reason: Rejection, detail: str, payload: bytes) -> DeadLetter:
    text = payload[:KEPT_OF_PAYLOAD].decode(errors="replace")
    return DeadLetter(reason=reason, detail=detail[:KEPT_OF_PAYLOAD], payload=text)
