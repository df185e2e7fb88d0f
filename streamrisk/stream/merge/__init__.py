"""Merges a shard's batches into one stream in event time."""
