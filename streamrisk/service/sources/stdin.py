"""Ticks and instructions on standard input, one JSON value a line."""

import asyncio
import os
import sys
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from itertools import groupby
from typing import get_args
from zoneinfo import ZoneInfo

import msgspec

from streamrisk.model.events import Event, Instruction
from streamrisk.model.records import DeadLetter
from streamrisk.model.settings import Settings
from streamrisk.service.sources.source import TickSink, TickSource
from streamrisk.wire.codec import dead_letter
from streamrisk.wire.instructions import decode_instructions, localised
from streamrisk.wire.json_ticks import JsonTickDecoder
from streamrisk.wire.timestamps import message_zone

_READ_AT_ONCE = 2**17
_READS_AHEAD = 64
_TAGS = [kind.__struct_config__.tag for kind in get_args(Instruction)]
_Decoded = tuple[list[Event], list[DeadLetter]]


class _Tagged(msgspec.Struct):
    type: str = ""


def stdin_sources(settings: Settings) -> list[TickSource]:
    """A terminal is not read, because that would stop a monitor that runs in the background."""
    try:
        return [_read_lines] if sys.stdin is not None and not os.isatty(sys.stdin.fileno()) else []
    except (OSError, ValueError):
        return []


async def _read_lines(sink: TickSink) -> None:
    """Returns at the end of the input. The monitor keeps running."""
    settings = sink.setup.settings
    longest, decode = settings.server.max_body, partial(_decode, JsonTickDecoder(settings), message_zone(settings))
    rest, skipping = b"", False
    async for block in _blocks(sys.stdin.fileno()):
        *lines, rest = (rest + block).split(b"\n")
        if skipping and lines:
            lines, skipping = lines[1:], False
        await _submit(sink, decode, lines)
        if len(rest) > longest and not skipping:
            await sink.submit(letters=[dead_letter("malformed", f"The line is over {longest:,} bytes.", rest)])
            skipping = True
        rest = b"" if skipping else rest
    await _submit(sink, decode, [rest])


async def _submit(sink: TickSink, decode: Callable[[list[bytes]], _Decoded], lines: list[bytes]) -> None:
    events, letters = await asyncio.to_thread(decode, lines)
    if events or letters:
        await sink.submit(*events, letters=letters)


def _decode(decoder: JsonTickDecoder, zone: ZoneInfo, lines: list[bytes]) -> _Decoded:
    events: list[Event] = []
    letters: list[DeadLetter] = []
    for are_instructions, run in groupby(filter(bytes.strip, lines), _is_instruction):
        if are_instructions:
            instructions, rejected = decode_instructions(b"\n".join(run))
            # Only the web server can vouch for a name.
            events += [localised(msgspec.structs.replace(each, sender=msgspec.UNSET), zone) for each in instructions]
            letters += rejected
        else:
            decoded = decoder.decode(list(run))
            events.append(decoded.ticks)
            letters += [letter for _, letter in decoded.letters]
    return events, letters


def _is_instruction(line: bytes) -> bool:
    try:
        return b'"type"' in line and msgspec.json.decode(line, type=_Tagged).type in _TAGS
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return False


async def _blocks(descriptor: int) -> AsyncIterator[bytes]:
    """Yields all the bytes that have arrived since the last block.

    A daemon thread does the reading, because the event loop cannot watch a regular file as it can a pipe.
    """
    loop = asyncio.get_running_loop()
    blocks: asyncio.Queue[bytes] = asyncio.Queue()
    free_slots = threading.Semaphore(_READS_AHEAD)

    def read() -> None:
        block = b"-"
        while block and free_slots.acquire():
            block = b""
            with suppress(OSError):
                os.set_blocking(descriptor, True)
                block = os.read(descriptor, _READ_AT_ONCE)
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(blocks.put_nowait, block)

    threading.Thread(target=read, name="standard input", daemon=True).start()
    while True:
        received = [await blocks.get(), *(blocks.get_nowait() for _ in range(blocks.qsize()))]
        free_slots.release(len(received))
        yield b"".join(received)
        if not received[-1]:
            return
