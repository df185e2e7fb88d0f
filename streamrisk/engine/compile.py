"""Loads the kernels before they are needed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import event

from streamrisk.engine.engine import Engine
from streamrisk.model.events import Ticks
from streamrisk.model.history import History
from streamrisk.model.instruments import Position
from streamrisk.model.limits import Limit
from streamrisk.model.methods import RiskSettings
from streamrisk.model.orders import CheckRequest, Order
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.model.times import DAY
from streamrisk.risk.measures.adaptive_bounds import largest_moves
from streamrisk.risk.measures.adaptive_gradient import accumulate_decayed
from streamrisk.risk.measures.estimators import rescaled
from streamrisk.risk.scenarios.methods import estimators_of


class _Once(event.Listener):  # type: ignore[misc]
    def __init__(self, notify: Callable[[], None]) -> None:
        self._notify: Callable[[], None] | None = notify

    def on_start(self, _: Any) -> None:
        notify, self._notify = self._notify, None
        if notify:
            notify()

    def on_end(self, _: Any) -> None:
        """Does nothing, but numba's listener interface requires it."""


def announcing(on_compile: Callable[[], None]) -> Any:
    """A context in which `on_compile` is called before the first kernel that is not in the cache is compiled."""
    return event.install_listener("numba:compile", _Once(on_compile))


def warm(on_compile: Callable[[], None] = lambda: None) -> None:
    """Loads or compiles the kernels by running a small engine through a tick, a breach and a close."""
    closes = np.arange(1, 31) * DAY
    history = History(closes, ("A",), 100 + np.cos(np.arange(30.0))[:, None])
    risk = RiskSettings(window=20, confidence=(0.9,), simulations=100)
    settings = Settings(risk=risk, limits=(Limit(book="a", confidence=0.9, amount=1e-3),))
    with announcing(on_compile):
        monitor = Engine(Setup(settings, (Position("a", "A", 1.0),), history=history))
        monitor.apply(Ticks.of((int(closes[-1]) + day * DAY, "A", 100.0 + day) for day in range(1, 9)))
        monitor.view().snapshot()
        monitor.judge_order(CheckRequest(orders=(Order(book="a", symbol="A", quantity=1.0),)), 0)
        # Only the adaptive method calls these, and running it would load more than its kernels.
        largest_moves(np.ones((1, 1)), np.ones((1, 1)))
        accumulate_decayed(np.ones(1), 0.5)
        rescaled(estimators_of("filtered", 20, risk), np.ones(20))
