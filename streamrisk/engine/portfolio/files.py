"""Remembers which files have been applied, so that an old one is known when a worker brings it again."""

from collections.abc import Iterable
from typing import get_args

from msgspec import json

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.events import FilesPart, LoadFiles
from streamrisk.model.file_contents import FileKind, PriceTable, as_first_stored, digest_of, rows_digest
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup, positions_time

# How many digests are remembered of each kind of file: several years of nightly files.
_REMEMBERED = 2_000


def files_of(setup: Setup, *, force: bool = False) -> LoadFiles:
    """The instruction that stands for the files of these settings."""
    history, as_of = PriceTable.of(setup.history), positions_time(setup)
    digests: dict[FileKind, str] = {
        "instruments": rows_digest(setup.instruments),
        "history": digest_of(history),
        "positions": digest_of([rows_digest(setup.positions), as_of]),
        "limits": digest_of(as_first_stored(setup.settings.limits)),
    }
    return LoadFiles(
        id=f"files-{digest_of(digests)}",
        instruments=setup.instruments,
        history=(history,),
        through=int(setup.history.closes[-1]) if len(setup.history) else None,
        positions=setup.positions,
        as_of=as_of,
        limits=setup.settings.limits,
        digests=digests,
        force=force,
    )


class FileRegister:
    """`symbols` are those of the last positions file, in any shard."""

    def __init__(self, setup: Setup, stored: Stored, changes: ChangeSet) -> None:
        self._changes, saved = changes, stored.get("files", {})
        self._digests = {kind: json.decode(saved.get(kind, b"[]"), type=list[str]) for kind in get_args(FileKind)}
        self.symbols = json.decode(saved.get("symbols", b"[]"), type=list[str])
        self._parts = dict(stored.get("file-parts", {}))
        if "symbols" not in saved:
            self.set_symbols(position.symbol for position in setup.positions)

    def is_current(self, kind: FileKind, digest: str) -> bool:
        return self._digests[kind][-1:] == [digest]

    def is_old(self, kind: FileKind, digest: str) -> bool:
        """Whether this file has been applied, and another has replaced it since."""
        return digest in self._digests[kind][:-1]

    def remember(self, kind: FileKind, digest: str) -> None:
        self._digests[kind] = [*(each for each in self._digests[kind][-_REMEMBERED:] if each != digest), digest]
        self._changes.write("files", kind, json.encode(self._digests[kind]))

    def set_symbols(self, symbols: Iterable[str]) -> None:
        self.symbols = sorted(set(symbols))
        self._changes.write("files", "symbols", json.encode(self.symbols))

    def add_part(self, part: FilesPart) -> bytes | None:
        """Returns the whole once its last part has come."""
        self._parts[name := f"{part.whole}:{part.number}"] = part.data
        self._changes.write("file-parts", name, part.data)
        if len(self._parts) < part.count:
            return None
        names = [f"{part.whole}:{number}" for number in range(part.count)]
        if any(name not in self._parts for name in names):
            return None
        for name in names:
            self._changes.write("file-parts", name, None)
        return b"".join(self._parts.pop(name) for name in names)
