"""A monitor without Kafka, as a real process, while it or its store is disturbed."""

import shutil
import signal
import subprocess

import pytest

from tests.service import crashing


@pytest.mark.parametrize("step", crashing.STEPS)
def test_kill_at_a_step_of_the_commit_changes_nothing(market, workers, step):
    worker = workers(market.config()).start(entry=crashing.entry(step))
    assert not market.post(worker, market.sessions)
    assert worker.ended() == -signal.SIGKILL
    assert market.post(worker.start(), market.sessions)
    market.assert_undisturbed(worker)


def test_a_second_run_is_refused_and_sigterm_loses_nothing(market, workers):
    worker = workers(market.config()).start()
    market.post(worker, market.sessions[:3])
    second = workers(worker.config).start(wait=False)
    assert second.ended() == 2
    assert "in use by another running streamrisk" in second.log
    assert worker.terminate() == 0
    market.post(worker.start(), market.sessions[3:])
    market.assert_undisturbed(worker)
    assert "Traceback" not in worker.log


def test_redis_goes_away_and_returns(market, workers, redis_server):
    worker = workers(market.config(redis={"url": redis_server.url})).start()
    market.post(worker, market.sessions[:3])
    redis_server.kill()
    status, answer = worker.post("ticks", market.sessions[3].ticks)
    assert (status, "is unreachable" in answer["error"], worker.is_ready) == (503, True, False)
    assert worker.request("GET", "/healthz")[0] == 200
    redis_server.start()
    market.post(worker, market.sessions[3:5])
    redis_server.freeze()
    worker.wait_until(lambda: not worker.is_ready, "the worker notices that Redis hangs")
    redis_server.thaw()
    market.post(worker, market.sessions[5:])
    market.assert_undisturbed(worker)


@pytest.mark.parametrize("state", ["empty", "behind"])
def test_a_store_that_lost_acknowledged_ticks_stops_the_monitor_until_a_person_decides(
    market, workers, redis_server, state
):
    worker = workers(market.config(redis={"url": redis_server.url})).start()
    market.post(worker, market.sessions[:1])
    earlier = shutil.copytree(redis_server.folder, market.folder / "earlier")
    market.post(worker, market.sessions[1:3])
    redis_server.kill()
    redis_server.wipe()
    if state == "behind":
        earlier.rename(redis_server.folder)
    redis_server.start()
    assert worker.ended() == 2
    assert worker.start(wait=False).ended() == 2
    assert worker.log.count(f"came back {state}") == 2
    market.post(worker.start("--accept-gap"), market.sessions)
    market.assert_undisturbed(worker)


def test_of_two_monitors_on_one_redis_the_earlier_stops(market, workers, redis_server):
    first = workers(market.config(redis={"url": redis_server.url})).start()
    market.post(first, market.sessions[:3])
    second = workers(first.config).start()
    assert (first.ended(), "taken over" in first.log) == (2, True)
    market.post(second, market.sessions[3:])
    market.assert_undisturbed(second)


@pytest.fixture
def small_disk(market):
    folder = market.folder / ".streamrisk"
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder], capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_full_disk_is_reported_and_nothing_is_acknowledged(small_disk, market, workers):
    worker = workers(market.config()).start()
    market.post(worker, market.sessions[:2])
    with pytest.raises(OSError, match="No space"):
        (small_disk / "ballast").write_bytes(bytes(9 * 2**20))
    status, answer = worker.post("ticks", market.sessions[2].ticks)
    assert (status, "the disk is full" in answer["error"]) == (503, True)
    assert "the disk is full" in worker.log
    (small_disk / "ballast").unlink()
    market.post(worker, market.sessions[2:])
    market.assert_undisturbed(worker)
