"""A client of Confluent's schema registry API. It only reads, and its calls block."""

from base64 import b64encode
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

import msgspec

from streamrisk.model.connections import KafkaSettings, TlsFiles
from streamrisk.model.errors import InputError
from streamrisk.wire.codec import RegistryUnreachableError
from streamrisk.wire.credentials import secret, tls_context
from streamrisk.wire.schemas.schema import SchemaText

_ANSWER_WITHIN = 5
_LARGEST_ANSWER = 2**24
_DEEPEST_REFERENCE = 32
# The registry's own codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = (40401, 40402, 40403)


class NotRegisteredError(ValueError):
    """The registry has answered, and says that there is no such schema."""


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Registered(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None
    id: int = 0


class _Refusal(msgspec.Struct):
    error_code: int


class RegistryClient:
    """Any failure but `NotRegisteredError` is a `RegistryUnreachableError`."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._url = kafka.schema_registry.rstrip("/")
        self._login = ""
        if kafka.schema_registry_username:
            password = secret(kafka.schema_registry_password_env, "kafka.schema_registry_password_env")
            self._login = "Basic " + b64encode(f"{kafka.schema_registry_username}:{password}".encode()).decode()
        try:
            self._tls = tls_context(TlsFiles(ca_file=kafka.schema_registry_ca_file), "kafka")
        except InputError as error:
            raise InputError(error.message.replace("kafka.ca_file", "kafka.schema_registry_ca_file")) from None

    def by_id(self, number: int) -> tuple[str | None, SchemaText]:
        """The schema's language, if the registry names it, and its text."""
        found = self._get(f"schemas/ids/{number}")
        return found.schema_type, self._with_references(f"schema-{number}", found, 0)

    def latest_id(self, subject: str) -> int:
        return self._get(f"subjects/{quote(subject, safe='')}/versions/latest").id

    def _with_references(self, name: str, found: _Registered, depth: int) -> SchemaText:
        if depth > _DEEPEST_REFERENCE:
            raise ValueError(f"its references are nested more than {_DEEPEST_REFERENCE} deep")
        references = [
            self._with_references(
                each.name, self._get(f"subjects/{quote(each.subject, safe='')}/versions/{each.version}"), depth + 1
            )
            for each in found.references or ()
        ]
        return SchemaText(name, found.schema, references)

    def _get(self, path: str) -> _Registered:
        request = Request(f"{self._url}/{path}")
        request.add_header("Accept", "application/vnd.schemaregistry.v1+json, application/json")
        if self._login:
            request.add_unredirected_header("Authorization", self._login)
        where = f"The schema registry at {self._url}"
        try:
            try:
                with urlopen(request, timeout=_ANSWER_WITHIN, context=self._tls) as response:
                    return msgspec.json.decode(response.read(_LARGEST_ANSWER), type=_Registered)
            except HTTPError as error:
                with error:
                    status, body = error.code, error.read(_LARGEST_ANSWER)
        except (OSError, HTTPException) as error:
            raise RegistryUnreachableError(f"{where} is unreachable ({getattr(error, 'reason', error)}).") from None
        except msgspec.DecodeError:
            raise RegistryUnreachableError(
                f"{where} did not answer with a schema. Check kafka.schema_registry."
            ) from None
        if status == 404 and _error_code(body) in _NOT_FOUND:
            raise NotRegisteredError(f"the registry has no {path}")
        cure = "Check its user and password." if status in (401, 403) else "If it is up, check kafka.schema_registry."
        raise RegistryUnreachableError(f"{where} answered {status}. {cure}")


def _error_code(body: bytes) -> int:
    try:
        return msgspec.json.decode(body, type=_Refusal).error_code
    except msgspec.DecodeError:
        return 0
