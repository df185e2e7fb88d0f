"""Processes on loopback that tests start, disturb and end."""

import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

_handed_out = set()


def free_port():
    """Below the range of outgoing connections, and apart from other test processes', so that it stays free."""
    for step in range(12_000):
        port = 20_000 + (os.getpid() * 400 + step) % 12_000
        with socket.socket() as probe, suppress(OSError):
            if port not in _handed_out:
                probe.bind(("127.0.0.1", port))
                _handed_out.add(port)
                return port
    raise OSError("no port is free")


def program(name):
    """Its path. The test skips without it, but fails in CI."""
    if path := shutil.which(name):
        return path
    return (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")


def wait_for(condition, what, timeout=120):
    """The first true value of `condition`. `what` describes it, and may be a function."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"Timed out waiting for {what() if callable(what) else what}")
        time.sleep(0.05)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Process:
    """One that can be started again. All its output goes to the file `log_path`."""

    def __init__(self, log_path):
        self.log_path = log_path
        self.process = None

    def spawn(self, command, **options):
        with self.log_path.open("ab") as log:
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": subprocess.STDOUT, **options}
            self.process = subprocess.Popen([str(part) for part in command], **options)

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    @property
    def children(self):
        """The ids of the processes that its main thread has started."""
        pid = self.process.pid
        return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]

    def wait_until(self, condition, what, timeout=120):
        """As `wait_for`, but fails at once if the process ends."""

        def holds():
            assert self.running, f"It ended with {self.process.returncode} before {what}:\n{self.log[-4000:]}"
            return condition()

        return wait_for(holds, lambda: f"{what}:\n{self.log[-4000:]}", timeout)

    def ended(self, timeout=120):
        """Waits, and gives the exit status."""
        wait_for(lambda: not self.running, lambda: f"the process to end:\n{self.log[-4000:]}", timeout)
        return self.process.returncode

    def terminate(self, timeout=120):
        self.process.terminate()
        return self.ended(timeout)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)
