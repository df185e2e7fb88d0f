"""A monitor that reads a websocket."""

import asyncio
import json
import ssl
import time
from pathlib import Path

import pandas as pd
import pytest
import trustme

from streamrisk.model.settings import Settings
from streamrisk.model.sources import SourceSettings
from streamrisk.service.sources.backlog import Backlog
from streamrisk.service.sources.connection import Link
from tests.cli.terminal import write
from tests.servers.processes import wait_for
from tests.servers.stand_in import StandIn
from tests.service.clusters import metric
from tests.service.sources.recordings import saved_ticks, while_serving

SECRET = 'top"secret/4711'
FIELDS = '[sources.fields]\nwhere = { e = "trade" }\nsymbol = "d.s"\nprice = "d.p"\ntimestamp = "d.t"\n'


def trade(symbol, price, seconds):
    return json.dumps({"e": "trade", "d": {"s": symbol, "p": str(price), "t": round(seconds * 1000)}})


def source(venue, more=""):
    return f'[[sources]]\nname = "venue"\ntype = "websocket"\nurl = "{venue.url}/?key=${{KEY}}"\n{more}\n{FIELDS}'


def firm(folder, redis_server, text):
    """Its day began twelve hours ago, so that no bar closes during the test."""
    now = pd.Timestamp.now("UTC")
    close = (now - pd.Timedelta(hours=12)).floor("h") + pd.Timedelta(minutes=30)
    days = pd.date_range(end=close.date(), periods=101).strftime("%Y-%m-%d")
    rows = "".join(f"{day},{100 + number % 2},{50 + number % 2}\n" for number, day in enumerate(days))
    (folder / "history.csv").write_text("date,A,B\n" + rows)
    (folder / "positions.csv").write_text("symbol,quantity\nA,100\nB,100\n")
    (folder / "streamrisk.toml").write_text(
        f'positions = "positions.csv"\nhistory = "history.csv"\n[redis]\nurl = "{redis_server.url}"\n'
        f'[clock]\ncalendar = "24/7"\ntimezone = "UTC"\nclose = "{close:%H:%M}"\n'
        '[risk]\nwindow = 100\nmethods = "historical"\n'
        f'[[limits]]\nbook = "*"\nmeasure = "loss"\namount = 1000\n{text}'
    )
    return folder / "streamrisk.toml"


def status(worker):
    return worker.get("status")["shards"][0]


def story(worker):
    return [(alert.get("problem", "limit"), alert["state"]) for alert in worker.get("alerts")]


def test_a_monitor_loses_no_tick_and_reports_each_outage(tmp_path, redis_server, workers, serve):
    venue = serve(StandIn())
    keys = """subscribe = ['{"key": "${KEY}"}']\nheaders = { X-Key = "${KEY}" }\naliases = { a = "A" }"""
    worker = workers(firm(tmp_path, redis_server, source(venue, keys)), environment={"KEY": SECRET}).start()
    first, now = venue.connection(1, messages=1), time.time()
    assert (json.loads(first.received[0])["key"], first.request.headers["X-Key"]) == (SECRET, SECRET)
    assert first.request.query["key"] == SECRET

    # The snapshot has a crash that is over, and a trade from before the last close.
    snapshot = [trade("B", 30, now - 7200), trade("B", 49, now - 3600), trade("a", 1, now - 86_400)]
    burst = [trade("a", 85 if number == 12_345 else 100, now) for number in range(20_000)]
    venue.send([*snapshot, "pong", '{"e": "heartbeat"}', f'{{"echo": {json.dumps(SECRET)}', *burst])
    worker.wait_until(lambda: status(worker)["ticks"] == 20_001, "every tick")
    assert story(worker) == [("limit", "breach"), ("limit", "resolved")]
    assert worker.get("books")[0]["value"] == 100 * 100 + 100 * 49
    assert pd.Timestamp(status(worker)["last_tick"]).timestamp() >= now - 0.001

    venue.refusal = 401
    venue.close(4001, f"bad key {SECRET}")
    worker.wait_until(lambda: story(worker)[2:] == [("disconnected", "warning")], "the alert")
    wait_for(lambda: metric(worker, "shard_source_disconnections_total") == 1, "the metric")
    assert metric(worker, "shard_source_connected") == 0
    venue.refusal = None
    venue.connection(2, messages=1)
    venue.send([trade("a", 1, now - 30), trade("a", 101, time.time())])
    worker.wait_until(lambda: story(worker)[3:] == [("disconnected", "resolved")], "the end of the outage")
    wait_for(lambda: metric(worker, "shard_source_connected") == 1, "the metric")

    redis_server.kill()
    wait_for(lambda: not worker.is_ready, "the outage of the store")
    venue.send([trade("a", price, time.time()) for price in (100, 85, 100)])
    redis_server.start()
    worker.wait_ready().wait_until(lambda: status(worker)["ticks"] == 20_005, "the ticks that waited")
    assert story(worker)[4:] == [("limit", "breach"), ("limit", "resolved")]
    assert [letter["payload"] for letter in worker.get("dead-letters")] == ['{"echo": "***"']
    assert "4711" not in worker.log + json.dumps([alert.get("message") for alert in worker.get("alerts")])

    venue.refusal = 500
    venue.cut()
    worker.wait_until(lambda: story(worker)[6:] == [("disconnected", "warning")], "the alert")
    assert worker.terminate() == 0
    firm(tmp_path, redis_server, "")
    worker.start().wait_until(lambda: story(worker)[7:] == [("disconnected", "resolved")], "the source is forgotten")


