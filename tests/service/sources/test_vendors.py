"""The real ccxt and yfinance clients, against stand-ins."""

import asyncio
import gc
import json
import os
import sys
import time
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

from streamrisk.analyses.starter import STARTER_METHOD
from streamrisk.engine.engine import Engine
from streamrisk.files.config.settings import load_settings
from streamrisk.files.setup import load_setup, read_setup
from streamrisk.files.source_cache import Listing
from streamrisk.model.clock import ClockSettings
from streamrisk.model.events import FeedIdled, OfficialCloses, Ticks
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.methods import RiskSettings
from streamrisk.model.settings import BacktestSettings, Settings
from streamrisk.model.setup import Setup
from streamrisk.model.sources import SourceSettings
from streamrisk.model.times import SECOND, iso
from streamrisk.service.sources.backlog import Backlog
from streamrisk.service.sources.connection import Link
from streamrisk.service.sources.holdings import HeldSymbols
from streamrisk.service.sources.vendors.catalogue import Catalogue
from streamrisk.service.sources.vendors.follower import HoldingsFollower
from streamrisk.service.sources.vendors.vendor import Subscription, open_vendor
from tests.cli.terminal import write
from tests.servers.processes import wait_for
from tests.servers.vendors import DAY, Venue, Yahoo, wait_out_any_close

UTC_DAYS = ClockSettings(calendar="24/7", close="24:00", timezone="UTC")


def nanos(text):
    return pd.Timestamp(text, tz="America/New_York").value


def settings_for(server, tmp_path, clock, currency="USD", **source):
    kind = {"type": "yahoo"} if isinstance(server, Yahoo) else {"type": "ccxt"}
    entry = SourceSettings(name="v", url=server.url, rest_url=server.rest_url, **kind, **source)
    small = {"risk": RiskSettings(window=240), "backtest": BacktestSettings(window=10)}
    return Settings(currency=currency, clock=clock, data_dir=str(tmp_path), sources=(entry,), **small)


def updated(settings, held, now=None, listed=()):
    async def update():
        vendor = open_vendor(settings, settings.sources[0])
        try:
            catalogue = Catalogue(settings, settings.sources[0], vendor)
            return await catalogue.update(HeldSymbols(frozenset(held), listed), now or time.time_ns())
        finally:
            await vendor.close()

    return asyncio.run(update())


def historical_var(values):
    """`values` has a column for each position, in the base currency. The fifth worst of the last 500 days."""
    pnl = (values.pct_change() * values.iloc[-1]).sum(axis=1).iloc[-500:]
    return -np.sort(pnl)[4]


def value_of(worker):
    return worker.get("books")[0]["value"]


def streamed(settings, theirs, script):
    """Runs `script` in a thread while the vendor streams, and gives it lists of all that has come."""

    async def stream():
        vendor, backlog, subscription = open_vendor(settings, settings.sources[0]), Backlog("v"), Subscription()
        subscription.follow({name: Listing(theirs=name) for name in theirs})
        came = {"prices": [], "reports": [], "letters": []}

        async def submit(*events, letters):
            came["prices"] += [price for each in events if isinstance(each, Ticks) for price in each.prices]
            came["reports"] += [each.message for each in events if getattr(each, "problem", "") == "unserved"]
            came["letters"] += letters

        link = Link(settings, settings.sources[0], backlog, None)
        tasks = [asyncio.create_task(job) for job in (vendor.stream(link, subscription), backlog.drain_into(submit))]
        try:
            await asyncio.to_thread(script, came)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await vendor.close()

    asyncio.run(stream())


def okx_trade(market, price):
    trade = {"instId": market, "tradeId": str(price), "px": str(price), "sz": "1", "ts": "1700000000000"}
    return json.dumps({"arg": {"channel": "trades", "instId": market}, "data": [trade]})


