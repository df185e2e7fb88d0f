"""A server on loopback that takes the place of a venue. It runs in a thread, and the test tells it what to send."""

import asyncio
import gzip
import re
import threading
from contextlib import suppress
from dataclasses import dataclass, field

from aiohttp import WSMsgType, web

from tests.servers.processes import free_port, wait_for


def recorded_frames(path):
    """The messages that a recording received, as (seconds, text)."""
    lines = gzip.decompress(path.read_bytes()).decode().splitlines()
    return [(float(match[1]), match[2]) for line in lines if (match := re.fullmatch(r"([\d.]+): (.*)", line))]


@dataclass
class Connection:
    request: web.Request
    socket: web.WebSocketResponse
    received: list = field(default_factory=list)


class StandIn:
    """`refusal` is a status with which it answers every request, or None."""

    def __init__(self, tls=None):
        self.port, self._tls = free_port(), tls
        secure = "s" * bool(tls)
        self.url, self.rest_url = f"ws{secure}://127.0.0.1:{self.port}", f"http{secure}://127.0.0.1:{self.port}"
        self.connections, self.requests, self.refusal = [], [], None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", self._handle)
        self._runner = web.AppRunner(app, shutdown_timeout=0.1, access_log=None)
        self._thread.start()
        self._call(self._runner.setup())
        self._call(web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=self._tls).start())
        return self

    def __exit__(self, *_):
        self.cut()
        self._call(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)

    async def _handle(self, request):
        self.requests.append(request.rel_url)
        if self.refusal:
            return web.Response(status=self.refusal)
        if request.headers.get("Upgrade", "").lower() != "websocket":
            return self.answer(request)
        socket = web.WebSocketResponse(compress=False)
        await socket.prepare(request)
        self.connections.append(connection := Connection(request, socket))
        async for message in socket:
            if message.type == WSMsgType.TEXT:
                connection.received.append(message.data)
                if message.data == "ping":  # as OKX does
                    await socket.send_str("pong")
        return socket

    def answer(self, request):
        return web.Response(status=404)

    def connection(self, number, messages=0):
        """Waits for the connection of this number, from 1, and until it has sent so many messages."""
        wait_for(lambda: len(self.connections) >= number, f"connection {number}")
        wait_for(lambda: len(self.connections[number - 1].received) >= messages, "the subscription")
        return self.connections[number - 1]

    def send(self, frames, to=None):
        """One burst, with no pause in it. The client may leave before its end."""

        async def burst():
            for frame in frames:
                await (to or self.connections[-1]).socket.send_str(frame)

        with suppress(ConnectionError):
            self._call(burst())

    def cut(self):
        """Ends every connection without the websocket's own farewell."""

        async def close():
            for transport in filter(None, (each.request.transport for each in self.connections)):
                transport.close()

        self._call(close())

    def close(self, code, reason):
        self._call(self.connections[-1].socket.close(code=code, message=reason.encode()))

    def play(self, frames, subscriptions):
        """Sends half of the frames in bursts, cuts the connection, and sends the rest on the next one."""
        half = len(frames) // 2
        for number, part in enumerate((frames[:half], frames[half:]), 1):
            self.connection(number, subscriptions)
            for start in range(0, len(part), 500):
                self.send(part[start : start + 500])
            if number == 1:
                self.cut()
