"""Receivers that take JSON over HTTP."""

import os
from collections.abc import Mapping
from urllib.parse import urlsplit

import aiohttp

from streamrisk.model.receivers import Receiver, is_http
from streamrisk.model.settings import Settings
from streamrisk.notify.channel import Channel, DeliveryError


class HttpChannel(Channel):
    """Keeps its connection open, so that an alert seldom waits for a handshake."""

    def __init__(self, receiver: Receiver, settings: Settings) -> None:
        super().__init__(receiver, settings)
        self._address = self._url()
        if not is_http(self._address):
            raise self._refuse("url_env", f'{receiver.url_env} must hold an address like "https://host/path".')
        self._headers = {"Content-Type": "application/json", "User-Agent": "streamrisk"}
        if token := self._secret("token_env"):
            if not (token.isascii() and token.isprintable()):
                raise self._refuse("token_env", f"{receiver.token_env} must hold one line of ASCII text.")
            if "@" in urlsplit(self._address).netloc:
                raise self._refuse("token_env", "the address has a user name too. Give that or the token.")
            self._headers["Authorization"] = f"Bearer {token}"
        self._session: aiohttp.ClientSession | None = None

    async def aclose(self) -> None:
        if self._session:
            await self._session.close()

    async def _post(self, body: bytes, headers: Mapping[str, str] | None = None) -> None:
        if self._session is None:
            self._session = aiohttp.ClientSession(headers=self._headers, timeout=aiohttp.ClientTimeout(self._timeout))
        try:
            # A redirect turns the POST into a GET, whose 200 would pass for delivery.
            async with self._session.post(self._address, data=body, headers=headers, allow_redirects=False) as answer:
                status = answer.status
        except TimeoutError:
            raise DeliveryError(f"no answer within {self.receiver.timeout}") from None
        except (aiohttp.ClientError, ValueError) as error:
            raise DeliveryError(_reason(error)) from None
        if not 200 <= status < 300:
            raise DeliveryError(f"it answered HTTP {status}")


def _reason(error: Exception) -> str:
    """Describes the error without aiohttp's own message, which quotes the address. The address is often a secret."""
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake failed, or its certificate is not trusted"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "its host name was not found"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return f"the request failed ({type(error).__name__})"
