"""Runs the commands of docs/daily-routine.md, in order, against a monitor of the sample firm."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

import pytest

from tests.docs.test_examples import BLOCK, ROOT, streamrisk

COMMAND = [sys.executable, "-m", "streamrisk"]


def get(port, path):
    with urlopen(f"http://127.0.0.1:{port}/{path}", timeout=30) as reply:
        return reply.read()


def wait_until(is_done):
    deadline = time.monotonic() + 600  # a first run compiles the kernels
    while time.monotonic() < deadline:
        with suppress(OSError):
            if is_done():
                return
        time.sleep(0.2)
    pytest.fail("The monitor did not get there.")


@pytest.fixture
def port(tmp_path, monkeypatch):
    """Of a monitor that has had the ticks of 3 September 2008."""
    monkeypatch.chdir(tmp_path)
    streamrisk("init")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings, ticks = Path("streamrisk.toml"), Path("simulated-ticks.csv").read_text().splitlines(keepends=True)
    settings.write_text(settings.read_text().replace("port = 9610", f"port = {port}"))
    Path("day.csv").write_text("".join(line for line in ticks if line.startswith(("timestamp", "2008-09-03"))))
    with subprocess.Popen([*COMMAND, "run"], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as monitor:
        try:
            wait_until(lambda: monitor.poll() is not None or get(port, "readyz"))
            streamrisk("publish", "day.csv")
            yield port
        finally:
            monitor.terminate()


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_routine_ends_on_the_book_that_it_describes(port):
    blocks = BLOCK.findall((ROOT / "docs" / "daily-routine.md").read_text("utf-8"))
    script = "".join(text for kind, text in blocks if kind == "console").replace("localhost:9610", f"127.0.0.1:{port}")
    script = f'streamrisk() {{ "$PYTHON" -m streamrisk "$@"; }}\n{script.replace("curl -sS ", "curl -sS -f ")}'
    environment = {**os.environ, "PYTHON": sys.executable}
    subprocess.run(["bash", "-e", "-c", script], env=environment, stdin=subprocess.DEVNULL, check=True, timeout=600)

    held = {(row["book"], row["symbol"]): row["quantity"] for row in json.loads(get(port, "api/v1/positions"))}
    assert held["firm/equities/index", "SP500"] == 24_500
    assert held["firm/commodities/oil", "WTI"] == 100
    assert held["firm/equities/tech", "NASDAQ"] == 12_000 + 300
    assert held["firm/fx/majors", "GBPUSD"] == 9_000_000
    assert held["firm/equities/index", "ESZ8"] == -40
    assert not any(row["unjudged"] for row in json.loads(get(port, "api/v1/limits")))
    outcomes = json.loads(get(port, "api/v1/outcomes?date=2008-09-04&book=firm&method=historical&confidence=0.99"))
    assert [row["superseded"] for row in outcomes] == [True, True, False]
