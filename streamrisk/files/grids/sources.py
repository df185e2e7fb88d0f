"""Where bytes come from: files, folders, globs, archives and standard input."""

import atexit
import glob
import lzma
import re
import shutil
import sys
import zipfile
import zlib
from collections.abc import Collection, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from io import BytesIO
from pathlib import Path, PurePosixPath
from tempfile import NamedTemporaryFile
from typing import IO, NamedTuple, TypeVar

import pyarrow as pa

from streamrisk.model.errors import InputError, did_you_mean

T = TypeVar("T")

PIECE = 1 << 21
# Content that decompresses to less than this is accepted, whatever its compression ratio.
_ALWAYS_ALLOWED_SIZE = 1 << 25
_PROBED = 1 << 18
_CODECS = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ\x00": "xz"}
_SUFFIXES = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|prn|gz|bz2|xz|zst|zip|xls[xmb]?|ods|parquet|pq|json|jsonl|ndjson))+$", re.IGNORECASE
)
_NOT_DATA = re.compile(r"[._]|~\$|(readme|license|licence|notes?)\b", re.IGNORECASE)
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


class Member(NamedTuple):
    """An entry of a zip archive. The archive stays open, since reopening it would read its whole index again."""

    archive: zipfile.ZipFile
    entry: zipfile.ZipInfo


