"""Text files that come with messages: schemas and samples."""

from codecs import BOM_UTF16_BE, BOM_UTF16_LE, BOM_UTF32_BE, BOM_UTF32_LE


def decode_text(data: bytes) -> str:
    """UTF-8, or what a byte-order mark says. Other bytes become surrogates, which `encode_text` turns back."""
    encoding = "utf-16" if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig"
    encoding = "utf-32" if data.startswith((BOM_UTF32_LE, BOM_UTF32_BE)) else encoding
    text = data.decode(encoding, errors="surrogateescape" if encoding == "utf-8-sig" else "replace")
    # Windows ends some files with Ctrl-Z.
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def encode_text(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
