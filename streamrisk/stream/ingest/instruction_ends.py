"""Where the instruction partitions end. A batch carries this, so that none of its ticks overtakes an instruction."""

from collections.abc import Mapping
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.protocol.fetch import FetchRequest

from streamrisk.model.connections import KafkaSettings
from streamrisk.stream.admin import OffsetReader

_HAS_STABLE_OFFSETS = 4  # the first version of Kafka's fetch that reports them


class InstructionEnds:
    """Gives ends that were read after the ticks reached their topic.

    A broker reads the partitions of a fetch in the order of the request (KIP-74), and reports the end of each. So this
    puts the instruction topics last in the fetches of `consumer`, and the ends come with the ticks. It asks Kafka only
    when one fetch did not have them all, because another broker leads a partition or another worker reads it.
    """

    def __init__(self, kafka: KafkaSettings, consumer: AIOKafkaConsumer, offset_reader: OffsetReader) -> None:
        self._kafka = kafka
        self._offset_reader = offset_reader
        self._fetched: dict[TopicPartition, int] = {}  # the ends in the latest fetch that had ticks
        # aiokafka has no public way to order a fetch, or to tell which ends came in the same one.
        self._send, consumer._client.send = consumer._client.send, self._send_in_order

    async def after(self, stops: Mapping[TopicPartition, int]) -> tuple[list[int], list[int]]:
        """Returns the ends of the event partitions and of the trade partitions, for the ticks below `stops`."""
        events = self._offset_reader.partitions(self._kafka.events)
        trades = self._offset_reader.partitions(self._kafka.trades.topic) if self._kafka.trades else []
        ends, needed = self._fetched, {**stops, **dict.fromkeys(events + trades, 0)}
        if any(ends.get(partition, -1) < offset for partition, offset in needed.items()):
            ends = await self._offset_reader.ends(events + trades)
        return [ends[each] for each in events], [ends[each] for each in trades]

    async def _send_in_order(self, node: int, request: Any, **options: Any) -> Any:
        if not isinstance(request, FetchRequest):
            return await self._send(node, request, **options)
        request.topics.sort(key=lambda topic: topic[0] != self._kafka.ticks_topic)
        response = await self._send(node, request, **options)
        if response.API_VERSION >= _HAS_STABLE_OFFSETS and request.topics[0][0] == self._kafka.ticks_topic:
            self._fetched = {
                TopicPartition(topic, partition): stable_offset
                for topic, partitions in response.topics
                for partition, error, _, stable_offset, *_ in partitions
                if not error
            }
        return response
