"""Avro and Protobuf, from schema files and from a real registry."""

import base64
import json
import sys
import uuid
from datetime import datetime
from decimal import Decimal
from io import BytesIO

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext
from fastavro import schemaless_writer

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.errors import InputError
from streamrisk.model.events import Ticks
from streamrisk.model.mappings import TickFields
from streamrisk.model.settings import Settings
from streamrisk.wire.registry import CODECS
from tests.cli.terminal import write
from tests.servers.stand_in import StandIn
from tests.wire.schemas import avro_schema, proto_classes, proto_schema, serializer

AT = 1381152600123456000
ROW = (AT, "IBM", 182.13)
registry = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


def with_registry(test):
    return registry[0](registry[1](test))


def read(kafka, *documents):
    decoder = CODECS[kafka.format].decoder(Settings(), kafka)
    while decoder.schemas and (ready := decoder.schemas.ready(documents)) < len(documents):
        decoder.schemas.fetch(documents[ready])
    decoded = decoder.decode(documents)
    return list(decoded.ticks.rows()), [letter.detail for _, letter in decoded.letters]


def written(kafka, *rows):
    return [each.value for each in CODECS[kafka.format].encoder(Settings(), kafka)(Ticks.of(rows), 100)]


def avro(schema, message):
    schemaless_writer(stream := BytesIO(), json.loads(schema), message)
    return stream.getvalue()


def local(tmp_path, format, text, name="schema", **keys):
    (tmp_path / name).write_text(text)
    return KafkaSettings(format=format, schema=str(tmp_path / name), **keys)


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


