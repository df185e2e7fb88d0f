"""Apicurio's schema registry, which also speaks Confluent's API. Maven fetches it, and it keeps all in memory."""

import fcntl
import subprocess
import tarfile
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

from tests.servers.processes import Process, free_port, program

_VERSION = "2.3.1.Final"
_CACHE = Path(__file__).parents[2] / ".cache"
_JAVA = ["-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]


def runner():
    folder = _CACHE / "registry"
    folder.mkdir(parents=True, exist_ok=True)
    with (_CACHE / "registry.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / _VERSION).exists():
            goal = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy"
            artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{_VERSION}:tar.gz:all"
            command = [program("mvn"), "-q", "-B", goal, artifact, f"-DoutputDirectory={folder}"]
            subprocess.run(command, cwd=folder, check=True)
            with tarfile.open(folder / f"apicurio-registry-app-{_VERSION}-all.tar.gz") as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(folder / "unpacking")
            (folder / "unpacking").rename(folder / _VERSION)
    return folder / _VERSION / f"apicurio-registry-app-{_VERSION}-runner.jar"


class SchemaRegistry(Process):
    def __init__(self, folder):
        super().__init__(folder / "registry.log")
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/apis/ccompat/v6"

    def start(self):
        options = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={self.port}"]
        self.spawn([program("java"), *_JAVA, *options, "-jar", runner()], cwd=self.log_path.parent)
        self.wait_until(self._answers, "the registry starts", timeout=240)
        return self

    def _answers(self):
        with suppress(OSError), urlopen(f"{self.url}/subjects", timeout=30):
            return True
        return False
