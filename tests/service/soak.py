"""Random faults against a cluster, which must end with the undisturbed record.

python -m tests.service.soak [--faults 30] [--seed 1]
"""

import argparse
import random
import shutil
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tests.servers.kafka import Kafka
from tests.servers.redis_server import RedisServer
from tests.servers.worker import Worker
from tests.service import crashing
from tests.service.clusters import Cluster
from tests.service.market import Market


class Soak:
    """Each fault strikes while the ticks just produced are on their way."""

    def __init__(self, cluster, chance):
        self.cluster, self.chance = cluster, chance
        self.workers = [cluster.worker().start() for _ in range(2)]
        self.earlier = cluster.market.folder / "earlier"

    def worker(self):
        return self.chance.choice(self.workers)

    def pause(self, longest):
        time.sleep(self.chance.uniform(0, longest))

    def kill_a_worker(self):
        self.worker().kill()

    def kill_every_worker(self):
        for worker in self.workers:
            worker.kill()

    def stop_a_worker(self):
        assert self.worker().terminate(timeout=10) == 0

    def arm_a_worker_to_die_in_a_commit(self):
        worker = self.worker()
        worker.kill()
        worker.start(entry=crashing.entry(self.chance.choice(crashing.STEPS)), wait=False)

    def freeze_a_worker(self):
        self.freeze(self.worker())

    def freeze_redis(self):
        self.freeze(self.cluster.redis)

    def freeze_kafka(self):
        self.freeze(self.cluster.kafka)

    def freeze(self, process):
        process.freeze()
        self.pause(12)
        process.thaw()

    def restart_kafka(self):
        self.cluster.kafka.kill()
        self.cluster.kafka.start()

    def restart_redis(self):
        redis = self.cluster.redis
        redis.kill()
        shutil.rmtree(self.earlier, ignore_errors=True)
        shutil.copytree(redis.folder, self.earlier)
        self.pause(3)
        redis.start()

    def set_redis_back(self):
        """To its last restart, or else to nothing."""
        redis = self.cluster.redis
        redis.kill()
        redis.wipe()
        if self.earlier.exists():
            self.earlier.rename(redis.folder)
        redis.start()

    def supervise(self):
        for worker in self.workers:
            if not worker.running:
                assert worker.process.returncode in (0, -9), worker.log[-4000:]
                worker.start(wait=False)

    def wait_ready(self):
        deadline = time.monotonic() + 180
        while not all(worker.is_ready for worker in self.workers):
            assert time.monotonic() < deadline, [worker.request("GET", "/readyz") for worker in self.workers]
            self.supervise()
            time.sleep(0.2)


FAULTS = [
    Soak.kill_a_worker,
    Soak.kill_every_worker,
    Soak.stop_a_worker,
    Soak.arm_a_worker_to_die_in_a_commit,
    Soak.freeze_a_worker,
    Soak.freeze_redis,
    Soak.freeze_kafka,
    Soak.restart_kafka,
    Soak.restart_redis,
    Soak.set_redis_back,
]


def run(folder, faults, seed):
    chance, market = random.Random(seed), Market(folder, days=faults // 2 + 2, seed=seed)
    with ExitStack() as stack:

        def owned(process):
            stack.callback(process.kill)
            return process

        kafka, redis = owned(Kafka(folder)).start(), owned(RedisServer(folder)).start()
        soak = Soak(Cluster(market, kafka, redis, lambda config: owned(Worker(config)), shards=2), chance)
        for number in range(faults):
            soak.cluster.produce(number, number + 1)
            soak.pause(3)
            soak.supervise()
            fault = chance.choice(FAULTS)
            print(f"{number + 1:3} {fault.__name__.replace('_', ' ')}", flush=True)
            fault(soak)
            soak.wait_ready()
        soak.cluster.produce(faults)
        while min(map(soak.cluster.trades, range(2))) < len(market.sessions):
            soak.wait_ready()
            time.sleep(0.2)
        soak.wait_ready()
        for worker in soak.workers:
            market.assert_undisturbed(worker)
            assert "Traceback" not in worker.log, worker.log_path
    counts = {name: len(rows) for name, rows in market.undisturbed.items()}
    print(f"After {faults} faults, {counts['alerts']} alerts and {counts['outcomes']} outcomes are as undisturbed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    scratch = Path(tempfile.mkdtemp(prefix="streamrisk-soak-"))
    print(f"The logs are in {scratch}, which is kept if the soak fails.")
    run(scratch, options.faults, options.seed)
    shutil.rmtree(scratch)
