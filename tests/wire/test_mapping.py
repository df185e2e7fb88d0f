"""Ticks and trades from messages of any shape."""

import json
import random
from datetime import UTC, datetime

import pytest

from streamrisk.files.config.settings import load_settings
from streamrisk.model.connections import KafkaSettings, TradesSettings
from streamrisk.model.errors import InputError
from streamrisk.model.events import CancelTrade, Ticks, Trade
from streamrisk.model.mappings import TickFields, TradeFields
from streamrisk.model.settings import Settings
from streamrisk.wire.codec import Arrival
from streamrisk.wire.mapping.json_messages import DEEPEST, JsonFormat
from streamrisk.wire.mapping.ticks import MappedTickDecoder
from streamrisk.wire.mapping.trades import TradeDecoder
from streamrisk.wire.registry import CODECS

MS = 1381152600123
AT = MS * 10**6
OKX = {"where": {"arg.channel": "trades"}, "each": "data", "symbol": "$.arg.instId", "price": "px", "timestamp": "ts"}
NESTED = {"symbol": "d.s", "price": "d.p", "bid": "d.b.0", "ask": "d.a.0", "timestamp": "d.t"}


def okx(*prices, channel="trades", symbol="A"):
    return {"arg": {"channel": channel, "instId": symbol}, "data": [{"px": each, "ts": str(MS)} for each in prices]}


def encoded(messages):
    return [each if isinstance(each, bytes) else json.dumps(each).encode() for each in messages]


def read(fields, *messages, aliases=None, key=None):
    kafka = KafkaSettings(fields=TickFields(**fields), aliases=aliases or {})
    decoded = (
        CODECS["json"].decoder(Settings(), kafka).decode(encoded(messages), [Arrival(key, MS + 1)] * len(messages))
    )
    return list(decoded.ticks.rows()), [letter.reason for _, letter in decoded.letters]


@pytest.mark.parametrize(
    ("fields", "message", "prices"),
    [
        (OKX, okx("1.5", 2, "+3.", ".5"), [1.5, 2, 3, 0.5]),
        (OKX, [okx(1), okx(9, channel="books"), okx(2)], [1, 2]),
        (OKX, b"\n".join(encoded([okx(1), okx(2)])), [1, 2]),
        (OKX, okx() | {"data": {"px": 4, "ts": MS}}, [4]),
        (OKX | {"where": {"arg.channel": ("x", "tr*s")}}, okx(1), [1]),
        (OKX | {"where": {"data.px": 2}}, okx(1, 2, "2", 2.0), [2, 2, 2]),
        (OKX | {"each": "", "price": "data.-1.px", "timestamp": "data.0.ts"}, okx(1, 2), [2]),
        (NESTED, {"d": {"s": "A", "t": MS, "b": ["1", "9"], "a": ["2", "9"]}}, [1.5]),
        (NESTED, {"d": {"s": "A", "t": MS, "p": "", "b": [1], "a": [2]}}, [1.5]),
        (NESTED, {"d.p": 7, "d": {"s": "A", "t": MS, "p": 1}}, [7]),
        (NESTED, {"d.p": 7, "d.s": "A", "d.t": MS}, [7]),
        ({"price": "", "symbol": "s"}, {"s": "A", "timestamp": MS, "price": 9, "bid": 1, "ask": 2}, [1.5]),
        ({"symbol": "0", "price": "1", "timestamp": "2"}, ["A", 3, MS], [3]),
        ({"symbol": "0", "price": "1", "timestamp": "2", "each": "$"}, [["A", 3, MS], ["A", 4, MS]], [3, 4]),
        ({"symbol": "55", "price": "44", "timestamp": "60"}, [{"55": "A", "44": 3, "60": MS}] * 2, [3, 3]),
        ({"timestamp": "@timestamp"}, {"@timestamp": MS, "symbol": "A", "price": 3}, [3]),
        ({"each": "e.t", "symbol": "$.s"}, {"s": "A", "e": [{"t": [{"timestamp": MS, "price": 5}]}] * 2}, [5, 5]),
        (NESTED | {"symbol": "c", "symbol_pattern": "(.+)@"}, {"c": "A@trade", "d": {"t": MS, "p": 1}}, [1]),
    ],
)
def test_a_mapping_finds_the_ticks(fields, message, prices):
    assert read(fields, message) == ([(AT, "A", price) for price in prices], [])


