import asyncio
from types import SimpleNamespace

import pytest

from streamrisk.model.events import Ticks
from streamrisk.model.times import DAY, SECOND
from streamrisk.service import publisher as publishing


@pytest.mark.parametrize(
    ("speed", "moments"),
    [(None, [0, 0, 0, 0, 0]), (10, [0, 0, 0.5, 1, 3]), (1, [0, 0, 5, 10, 10 + 86_400])],
)
def test_ticks_are_paced_by_their_times_and_a_night_is_cut_short_above_real_time(monkeypatch, speed, moments):
    clock, sent = SimpleNamespace(now=100.0), []

    async def sleep(seconds):
        clock.now += max(0, seconds)

    async def send(ticks):
        sent.extend([clock.now - 100] * len(ticks))

    monkeypatch.setattr(publishing, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(publishing, "asyncio", SimpleNamespace(sleep=sleep))
    ticks = Ticks.of((instant, "A", 1.0) for instant in (0, 0, 5 * SECOND, 10 * SECOND, 10 * SECOND + DAY))
    assert asyncio.run(publishing.publish([ticks[:3], ticks[:0], ticks[3:]], send, speed)) == 5
    assert sent == pytest.approx(moments)
