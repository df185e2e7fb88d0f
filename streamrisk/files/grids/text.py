"""Decodes bytes to text, detecting the encoding and normalising line endings."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

GARBLED_CURE = "Save the file as UTF-8, or give --encoding, such as cp1251 or shift-jis."
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A file does not declare its code page, but these header words identify some of them.
_CODE_PAGE_WORDS = {
    "cp1251": ("дата", "цена", "тикер"),
    "cp1250": ("zamknięcie", "ilość", "najwyższy", "množství", "závěr"),
}
# Read in a Western code page, a word of another script comes out as a run of accents.
_GARBLED = re.compile(r"[^\0-\x7f]{4}|^[^\0-\x7f]{3}$|[^\0-\x7f].?[\x80-\xbf\u0192\u2018-\u203a].?[^\0-\x7f]")
_STRAY = re.compile("[\udc80-\udcff]")
_LINE_END = re.compile(rb"\r*\n|\r")


def encoding_of(start: bytes, declared: str = "") -> str:
    """The encoding of a text that begins with `start`. A byte-order mark overrides `declared`."""
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name
    if declared:
        name = codecs.lookup(declared).name.removesuffix("-sig")
        return f"{name}-le" if name in ("utf-16", "utf-32") else name
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if abs(even - odd) > len(start[:400]) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    broken = text.count("\ufffd")
    if broken <= len(text) - len(text.encode("ascii", "ignore")) - broken:
        return "utf-8"
    for name, words in _CODE_PAGE_WORDS.items():
        header = start[:4096].decode(name, "replace").lower()
        if any(word in header for word in words):
            return name
    return "cp1252"


def is_garbled(name: str) -> bool:
    """Whether a name looks like one in another code page that was read as cp1252."""
    known = name.replace("\ufffd", "")
    return bool(_GARBLED.search(name)) and len(known.encode("cp1252", "ignore")) == len(known)


def decode(data: bytes, declared: str = "") -> str:
    """A whole text, with "\\n" ending each line."""
    return b"".join(utf8_lines([data], encoding_of(data, declared))).decode()


def utf8_lines(pieces: Iterable[bytes], encoding: str, longest: int = 1 << 24) -> Iterator[bytes]:
    """Yields chunks of whole lines in UTF-8, each ending in "\\n". A line is cut once it exceeds `longest` bytes."""
    decoder = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)("replace")
    rest = b""
    for number, (piece, coming) in enumerate(pairwise(chain(pieces, [None]))):
        data = rest + (decoder.decode(piece).encode("utf-8", "replace") if decoder and piece else piece or b"")
        data = data if number else data.removeprefix(codecs.BOM_UTF8)
        # A carriage return at the very end may be half of a line ending.
        end = (data.rfind(b"\n") + 1) or (data.rfind(b"\r", 0, -1) + 1) or (len(data) if len(data) > longest else 0)
        lines, rest = (data.rstrip(b"\x1a\0"), b"") if coming is None else (data[:end], data[end:])
        if lines:
            yield _with_newlines(lines if decoder else _repaired(lines))


def _repaired(data: bytes) -> bytes:
    """Repairs invalid UTF-8. A stray byte is most likely a pasted Western letter, so it is read as cp1252."""
    if data.isascii():
        return data
    text = data.decode("utf-8", "surrogateescape")
    return _STRAY.sub(lambda found: bytes([ord(found[0]) & 0xFF]).decode("cp1252", "replace"), text).encode()


def _with_newlines(data: bytes) -> bytes:
    if b"\r" in data:
        plain = data.replace(b"\r\n", b"\n")
        data = _LINE_END.sub(b"\n", data) if b"\r" in plain else plain
    return data if data.endswith(b"\n") else data + b"\n"
