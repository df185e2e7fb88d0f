"""The released commit, to measure beside this tree. It is exported from git once, and runs on the same libraries."""

import io
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

COMMIT = "c5d61ac"

_ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Checkout:
    """A process that is started with `python` and `environment` imports `streamrisk` and `benchmarks` from `folder`."""

    name: str
    folder: Path

    @property
    def python(self) -> list[str]:
        # Without -P, a package in the working directory would be found first.
        return [sys.executable, "-P"]

    @property
    def environment(self) -> dict[str, str]:
        return {**os.environ, "PYTHONPATH": str(self.folder)}


THIS_TREE = Checkout("This tree", _ROOT)


@cache
def released() -> Checkout:
    """Its kernels are compiled on first use, and stay in its folder."""
    folder = _ROOT / ".cache" / f"released-{COMMIT}"
    if not folder.exists():
        archive = subprocess.run(["git", "-C", _ROOT, "archive", COMMIT], capture_output=True)
        if archive.returncode:
            sys.exit(f"The benchmarks need commit {COMMIT}, which git cannot find. Run them in a full clone.")
        folder.parent.mkdir(exist_ok=True)
        with TemporaryDirectory(dir=folder.parent) as scratch, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(Path(scratch, "tree"), filter="data")
            Path(scratch, "tree").rename(folder)
    return Checkout(f"Released, {COMMIT}", folder)