@pytest.mark.parametrize(
    ("kind", "value", "instant"),
    [
        ("timestamp-millis", AT // 10**6, AT - 456000),
        ("timestamp-micros", AT // 10**3, AT),
        ("timestamp-nanos", AT + 1, AT + 1),
        ("local-timestamp-micros", datetime(2013, 10, 7, 9, 30, 0, 123456), AT),
    ],
)
def test_avro_has_logical_times_and_decimals(tmp_path, kind, value, instant):
    price = {"type": "fixed", "name": "Price", "size": 8, "logicalType": "decimal", "precision": 12, "scale": 4}
    trade = record("Trade", timestamp={"type": "long", "logicalType": kind}, price=["null", price])
    schema = json.dumps(record("Batch", symbol="string", trades={"type": "array", "items": trade}))
    message = avro(schema, {"symbol": "IBM", "trades": [{"timestamp": value, "price": Decimal("182.13")}] * 2})
    kafka = local(tmp_path, "avro", schema, fields=TickFields(each="trades", symbol="$.symbol"))
    ticks, letters = read(kafka, message, message[:-3], message + b"\0")
    assert (ticks, len(letters)) == ([(instant, "IBM", 182.13)] * 2, 2)
    if not kind.startswith("local"):
        assert read(kafka, *written(kafka, (instant, "IBM", 182.13))) == ([(instant, "IBM", 182.13)], [])


def test_a_renamed_avro_field_is_found_by_its_alias(tmp_path):
    schema = avro_schema().replace('"name": "price"', '"name": "px", "aliases": ["price"]')
    message = avro(schema, {"timestamp": AT // 1000, "symbol": "IBM", "px": Decimal("182.13")})
    assert read(local(tmp_path, "avro", schema), message) == ([ROW], [])


QUOTES = """syntax = "proto3";
    import "google/protobuf/wrappers.proto";
    message Quote {
        enum Kind { TRADE = 0; BOOK = 1; }
        message Level { google.protobuf.DoubleValue px = 1; }
        Kind kind = 1; string symbol = 2; int64 event_time = 3; double price = 4;
        repeated Level bids = 5; repeated Level asks = 6;
    }"""


@pytest.mark.parametrize("name", ["ticks.proto", "ticks.desc"])
def test_a_protobuf_price_that_was_never_set_is_not_zero(tmp_path, name):
    quote = proto_classes(tmp_path, QUOTES)["Quote"]
    fields = TickFields(where={"kind": "TRADE"}, timestamp="eventTime", bid="bids.0.px", ask="asks.0.px")
    kafka = KafkaSettings(format="protobuf", schema=str(tmp_path / name), fields=fields)
    sides = {"bids": [{"px": {"value": 1}}], "asks": [{"px": {"value": 2}}]}
    messages = [
        quote(symbol="IBM", event_time=AT, **each) for each in ({"price": 3}, sides, {}, {"kind": 1, "price": 9})
    ]
    ticks, letters = read(kafka, *(each.SerializeToString() for each in messages))
    assert (ticks, letters) == ([(AT, "IBM", 3), (AT, "IBM", 1.5)], ["It needs price, or bids.0.px and asks.0.px."])


@pytest.mark.parametrize(
    ("imported", "kind", "body"),
    [
        ("confluent/type/decimal.proto", "confluent.type.Decimal", b"\x0a\x02\x47\x25\x18\x02"),  # 18213, scale 2
        ("google/type/decimal.proto", "google.type.Decimal", b"\x0a\x06182.13"),
        ("google/type/money.proto", "google.type.Money", b"\x10\xb6\x01\x18\x80\xc9\xfe\x3d"),
    ],
)
def test_protobuf_has_decimals(tmp_path, imported, kind, body):
    text = f"""syntax = "proto3"; import "{imported}"; import "confluent/meta.proto";
        message Tick {{ string timestamp = 1; string symbol = 2;
            {kind} price = 3 [(confluent.field_meta).doc = "x"]; }}"""
    kafka = local(tmp_path, "protobuf", text)
    message = b"\x0a\x1b2013-10-07T13:30:00.123456Z\x12\x03IBM\x1a" + bytes([len(body)]) + body
    assert read(kafka, message) == ([ROW], [])
    assert written(kafka, ROW) == [message]


@pytest.mark.parametrize(
    ("format", "text", "message"),
    [
        ("avro", "{", "no usable avro schema"),
        ("protobuf", "message {", "schema:1:9"),
        ("protobuf", proto_schema(), "Set message_type to one of its messages: Heartbeat, Tick"),
    ],
)
def test_a_bad_schema_file_is_named(tmp_path, format, text, message):
    with pytest.raises(InputError, match=message):
        read(local(tmp_path, format, text))


def test_a_missing_extra_names_the_install_command(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "streamrisk.wire.schemas.avro", raising=False)
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(InputError, match=r'pip install ".\[avro\]"'):
        read(local(tmp_path, "avro", avro_schema()))


@pytest.mark.parametrize(
    ("schema", "row", "message"),
    [
        (avro_schema({"name": "size", "type": "long"}), ROW, 'field "size" has no default'),
        (avro_schema(), (AT, "IBM", 0.00001), "Scale"),
        (json.dumps(record("T", timestamp="long", symbol="string", price="long")), ROW, "not a whole number"),
        (json.dumps(record("T", timestamp="float", symbol="string", price="double")), ROW, "time of .* would change"),
    ],
)
def test_a_tick_that_the_schema_cannot_hold_is_refused_and_nothing_is_made_up(tmp_path, schema, row, message):
    with pytest.raises(InputError, match=message):
        written(local(tmp_path, "avro", schema), row)


@pytest.mark.parametrize("status", [401, 404, 500])
def test_only_the_registrys_own_word_makes_a_schema_unknown(serve, status, monkeypatch):
    server = serve(StandIn())
    server.refusal = status
    monkeypatch.setenv("STREAMRISK_REGISTRY_PASSWORD", "registry-secret")
    kafka = KafkaSettings(format="avro", schema_registry=server.rest_url, schema_registry_username="me")
    with pytest.raises(ConnectionError, match=f"answered {status}") as raised:
        read(kafka, b"\0\0\0\0\1x")
    assert "secret" not in str(raised.value)


@with_registry
@pytest.mark.parametrize("format", ["avro", "protobuf"])
def test_each_message_is_read_with_the_schema_that_confluents_serializer_gave_it(format, schema_registry, tmp_path):
    topic = uuid.uuid4().hex
    kafka = KafkaSettings(format=format, schema_registry=schema_registry.url, ticks_topic=topic)
    with pytest.raises(InputError, match="the registry has no subjects/"):
        written(kafka, ROW)
    old, new = (serializer(format, schema_registry.url, topic, tmp_path, evolved=each)(*ROW) for each in (False, True))
    assert old[:5] != new[:5]
    ticks, letters = read(kafka, old, b'{"price": 1}', new, b"\0\0\x7f\0\0x", old[:-2], old, *written(kafka, ROW))
    assert ticks == [ROW] * 4
    assert ["not framed" in letters[0], "is unusable" in letters[1], "does not fit" in letters[2]] == [True] * 3


@with_registry
def test_confluents_deserializer_reads_what_we_write(schema_registry):
    topic, client = uuid.uuid4().hex, SchemaRegistryClient({"url": schema_registry.url})
    client.register_schema(
        f"{topic}-value", Schema(avro_schema({"name": "size", "type": "long", "default": 0}), "AVRO")
    )
    (message,) = written(KafkaSettings(format="avro", schema_registry=schema_registry.url, ticks_topic=topic), ROW)
    naming = {"subject.name.strategy": lambda context, _: f"{context.topic}-value"}
    found = AvroDeserializer(client, conf=naming)(message, SerializationContext(topic, MessageField.VALUE))
    assert found.pop("timestamp").isoformat() == "2013-10-07T13:30:00.123456+00:00"
    assert found == {"symbol": "IBM", "price": Decimal("182.13"), "size": 0}


@with_registry
@pytest.mark.parametrize("format", ["avro", "protobuf"])
def test_a_schema_in_text_may_refer_to_another(format, schema_registry, tmp_path):
    client, subject = SchemaRegistryClient({"url": schema_registry.url}), uuid.uuid4().hex
    if format == "avro":
        name, inner = "Last", json.dumps(record("Last", px="double"))
        outer = json.dumps(record("Tick", timestamp="long", symbol="string", last="Last"))
        body = avro(outer.replace('"Last"', inner), {"timestamp": AT, "symbol": "IBM", "last": {"px": 182.13}})
    else:
        name, inner = "last.proto", 'syntax = "proto3"; message Last { double px = 1; }'
        outer = 'syntax = "proto3"; import "last.proto"; message Tick { int64 timestamp = 1; string symbol = 2; '
        outer += "Last last = 3; }"
        (tmp_path / name).write_text(inner)
        tick = proto_classes(tmp_path, outer)["Tick"](timestamp=AT, symbol="IBM", last={"px": 182.13})
        body = b"\0" + tick.SerializeToString()
    client.register_schema(f"{subject}-last", Schema(inner, format.upper()))
    references = [SchemaReference(name, f"{subject}-last", 1)]
    number = client.register_schema(subject, Schema(outer, format.upper(), references))
    kafka = KafkaSettings(format=format, schema_registry=schema_registry.url, fields=TickFields(price="last.px"))
    assert read(kafka, number.to_bytes(5) + body) == ([ROW], [])


def test_inspect_reads_trades_in_avro_and_says_why_a_message_gives_none(run):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 4}
    fields = {"id": {"type": "string", "logicalType": "uuid"}, "timestamp": "long", "symbol": "string"}
    schema = json.dumps(record("Fill", **fields, quantity="int", price=price, status="string"))
    fill = {"id": uuid.UUID(int=1), "timestamp": AT, "symbol": "IBM", "quantity": -5, "price": Decimal("182.13")}
    messages = [avro(schema, fill | {"status": status}) for status in ("FILLED", "NEW")] + [b"\xff"]
    write("fills.avsc", schema)
    write("fills.txt", "\n".join(base64.b64encode(each).decode() for each in messages))
    topic = 'topic = "fills"\nformat = "avro"\nschema = "fills.avsc"\nfields.where.status = "FILLED"'
    write("streamrisk.toml", f'positions_as_of = "close"\n[kafka.trades]\n{topic}')
    found = run("inspect fills.txt --source fills --json").json
    (trade,) = found["trades"]
    assert (trade["id"], trade["quantity"], trade["price"]) == (str(uuid.UUID(int=1)), -5, 182.13)
    assert found["messages"][1]["passed_over"] == 'where: status is "NEW", and must be "FILLED".'
    assert "does not fit the schema file" in found["messages"][2]["rejected"][0]["detail"]
    assert "1 trades, 1 passed over, 1 rejected" in run("inspect fills.txt --source fills").out
    assert 'Did you mean "fills"' in run("inspect fills.txt --source fils").refusal
