"""Part of a desk's month on Apache Kafka and Redis, with rolling restarts, a restore and a rebuild."""

import shutil
import subprocess

import pytest

from tests.back_office import FILES, SETTINGS, Month
from tests.servers.processes import wait_for
from tests.servers.worker import STREAMRISK
from tests.service.clusters import TIMES

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


def wait_until_right(worker, month):
    positions, figures, found = month.positions(), month.figures(), {}

    def is_right():
        if not worker.is_ready or worker.request("GET", "/api/v1/risk")[0] != 200:
            return False
        found["positions"] = {(row["book"], row["symbol"]): row["quantity"] for row in worker.get("positions")}
        risk = {(row["book"], row["method"], name): row[name] for row in worker.get("risk") for name in ("var", "es")}
        found["risk"] = risk
        return found["positions"] == positions and risk == pytest.approx(dict.fromkeys(risk, 0) | figures, abs=1e-7)

    wait_for(is_right, lambda: f"{positions} and {figures}, not {found}\n{worker.log[-3000:]}", timeout=60)


def record(worker):
    outcomes = worker.get("outcomes?superseded=false&limit=10000")
    alerts = [alert for alert in worker.get("alerts?limit=10000") if alert["kind"] != "data"]
    keys = ((row["book"], row["date"], row["method"], round(row["pnl"], 6)) for row in outcomes)
    return {*keys, *((alert["id"], alert["book"], alert["timestamp"]) for alert in alerts)}


def wait_for_record(worker, expected):
    wait_for(lambda: record(worker) == expected, lambda: f"the record: {record(worker) ^ expected}", timeout=30)


def test_the_book_is_right_through_nightly_files_old_files_a_restore_and_a_rebuild(
    tmp_path, kafka, redis_server, workers
):
    (folder := tmp_path / "desk").mkdir()
    month, config = Month(folder, seed=34, days=7), folder / "streamrisk.toml"
    times = "".join(f'{key} = "{value}"\n' for key, value in TIMES.items())
    services = f'[kafka]\nbrokers = "{kafka.brokers}"\nticks_topic = "{kafka.topic(1)}"\nshards = 2\n{times}'
    config.write_text(f'{SETTINGS}{services}[redis]\nurl = "{redis_server.url}"\n')
    old_files, backup = shutil.copytree(folder, tmp_path / "old"), tmp_path / "backup.jsonl.gz"
    worker, spare = workers(config).start(), workers(config)

    for number, (kind, content) in enumerate(month.steps()):
        if kind == "ticks":
            ticks = [{"timestamp": at.isoformat(), "symbol": symbol, "price": price} for at, symbol, price in content]
            assert worker.post("ticks", ticks)[0] == 200
        elif kind == "load":
            paths = [folder / name for name in FILES]
            subprocess.run([*STREAMRISK, "load", *paths, "-c", config, "--url", worker.address], check=True)
        elif kind == "restart":
            spare.start()
            assert worker.terminate() == 0
            worker, spare = spare, worker
        if kind != "ticks" and content:
            assert worker.post("events", content)[0] == 200
        wait_until_right(worker, month)
        if number == 3:
            subprocess.run([*STREAMRISK, "export", backup, "-c", config], check=True)
    kinds = ("amendment", "cancel", "positions", "split", "new symbol", "outage", "nightly load", "nightly restart")
    assert all(month.seen[kind] for kind in kinds), month.seen
    undisturbed = record(worker)

    # A worker with the first day's files gains both shards.
    late = workers(old_files / "streamrisk.toml").start()
    assert worker.terminate() == 0
    wait_until_right(late, month)
    assert "positions file is older" in late.log
    assert record(late) == undisturbed

    with redis_server.client() as client:
        client.flushall()
    wait_until_right(late, month)
    wait_for_record(late, undisturbed)

    assert late.terminate() == 0
    subprocess.run([*STREAMRISK, "import", backup, "--replace", "-c", config], check=True)
    wait_until_right(worker.start(), month)
    wait_for_record(worker, undisturbed)
