"""A store of a released format must stay readable. When a test here fails, add a migration: never remake a store.

Each folder holds a backup that commit c5d61ac exported after it had been sent `before.jsonl`, a line at a time.

- `format-1` is from a standalone monitor. It holds a close, a trade, a breach, a limit that was set while running, a
  split that waits and a jump that is held.
- `format-1-cluster` is from a worker with two shards, on Kafka and Redis. It holds options (one with a strike that a
  split has divided), a bond, a future, foreign cash, a split that waits, a raised limit, an acknowledged breach, a
  comment, a dead letter, and a receiver that has accepted only the first alert.
"""

import asyncio
import json
import shutil
from pathlib import Path

import msgspec
import pytest

from streamrisk.files.setup import load_setup
from streamrisk.model.events import Instruction
from streamrisk.service.run import open_monitor
from streamrisk.store.backup import import_store
from tests.notify.doubles import Inbox
from tests.servers.processes import wait_for
from tests.service.market import difference

_ADDED = {
    "limit": {"partial": False},
    "data": {"book": None, "rule": None},
    "backtest": {"revision": 0},
    "outcomes": {"revision": 0, "superseded": False, "skipped": None},
}


def copies(name, tmp_path):
    return (shutil.copytree(Path(__file__).with_name(name), tmp_path / copy) for copy in ("saved", "fresh"))


def lines(folder, *feeds):
    return [line for feed in feeds for line in (folder / feed).read_bytes().splitlines()]


def is_instruction(line):
    return b'"type"' in line


def restore(folder):
    settings = load_setup(folder / "streamrisk.toml").settings
    asyncio.run(import_store(settings, folder / "store.jsonl.gz", replace=False))


async def record_after(folder, *feeds):
    async with open_monitor(load_setup(folder / "streamrisk.toml")) as backend:
        for line in lines(folder, *feeds):
            if is_instruction(line):
                await backend.post_instructions([msgspec.json.decode(line, type=Instruction)])
            else:
                await backend.post_ticks(line, None)
        logs = {log: (await backend.read(log, None, 1_000)).rows for log in ("alerts", "outcomes")}
        risk = msgspec.to_builtins((await backend.snapshots())[0].risk)
    return {log: with_defaults(log, map(json.loads, rows)) for log, rows in logs.items()} | {"risk": risk}


def with_defaults(name, rows):
    """A stored row stays as it was written, so it lacks the fields that later releases have added."""
    return [_ADDED.get(row.get("kind", name), {}) | row for row in rows]


def test_a_saved_store_of_format_1_carries_on_as_if_it_had_never_stopped(tmp_path):
    saved, fresh = copies("format-1", tmp_path)
    restore(saved)
    found = asyncio.run(record_after(saved, "after.jsonl"))
    expected = asyncio.run(record_after(fresh, "before.jsonl", "after.jsonl"))
    assert {row["date"] for row in expected["outcomes"]} == {"2013-10-07", "2013-10-08", "2013-10-09"}
    assert {name: difference(found[name], rows) for name, rows in expected.items()} == dict.fromkeys(expected)


def by_book(rows):
    return sorted(rows, key=lambda row: row.get("book") or "")


@pytest.mark.kafka
@pytest.mark.xdist_group("kafka")
def test_a_saved_cluster_of_format_1_carries_on_as_if_it_had_never_stopped(
    tmp_path, kafka, redis_server, workers, monkeypatch
):
    saved, fresh = copies("format-1-cluster", tmp_path)
    for settings in (saved / "streamrisk.toml", fresh / "streamrisk.toml"):
        # The stored forecasts are those of scenarios that did not age.
        settings.write_text(settings.read_text().replace("[risk]\n", "[risk]\ntime_decay = false\n"))
    with Inbox() as inbox:
        monkeypatch.setenv("PAGER_URL", inbox.url)
        expected = asyncio.run(record_after(fresh, "before.jsonl", "after.jsonl"))

    # Kafka still holds what the store has applied, so a lost offset would show as late ticks.
    for topic, instructions in (("saved-ticks", False), ("streamrisk-saved-ticks-events", True)):
        sent = [line for line in lines(saved, "before.jsonl") if is_instruction(line) == instructions]
        kafka.produce(kafka.topic(name=topic), [(0, line) for line in sent])
    with (saved / "streamrisk.toml").open("a") as settings:
        settings.write(f'[kafka]\nbrokers = "{kafka.brokers}"\nticks_topic = "saved-ticks"\nshards = 2\n')
        settings.write(f'[redis]\nurl = "{redis_server.url}"\n')
    restore(saved)

    with Inbox() as inbox:
        worker = workers(saved / "streamrisk.toml", environment={"PAGER_URL": inbox.url}).start()
        limits = {row["rule"]: row for row in worker.get("limits")}
        breach, raised = limits["share-gross"], limits["bond-gross"]
        assert (breach["state"], breach["acknowledged_by"]) == ("breach", "risk")
        assert (raised["limit"], raised["raised_until"]) == (70_000, "2013-10-10T14:30:00+00:00")
        comments = worker.get("outcomes?book=equities/shares&date=2013-10-07")[0]["comments"]
        assert [each["comment"] for each in comments] == ["AAA fell on its results."]

        for line in lines(saved, "after.jsonl"):
            assert worker.post("events" if is_instruction(line) else "ticks", line)[0] == 200
        worker.wait_until(lambda: [each["ticks"] for each in worker.get("status")["shards"]] == [14, 14], "all ticks")
        found = {name: by_book(with_defaults(name, worker.get(name))) for name in expected}
        for row, wanted in zip(found["outcomes"], by_book(expected["outcomes"]), strict=True):
            if row["book"].startswith("rates") and row["date"] == "2013-10-08":
                # The stored trade of 100 bonds was priced at the last close, without that day's interest.
                assert row["actual_pnl"] == pytest.approx(wanted.pop("actual_pnl"), abs=100 * 4 / 365)
        unlike = {name: difference(found[name], by_book(rows)) for name, rows in expected.items()}
        assert unlike == dict.fromkeys(expected)
        assert [letter["reason"] for letter in worker.get("dead-letters")] == ["non-positive"]

        undelivered = [alert["id"] for alert in worker.get("alerts")][1:]
        wait_for(lambda: len(inbox.ids) >= len(undelivered), "the alerts that the receiver had not accepted")
        assert inbox.ids == undelivered
