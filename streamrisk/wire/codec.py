"""What a format of ticks must provide. docs/extending.md says how to add one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from streamrisk.model.arrays import IntArray
from streamrisk.model.connections import KafkaSettings
from streamrisk.model.events import Ticks
from streamrisk.model.records import DeadLetter, Rejection
from streamrisk.model.settings import Settings

_KEPT_OF_PAYLOAD = 500
# Kafka's default limit on a message is twice this.
MESSAGE_BYTES = 2**19


@dataclass(frozen=True)
class DecodedTicks:
    """`origins` gives the index of each tick's document. Each dead letter is paired with its document's index too."""

    ticks: Ticks
    origins: IntArray
    letters: list[tuple[int, DeadLetter]]


class TickDecoder(Protocol):
    def decode(self, documents: Sequence[bytes]) -> DecodedTicks:
        """Never raises for bad input. A document's ticks do not depend on which others are decoded with it."""


class TickCodec(NamedTuple):
    """A format's decoder factory and its encoder.

    `encode(kafka, ticks, most)` returns messages of at most `most` ticks and `MESSAGE_BYTES` bytes each. With no ticks
    it returns one empty message.
    """

    decoder: Callable[[Settings, KafkaSettings], TickDecoder]
    encode: Callable[[KafkaSettings, Ticks, int], list[bytes]]


def dead_letter(reason: Rejection, detail: str, payload: bytes) -> DeadLetter:
    text = payload[:_KEPT_OF_PAYLOAD].decode(errors="replace")
    return DeadLetter(reason=reason, detail=detail[:_KEPT_OF_PAYLOAD], payload=text)
