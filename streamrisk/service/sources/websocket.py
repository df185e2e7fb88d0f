"""Any websocket that sends JSON."""

import asyncio
import json
import time
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import quote

import aiohttp
import numpy as np
from msgspec.structs import replace

from streamrisk.model.connections import TlsFiles
from streamrisk.model.errors import require
from streamrisk.model.settings import Settings
from streamrisk.model.sources import VARIABLE, SourceSettings, has_scheme
from streamrisk.model.times import SECOND, duration
from streamrisk.service.sources.connection import Link
from streamrisk.service.sources.tickless import TicklessMessages
from streamrisk.wire.codec import Arrival, DecodedTicks
from streamrisk.wire.credentials import secret, tls_context
from streamrisk.wire.mapping.json_messages import is_json
from streamrisk.wire.mapping.ticks import MappedTickDecoder

_CONNECT_WITHIN = 15
_CLOSE_WITHIN = 1
_LARGEST_MESSAGE = 2**25
_DECODED_AT_ONCE = 5_000
_JUDGED_AT_ONCE = 20
_NO_TICKS = (
    'The source "{}" sends messages, but for {} none has given a tick. One is {}. Save some with `streamrisk record '
    "--messages`, and see what its mapping makes of them with `streamrisk inspect`."
)


def _as_json(text: str) -> str:
    return json.dumps(text)[1:-1]


class WebsocketFeed:
    """Raises `InputError` if a variable is not set. `tap` is given each message, with its time of receipt."""

    def __init__(
        self, settings: Settings, source: SourceSettings, tap: Callable[[float, str], None] | None = None
    ) -> None:
        self._source, self._tap = source, tap
        self._decoder = MappedTickDecoder(settings, source.fields, source.aliases)
        self._secrets: set[str] = set()
        self._url = self._filled(source.url, "url", str if VARIABLE.match(source.url) else lambda s: quote(s, safe=""))
        require(has_scheme(self._url, "ws", "wss"), "url", f'of the source "{source.name}" must start with "wss://".')
        self._headers = {name: self._filled(value, "headers", str) for name, value in source.headers.items()}
        is_plain = all(text.isprintable() for pair in self._headers.items() for text in pair)
        require(is_plain, "headers", f'of the source "{source.name}" hold a line break or a control character.')
        self._subscribe = [self._message(text, "subscribe") for text in source.subscribe]
        self._ping = self._message(source.ping, "ping")
        self._tls = tls_context(TlsFiles(ca_file=source.ca_file), "sources")
        self._messages: list[bytes] = []
        self._arrivals: list[Arrival] = []
        self._tickless = TicklessMessages(duration(source.silent_after) / SECOND, source.aliases)

    def _message(self, text: str, key: str) -> str:
        return self._filled(text, key, _as_json if is_json(text.encode()) else str)

    def _filled(self, text: str, key: str, escape: Callable[[str], str]) -> str:
        def value(name: str) -> str:
            found = secret(name, f'{key} of the source "{self._source.name}"').strip()
            self._secrets |= {found, quote(found, safe=""), _as_json(found)}
            return escape(found)

        return VARIABLE.sub(lambda match: value(match[1]), text)

    def _scrubbed(self, text: str) -> str:
        """A server may repeat what it was sent."""
        for each in sorted(filter(None, self._secrets), key=len, reverse=True):
            text = text.replace(each, "***")
        return text

    async def stream(self, link: Link) -> None:
        """No error names the URL, which may hold a secret."""
        try:
            async with aiohttp.ClientSession() as session:
                async with asyncio.timeout(_CONNECT_WITHIN):
                    socket = await session.ws_connect(
                        self._url, headers=self._headers, ssl=self._tls, max_msg_size=_LARGEST_MESSAGE
                    )
                pinging = asyncio.create_task(self._keep_pinging(socket))
                try:
                    for text in self._subscribe:
                        await socket.send_str(text)
                    link.opened()
                    self._tickless.reopen()
                    await self._receive(socket, link)
                finally:
                    self._decode(link)
                    pinging.cancel()
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_CLOSE_WITHIN):
                            await socket.close()
        except aiohttp.ClientResponseError as error:
            cure = "Check its secrets" if error.status in (401, 403) else "If it is up, check its url"
            raise ConnectionError(f"it answered with status {error.status}. {cure}") from None
        except aiohttp.ClientConnectorError as error:
            raise ConnectionError(self._scrubbed(f"it is unreachable ({error})")) from None
        except TimeoutError:
            raise ConnectionError("it does not answer") from None
        except (aiohttp.ClientError, OSError) as error:
            is_ours = type(error) is ConnectionError
            raise ConnectionError(
                str(error) if is_ours else f"its connection failed ({type(error).__name__})"
            ) from None

    async def _receive(self, socket: aiohttp.ClientWebSocketResponse, link: Link) -> None:
        loop = asyncio.get_running_loop()
        while (message := await socket.receive()).type in (aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.BINARY):
            link.heard()
            data, received = message.data.encode() if isinstance(message.data, str) else message.data, time.time()
            if self._tap:
                self._tap(received, self._scrubbed(data.decode(errors="replace")))
            # `receive` does not yield while messages wait, so a burst is decoded together.
            if not self._messages:
                loop.call_soon(self._decode, link)
            self._messages.append(data)
            self._arrivals.append(Arrival(None, received * 1000))
            if len(self._messages) >= _DECODED_AT_ONCE:
                await asyncio.sleep(0)
        if message.type == aiohttp.WSMsgType.CLOSE:
            reason = self._scrubbed(f", {message.extra}") if message.extra else ""
            raise ConnectionError(f"it closed the connection ({message.data}{reason})")
        raise ConnectionError("its connection broke")

    def _decode(self, link: Link) -> None:
        messages, arrivals, self._messages, self._arrivals = self._messages, self._arrivals, [], []
        if not messages:
            return
        decoded = self._decoder.decode([each if is_json(each) else b"" for each in messages], arrivals)
        letters = [letter for _, letter in decoded.letters]
        if self._secrets:
            # A dead letter's copy of a message is cut short, perhaps within a secret.
            letters = [
                replace(letter, payload=self._scrubbed(messages[at].decode(errors="replace"))[:500])
                for at, letter in decoded.letters[:1000]
            ]
        # Some venues list a message's trades newest first.
        link.deliver(decoded.ticks[np.lexsort((decoded.ticks.timestamps, decoded.origins))], letters)
        self._check_mapping(link, messages, decoded)

    def _check_mapping(self, link: Link, messages: list[bytes], decoded: DecodedTicks) -> None:
        """A wrong mapping passes everything over. That must not look like a quiet market."""
        tickless, after = self._tickless, int(decoded.origins.max(initial=-1)) + 1
        if len(decoded.ticks):
            tickless.ticked(decoded.ticks)
            link.unserved("mapping")
        if rest := range(after, len(messages))[-_JUDGED_AT_ONCE:]:
            rejected, was_known = {at for at, _ in decoded.letters}, tickless.culprit is not None
            judged = [(messages[at], at in rejected) for at in rest]
            tickless.heard(judged, time.monotonic(), is_trading=link.is_trading())
            if tickless.culprit is not None and not was_known:
                sample = " ".join(self._scrubbed(tickless.culprit.decode(errors="replace")).split())[:200]
                link.unserved("mapping", _NO_TICKS.format(self._source.name, self._source.silent_after, ascii(sample)))

    async def _keep_pinging(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        with suppress(aiohttp.ClientError, OSError):  # the reader notices too
            while self._ping:
                await asyncio.sleep(duration(self._source.ping_every) / SECOND)
                await socket.send_str(self._ping)
