from functools import partial

import pytest

from tests.service.clusters import Cluster
from tests.service.market import Market


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path)


@pytest.fixture
def cluster(market, kafka, redis_server, workers):
    """`cluster(partitions=3, shards=1)` makes a `Cluster` with no worker yet."""
    return partial(Cluster, market, kafka, redis_server, workers)
