"""The ends of the instruction partitions, on Apache Kafka."""

import asyncio

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.protocol.fetch import FetchRequest

from streamrisk.model.connections import KafkaSettings
from streamrisk.stream.admin import open_offset_reader
from streamrisk.stream.ingest.instruction_ends import InstructionEnds

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]

ROUNDS = 20


@pytest.mark.parametrize(("read_here", "questions"), [((0, 1), 0), ((0,), ROUNDS), ((), ROUNDS)])
def test_a_tick_gets_the_end_past_an_earlier_instruction_and_asks_only_if_its_fetch_lacks_it(
    kafka, read_here, questions
):
    settings = KafkaSettings(brokers=kafka.brokers, ticks_topic=kafka.topic(), events_topic=kafka.topic(2))
    ticks, asked, first_topics = TopicPartition(settings.ticks_topic, 0), [], set()

    async def run():
        options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "fetch_max_wait_ms": 20}
        async with (
            AIOKafkaProducer(bootstrap_servers=kafka.brokers, acks="all") as producer,
            AIOKafkaConsumer(bootstrap_servers=kafka.brokers, **options) as consumer,
            open_offset_reader(settings) as offset_reader,
        ):
            ask, send = offset_reader.ends, consumer._client.send

            def noting_order(node, request, **more):
                if isinstance(request, FetchRequest) and len(request.topics) > 1:
                    first_topics.add(request.topics[0][0])
                return send(node, request, **more)

            consumer._client.send = noting_order
            offset_reader.ends = lambda partitions: asked.append(partitions) or ask(partitions)
            ends = InstructionEnds(settings, consumer, offset_reader)
            consumer.assign([ticks, *(TopicPartition(settings.events, number) for number in read_here)])
            for partition in consumer.assignment():
                consumer.seek(partition, 0)
            for count in range(1, ROUNDS + 1):
                await producer.send_and_wait(settings.events, b"instruction", partition=1)
                await producer.send_and_wait(ticks.topic, b"tick")
                while ticks not in await consumer.getmany(timeout_ms=1000):
                    pass
                assert await ends.after({ticks: count}) == ([0, count], [])

    asyncio.run(run())
    assert first_topics <= {ticks.topic}
    # A tick that arrives while the broker reads its partition can be past the reported end, and costs a question.
    assert questions <= len(asked) <= questions + ROUNDS // 2