def test_a_killed_monitor_tells_old_trades_from_a_late_feed_and_reports_a_missing_alias(
    tmp_path, redis_server, workers, serve
):
    venue, now = serve(StandIn()), time.time()
    settings = firm(tmp_path, redis_server, source(venue, 'silent_after = "1s"'))
    worker = workers(settings, environment={"KEY": "k"}).start()

    def sends_until(frames, value):
        worker.wait_until(lambda: venue.send(frames) or worker.get("books")[0]["value"] == value, "the prices")

    def unserved():
        return [alert for alert in worker.get("alerts") if alert.get("problem") == "unserved"]

    venue.connection(1)
    worker.wait_until(lambda: venue.send([trade("A", 100, now), trade("B-USD", 9, now)]) or unserved(), "the alert")
    assert 'No price of B has arrived, while the source "venue" sends B-USD' in unserved()[0]["message"]
    sends_until([trade("A", 100, now), trade("B", 49, now - 900)], 14_900)
    worker.wait_until(lambda: venue.send(["pong"]) or unserved()[-1]["state"] == "resolved", "its end")
    worker.kill()
    worker.start()
    sends_until([trade("A", 85, now - 30), trade("B", 45, now - 930), trade("B", 48, now - 890)], 14_800)
    assert "limit" not in dict(story(worker))


def test_a_silent_connection_is_given_up_and_a_wrong_mapping_is_reported(serve, run, monkeypatch, caplog):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path("ca.pem")
    venue = serve(StandIn(tls))
    monkeypatch.setenv("KEY", "k")
    write(
        "streamrisk.toml", source(venue, 'silent_after = "1s"\nping = "hi"\nping_every = "100ms"\nca_file = "ca.pem"')
    )

    def script():
        wait_for(lambda: any("hi" in each.received for each in venue.connections), "a ping")
        wait_for(lambda: "it has been silent for 1s" in caplog.text, "the silence is noticed")
        wait_for(lambda: venue.send(['{"e": "other"}']) or "none has given a tick" in caplog.text, "the complaint")
        wait_for(lambda: venue.send([trade("A", 1, 1.7e9)]) or Path("ticks.csv").stat().st_size > 30, "a tick")

    result = while_serving(script, lambda: run("record ticks.csv --count 1 --duration 100s"))
    assert (result.code, saved_ticks("ticks.csv")[0][::2], len(venue.connections) > 1) == (0, ("A", 1), True)


def test_replay_reads_what_record_saves_and_inspect_reads_its_messages(serve, run, monkeypatch):
    venue = serve(StandIn())
    monkeypatch.setenv("KEY", SECRET)
    write("positions.csv", 'symbol,quantity\n"A,1",10')
    limit = '[[limits]]\nbook = "*"\nmeasure = "gross"\namount = 1050\nwarn = 1'
    write("streamrisk.toml", f'positions = "positions.csv"\n{limit}\n{source(venue)}')
    frames = [json.dumps({"echo": SECRET}), *(trade("A,1", 100 + 3 * n, 1381152600 + n) for n in range(3))]
    for number, flags in enumerate(("ticks.csv --count 3", "frames.txt --messages --count 4"), 1):
        while_serving(lambda n=number: venue.send(frames, venue.connection(n)), lambda f=flags: run(f"record {f}"))
    (alert,) = (line for line in run("replay ticks.csv --json").lines if line.get("kind") == "limit")
    assert (alert["symbol"], alert["price"], alert["timestamp"]) == ("A,1", 106, "2013-10-07T13:30:02+00:00")
    assert "4711" not in Path("frames.txt").read_text()
    shown = run("inspect frames.txt -c streamrisk.toml").out
    assert '4 json messages of "venue": 3 ticks, 1 passed over, 0 rejected' in shown
    assert 'first on line 1  where: e is missing, and must be "trade".' in shown
    assert "It exists" in run("record ticks.csv").refusal
    monkeypatch.delenv("KEY")
    assert "the environment variable KEY, which is not set" in run("record more.csv").refusal
    assert not Path("more.csv").exists()


def test_the_pauses_between_attempts_double_up_to_a_limit_and_one_outage_is_one_alert(monkeypatch):
    pauses, backlog = [], Backlog("venue")

    async def refused(link):
        raise ConnectionError("it is unreachable")

    async def sleep(seconds):
        pauses.append(seconds)
        if len(pauses) == 14:
            raise asyncio.CancelledError

    monkeypatch.setattr(asyncio, "sleep", sleep)
    link = Link(Settings(), SourceSettings(name="venue", type="websocket", url="ws://127.0.0.1:1"), backlog, None)
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(link.keep_up(refused))
    assert all(0.75 <= pause / min(30, 0.02 * 2**number) <= 1 for number, pause in enumerate(pauses))
    assert [report.problem for report in backlog.take()[0]] == ["disconnected"]
