"""The connection between a worker and its ingest process, on which each also notices that the other has stopped."""

import asyncio
import pickle
import struct
from collections.abc import Callable
from typing import Any, cast

_LENGTH = struct.Struct("<Q")
_BEATS_A_LEASE = 12
# Seconds that a new process has for loading its libraries, beyond the lease.
_START_WITHIN = 60


class ProcessLink(asyncio.Protocol):
    """Carries pickled tuples in order, and calls `on_message` with the elements of each.

    Pickle is safe here, because the socket has no address and only these two processes hold it. Sending never waits,
    because ingest itself bounds the ticks that are uncommitted.
    """

    def __init__(self, on_message: Callable[..., None]) -> None:
        self._on_message = on_message
        self._incoming = bytearray()
        self._outgoing: list[bytes] = []
        self._silence: float = -_START_WITHIN
        self.ended: asyncio.Future[Any] = asyncio.Future()
        self._failure: Exception | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended.set_result(None)

    def data_received(self, data: bytes) -> None:
        self._silence = 0
        incoming = self._incoming
        incoming += data
        try:
            while len(incoming) >= _LENGTH.size:
                if len(incoming) < (end := _LENGTH.size + _LENGTH.unpack_from(incoming)[0]):
                    break
                message = pickle.loads(incoming[_LENGTH.size : end])
                del incoming[:end]
                if message:
                    self._on_message(*message)
        except Exception as error:
            self._failure = error
            self.close()

    def send(self, *message: Any) -> None:
        """Messages that are sent in one turn of the event loop are written together, and so wake the reader once."""
        if not self._outgoing:
            asyncio.get_running_loop().call_soon(self.flush)
        packed = pickle.dumps(message)
        self._outgoing += (_LENGTH.pack(len(packed)), packed)

    def flush(self) -> None:
        if self._outgoing and not self._transport.is_closing():
            self._transport.write(b"".join(self._outgoing))
        self._outgoing = []

    def close(self) -> None:
        self._transport.abort()

    async def watch(self, lease: float) -> bool:
        """Sends heartbeats until the other process is gone, and returns whether it closed its end or only fell silent.

        It raises any error of `on_message`. Silence is counted in this process's own beats, so a process that was
        frozen does not blame the other.
        """
        while self._silence <= lease:
            self.send()
            await asyncio.wait([self.ended], timeout=lease / _BEATS_A_LEASE)
            if self._failure:
                raise self._failure
            if self.ended.done():
                return True
            self._silence += lease / _BEATS_A_LEASE
        return False
