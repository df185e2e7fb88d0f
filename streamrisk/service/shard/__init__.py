"""One shard: its engine, its commit, and the snapshots and replicas that readers use."""
