"""Chat, e-mail and pagers, through apprise."""

import asyncio
import logging
import threading
from collections.abc import Sequence
from concurrent.futures import Future

from apprise import Apprise, AppriseAsset, NotifyFormat, NotifyType

from streamrisk.model.receivers import Receiver
from streamrisk.model.settings import Settings
from streamrisk.notify.channel import Channel, DeliveryError
from streamrisk.notify.wording import Notice, details, headline, is_urgent

_TYPES = {"breach": NotifyType.FAILURE, "warning": NotifyType.WARNING, "resolved": NotifyType.SUCCESS}


class ChatChannel(Channel):
    def __init__(self, receiver: Receiver, settings: Settings) -> None:
        super().__init__(receiver, settings)
        # Both libraries log addresses, which contain the tokens.
        for library in ("apprise", "urllib3"):
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        self._service = Apprise(asset=AppriseAsset(app_id="streamrisk", app_desc="streamrisk", async_mode=False))
        key = "url" if receiver.url else "url_env"
        if not self._service.add(self._url()):
            raise self._refuse(key, 'apprise cannot use its address. Write it like "slack://TOKEN/#channel".')
        if len(self._service) > 1:
            raise self._refuse(key, "it has several addresses. Give each a receiver, so that each is retried alone.")
        self._attempt: Future[bool] | None = None

    async def send(self, notices: Sequence[Notice]) -> None:
        (notice,) = notices
        # A thread cannot be stopped. A retry waits for the attempt that timed out, or the alert could be sent twice.
        self._attempt = self._attempt or self._begin(notice)
        try:
            async with asyncio.timeout(self._timeout):
                accepted = await asyncio.wrap_future(self._attempt)
        except TimeoutError:
            raise DeliveryError(f"no answer within {self.receiver.timeout}") from None
        self._attempt = None
        if not accepted:
            raise DeliveryError("the service refused the message, or could not be reached")

    def _begin(self, notice: Notice) -> Future[bool]:
        attempt: Future[bool] = Future()
        attempt.set_running_or_notify_cancel()
        title, body = headline(notice, self._currency), details(notice, self._currency)

        kind = _TYPES["breach" if is_urgent(notice) else notice.state]

        def notify() -> None:
            accepted = False
            try:
                accepted = bool(self._service.notify(body, title, kind, NotifyFormat.TEXT))
            finally:
                attempt.set_result(accepted)

        # This avoids the loop's executor, because a service that hangs must neither use up its threads nor delay the
        # exit.
        threading.Thread(target=notify, name="apprise", daemon=True).start()
        return attempt
