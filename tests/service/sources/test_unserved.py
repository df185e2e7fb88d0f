"""A feed that is connected, but prices nothing: its names or its messages are not what the settings expect."""

import json

import pytest

from streamrisk.model.events import Ticks
from streamrisk.service.sources.aliases import misnamed
from streamrisk.service.sources.tickless import TicklessMessages
from tests.cli.terminal import write

BOOK = {"channel": "book", "symbol": "XBT/USD", "bid": 99.5}
MOVED = {"channel": "trade", "symbol": "XBT/USD", "px": "101.5"}


@pytest.mark.parametrize(
    ("received", "missing", "theirs"),
    [
        (["XBT-USD"], ["A", "BTC"], ["XBT-USD"]),
        (["ETH", "btcusdt", "SOL-USDT"], ["BTC"], ["btcusdt"]),
        (["ETH", "X:BTCUSD"], ["BTC"], ["X:BTCUSD"]),
        (["ETH", "AAPL", "ETH-BTC"], [], []),
        (["IBM"], [], []),
    ],
)
def test_a_missing_alias_is_told_from_a_quiet_holding(received, missing, theirs):
    assert misnamed({"A", "BTC"}, received, {"A", "BTC", "ETH"}, {"IBM"}) == (missing, theirs)


def is_reported(first, later, *, has_ticked=True, is_trading=True):
    """`first` follows a reconnect, and `later` keeps coming for longer than the patience."""
    tickless = TicklessMessages(10, {"XBT/USD": "BTC"})

    def hear(message, now):
        tickless.heard([(json.dumps(message).encode(), False)], now, is_trading=is_trading)

    for _ in range(2 * has_ticked):
        hear(BOOK, 0)
        tickless.ticked(Ticks.of([(1, "BTC", 100.0)]))
    tickless.reopen()
    for now, message in enumerate([first, *[later] * 20], 1):
        hear(message, now)
    return tickless.culprit is not None


@pytest.mark.parametrize("has_ticked", [True, False])
def test_a_changed_format_or_a_refusal_is_told_from_a_quiet_market(has_ticked):
    greeting, beat = {"event": "subscribed", "error": None}, {"type": "heartbeat", "symbol": "XBT/USD", "number": 90}
    assert is_reported(greeting, MOVED, has_ticked=has_ticked)
    assert is_reported({"event": "error", "msg": "The subscription has expired"}, beat, has_ticked=has_ticked)
    assert not is_reported(greeting, beat, has_ticked=has_ticked)
    assert not is_reported(greeting, "pong", has_ticked=has_ticked)
    assert not is_reported(greeting, MOVED, has_ticked=has_ticked, is_trading=False)


@pytest.mark.parametrize("message", [BOOK, {"status": "online", "symbol": "XBT/USD", "time": 1_700_000_000}])
def test_other_channels_may_go_on_while_nothing_trades(message):
    assert not is_reported({"event": "subscribed"}, message)


@pytest.mark.parametrize(
    ("fields", "stamp", "warning"),
    [
        ('each = "data", price = "data.px"', 1_700_000_000, 'Write price = "px"'),
        ('each = "data", price = "px"', 1_700_000_000, 'Write symbol = "$.symbol"'),
        ('price = "data[0].px"', 1_700_000_000, 'Write price = "data.0.px"'),
        ('each = "data[*]"', 1_700_000_000, 'In each, write "data"'),
        ('price = "data.0.px"', 20231114, "line 1: the time is read as 1970-08-23"),
    ],
)
def test_inspect_says_how_to_mend_a_path_and_doubts_a_far_time(fields, stamp, warning, run):
    write("v.toml", f'[[sources]]\nname = "v"\ntype = "websocket"\nurl = "ws://127.0.0.1:1"\nfields = {{ {fields} }}')
    write("samples.jsonl", json.dumps({"symbol": "A", "timestamp": stamp, "data": [{"px": 1}]}))
    assert warning in run("inspect samples.jsonl -c v.toml").err
