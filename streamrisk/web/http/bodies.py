"""Reading a request's body within limits. Its content type is ignored, so that plain `curl --data-binary` works."""

import codecs
import gzip
import io
import zlib
from typing import Any

import msgspec
from aiohttp import web

from streamrisk.model.errors import InputError
from streamrisk.web.http.replies import RefusedError

MAX_JSON_BODY = 4 * 2**20
MAX_NESTING = 8


def _check_size(size: int, most: int) -> None:
    if size > most:
        raise RefusedError(413, f"The body is over {most:,} bytes, uncompressed. Send it in smaller parts.")


def _inflate(body: bytes, encoding: str, most: int) -> bytes:
    """Decompresses at most `most` bytes, however far the body would expand."""
    try:
        if encoding == "gzip":
            return gzip.GzipFile(fileobj=io.BytesIO(body)).read(most)
        inflater = zlib.decompressobj()
        plain = inflater.decompress(body, most)
        if len(plain) < most and not inflater.eof:
            raise EOFError
    except (OSError, EOFError, zlib.error):
        raise InputError(f"The body is not whole {encoding} data. Check its Content-Encoding.") from None
    return plain


async def read_body(request: web.Request, most: int) -> bytes:
    encoding = request.headers.get("Content-Encoding", "identity").lower()
    if encoding not in ("identity", "gzip", "deflate"):
        raise RefusedError(415, f'Content-Encoding "{encoding}" is not taken. Use gzip, deflate or none.')
    _check_size(request.content_length or 0, most)
    received = bytearray()
    async for chunk in request.content.iter_any():
        received += chunk
        _check_size(len(received), most)
    body = bytes(received) if encoding == "identity" else _inflate(bytes(received), encoding, most + 1)
    _check_size(len(body), most)
    return body


def _nests_deeper(content: object, depth: int) -> bool:
    parts = content.values() if isinstance(content, dict) else content if isinstance(content, list) else None
    return parts is not None and (depth == 0 or any(_nests_deeper(part, depth - 1) for part in parts))


def _decode(body: bytes) -> Any:
    try:
        return msgspec.json.decode(body)
    except msgspec.DecodeError as error:
        if "trailing characters" not in str(error):
            raise
    return msgspec.json.Decoder().decode_lines(body)


async def read_objects(request: web.Request) -> list[dict[str, Any]]:
    """Accepts one JSON object, an array of them, or JSON lines. An empty body counts as one empty object."""
    body = (await read_body(request, MAX_JSON_BODY)).removeprefix(codecs.BOM_UTF8).strip()
    too_deep = InputError(f"The body is nested more than {MAX_NESTING} deep. Send an object, or an array of objects.")
    try:
        content = _decode(body or b"{}")
    except RecursionError:
        raise too_deep from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The body is not JSON in UTF-8 ({error}). Send an object, an array or JSON lines.") from None
    if _nests_deeper(content, MAX_NESTING):
        raise too_deep
    objects = content if isinstance(content, list) else [content]
    if not all(isinstance(item, dict) for item in objects):
        raise InputError("The body holds something other than objects. Send an object, an array of them or JSON lines.")
    return objects