def test_the_key_the_time_of_receipt_and_aliases():
    fields = {"symbol": "@key", "timestamp": "@received"}
    assert read(fields, {"price": 1}, key=b"a-x", aliases={"a-x": "A"}) == ([(AT + 10**6, "A", 1)], [])
    assert read(fields, {"price": 1}) == ([], ["malformed"])
    assert read(OKX, okx(1, symbol=17), okx(2), aliases={"17": "A"}) == ([(AT, "A", 1), (AT, "A", 2)], [])


@pytest.mark.parametrize(
    ("fields", "message", "why"),
    [
        (OKX, okx(1, channel="books"), 'where: arg.channel is "books", and must be "trades".'),
        (OKX, {"event": "heartbeat"}, 'where: arg.channel is missing, and must be "trades".'),
        (OKX, {"event": "subscribe", "arg": {"channel": "trades"}}, "each: data is missing or empty."),
        (NESTED, {"result": None, "id": 1}, "It has no d.p or d.b.0 or d.a.0."),
        (NESTED, b"", "It is empty."),
    ],
)
def test_other_messages_are_passed_over_and_the_reason_is_known(fields, message, why):
    assert read(fields, message) == ([], [])
    assert MappedTickDecoder(Settings(), TickFields(**fields), {}).why_passed_over(encoded([message])[0]) == why


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (okx("dear"), "malformed"),
        (okx("1,5"), "malformed"),
        (okx(True), "malformed"),
        (okx([1]), "malformed"),
        (okx(None), "malformed"),
        (okx(float("nan")), "non-finite"),
        (okx(1, symbol={"a": 1}), "malformed"),
        (okx() | {"data": [{"px": 1, "ts": True}]}, "malformed"),
        (okx() | {"data": [{"px": 1}]}, "malformed"),
        (b"junk", "malformed"),
        (b'{"x": %b}' % (b"[" * 2 * DEEPEST + b"]" * 2 * DEEPEST), "malformed"),
    ],
)
def test_a_damaged_tick_is_a_dead_letter_and_its_neighbours_count(message, reason):
    assert read(OKX, okx(1), message, okx(2)) == ([(AT, "A", 1), (AT, "A", 2)], [reason])


def damaged(value, chance):
    odd = [None, 0, 1.5, "2", "", "trades", True, [], {}, [[1]], {"0": 3}, MS, str(MS), "20131007", 10**30]
    if chance.random() < 0.06:
        return chance.choice(odd)
    if isinstance(value, dict):
        more = {chance.choice(["d.p", "arg.channel", "b.0", "x"]): chance.choice(odd)} if chance.random() < 0.1 else {}
        return {key: damaged(each, chance) for key, each in value.items() if chance.random() > 0.04} | more
    return [damaged(each, chance) for each in value] if isinstance(value, list) else value


@pytest.mark.parametrize("fields", [OKX, OKX | {"where": {"data.px": (1, 2)}}, NESTED])
def test_a_batch_on_the_fast_path_gives_what_each_message_gives_alone_on_the_plain_one(fields):
    chance, mapping = random.Random(5), TickFields(**fields)
    fast, plain = MappedTickDecoder(Settings(), mapping, {}), MappedTickDecoder(Settings(), mapping, {}, JsonFormat())
    seeds = [okx("1"), okx(1, 2, 3), okx(), {"d": {"s": "A", "t": MS, "p": 1}}]
    seeds.append({"d": {"s": "B", "t": MS, "b": [1, 5], "a": [2, 5]}})
    count = 0
    for _ in range(150):
        documents = encoded(damaged(chance.choice(seeds), chance) for _ in range(6))
        together, alone = fast.decode(documents), [plain.decode([each]) for each in documents]
        wanted = [(at, row) for at, each in enumerate(alone) for row in each.ticks.rows()]
        assert list(zip(together.origins.tolist(), together.ticks.rows(), strict=True)) == wanted
        assert together.letters == [(at, letter) for at, each in enumerate(alone) for _, letter in each.letters]
        count += len(wanted)
    assert count > 100


@pytest.mark.parametrize("most", [1, 2])
def test_our_own_ticks_pass_through_a_topic_of_another_shape_unchanged(most):
    kafka = KafkaSettings(fields=TickFields(**OKX, timestamp_unit="s"), aliases={"A": "B"})
    sent = [(AT + number, "A", 1.5 + number) for number in range(3)]
    messages = [each.value for each in CODECS["json"].encoder(Settings(), kafka)(Ticks.of(sent), most)]
    theirs = okx() | {"data": [{"px": 9, "ts": 1381152600}]}
    decoded = CODECS["json"].decoder(Settings(), kafka).decode([*messages, *encoded([theirs]), messages[0]])
    assert list(decoded.ticks.rows()) == [*sent, (1381152600 * 10**9, "B", 9), *sent[:most]]


