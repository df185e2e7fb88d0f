"""Fixtures for every test folder."""

from contextlib import ExitStack

import pytest

from tests.servers.redis_server import RedisServer
from tests.servers.worker import Worker


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """One broker for the tests of a process, which keep apart by their topics."""
    from tests.servers.kafka import Kafka

    broker = Kafka(tmp_path_factory.mktemp("kafka"))
    try:
        yield broker.start()
    finally:
        broker.kill()


@pytest.fixture(scope="session")
def schema_registry(tmp_path_factory):
    """One registry for the tests of a process, which keep apart by their subjects."""
    from tests.servers.schema_registry import SchemaRegistry

    registry = SchemaRegistry(tmp_path_factory.mktemp("registry"))
    try:
        yield registry.start()
    finally:
        registry.kill()


@pytest.fixture
def serve():
    """`serve(stand_in)` starts a `StandIn`, and it is stopped after the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def redis_server(tmp_path):
    server = RedisServer(tmp_path)
    try:
        yield server.start()
    finally:
        server.kill()


@pytest.fixture
def workers():
    """`workers(config)` makes a `Worker`, not yet started, and it is killed after the test."""
    made = []

    def make(config, **options):
        made.append(Worker(config, **options))
        return made[-1]

    yield make
    for worker in made:
        worker.kill()
