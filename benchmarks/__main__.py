"""Runs the benchmarks that are named, or all that measure speed. Each has a process of its own."""

import subprocess
import sys

for name in sys.argv[1:] or (
    "engine",
    "adaptive_speed",
    "checks",
    "commands",
    "scaling",
    "changes",
    "backtest",
    "files",
    "feeds",
    "stream",
):
    print(f"\n## {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
