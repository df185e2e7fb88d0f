"""The ingest process, and the two paths from it to a shard."""

import os
import signal
from pathlib import Path

import pytest

from tests.servers.processes import wait_for
from tests.service.clusters import exported_books, metric

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def test_a_shard_moves_between_the_local_path_and_the_batch_topic_in_mid_stream(market, cluster, kafka):
    cluster = cluster(partitions=1, shards=2)
    batches = f"streamrisk-{cluster.topic}-batches"
    first = cluster.worker().start()
    second = cluster.worker()
    cluster.produce(0, 2)
    cluster.wait_applied(2)
    assert kafka.consume(batches) == []

    second.start(wait=False)
    cluster.produce(2, 3)
    wait_for(lambda: len(exported_books(first)) == len(exported_books(second)) == 1, "each worker has one shard")
    cluster.produce(3, 5)
    cluster.wait_applied(5)
    assert {record.partition for record in kafka.consume(batches)} == {0, 1}

    (ingest,) = first.children
    cluster.produce(5, 6)
    assert first.terminate() == 0
    assert has_ended(ingest)
    cluster.produce(6)
    market.assert_undisturbed(second)
    assert "Traceback" not in first.log + second.log


def test_an_ingest_process_that_dies_or_hangs_is_replaced_and_none_outlives_its_worker(market, cluster):
    cluster = cluster(partitions=1)
    cluster.config.write_text(cluster.config.read_text().replace('lease = "3s"', 'lease = "2s"'))
    worker = cluster.worker().start()
    for start, fault, report in ((0, signal.SIGKILL, "has ended"), (4, signal.SIGSTOP, "does not answer")):
        (ingest,) = worker.children
        cluster.produce(start, start + 2)
        os.kill(ingest, fault)
        cluster.produce(start + 2, start + 4)
        cluster.wait_applied(start + 4)
        assert f"Not ready. The ingest process {report}" in worker.log
        assert has_ended(ingest)
    market.assert_undisturbed(worker.wait_ready())
    assert metric(worker, "received_ticks_total") >= 300 * len(market.sessions)

    (ingest,) = worker.children
    worker.kill()
    wait_for(lambda: has_ended(ingest), "the ingest process to end")
    assert "Traceback" not in worker.log
