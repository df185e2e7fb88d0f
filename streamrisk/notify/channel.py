"""What every kind of receiver has in common."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence

from streamrisk.model.errors import InputError
from streamrisk.model.receivers import Receiver
from streamrisk.model.records import Alert
from streamrisk.model.settings import Settings
from streamrisk.model.times import SECOND, duration
from streamrisk.notify.wording import Notice


class DeliveryError(Exception):
    """The receiver may not have got the alerts. The message is safe to log, since it holds no address or secret."""


class Channel(ABC):
    """Sends alerts to one receiver. The constructor checks the settings and secrets, but opens no connection."""

    batch = 1  # the most alerts in one `send`

    def __init__(self, receiver: Receiver, settings: Settings) -> None:
        self.receiver = receiver
        self._currency = settings.currency
        self._timeout = duration(receiver.timeout) / SECOND

    def takes(self, alert: Alert) -> bool:
        return self.receiver.wants(alert)

    @abstractmethod
    async def send(self, notices: Sequence[Notice]) -> None:
        """Returns once the receiver has accepted the notices.

        After a `DeliveryError` it is retried with the same ones.
        """

    async def aclose(self) -> None:  # noqa: B027 (a channel need not hold a connection)
        """Drops any connection."""

    def _refuse(self, key: str, message: str) -> InputError:
        return InputError(f'Receiver "{self.receiver.name}": {message}', key=key)

    def _secret(self, key: str) -> str:
        """Reads the environment variable that the setting `key` names. It is empty if the setting is left out."""
        variable: str = getattr(self.receiver, key)
        value = os.environ.get(variable, "").strip() if variable else ""
        if variable and not value:
            raise self._refuse(key, f"the environment variable {variable} ({key}) is empty or not set. Set it.")
        return value

    def _url(self) -> str:
        return self.receiver.url or self._secret("url_env")