class Source:
    """One table's bytes, which can be read more than once. `share_read` is the latest read's progress, from 0 to 1."""

    def __init__(self, path: Path, name: str, max_inflation: float, member: Member | None = None) -> None:
        self.name = name
        self.stem = _stem(PurePosixPath(member.entry.filename if member else name))
        self.size = member.entry.compress_size if member else path.stat().st_size
        self.share_read = 0.0
        self._path = path
        self._member = member
        self._max_inflation = max_inflation

    def start(self, size: int = 1 << 18) -> bytes:
        with self._opened() as (stream, _):
            return stream.read(size)

    def pieces(self) -> Iterator[bytes]:
        """Yields the decompressed content in pieces."""
        return prefetched(self._pieces()) if self.size > PIECE else self._pieces()

    def seekable(self) -> IO[bytes]:
        """Opens the content for formats that need random access. The caller must close it."""
        with self._opened() as (stream, stored):
            packed = self._member or stream is not stored
        return BytesIO(b"".join(self.pieces())) if packed else self._path.open("rb")

    def check_inflation(self, packed: float, inflated: int) -> None:
        if inflated > max(_ALWAYS_ALLOWED_SIZE, self._max_inflation * packed):
            message = f"This archive inflates to more than {self._max_inflation:g} times its size, which is the limit."
            raise InputError(f"{message} If you trust it, unpack it or raise --max-inflation.", self.name)

    def probe(self) -> None:
        """Decompresses and discards the start, so that most archives over the inflation limit are rejected early."""
        with closing(self._pieces()) as pieces:
            for _ in pieces:
                if self.share_read * self.size > _PROBED:
                    break

    def members(self) -> list["Source"]:
        """The tables in a zip archive, or just this source if it is not an archive of tables."""
        if not self.start(4).startswith(b"PK\x03\x04") or not zipfile.is_zipfile(self._path):
            return [self]
        with self._reading():
            archive = zipfile.ZipFile(self._path)
        entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
        self.check_inflation(self.size, sum(entry.file_size for entry in entries))
        if any(entry.filename in ("[Content_Types].xml", "content.xml") for entry in entries):
            return [self]
        files = [entry for entry in entries if not entry.is_dir()]
        tables = [entry for entry in files if len(files) == 1 or _is_data(PurePosixPath(entry.filename))]
        if not tables:
            raise InputError("This archive holds no CSV, Excel, Parquet or JSON file.", self.name)
        return [
            Source(self._path, f"{self.name}/{entry.filename}", self._max_inflation, Member(archive, entry))
            for entry in tables
        ]

    def _pieces(self) -> Generator[bytes, None, None]:
        length = self._member.entry.file_size if self._member else self.size
        with self._opened() as (stream, stored):
            inflated = 0
            while piece := stream.read(PIECE):
                inflated += len(piece)
                self.share_read = min(1.0, stored.tell() / max(1, length))
                self.check_inflation(self.share_read * self.size, inflated)
                yield piece

    @contextmanager
    def _opened(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """Yields the decompressed stream, and the underlying file or archive member."""
        with self._reading(), ExitStack() as stack:
            member = self._member
            stream = stored = stack.enter_context(
                member.archive.open(member.entry) if member else self._path.open("rb")
            )
            magic = re.sub(rb"^BZh\d", b"BZh9", stream.read(8))
            stream.seek(0)
            codec = next((codec for start, codec in _CODECS.items() if magic.startswith(start)), None)
            if codec:
                inflate = lzma.LZMAFile if codec == "xz" else partial(pa.CompressedInputStream, compression=codec)
                stream = stack.enter_context(inflate(stream))
            yield stream, stored

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            if isinstance(error, PermissionError):
                raise InputError("This file may not be read. Check its permissions.", self.name) from None
            message = "This file is damaged, cut short or locked with a password. Download or save it again."
            raise InputError(message, self.name) from None


def find_sources(paths: Sequence[str | Path], max_inflation: float, besides: Collection[str] = ()) -> list[Source]:
    """Every table that `paths` name. Folders and globs are expanded in name order, without the files in `besides`."""
    others = {Path(path).resolve() for path in besides}
    files = dict.fromkeys(file for path in paths for file in find_files(str(path), others))
    return [member for file in files for member in _members(file, max_inflation)]


def prefetched(items: Iterator[T]) -> Generator[T, None, None]:
    """Yields the same items, producing the next in another thread while the current one is in use."""

    def step() -> T | None:
        return next(items, None)

    pool = ThreadPoolExecutor(1)
    try:
        coming = pool.submit(step)
        while (item := coming.result()) is not None:
            coming = pool.submit(step)
            yield item
    finally:
        # The garbage collector may close an abandoned generator in any thread, even one that holds the lock which
        # joining a thread needs.
        pool.shutdown(wait=False)


def find_files(given: str, others: Collection[Path] = ()) -> list[Path]:
    path = Path(given)
    try:
        if given == "-" or (path.exists() and not path.is_dir()):
            return [path]
        matches = [path] if path.is_dir() else [Path(name) for name in glob.glob(given, recursive=True)]  # noqa: PTH207
        inside = (file for folder in matches for file in folder.rglob("*") if _is_data(file.relative_to(folder)))
        found = sorted({file for file in (*matches, *inside) if file.is_file() and file.resolve() not in others})
        neighbours = [] if found or not path.parent.is_dir() else [file.name for file in path.parent.iterdir()]
    except (OSError, ValueError) as error:
        raise InputError(f"This path cannot be read ({error}).", given) from None
    if found:
        return found
    if path.is_dir():
        raise InputError("This folder holds no CSV, Excel, Parquet or JSON file.", given)
    raise InputError(f"There is no such file.{did_you_mean(path.name, neighbours) or ' Check the path.'}", given)


def _members(path: Path, max_inflation: float) -> list[Source]:
    if str(path) != "-" and path.is_file():
        return Source(path, str(path), max_inflation).members()
    # Copy a pipe to a file: it can be read only once, and the date order may not be clear until its last line.
    with NamedTemporaryFile(prefix="streamrisk-", delete=False) as copy, ExitStack() as stack:
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        try:
            shutil.copyfileobj(sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb")), copy)
        except OSError as error:
            raise InputError(f"This cannot be read: {error.strerror}.", str(path)) from None
    return Source(Path(copy.name), "stdin" if str(path) == "-" else str(path), max_inflation).members()


def _is_data(path: Path | PurePosixPath) -> bool:
    return bool(_SUFFIXES.search(path.name)) and not any(_NOT_DATA.match(part) for part in path.parts)


def _stem(path: PurePosixPath) -> str:
    """The file name without its extensions, or the symbol of a partition such as symbol=IBM/part-0.parquet."""
    partitions = (re.fullmatch(r"(?:symbol|ticker)=(.+)", part, re.IGNORECASE) for part in path.parts)
    return next((found[1] for found in partitions if found), _SUFFIXES.sub("", path.name) or path.name)
