"""Reads the tick and event topics, and sends their contents to the shards in batches, from a process of its own."""
