"""The `[server]`, `[redis]` and `[kafka]` settings. A key ending in `_env` names the variable that holds a secret."""

import re
from typing import Literal
from urllib.parse import urlsplit

from msgspec import Struct, field

from streamrisk.model.books import check_book
from streamrisk.model.errors import require
from streamrisk.model.mappings import TickFields as TickFields
from streamrisk.model.mappings import TradeFields, check_aliases
from streamrisk.model.sources import has_scheme
from streamrisk.model.times import HOUR, SECOND, duration
from streamrisk.model.users import ProxySettings

MAX_SHARDS = 256
TickFormat = Literal["json", "avro", "protobuf"]

_WITH_SCHEMAS = ("avro", "protobuf")

# Kafka allows 249 characters. The rest is left for the suffixes of the topics that the monitor creates.
_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,200}")
_BROKER = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:([1-5]?\d{1,4}|6[0-5]\d{3}))?")


class ServerSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    host: str = "127.0.0.1"
    port: int = 9610  # 0 picks a free port
    allowed_hosts: tuple[str, ...] = ()  # DNS names by which the server may be reached; "*" is any
    token_env: str = "STREAMRISK_TOKEN"
    max_body: int = 32 * 2**20  # bytes of ticks in one request, after decompression
    cert_file: str = ""  # with it, the server speaks only TLS
    key_file: str = ""  # empty if cert_file holds the key too
    ca_file: str = ""  # the authority that `load` and `publish` trust for this server
    require_approval: bool = False  # whether a loosening of a limit waits for a second user
    proxy: ProxySettings | None = None

    def __post_init__(self) -> None:
        require(bool(self.cert_file) or not self.key_file, "key_file", "goes with cert_file. Give both.")
        require(0 <= self.port <= 65_535, "port", "must be from 0 to 65535.")
        require(1024 <= self.max_body <= 2**30, "max_body", "is in bytes, from 1,024 to 1,073,741,824.")


