"""Workers of one cluster, with their topic."""

from tests.servers.processes import wait_for

# Short, so that the tests are. `patience` must still outlast the skew between the partitions of one session.
TIMES = {"lease": "3s", "patience": "2s"}


class Cluster:
    def __init__(self, market, kafka, redis_server, workers, *, partitions=3, shards=1):
        self.market, self.kafka, self.redis, self._workers = market, kafka, redis_server, workers
        self.partitions, self.shards = partitions, shards
        self.topic = kafka.topic(partitions)
        settings = {"brokers": kafka.brokers, "ticks_topic": self.topic, "shards": shards, **TIMES}
        self.config = market.config(kafka=settings, redis={"url": redis_server.url})

    def worker(self):
        return self._workers(self.config)

    def produce(self, start=0, stop=None):
        self.market.produce(self.kafka, self.topic, self.market.sessions[start:stop], self.partitions)

    def wait_applied(self, sessions):
        """Until every shard has committed the trade that ends so many sessions, and so all ticks before it."""
        wait_for(lambda: min(map(self.trades, range(self.shards))) >= sessions, f"{sessions} sessions are applied")

    def epoch(self, shard=0):
        with self.redis.client() as client:
            return client.hget(f"streamrisk:shard:{shard}:head", "epoch")

    def trades(self, shard):
        with self.redis.client() as client:
            place = client.hget(f"streamrisk:shard:{shard}:offsets", f"streamrisk-{self.topic}-events:0")
        # One message of the topic holds the first files.
        return int(place[1:].split(b",")[0]) - 1 if place else 0


def metric(worker, name):
    lines = worker.request("GET", "/metrics")[1].splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"streamrisk_{name}"))


def exported_books(worker):
    """The top-level books in a worker's metrics."""
    lines = [line for line in worker.request("GET", "/metrics")[1].splitlines() if line.startswith("streamrisk_var{")]
    return {line.split('book="')[1].split('"')[0].split("/")[0] for line in lines}
