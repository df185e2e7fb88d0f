"""A worker of a cluster on Kafka."""
