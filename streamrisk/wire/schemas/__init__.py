"""Avro and Protobuf messages, whose schemas are in a registry or a file."""
