"""Holds a partition back at its first message whose schema is not known yet, until the registry has supplied it."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

from aiokafka import TopicPartition

from streamrisk.stream.ingest.decode import KafkaRecord
from streamrisk.wire.codec import SchemaFetcher

_RETRY_AFTER = 1.0


class SchemaWaits:
    """`fetchers` are by topic. `report` is told why the registry fails, and then None."""

    def __init__(self, fetchers: Mapping[str, SchemaFetcher], report: Callable[[str | None], None]) -> None:
        self._fetchers, self._report = fetchers, report
        self._waiting: dict[TopicPartition, bytes] = {}
        self._wanted = asyncio.Event()

    def __contains__(self, partition: TopicPartition) -> bool:
        return partition in self._waiting

    def ready(self, partition: TopicPartition, records: Sequence[KafkaRecord]) -> int:
        """Counts the records that can be decoded now. If that is not all, the partition waits."""
        if not (fetcher := self._fetchers.get(partition.topic)):
            return len(records)
        documents = [record.value or b"" for record in records]
        if (count := fetcher.ready(documents)) < len(documents):
            self._waiting[partition] = documents[count]
            self._wanted.set()
        return count

    async def run(self) -> None:
        while True:
            self._report(None)
            await self._wanted.wait()
            while self._waiting:
                partition, document = next(iter(self._waiting.items()))
                try:
                    if not (fetcher := self._fetchers[partition.topic]).ready([document]):
                        await asyncio.to_thread(fetcher.fetch, document)
                    del self._waiting[partition]
                except ConnectionError as error:
                    self._report(f'{error} Messages of "{partition.topic}" wait for it, and none is lost.')
                    await asyncio.sleep(_RETRY_AFTER)
            self._wanted.clear()