class TlsFiles(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Paths of PEM files.

    Without `ca_file`, the system's certificate authorities are trusted. The other two identify the client.
    """

    ca_file: str = ""
    cert_file: str = ""
    key_file: str = ""

    def __post_init__(self) -> None:
        require(bool(self.cert_file) or not self.key_file, "key_file", "goes with cert_file. Give both.")


class RedisSettings(TlsFiles, frozen=True, kw_only=True):
    url: str = "redis://127.0.0.1:6379/0"  # rediss:// for TLS
    password_env: str = ""  # empty: STREAMRISK_REDIS_PASSWORD, if it is set
    prefix: str = "streamrisk"

    def __post_init__(self) -> None:
        super().__post_init__()
        # The message leaves the URL out, since it may hold a password.
        require(_is_redis_url(self.url), "url", 'must look like "redis://host:6379/0", or "rediss://..." for TLS.')
        require(bool(_TOPIC.fullmatch(self.prefix)), "prefix", 'may hold letters, digits, ".", "_" and "-".')
        secure = self.url.startswith("rediss:")
        require(secure or not (self.ca_file or self.cert_file), "url", 'must start with "rediss://" to use TLS files.')


def _is_redis_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        if parts.scheme == "unix":
            return bool(parts.path)
        database = re.fullmatch(r"/?\d*", parts.path)
        return parts.scheme in ("redis", "rediss") and bool(parts.hostname and database) and parts.port != 0
    except ValueError:
        return False


class TradesSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A topic of trades in the user's own shape. It shares the brokers and the schema registry of `[kafka]`."""

    topic: str
    format: TickFormat = "json"
    schema: str = ""
    message_type: str = ""
    book: str = ""  # the book of a trade that names none
    aliases: dict[str, str] = {}
    fields: TradeFields = field(default_factory=TradeFields)

    def __post_init__(self) -> None:
        require(bool(_TOPIC.fullmatch(self.topic)), "topic", 'may hold up to 200 letters, digits, ".", "_" and "-".')
        require(self.format in ("json", *_WITH_SCHEMAS), "format", "of trades cannot be one that is only for ticks.")
        if self.book:
            check_book(self.book)
        _check_encoding(self)


def _check_encoding(topic: "KafkaSettings | TradesSettings") -> None:
    check_aliases(topic.aliases)
    require(topic.format in _WITH_SCHEMAS or not topic.schema, "schema", 'goes with format = "avro" or "protobuf".')
    is_local_protobuf = topic.format == "protobuf" and bool(topic.schema)
    require(is_local_protobuf or not topic.message_type, "message_type", "names a message in a Protobuf schema file.")


class KafkaSettings(TlsFiles, frozen=True, kw_only=True):
    brokers: str | tuple[str, ...] = "127.0.0.1:9092"
    ticks_topic: str = "ticks"
    events_topic: str = ""  # empty: the group's name and "-events"
    group: str = ""  # empty: "streamrisk-" and the ticks topic
    shards: int = 1
    format: TickFormat = "json"  # the encoding of the messages on the ticks topic
    schema: str = ""  # the schema file of messages that have no framing
    message_type: str = ""  # which message of a Protobuf schema file they are
    schema_registry: str = ""
    schema_registry_username: str = ""
    schema_registry_password_env: str = "STREAMRISK_REGISTRY_PASSWORD"
    schema_registry_ca_file: str = ""
    subject: str = ""  # whose schema our own ticks are written in. Empty: the ticks topic and "-value"
    aliases: dict[str, str] = {}  # the topic's name for a symbol = ours
    fields: TickFields = field(default_factory=TickFields)
    trades: TradesSettings | None = None
    idle_after: str = "250ms"  # how long a partition is quiet before live ticks stop waiting for it
    patience: str = "3s"  # how long a tick that is old, or would close a bar, waits for quiet partitions
    lease: str = "6s"  # how long a silent worker keeps its partitions and shards
    tls: bool = False
    sasl: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    username: str = ""
    password_env: str = "STREAMRISK_KAFKA_PASSWORD"

    def __post_init__(self) -> None:
        super().__post_init__()
        known = bool(self.servers) and all(_BROKER.fullmatch(server) for server in self.servers)
        require(known, "brokers", 'must look like "host:9092", with commas between several.')
        for key, name in (("ticks_topic", self.ticks_topic), ("events_topic", self.events), ("group", self.name)):
            require(bool(_TOPIC.fullmatch(name)), key, 'may hold up to 200 letters, digits, ".", "_" and "-".')
        distinct = len({self.ticks_topic, self.events, self.batches}) == 3
        require(distinct, "events_topic", "must differ from ticks_topic, and both from the batch topic.")
        require(1 <= self.shards <= MAX_SHARDS, "shards", f"must be from 1 to {MAX_SHARDS}.")
        for key in ("idle_after", "patience"):
            require(duration(getattr(self, key), key) <= HOUR, key, 'must be at most "1h".')
        require(SECOND <= duration(self.lease, "lease") <= 300 * SECOND, "lease", 'must be from "1s" to "5m".')
        require(bool(self.username) == bool(self.sasl), "sasl", "and username go together. Give both.")
        require(self.tls or not (self.ca_file or self.cert_file), "tls", "must be true to use TLS files.")
        _check_encoding(self)
        self._check_registry()
        if self.trades:
            is_apart = self.trades.topic not in (self.ticks_topic, self.events, self.batches)
            require(is_apart, "trades", "needs a topic of its own, apart from those of ticks and events.")

    def _check_registry(self) -> None:
        url, binary = (
            self.schema_registry,
            [each for each in (self, self.trades) if each and each.format in _WITH_SCHEMAS],
        )
        for topic in binary:
            require(bool(url or topic.schema), "format", f'"{topic.format}" needs schema_registry, or a schema file.')
        if url:
            cure = 'must look like "https://host:8081". Give a login as schema_registry_username.'
            require(has_scheme(url, "http", "https") and "@" not in urlsplit(url).netloc, "schema_registry", cure)
            cure = 'is for a topic whose format is "avro" or "protobuf", and that has no schema file.'
            require(any(not topic.schema for topic in binary), "schema_registry", cure)

    @property
    def servers(self) -> list[str]:
        listed = self.brokers.split(",") if isinstance(self.brokers, str) else self.brokers
        return [server.strip().removeprefix("kafka://") for server in listed]

    @property
    def name(self) -> str:
        """The name of the Faust app and its consumer group, and the prefix of all that the monitor creates in Kafka."""
        return self.group or f"streamrisk-{self.ticks_topic}"

    @property
    def events(self) -> str:
        return self.events_topic or f"{self.name}-events"

    @property
    def inputs(self) -> list[str]:
        """The topics that ingest reads."""
        return [self.ticks_topic, self.events, *([self.trades.topic] if self.trades else [])]

    @property
    def batches(self) -> str:
        return f"{self.name}-batches"