@pytest.mark.parametrize("vendor", ["ccxt", "yahoo"])
def test_a_vendor_reads_on_through_many_small_messages_and_a_damaged_one(vendor, feeds, serve, tmp_path):
    is_ccxt = vendor == "ccxt"
    prices = list(range(1, 20_001 if is_ccxt else 10_001))
    server = serve(Venue(feeds) if is_ccxt else Yahoo())
    settings = settings_for(server, tmp_path, UTC_DAYS, **{"venue": "okx"} if is_ccxt else {})
    frames = [okx_trade("BTC-USDT", each) if is_ccxt else server.quote("IBM", each, 1.7e9) for each in prices]

    def script(came):
        server.connection(1, messages=1)
        server.send([*frames[:-1], '{"cut short', frames[-1]])
        wait_for(lambda: len(came["prices"]) == len(prices), "every trade")
        assert (came["prices"] == prices, len(came["letters"])) == (True, 1)

    streamed(settings, ["BTC/USDT" if is_ccxt else "IBM"], script)


def test_an_error_from_a_venue_is_an_alert_until_each_symbol_has_traded(feeds, serve, tmp_path, caplog):
    server = serve(Venue(feeds))

    def script(came):
        server.connection(1, messages=1)
        error = json.dumps({"event": "error", "code": "60018", "msg": "ETH-USDT does not exist"})
        server.send([okx_trade("BTC-USDT", 1), error, okx_trade("BTC-USDT", 2)])
        wait_for(lambda: came["reports"] and came["prices"] == [1, 2], "the alert")
        assert "ETH-USDT does not exist" in came["reports"][-1]
        server.send([okx_trade("ETH-USDT", 3)])
        wait_for(lambda: came["reports"][-1] == "", "its end")

    streamed(settings_for(server, tmp_path, UTC_DAYS, venue="okx"), ["BTC/USDT", "ETH/USDT"], script)
    gc.collect()
    assert "never retrieved" not in caplog.text


def test_var_says_how_to_get_a_history_that_was_never_fetched(run):
    write("holdings.csv", "symbol,quantity\nBTC,1")
    write("streamrisk.toml", 'positions = "holdings.csv"\n[[sources]]\nname = "v"\ntype = "ccxt"\nvenue = "okx"')
    assert "`streamrisk run` once" in run("var").refusal


def test_ccxt_supplies_the_terms_of_contracts_and_the_rates_of_their_coins(feeds, serve, tmp_path):
    settings = settings_for(serve(Venue(feeds)), tmp_path, UTC_DAYS, "USDT", venue="okx", history=False)
    option = "BTC-USD-220514-22000-C"
    update = updated(settings, ["BTC-USD-220527", "ETH/USDT:USDT", "ETH-BTC", "ltc", "USDT", option, "BTC/USDX"])
    terms = {symbol: each.listing.terms for symbol, each in update.served.items()}
    found = {s: row and (row.type, row.currency, row.multiplier, row.expiry) for s, row in terms.items()}
    # The venue's list gives these as ctType, settleCcy, ctVal and expTime.
    assert found == {
        "BTC-USD-220527": ("inverse-future", "BTC", 100, date(2022, 5, 27)),
        "ETH/USDT:USDT": ("future", "USDT", 0.1, None),
        "ETH-BTC": ("share", "BTC", 1, None),
        "ltc": ("share", "USDT", 1, None),
        "BTCUSDT": None,
    }
    assert "It is an option" in update.problems[option]
    assert "Did you mean" in update.problems["BTC/USDX"]


@pytest.mark.parametrize(("venue", "market"), [("binance", "BTCUSDT"), ("okx", "BTC-USDT")])
def test_ccxt_pages_through_the_history_and_later_fetches_only_what_is_new(venue, market, feeds, serve, tmp_path):
    server, today = serve(Venue(feeds)), int(time.time() - 60) // DAY * DAY
    server.rate_limits, server.listed_since[market] = 1, today - 130 * DAY
    settings = settings_for(server, tmp_path, UTC_DAYS, "USDT", venue=venue)
    closes = {at * SECOND: server.price(market, at) for at in range(today - 129 * DAY, today + 1, DAY)}
    earlier, now = (today - 2 * DAY + 60) * SECOND, (today + 60) * SECOND
    assert updated(settings, ["BTC"], earlier).served["BTC"].closes == dict(list(closes.items())[:-2])
    asked = len(server.candle_requests())
    assert updated(settings, ["BTC"], now).served["BTC"].closes == closes
    assert updated(settings, ["BTC"], now).served["BTC"].closes == closes
    assert (asked > 2, len(server.candle_requests())) == (True, asked + 1)


