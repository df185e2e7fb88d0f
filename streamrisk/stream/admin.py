"""Kafka administration: creates the topics, reads where partitions begin and end, and describes failures."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.wire.codec import RegistryUnreachableError
from streamrisk.wire.credentials import kafka_options

FAILURES = (errors.KafkaError, OSError)
MAX_BATCH_BYTES = 4 * 2**20
METADATA_AGE_MS = 5_000

_ANSWER_WITHIN = 10
_STOP_WITHIN = 2
# A batch is needed only until its shard has read it.
_BATCH_TOPIC = {"retention.ms": "600000", "segment.ms": "600000", "max.message.bytes": str(MAX_BATCH_BYTES)}
# Instructions are kept for ever, because they are few and a lost store is rebuilt from them.
_EVENTS_TOPIC = {"retention.ms": "-1"}
_REFUSALS = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.InvalidSessionTimeoutError,
    errors.UnsupportedSaslMechanismError,
    errors.SaslAuthenticationFailed,
)

# Without a handler, Python would print aiokafka's log lines beside our own report of the same failure.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())

_winding_down: set[asyncio.Task[None]] = set()


def describe(kafka: KafkaSettings, error: BaseException) -> str:
    where = f"Kafka at {', '.join(kafka.servers)}"
    if isinstance(error, RegistryUnreachableError):
        return str(error)
    if isinstance(error, _REFUSALS):
        return f"{where} refused us ({error}). Check the user, its password and its rights, and kafka.lease."
    if isinstance(error, TimeoutError):
        return f"{where} does not answer."
    return f"{where} is unreachable ({error}). If it is up, check kafka.brokers, tls, ca_file and sasl."


def is_refusal(error: BaseException) -> bool:
    """Returns whether the brokers rejected our credentials or settings, which waiting is unlikely to fix."""
    return isinstance(error, _REFUSALS)


async def wind_down(stopping: Coroutine[Any, Any, None], within: float = _STOP_WITHIN) -> None:
    """Waits up to `within` seconds for a client to stop.

    A client cannot finish stopping while the brokers are unreachable. It then goes on stopping in the background, and
    is not cancelled, so that it never rejoins its group.
    """
    task = asyncio.create_task(_quietly(stopping))
    _winding_down.add(task)
    task.add_done_callback(_winding_down.discard)
    await asyncio.wait([task], timeout=within)


async def _quietly(stopping: Coroutine[Any, Any, None]) -> None:
    with suppress(*FAILURES):
        await stopping


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """Starts any aiokafka client, and stops it on exit."""
    try:
        await client.start()
        yield client
    finally:
        await wind_down(client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop())


async def ensure_topics(kafka: KafkaSettings, *, only_ticks: bool = False) -> dict[str, int]:
    """Creates the topics that are missing, and returns the number of partitions of each topic."""
    wanted: dict[str, tuple[int, Mapping[str, str]]] = {kafka.ticks_topic: (1, {})}
    if not only_ticks:
        wanted |= {kafka.events: (1, _EVENTS_TOPIC), kafka.batches: (kafka.shards, _BATCH_TOPIC)}
    async with asyncio.timeout(_ANSWER_WITHIN), started(AIOKafkaAdminClient(**kafka_options(kafka))) as admin:
        replicas = min(3, len((await admin.describe_cluster())["brokers"]))
        while True:
            # List all topics, because asking for one by name would auto-create it with the broker's defaults.
            found = {each["topic"]: len(each["partitions"]) for each in await admin.describe_topics()}
            if kafka.trades and not only_ticks and kafka.trades.topic not in found:
                hint = did_you_mean(kafka.trades.topic, found) or " Make it, or correct kafka.trades.topic."
                raise InputError(f'Kafka has no topic "{kafka.trades.topic}" to read trades from.{hint}')
            missing = [
                NewTopic(name, n, replicas, None, dict(c)) for name, (n, c) in wanted.items() if name not in found
            ]
            if missing:
                _check_made((await admin.create_topics(missing)).topic_errors)
            elif not only_ticks and found[kafka.batches] < kafka.shards:
                with suppress(errors.InvalidPartitionsError):  # another worker was quicker
                    await admin.create_partitions({kafka.batches: NewPartitions(kafka.shards)})
            else:
                return {name: found[name] for name in wanted}
            await asyncio.sleep(0.1)


def _check_made(outcomes: Iterable[tuple[Any, ...]]) -> None:
    for topic, code, *_ in outcomes:
        if code not in (0, errors.TopicAlreadyExistsError.errno, errors.RequestTimedOutError.errno):
            reason = errors.for_code(code).message
            raise InputError(f'Kafka would not make the topic "{topic}" ({reason}). Make it, or grant the right to.')


class OffsetReader:
    """Reads the first and end offsets of partitions. It has its own connection, so it never waits behind a fetch."""

    def __init__(self, consumer: AIOKafkaConsumer) -> None:
        self._consumer = consumer

    async def firsts(self, partitions: list[TopicPartition]) -> dict[TopicPartition, int]:
        async with asyncio.timeout(_ANSWER_WITHIN):
            return dict(await self._consumer.beginning_offsets(partitions))

    async def ends(self, partitions: list[TopicPartition]) -> dict[TopicPartition, int]:
        async with asyncio.timeout(_ANSWER_WITHIN):
            return dict(await self._consumer.end_offsets(partitions))

    async def ends_of(self, topic: str) -> list[int]:
        partitions = self.partitions(topic)
        ends = await self.ends(partitions)
        return [ends[each] for each in partitions]

    def partitions(self, topic: str) -> list[TopicPartition]:
        if not self._consumer.partitions_for_topic(topic):
            raise ConnectionError(f'it does not know the topic "{topic}"')
        return [TopicPartition(topic, number) for number in sorted(self._consumer.partitions_for_topic(topic))]


@asynccontextmanager
async def open_offset_reader(kafka: KafkaSettings) -> AsyncIterator[OffsetReader]:
    options = {"isolation_level": "read_committed", "metadata_max_age_ms": METADATA_AGE_MS}
    async with started(AIOKafkaConsumer(**kafka_options(kafka), **options)) as consumer:
        # The client keeps its list of partitions fresh only for topics that it is assigned.
        consumer.assign([TopicPartition(topic, 0) for topic in kafka.inputs])
        consumer.pause(*consumer.assignment())
        await consumer.end_offsets(list(consumer.assignment()))
        yield OffsetReader(consumer)
