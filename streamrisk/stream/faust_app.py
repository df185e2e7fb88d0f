"""The Faust app, which runs ingest as a service and the risk agent on the batch topic."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Protocol, cast

import faust
import mode
from faust.types import ConsumerT
from mode.threads import WorkerThread

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.times import SECOND, duration
from streamrisk.stream.admin import MAX_BATCH_BYTES, wind_down
from streamrisk.wire.credentials import kafka_options

# Seconds. A worker that leaves its groups cleanly hands over its shards at once, not when its lease expires.
_STOP_WITHIN = 4


class Agent(Protocol):
    """The consumer of the batch topic, whose partitions are the shards."""

    def revoke(self) -> None:
        """A rebalance has begun."""

    def assign(self, shards: set[int]) -> None: ...

    async def consume(self, stream: faust.StreamT[bytes]) -> None: ...


def _credentials(kafka: KafkaSettings) -> faust.SASLCredentials | faust.SSLCredentials | None:
    options = kafka_options(kafka)
    if kafka.sasl:
        password, context = options["sasl_plain_password"], options.get("ssl_context")
        return faust.SASLCredentials(
            username=kafka.username, password=password, ssl_context=context, mechanism=kafka.sasl
        )
    return faust.SSLCredentials(options["ssl_context"]) if kafka.tls else None


class _ConsumerThread(WorkerThread):
    """Replaces Faust's thread, which blocks the event loop and the exit while the brokers are unreachable."""

    def start(self) -> None:
        self.daemon = True
        super().start()

    def run(self) -> None:
        with suppress(Exception):  # the error has crashed the app, which `run_app` reports
            super().run()

    def stop(self) -> None:
        """Does not wait for the thread, which ends by itself."""


class _App(faust.App):
    logger = logging.getLogger("faust.app")  # Faust's loggers are muted, and this module's is not

    def _new_consumer(self) -> ConsumerT:
        consumer: Any = super()._new_consumer()
        consumer._thread.Worker = _ConsumerThread
        consumer._thread.on_crash = lambda *_: None  # it would print a traceback
        return cast(ConsumerT, consumer)

    def _create_directories(self) -> None:
        """Creates nothing, because the app has no Faust tables."""


def _build(kafka: KafkaSettings, agent: Agent) -> faust.App:
    lease = duration(kafka.lease) / SECOND
    app = _App(
        kafka.name,
        loop=asyncio.get_running_loop(),
        broker=[f"kafka://{server}" for server in kafka.servers],
        broker_credentials=_credentials(kafka),
        broker_session_timeout=lease,
        broker_heartbeat_interval=lease / 12,
        broker_request_timeout=lease + 60,
        consumer_max_fetch_size=MAX_BATCH_BYTES,
        web_enabled=False,
        topic_allow_declare=False,
        topic_disable_leader=True,
        table_standby_replicas=0,
        stream_buffer_maxsize=64,
        stream_wait_empty=False,
        # The default supervisor would restart a failed agent, and carry on as if nothing had been lost.
        agent_supervisor=mode.CrashingSupervisor,
    )
    batches = app.topic(kafka.batches, key_serializer="raw", value_serializer="raw")
    app.agent(batches, name="risk", concurrency=1)(agent.consume)
    return app


async def run_app(kafka: KafkaSettings, agent: Agent, ingest: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Runs a new Faust app until it is cancelled or crashes, and raises the cause of a crash.

    Each call builds its own app, because an app cannot be started twice.
    """

    class IngestService(mode.Service):
        logger = logging.getLogger("faust.ingest")

        @mode.Service.task
        async def _ingest(self) -> None:
            await ingest()

    async def revoked(*_: object, **__: object) -> None:
        agent.revoke()

    async def assigned(_: object, /, *given: Any, **__: object) -> None:
        agent.assign({each.partition for each in given[0] if each.partition < kafka.shards})

    app, service = _build(kafka, agent), IngestService()
    app.add_dependency(service)
    app.on_partitions_revoked.connect(revoked)
    app.on_partitions_assigned.connect(assigned)
    starting = asyncio.create_task(app.start())
    try:
        while not (app.crashed or service.crashed):
            if starting.done():
                starting.result()
            await asyncio.sleep(0.1)
        raise service.crash_reason or app.crash_reason or ConnectionError("The Faust app crashed.")
    finally:
        app.on_partitions_revoked.disconnect(revoked)
        app.on_partitions_assigned.disconnect(assigned)
        agent.revoke()
        starting.cancel()
        await asyncio.gather(wind_down(service.stop(), _STOP_WITHIN), wind_down(app.stop(), _STOP_WITHIN))
