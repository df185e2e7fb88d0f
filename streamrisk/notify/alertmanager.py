"""Delivery to Alertmanager, which takes the set of firing alerts and not a stream of events.

It notifies only of alerts that are still firing when a group's timer runs out, and silently drops one that ended
sooner. So each alert is kept firing for the receiver's `hold`, however short the breach was.
"""

import asyncio
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from urllib.parse import urlsplit

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from streamrisk.model.receivers import Receiver
from streamrisk.model.records import Alert
from streamrisk.model.results import ZoneRow
from streamrisk.model.settings import Settings
from streamrisk.model.times import SECOND, duration
from streamrisk.notify.channel import DeliveryError
from streamrisk.notify.labels import annotations, labels, subject, zone_subject
from streamrisk.notify.posting import HttpChannel
from streamrisk.notify.wording import Notice, TrialAlert, headline

_PATH = "/api/v2/alerts"
# Seconds that an alert keeps firing without being re-sent. It is long, so a dead monitor does not resolve a breach.
_LEASE = 24 * 3600
# Alertmanager ignores an earlier end time that is still in its future, so ends are backdated to allow for clock skew.
_SKEW = 10
_MOST_IN_A_POST = 500


class _Firing(Struct, frozen=True):
    """An alert that Alertmanager has accepted and that we have not resolved."""

    subject: str | None  # None once it is over, and fires only for the hold
    started: float  # wall time, since event time may be years ago
    labels: dict[str, str]
    annotations: dict[str, str]


class AlertmanagerChannel(HttpChannel):
    batch = 200

    def __init__(self, receiver: Receiver, settings: Settings) -> None:
        super().__init__(receiver, settings)
        parts = urlsplit(self._address)
        self._address = parts._replace(path=parts.path.rstrip("/").removesuffix(_PATH) + _PATH).geturl()
        self._hold = duration(receiver.hold) / SECOND
        self._resend = duration(receiver.resend) / SECOND
        self._firing: dict[str, _Firing] = {}  # by alert id
        self._unsaved: set[str] = set()
        self._resend_at = 0.0
        self._unreachable = False
        self._reachable_since = 0.0
        # Without this lock, a re-send could overtake the same alert's resolution and make it fire again.
        self._lock = asyncio.Lock()

    def restore(self, memo: Mapping[str, bytes]) -> None:
        """Restores the firing alerts that an earlier run saved from `memo_changes`."""
        self._firing = {key: msgspec.json.decode(saved, type=_Firing) for key, saved in memo.items()}

    def memo_changes(self) -> dict[str, bytes | None]:
        """Returns the firing alerts that have changed since the last call, with None for those that have ended."""
        keys, self._unsaved = self._unsaved, set()
        return {key: msgspec.json.encode(self._firing[key]) if key in self._firing else None for key in keys}

    def takes(self, alert: Alert) -> bool:
        """Takes every alert, because one that the filters exclude may resolve one that they let through."""
        return True

    async def send(self, notices: Sequence[Notice]) -> None:
        async with self._lock:
            await self._post_alerts(self._changes(notices))

    async def keep_up(self) -> None:
        """Re-sends all firing alerts once `resend` has passed, and resolves each ended alert whose hold has expired."""
        async with self._lock:
            now = time.time()
            everything = self._unreachable or not now < self._resend_at <= now + self._resend
            due = [key for key, firing in self._firing.items() if everything or self._has_ended(firing, now)]
            if everything:
                self._resend_at = now + self._resend
        while due:
            keys, due = due[:_MOST_IN_A_POST], due[_MOST_IN_A_POST:]
            async with self._lock:
                await self._post_alerts({key: self._firing[key] for key in keys if key in self._firing})

    async def end_lapsed_zones(self, zones: Iterable[ZoneRow], before: float) -> None:
        """Resolves each zone alert that began before the wall time `before` and is no longer amber or red in `zones`.

        No later alert would resolve it, because its book, method or confidence level has been removed, or new settings
        have reset its count of exceptions.
        """
        raised = {zone_subject(row) for row in zones if row.zone in ("amber", "red")}
        ending = {"ended_by": "The figure is green, or is no longer backtested."}
        async with self._lock:
            await self._post_alerts(
                {
                    key: replace(firing, subject=None, annotations=firing.annotations | ending)
                    for key, firing in self._firing.items()
                    if firing.labels["alertname"] == "BacktestZone"
                    and firing.subject
                    and firing.subject not in raised
                    and firing.started < before
                }
            )

    def _changes(self, notices: Sequence[Notice]) -> dict[str, _Firing]:
        changed: dict[str, _Firing] = {}
        current = {firing.subject: key for key, firing in self._firing.items() if firing.subject}
        for notice in notices:
            about = subject(notice)
            if about and (key := current.pop(about, None)):
                before = changed.get(key) or self._firing[key]
                ending = {"ended_by": headline(notice, self._currency), "ended_at": notice.timestamp}
                changed[key] = replace(before, subject=None, annotations=before.annotations | ending)
            if isinstance(notice, TrialAlert) or (notice.state != "resolved" and self.receiver.wants(notice)):
                own = self.receiver.labels | labels(notice)
                changed[notice.id] = _Firing(about, time.time(), own, annotations(notice, self._currency))
                if about:
                    current[about] = notice.id
        return changed

    def _has_ended(self, firing: _Firing, now: float) -> bool:
        # After an outage the hold begins again: Alertmanager may have lost the alert before it notified.
        return (
            not (firing.subject or self._unreachable) and now >= max(firing.started, self._reachable_since) + self._hold
        )

    async def _post_alerts(self, alerts: Mapping[str, _Firing]) -> None:
        """Posts the alerts, and updates the set of firing alerts only after the post succeeds."""
        if not alerts:
            return
        now = time.time()
        ended = {key for key, firing in alerts.items() if self._has_ended(firing, now)}
        try:
            await self._post(msgspec.json.encode([self._payload(alerts[key], now, key in ended) for key in alerts]))
        except DeliveryError:
            self._unreachable = True
            raise
        if self._unreachable:
            self._unreachable, self._reachable_since, self._resend_at = False, now, 0.0
        self._unsaved |= ended | {key for key, firing in alerts.items() if firing is not self._firing.get(key)}
        self._firing.update(alerts)
        for key in ended:
            del self._firing[key]

    def _payload(self, firing: _Firing, now: float, ended: bool) -> dict[str, object]:
        ends = now - _SKEW if ended else now + (_LEASE if firing.subject else self._hold)
        return {
            "labels": firing.labels,
            "annotations": firing.annotations,
            "startsAt": datetime.fromtimestamp(firing.started, UTC),
            "endsAt": datetime.fromtimestamp(max(ends, firing.started), UTC),
        }
