"""Where the instruction partitions end. A batch carries this, so that none of its ticks overtakes an instruction."""

from collections.abc import Mapping

from aiokafka import TopicPartition

from streamrisk.model.connections import KafkaSettings
from streamrisk.stream.admin import OffsetReader


class InstructionEnds:
    """An answer from Kafka holds for every tick that was known to be on its topic when the question was sent.

    So the batches of a backlog share one question. A tick that is newer needs its own, because an instruction may have
    been sent just ahead of it, to a partition on another broker or one that another worker reads.
    """

    def __init__(self, kafka: KafkaSettings, offset_reader: OffsetReader) -> None:
        self._topics = kafka.inputs[1:]
        self._offset_reader = offset_reader
        self._covered: Mapping[TopicPartition, int] = {}
        self._ends: tuple[list[int], list[int]] = ([], [])

    def forget(self) -> None:
        self._covered = {}

    async def after(
        self, stops: Mapping[TopicPartition, int], known: Mapping[TopicPartition, int]
    ) -> tuple[list[int], list[int]]:
        """Returns the ends of the event partitions and of the trade partitions, for the ticks below `stops`.

        `known` has offsets that the tick partitions are known to have reached by now.
        """
        if any(stop > self._covered.get(partition, 0) for partition, stop in stops.items()):
            events, *trades = [self._offset_reader.partitions(topic) for topic in self._topics]
            traded = trades[0] if trades else []
            ends = await self._offset_reader.ends(events + traded)
            self._covered, self._ends = known, ([ends[each] for each in events], [ends[each] for each in traded])
        return self._ends