FILL = {"kind": "fill", "exec": {"id": 7, "sym": "ibm.n", "qty": "100", "side": "SELL", "px": "182.5", "t": MS}}
FILLS = TradeFields(
    where={"kind": "fill"},
    cancel={"kind": "bust"},
    id="exec.id",
    symbol="exec.sym",
    quantity="exec.qty",
    side="exec.side",
    price="exec.px",
    timestamp="exec.t",
)


def trades(message, **changes):
    topic = TradesSettings(topic="fills", fields=FILLS, book="desk", aliases={"ibm.n": "IBM"})
    message = message | {"exec": message["exec"] | changes}
    found, letters = TradeDecoder(Settings(), topic).decode(json.dumps(message).encode(), Arrival(None, 0))
    return found, [letter.detail for letter in letters]


def test_the_same_mapping_reads_trades():
    at = datetime(2013, 10, 7, 13, 30, 0, 123000, UTC)
    sale = Trade(id="7", timestamp=at, book="desk", symbol="IBM", quantity=-100, price=182.5)
    assert trades(FILL) == trades(FILL, qty=-100) == trades(FILL, side=2) == ([sale], [])
    assert trades(FILL, side="SIDE_BUY")[0][0].quantity == 100
    assert trades(FILL | {"kind": "bust"}) == ([CancelTrade(id="7", timestamp=at, trade="7")], [])
    assert trades(FILL | {"kind": "order"}) == ([], [])


@pytest.mark.parametrize(
    ("change", "detail"),
    [
        ({"side": None}, "exec.side is missing."),
        ({"side": "cross"}, 'exec.side is "cross", which is neither a buy nor a sale.'),
        ({"side": "buy", "qty": -1}, "exec.qty is negative, but the trade is a buy."),
        ({"qty": "many"}, "exec.qty is not a number."),
        ({"px": None}, "exec.px is missing."),
        ({"id": [1]}, "exec.id must be text or a number."),
    ],
)
def test_a_trade_that_would_be_booked_wrongly_is_rejected(change, detail):
    assert trades(FILL, **change) == ([], [detail])


def settings_of(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    return load_settings(tmp_path / "s.toml")[0]


SOURCE = '[[sources]]\nname = "v"\ntype = "websocket"\nurl = "ws://127.0.0.1:1"\n'


def test_dots_in_a_filter_or_an_alias_need_no_quotes(tmp_path):
    text = SOURCE + 'aliases = { BRK.B = "B" }\n[sources.fields]\nwhere = { a.b = ["x", 1], c = true }'
    (source,) = settings_of(tmp_path, text).sources
    assert (source.aliases, source.fields.where) == ({"BRK.B": "B"}, {"a.b": ("x", 1), "c": True})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SOURCE.replace("ws:", "http:"), "line 4: url must look like"),
        (SOURCE + 'venue = "okx"', "line 5: venue is only for a source of type ccxt"),
        (SOURCE + '[sources.fields]\nsymbol_pattern = "x"', "line 6: symbol_pattern needs one pair"),
        (SOURCE + '[sources.fields]\nprice = "@received"', "line 6: price cannot be"),
        (SOURCE * 2, "two entries of one name"),
        ('[[sources]]\nname = "a"\ntype = "yahoo"\n[[sources]]\nname = "b"\ntype = "yahoo"', '"a" needs symbols'),
        ('[kafka]\nformat = "avro"', "line 2: format .* needs schema_registry"),
        ('[kafka]\nformat = "avro"\nschema_registry = "http://me:pw@h"', "Give a login as"),
        ('[kafka.trades]\ntopic = "fills"', "needs positions_as_of"),
    ],
)
def test_a_mistake_in_the_settings_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        settings_of(tmp_path, text)


def test_a_dead_letter_holds_the_message_that_was_sent():
    message = b'{"venue": "X", "d": {"px": "103"}}'
    ((_, letter),) = MappedTickDecoder(Settings(), TickFields(price="d.px"), {}).decode([message]).letters
    assert letter.payload == message.decode()
