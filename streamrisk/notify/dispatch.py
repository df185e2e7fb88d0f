"""Delivers alerts from the outbox to the receivers: in order, at least once, and to each at its own pace."""

import asyncio
import logging
import random
import time
import uuid
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from typing import TypeVar

from streamrisk.model.receivers import Receiver
from streamrisk.model.records import Alert
from streamrisk.model.results import ZoneRow
from streamrisk.model.settings import Settings
from streamrisk.notify.alertmanager import AlertmanagerChannel
from streamrisk.notify.channel import Channel, DeliveryError
from streamrisk.notify.outbox import Outbox
from streamrisk.notify.webhook import WebhookChannel
from streamrisk.notify.wording import TrialAlert

T = TypeVar("T")
# Returns the Basel zones of all books, or None while some are not known.
Zones = Callable[[], Awaitable[Sequence[ZoneRow] | None]]
log = logging.getLogger(__name__)

_PAGE = 200
# In seconds.
_WAIT = 1.0
_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 15.0
_UPKEEP = 0.5
_SETTLE_WITHIN = 0.1
_REVIEW_ZONES_EVERY = 30.0


@dataclass
class Counters:
    """Counts, by receiver, the alerts that it accepted and the attempts that failed."""

    delivered: dict[str, int] = field(default_factory=dict)
    failures: dict[str, int] = field(default_factory=dict)


def check(settings: Settings) -> None:
    """Raises `InputError` for a receiver that could never work, such as one whose secret is not set."""
    for receiver in settings.receivers:
        _channel(receiver, settings)


async def deliver(settings: Settings, outbox: Outbox, counters: Counters, zones: Zones) -> None:
    """Delivers the outbox until cancelled. It keeps retrying through any outage of a receiver or of the store."""
    workers = [_ReceiverWorker(_channel(receiver, settings), outbox, counters) for receiver in settings.receivers]
    async with asyncio.TaskGroup() as group:
        for worker in workers:
            group.create_task(worker.run(zones))
        await asyncio.Event().wait()


async def send_test(receivers: Sequence[Receiver], settings: Settings, message: str) -> list[str | None]:
    """Sends each receiver one test alert, bypassing the filters and the outbox. Returns each one's error, or None."""
    test_alert = TrialAlert(
        id=f"test-{uuid.uuid4().hex[:16]}", timestamp=datetime.now(UTC).isoformat(), message=message
    )

    async def attempt(channel: Channel) -> str | None:
        async with aclosing(channel):
            try:
                await channel.send([test_alert])
            except DeliveryError as error:
                return str(error)
        return None

    channels = [_channel(receiver, settings) for receiver in receivers]
    return await asyncio.gather(*map(attempt, channels))


def _channel(receiver: Receiver, settings: Settings) -> Channel:
    # The last two are imported on demand, because their libraries are slow to load.
    match receiver.type:
        case "webhook":
            return WebhookChannel(receiver, settings)
        case "alertmanager":
            return AlertmanagerChannel(receiver, settings)
        case "kafka":
            from streamrisk.notify.topic import TopicChannel

            return TopicChannel(receiver, settings)
        case "apprise":
            from streamrisk.notify.chat import ChatChannel

            return ChatChannel(receiver, settings)


def _pauses() -> Iterator[float]:
    """Yields pauses for exponential backoff, with jitter."""
    pause = _FIRST_PAUSE
    while True:
        yield pause * random.uniform(0.5, 1)
        pause = min(2 * pause, _LONGEST_PAUSE)


async def _from_store(call: Callable[[], Awaitable[T]]) -> T:
    """Retries `call` through an outage of the store. It logs nothing, because the service reports the outage."""
    pauses = _pauses()
    while True:
        try:
            return await call()
        except ConnectionError:
            await asyncio.sleep(min(next(pauses), _WAIT))


class _ReceiverWorker:
    """Delivers the alerts to one receiver. The cursor moves only past what the receiver has accepted."""

    def __init__(self, channel: Channel, outbox: Outbox, counters: Counters) -> None:
        self._channel = channel
        self._outbox = outbox
        self._counters = counters
        self._name = channel.receiver.name
        self._settling = asyncio.Lock()
        # Prometheus sees no increase in a counter's first value, so it has to see the zero.
        counters.delivered.setdefault(self._name, 0)
        counters.failures.setdefault(self._name, 0)

    async def run(self, zones: Zones) -> None:
        async with aclosing(self._channel) as channel, asyncio.TaskGroup() as group:
            if isinstance(channel, AlertmanagerChannel):
                channel.restore(await _from_store(partial(self._outbox.memo, self._name)))
                group.create_task(self._keep_up(channel))
                group.create_task(self._review_zones(channel, zones))
            while True:
                await self._deliver(await _from_store(partial(self._outbox.waiting, self._name, _PAGE, _WAIT)))

    async def _keep_up(self, channel: AlertmanagerChannel) -> None:
        while True:
            await self._retry(channel.keep_up)
            await self._settle(None)
            await asyncio.sleep(_UPKEEP)

    async def _review_zones(self, channel: AlertmanagerChannel, zones: Zones) -> None:
        while True:
            # The snapshots may lag the alert log, so they are not used to resolve an alert newer than this.
            before = time.time()
            await asyncio.sleep(_REVIEW_ZONES_EVERY)
            if (present := await zones()) is not None:
                await self._retry(partial(channel.end_lapsed_zones, present, before))

    async def _deliver(self, entries: list[tuple[str, Alert]]) -> None:
        channel = self._channel
        batch: list[Alert] = []
        settled = time.monotonic()
        for count, (position, alert) in enumerate(entries, 1):
            if channel.takes(alert):
                batch.append(alert)
            if len(batch) < channel.batch and count < len(entries):
                continue
            if batch:
                await self._retry(partial(channel.send, batch))
                self._counters.delivered[self._name] += sum(map(channel.receiver.wants, batch))
            # Moving the cursor waits for the disk, and in a burst the next alert would wait with it.
            if count == len(entries) or time.monotonic() - settled > _SETTLE_WITHIN:
                await self._settle(position)
                settled = time.monotonic()
            batch = []

    async def _settle(self, position: str | None) -> None:
        async with self._settling:
            memo = self._channel.memo_changes() if isinstance(self._channel, AlertmanagerChannel) else {}
            if position is not None or memo:
                await _from_store(partial(self._outbox.settle, self._name, position, memo))

    async def _retry(self, attempt: Callable[[], Awaitable[None]]) -> None:
        """Retries for ever, whatever the error, so nothing is lost while a wrong address or token is fixed."""
        reported = ""
        for pause in _pauses():
            try:
                await attempt()
            except DeliveryError as error:
                self._counters.failures[self._name] += 1
                if str(error) != reported:
                    reported = str(error)
                    log.warning('Alerts for receiver "%s" wait in the outbox: %s.', self._name, reported)
                await asyncio.sleep(pause)
            else:
                break
        if reported:
            log.info('Receiver "%s" takes alerts again.', self._name)
