"""Schemas of ticks, and Confluent's serializers for them."""

import json
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def avro_schema(*more):
    fields = [
        {"name": "timestamp", "type": {"type": "long", "logicalType": "timestamp-micros"}},
        {"name": "symbol", "type": "string"},
        {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 4}},
    ]
    return json.dumps({"type": "record", "name": "Tick", "fields": [*fields, *more]})


def proto_schema(more=""):
    return f"""syntax = "proto3";
        package market;
        import "google/protobuf/timestamp.proto";
        message Heartbeat {{ int64 number = 1; }}
        message Tick {{ google.protobuf.Timestamp timestamp = 1; string symbol = 2; double price = 3; {more} }}
    """


def proto_classes(folder, text, name="ticks.proto"):
    """The classes of a schema's messages, by their names."""
    (folder / name).write_text(text)
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--include_imports", "-oticks.desc", name]
    subprocess.run(command, cwd=folder, check=True)
    pool = descriptor_pool.DescriptorPool()
    for file in descriptor_pb2.FileDescriptorSet.FromString((folder / "ticks.desc").read_bytes()).file:
        pool.Add(file)
    kinds = pool.FindFileByName(name).message_types_by_name
    return {each: message_factory.GetMessageClass(kind) for each, kind in kinds.items()}


def serializer(format, url, topic, folder, *, evolved=False):
    """A function of a row (nanoseconds, symbol, price). The evolved schema has one more field."""
    client, context = SchemaRegistryClient({"url": url}), SerializationContext(topic, MessageField.VALUE)
    naming = {"subject.name.strategy": lambda context, _: f"{context.topic}-value"}
    if format == "avro":
        write = AvroSerializer(
            client, avro_schema(*[{"name": "size", "type": "long", "default": 0}] * evolved), conf=naming
        )

        def in_avro(instant, symbol, price):
            moment = _EPOCH + timedelta(microseconds=instant // 1000)
            return write({"timestamp": moment, "symbol": symbol, "price": Decimal(str(price)), "size": 7}, context)

        return in_avro
    tick = proto_classes(folder, proto_schema("int64 size = 4;" * evolved))["Tick"]
    send = ProtobufSerializer(tick, client, naming)

    def in_protobuf(instant, symbol, price):
        stamp = {"seconds": instant // 10**9, "nanos": instant % 10**9}
        return send(tick(timestamp=stamp, symbol=symbol, price=price, **({"size": 7} if evolved else {})), context)

    return in_protobuf
