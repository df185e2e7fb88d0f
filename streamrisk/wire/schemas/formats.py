"""Binary messages: each either names its schema in a registry, or all have the schema of one file."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from streamrisk.model.connections import KafkaSettings, TradesSettings
from streamrisk.model.errors import InputError
from streamrisk.wire.extras import import_extra
from streamrisk.wire.mapping.selection import UnreadableError
from streamrisk.wire.schemas.client import RegistryClient
from streamrisk.wire.schemas.schema import CompiledSchema, MappedNames, SchemaLanguage

MessageWriter = Callable[[dict[str, Any]], bytes]

# A framed message begins with a zero byte and its schema's id in four bytes.
_FRAME = 5
# Seconds for which the registry's word is kept that a schema is unusable, or is a subject's latest.
_ASK_AGAIN_AFTER = 30
_MOST_UNUSABLE = 100_000  # several times the messages of one fetch


class FileSchemaFormat:
    schemas = None

    def __init__(self, schema: CompiledSchema) -> None:
        self._schema = schema

    def read(self, document: bytes) -> list[Any]:
        try:
            return [self._schema.read(document)]
        except ValueError as error:
            hint = " If it is framed for a registry, set schema_registry instead." * (document[0] == 0)
            raise UnreadableError(f"It does not fit the schema file ({error}).{hint}") from None

    def writer(self) -> MessageWriter:
        return self._schema.write


class RegistryFormat:
    """Each message is read with the schema that it was written with, so a schema may change at any time."""

    def __init__(self, kafka: KafkaSettings, language: SchemaLanguage, names: MappedNames) -> None:
        self.schemas = self
        self._client, self._language, self._names = RegistryClient(kafka), language, names
        self._subject = kafka.subject or f"{kafka.ticks_topic}-value"
        self._compiled: dict[bytes, CompiledSchema] = {}
        self._unusable: dict[bytes, tuple[float, str]] = {}  # when it was found so, and why
        self._latest = (-float("inf"), b"")

    def ready(self, documents: Sequence[bytes]) -> int:
        recent, frames = time.monotonic() - _ASK_AGAIN_AFTER, [document[:_FRAME] for document in documents]
        uncompiled = set(frames).difference(self._compiled)
        unknown = [each for each in uncompiled if each not in self._unusable or self._unusable[each][0] < recent]
        return min((frames.index(frame) for frame in unknown if _is_frame(frame)), default=len(documents))

    def fetch(self, document: bytes) -> None:
        frame = document[:_FRAME]
        try:
            kind, text = self._client.by_id(int.from_bytes(frame))
            if kind not in (None, self._language.registry_type):
                raise ValueError(f"it is {kind}, and the format is {self._language.registry_type}")
            self._compiled[frame] = self._language.from_registry(text, self._names)
        except ValueError as error:
            if len(self._unusable) >= _MOST_UNUSABLE:
                del self._unusable[next(iter(self._unusable))]
            self._unusable[frame] = (time.monotonic(), f"Its schema, {int.from_bytes(frame)}, is unusable: {error}.")

    def read(self, document: bytes) -> list[Any]:
        frame = document[:_FRAME]
        if not (schema := self._compiled.get(frame)):
            unframed = "It is not framed for a schema registry. If no message is, give its schema file as schema."
            raise UnreadableError(self._unusable[frame][1] if _is_frame(frame) else unframed)
        try:
            return [schema.read(document[_FRAME:])]
        except ValueError as error:
            raise UnreadableError(f"It does not fit its schema, {int.from_bytes(frame)} ({error}).") from None

    def writer(self) -> MessageWriter:
        """Writes in the latest schema of the topic's subject. Raises `ValueError` if there is none."""
        if time.monotonic() - self._latest[0] > _ASK_AGAIN_AFTER:
            self._latest = (time.monotonic(), self._client.latest_id(self._subject).to_bytes(_FRAME))
        frame = self._latest[1]
        if frame not in self._compiled:
            self.fetch(frame)
        if not (schema := self._compiled.get(frame)):
            raise ValueError(self._unusable[frame][1])
        return lambda message: frame + schema.write(message)


def _is_frame(start: bytes) -> bool:
    return len(start) == _FRAME and start[0] == 0


def binary_format(kafka: KafkaSettings, topic: KafkaSettings | TradesSettings) -> FileSchemaFormat | RegistryFormat:
    """Raises `InputError` for a missing extra or an unusable schema file. It does not call the registry."""
    module = import_extra(f"{__package__}.{topic.format}", topic.format, f'The format "{topic.format}"')
    language: SchemaLanguage = module.LANGUAGE
    names = MappedNames.of(topic.fields)
    if not topic.schema:
        return RegistryFormat(kafka, language, names)
    try:
        return FileSchemaFormat(language.from_file(topic.schema, topic.message_type, names))
    except OSError as error:
        raise InputError(f"The schema cannot be read: {error.strerror}.", topic.schema) from None
    except ValueError as error:
        raise InputError(f"This is no usable {topic.format} schema: {error}", topic.schema) from None