def test_ccxt_takes_the_price_at_the_clocks_own_close_and_inverts_a_rate(feeds, serve, tmp_path):
    server = serve(Venue(feeds))
    settings = settings_for(server, tmp_path, ClockSettings(), "EUR", venue="binance")
    settings = replace(settings, risk=RiskSettings(window=2), backtest=BacktestSettings(window=1))
    served = updated(settings, ["NKN/USDT"], nanos("2024-03-12 15:00")).served
    closes = [nanos(f"2024-03-{day} 16:00") for day in ("07", "08", "11")]
    assert list(served["NKN/USDT"].closes.items())[-3:] == [
        (at, server.price("NKNUSDT", at // SECOND)) for at in closes
    ]
    assert served["USDTEUR"].closes[closes[-1]] == 1 / server.price("EURUSDT", closes[-1] // SECOND)


def test_init_and_run_are_all_that_holdings_at_a_venue_need(feeds, serve, run, workers, tmp_path):
    wait_out_any_close()
    server = serve(Venue(feeds, {"BTC-USDT": 30_000}))
    write("holdings.csv", "symbol,quantity\nBTC,0.5\nETH/USDT,20")
    result = run(f"init --source ccxt:okx --positions holdings.csv --url {server.url} --rest-url {server.rest_url}")
    assert result.code == 0, result.err
    last = int(load_setup(Path("streamrisk.toml")).history.closes[-1]) // SECOND
    days = range(last - 500 * DAY, last + 1, DAY)
    values = pd.DataFrame([0.5 * server.price("BTC-USDT", at), 20 * server.price("ETH-USDT", at)] for at in days)
    rows = run("var --json").json
    by_method = {row["method"]: row["var"] for row in rows if row["confidence"] == 0.99}
    assert by_method["historical"] == pytest.approx(historical_var(values), rel=1e-9)
    written = tomllib.loads(Path("streamrisk.toml").read_text())
    assert written["currency"] == "USDT"
    assert 1.5 <= written["limits"][0]["amount"] / by_method[STARTER_METHOD] <= 1.65

    worker = workers(tmp_path / "streamrisk.toml").start()

    def send(market, price):
        wait_for(lambda: any(market in each for each in server.connection(1).received), f"a subscription to {market}")
        trade = {"instId": market, "tradeId": "1", "px": str(price), "sz": "1", "ts": str(int(time.time() * 1000))}
        server.send([json.dumps({"arg": {"channel": "trades", "instId": market}, "data": [trade] * 900})] * 3)

    send("BTC-USDT", 30_100)
    worker.wait_until(lambda: worker.get("status")["shards"][0]["ticks"] == 2700, "the whole burst")
    assert value_of(worker) == pytest.approx(0.5 * 30_100 + values.iloc[-1, 1])
    assert worker.post("trades", {"id": "1", "symbol": "ETH-USDT-SWAP", "quantity": 30, "price": 100})[0] == 200
    send("ETH-USDT-SWAP", 101)
    # One contract is for a tenth of a coin.
    gained = pytest.approx(0.5 * 30_100 + values.iloc[-1, 1] + 30 * 0.1 * 1)
    worker.wait_until(lambda: value_of(worker) == gained, "the new contract is valued")
    assert all(row["var"] > 0 for row in worker.get("risk"))


def test_init_and_run_are_all_that_a_list_of_shares_needs(serve, run, workers, tmp_path):
    wait_out_any_close()
    server = serve(Yahoo())
    write("holdings.csv", "Symbol,Quantity\nIBM,100\nBRK.B,10\nVOD.L,10000\nUSD,500")
    flags = f"--source yahoo --positions holdings.csv --url {server.url} --rest-url {server.rest_url}"
    result = run(f"init firm {flags}")
    assert result.code == 0, result.err
    assert "It exists" in run(f"init firm {flags}").refusal
    assert any("getcrumb" in url.path for url in server.requests)
    setup = load_setup(Path("firm/streamrisk.toml"))
    assert (setup.settings.currency, setup.settings.clock.calendar) == ("USD", "XNYS")
    days = pd.to_datetime(setup.history.closes, utc=True).date
    assert (len(days) > 750, date(days[-1].year - 1, 12, 25) in days) == (True, False)
    prices = pd.DataFrame({s: [server.price(s, day) for day in days] for s in ("IBM", "BRK-B", "VOD.L", "GBPUSD=X")})
    pence = prices["VOD.L"] / 100 * prices["GBPUSD=X"]
    values = pd.DataFrame({"a": 100 * prices["IBM"], "b": 10 * prices["BRK-B"], "c": 10_000 * pence})
    rows = run("var -c firm/streamrisk.toml --method historical --confidence 0.99 --json").json
    assert rows[0]["var"] == pytest.approx(historical_var(values), rel=1e-9)

    worker = workers(tmp_path / "firm" / "streamrisk.toml").start()
    wait_for(lambda: server.subscribed() == set(prices), "the subscription")
    value = values.iloc[-1].sum() + 500 - values["a"].iloc[-1]
    server.send([server.quote("IBM", 182.1, time.time())])
    worker.wait_until(lambda: value_of(worker) == pytest.approx(value + 18_210), "the tick")
    server.close(1000, "")
    server.connection(2, messages=1)
    assert worker.post("trades", {"id": "1", "symbol": "SAP.DE", "quantity": 10, "price": 200})[0] == 200
    wait_for(lambda: server.subscribed() == {*prices, "SAP.DE", "EURUSD=X"}, "the new position is followed")
    server.send([server.quote("SAP.DE", 201, time.time()), server.quote("EURUSD=X", 1.1, time.time())])
    worker.wait_until(lambda: value_of(worker) == pytest.approx(value + 18_210 + 10 * 1.1), "it is valued in euros")
    assert all(row["var"] > 0 for row in worker.get("risk"))
    outages = [alert["state"] for alert in worker.get("alerts") if alert.get("problem") == "disconnected"]
    assert outages == ["warning", "resolved"]


def test_each_close_brings_the_official_price_and_a_split_restates_nothing(serve, tmp_path):
    server = serve(Yahoo())
    settings, held = settings_for(server, tmp_path, ClockSettings()), HeldSymbols(frozenset(["IBM"]))
    server.rate_limits, follower, sent = 2, None, []

    def news(when):
        nonlocal follower
        server.now = lambda: nanos(when) / SECOND
        vendor = open_vendor(settings, settings.sources[0])
        follower = follower or HoldingsFollower(Setup(settings, ()), settings.sources[0], vendor)
        update = updated(settings, held.held, nanos(when))
        closes = [each for each in follower.news(update, held) if isinstance(each, OfficialCloses)]
        sent.append(closes)
        return [(each.closes, each.restate) for each in closes], follower.next_update(update, nanos(when))

    ((closes, restate),), due = news("2024-06-12 12:00")
    assert (max(closes), len(closes) > 250, restate, due) == ("2024-06-11", True, False, nanos("2024-06-12 16:20"))
    assert news("2024-06-12 16:05")[0] == []
    assert news("2024-06-12 16:20")[0] == [({"2024-06-12": server.price("IBM", date(2024, 6, 12))}, True)]
    server.splits["IBM"] = 4
    ((closes, restate),), _ = news("2024-06-13 16:20")
    assert (closes["2024-06-03"], restate) == (pytest.approx(server.price("IBM", date(2024, 6, 3))), False)

    engine = Engine(Setup(settings, (Position("firm", "IBM", 1),)))
    engine.apply(*sent[0], Ticks.of([(nanos("2024-06-12 15:59"), "IBM", 170.0)]), FeedIdled(600 * SECOND), *sent[2])
    assert engine.view().books()[0].value == sent[2][0].closes["2024-06-12"]
    assert [each for each in engine.drain().records if getattr(each, "problem", "") == "close-mismatch"] == []
    engine.apply(*sent[3])
    (alert,) = (each for each in engine.drain().records if getattr(each, "problem", "") == "close-mismatch")
    assert "Send any split" in alert.message


def test_yahoo_supplies_the_finished_bars_of_a_day(serve, tmp_path):
    server, now = serve(Yahoo()), nanos("2024-06-12 11:47")
    server.now = lambda: now / SECOND
    settings = settings_for(server, tmp_path, ClockSettings(bar="30m", calendar="XNYS"))
    closes = updated(settings, ["IBM"], now).served["IBM"].closes
    wanted = [pd.Timestamp(nanos(f"2024-06-12 {at}"), tz="UTC") for at in ("10:30", "11:00", "11:30")]
    assert list(closes.items())[-3:] == [(at.value, server.price("IBM", at.to_pydatetime())) for at in wanted]


def test_what_yahoo_cannot_value_is_not_served(serve, tmp_path):
    settings = settings_for(serve(Yahoo()), tmp_path, ClockSettings(), history=False)
    update = updated(settings, ["NOSUCH", "ES=F", "VOD.L"], listed=(Instrument(symbol="VOD.L", currency="GBP"),))
    assert list(update.served) == ["GBPUSD"]
    assert 'no prices of "NOSUCH"' in update.problems["NOSUCH"]
    assert "Give it a row in the instruments file" in update.problems["ES=F"]
    assert "Its prices are in GBp, but its terms say GBP" in update.problems["VOD.L"]


def test_the_cache_stands_in_while_the_vendor_is_down_and_never_redates_the_positions(serve, run, tmp_path):
    server = serve(Yahoo())
    write("p.csv", "symbol,quantity\nIBM,1")
    source = f'[[sources]]\nname = "y"\ntype = "yahoo"\nurl = "{server.url}"\nrest_url = "{server.rest_url}"'
    write("s.toml", f'positions = "p.csv"\npositions_as_of = "close"\n{source}')
    settings = load_settings(Path("s.toml"))[0]
    closes = updated(settings, ["IBM"], time.time_ns() - 9 * DAY * SECOND).served["IBM"].closes
    server.refusal = 500
    update = updated(settings, ["IBM"])
    assert (update.served["IBM"].closes, "The request failed" in update.summary("y")) == (closes, True)
    setup = load_setup(Path("s.toml"))
    assert (setup.history.closes.tolist(), setup.settings.positions_as_of) == (list(closes), "")


@pytest.mark.parametrize(
    ("source", "library", "module"), [("yahoo", "yfinance", "yahoo"), ("ccxt:okx", "ccxt.pro", "ccxt_venue")]
)
def test_a_missing_extra_names_the_install_command(source, library, module, run, monkeypatch):
    monkeypatch.delitem(sys.modules, f"streamrisk.service.sources.vendors.{module}", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    write("p.csv", "symbol,quantity\nIBM,1")
    nowhere = "--url ws://127.0.0.1:1 --rest-url http://127.0.0.1:1"
    refusal = run(f"init --source {source} --positions p.csv {nowhere}").refusal
    assert f'pip install ".[{source.partition(":")[0]}]"' in refusal


def test_an_outage_of_yahoo_is_told_by_its_status_and_does_not_outlast_itself(serve, tmp_path):
    server = serve(Yahoo())
    server.refusal = 503
    settings = settings_for(server, tmp_path, ClockSettings())
    assert "status 503" in updated(settings, ["AIG"]).problems["AIG"]
    server.refusal = None
    assert updated(settings, ["AIG"]).problems == {}


def test_an_export_needs_only_init_and_its_option_keeps_the_volatility_of_its_day(serve, run):
    server, expiry = serve(Yahoo()), f"{date.today().year + 2}"
    rows = f"IBM,100,180,18000\nBRKB 06/18/{expiry} 400.00 C,2,60,12000\nCash & Cash Investments,--,--,5000"
    write("export.csv", f"Symbol,Quantity,Price,Market Value\n{rows}")
    saved = time.time_ns() - 10 * DAY * SECOND
    os.utime("export.csv", ns=(saved, saved))
    result = run(f"init --source yahoo --positions export.csv --url {server.url} --rest-url {server.rest_url}")
    assert result.code == 0, result.err
    settings, places = load_settings(Path("streamrisk.toml"), {})
    today, then = read_setup(settings, places), read_setup(settings, places, as_of=iso(saved))
    assert (set(today.history.symbols), len(today.positions)) == ({"IBM", "BRKB"}, 3)
    volatilities = [row.volatility for setup in (today, then) for row in setup.instruments if row.type == "option"]
    assert volatilities[0] == volatilities[1] > 0
