"""A Kafka topic on the brokers of the `[kafka]` section."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

import msgspec
from aiokafka import AIOKafkaProducer

from streamrisk.model.receivers import Receiver
from streamrisk.model.settings import Settings
from streamrisk.notify.channel import Channel, DeliveryError
from streamrisk.notify.wording import Notice
from streamrisk.wire.credentials import kafka_options

# Seconds. Stopping a producer waits for a flush, which never ends while the brokers are unreachable.
_STOP_WITHIN = 1


class TopicChannel(Channel):
    """The key is the book, or the symbol of a data alert, so that alerts on one subject stay in order."""

    batch = 200

    def __init__(self, receiver: Receiver, settings: Settings) -> None:
        super().__init__(receiver, settings)
        if settings.kafka is None:
            raise self._refuse("type", "it needs the brokers. Add a [kafka] section.")
        if receiver.topic in (settings.kafka.ticks_topic, settings.kafka.events, settings.kafka.batches):
            raise self._refuse("topic", f'"{receiver.topic}" is read by the monitor itself. Choose another topic.')
        self._options = kafka_options(settings.kafka)
        self._producer: AIOKafkaProducer | None = None

    async def send(self, notices: Sequence[Notice]) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                await self._produce(notices)
        except Exception as error:  # not all that aiokafka raises is a KafkaError, and none may stop the monitor
            await self.aclose()
            late = isinstance(error, TimeoutError)
            reason = f"no answer within {self.receiver.timeout}" if late else f"Kafka failed ({type(error).__name__})"
            raise DeliveryError(reason) from None

    async def _produce(self, notices: Sequence[Notice]) -> None:
        if self._producer is None:
            self._producer = AIOKafkaProducer(**self._options, enable_idempotence=True)
            await self._producer.start()
        receipts = []
        for notice in notices:
            key = getattr(notice, "book", None) or getattr(notice, "symbol", None) or ""
            body, headers = msgspec.json.encode(notice), [("id", notice.id.encode())]
            receipts.append(await self._producer.send(self.receiver.topic, body, key.encode(), headers=headers))
        await asyncio.gather(*receipts)

    async def aclose(self) -> None:
        producer, self._producer = self._producer, None
        if producer:
            with suppress(Exception):
                async with asyncio.timeout(_STOP_WITHIN):
                    await producer.stop()
            await producer.client.close()
