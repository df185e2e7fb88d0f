"""Real venues' messages, served on loopback in bursts and cut off midway."""

import json
import re
import time
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from tests.cli.terminal import write
from tests.servers.stand_in import StandIn, recorded_frames
from tests.servers.vendors import Venue
from tests.service.sources.recordings import MAPPINGS, assert_is, expected, saved_ticks, while_serving


def recording_of(feeds, name):
    venue, _, kind = name.rpartition("-")
    return next(feeds.glob(f"{venue}*.ws.gz")), kind


def test_the_manual_has_a_mapping_for_every_recording(feeds):
    assert {recording_of(feeds, name)[0] for name in MAPPINGS} == set(feeds.glob("*.ws.gz"))


@pytest.mark.parametrize("name", MAPPINGS)
def test_a_recording_gives_its_ticks_through_the_manuals_mapping(name, feeds, serve, run):
    path, kind = recording_of(feeds, name)
    count, symbols, first, last = expected(feeds, path.name, kind)
    venue, frames = serve(StandIn()), [text for _, text in recorded_frames(path)]
    write("streamrisk.toml", re.sub(r'url = ".*"', f'url = "{venue.url}"', MAPPINGS[name]))
    subscribe = tomllib.loads(MAPPINGS[name])["sources"][0].get("subscribe", [])
    inspected = run(f"inspect {path} -c streamrisk.toml --json").json
    # A quote that nobody bids for has no mid.
    unbid = sum('"best_bid_price":0.0,' in frame for frame in frames) if kind == "quotes" else 0
    count -= unbid
    assert (len(inspected["ticks"]), inspected["rejected"]) == (count, unbid)

    began = pd.Timestamp(time.time_ns(), tz="UTC").floor("ms")
    result = while_serving(
        lambda: venue.play(frames, len(subscribe)), lambda: run(f"record ticks.csv --count {count} --duration 100s")
    )
    assert result.out.startswith(f"Saved {count} ticks in ticks.csv.")
    ticks = saved_ticks("ticks.csv")
    assert len({symbol for symbol, _, _ in ticks}) == symbols or unbid
    assert_is(ticks[0], first)
    assert_is(ticks[-1], last)
    assert [tick[::2] for tick in ticks] == [(tick["symbol"], tick["price"]) for tick in inspected["ticks"]]
    assert first[1] or began <= ticks[0][1] <= ticks[-1][1] <= pd.Timestamp(time.time_ns(), tz="UTC").ceil("ms")
    assert [connection.received for connection in venue.connections] == [subscribe] * 2


@pytest.mark.parametrize(
    ("file", "venue", "held", "subscriptions"),
    [
        ("binance-spot.ws.gz", "binance", ["NKNUSDT", "LRCBTC"], 1),
        ("binance-usdm.ws.gz", "binanceusdm", ["SUSHIUSDT", "AKROUSDT", "KEEPUSDT", "CTKUSDT"], 1),
        ("okx.ws.gz", "okx", ["BTC-USD-220527", "UNI-USD-SWAP", "BTC-USDT"], 3),
    ],
)
def test_a_recording_gives_its_trades_through_ccxt(file, venue, held, subscriptions, feeds, serve, run):
    count, symbols, first, last = expected(feeds, file, "trades")
    server, frames = serve(Venue(feeds)), [text for _, text in recorded_frames(feeds / file)]
    if venue != "okx":  # ccxt asks Binance for single streams, whose messages have no wrapping
        frames = [json.dumps(json.loads(frame)["data"]) for frame in frames]
        frames = [frame for frame in frames if "depthUpdate" not in frame]
    Path("positions.csv").write_text("symbol,quantity\n" + "".join(f"{symbol},1\n" for symbol in held))
    source = f'name = "v"\ntype = "ccxt"\nvenue = "{venue}"\nurl = "{server.url}"\nrest_url = "{server.rest_url}"'
    write("streamrisk.toml", f'currency = "USDT"\npositions = "positions.csv"\n[[sources]]\n{source}')
    # OKX's contracts are settled in coins, whose rates are ticks of the spot markets under another name.
    rates = sum(len(json.loads(each)["data"]) for each in frames if '"trades","instId":"BTC-USDT"},"data"' in each)

    result = while_serving(
        lambda: server.play(frames, subscriptions),
        lambda: run(f"record ticks.csv --count {count + rates} --duration 100s"),
    )
    assert result.code == 0, result.err
    ticks = [tick for tick in saved_ticks("ticks.csv") if tick[0] in held]
    assert (len(ticks), len({symbol for symbol, _, _ in ticks})) == (count, symbols)
    assert_is(ticks[0], first)
    assert_is(ticks[-1], last)
