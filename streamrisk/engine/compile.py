"""Loads the kernels before they are needed. Run as a module, it fills the cache."""

from collections.abc import Callable, Sequence
from datetime import date
from typing import Any

import numpy as np
from msgspec.structs import replace
from numba.core import event

from streamrisk.engine.engine import Engine
from streamrisk.model.events import Ticks
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.limits import Limit, Unit
from streamrisk.model.methods import Method, RiskSettings
from streamrisk.model.orders import CheckRequest, Order
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.model.times import DAY

_RESCALING: tuple[Method, ...] = ("filtered", "adaptive", "age-weighted", "cornish-fisher")
_AMOUNTS: dict[Unit, float] = {"money": 1e-3, "share": 1e3}
_EXPIRY = date(1971, 1, 4)
_PUT = Instrument(
    symbol="option", type="option", underlying="A", right="put", strike=100, expiry=_EXPIRY, volatility=0.2
)
_CONTRACTS = (
    _PUT,
    replace(_PUT, symbol="american", exercise="american", rate=0.05),
    Instrument(symbol="bond", type="bond", coupon=0.04, expiry=_EXPIRY, yield_symbol="R"),
    Instrument(symbol="par", type="bond", coupon=0.04, expiry=_EXPIRY, curve=((1, "R"),), curve_type="par"),
    Instrument(symbol="forward", type="fx-forward", underlying="EURUSD", strike=1, expiry=_EXPIRY, yield_symbol="R"),
)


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


def warm_core(on_compile: Callable[[], None] = lambda: None) -> None:
    """Loads or compiles the kernels that shares need under the three basic methods."""
    with announcing(on_compile):
        _exercise((), ("historical", "parametric", "monte-carlo"))


def warm(on_compile: Callable[[], None] = lambda: None) -> None:
    """Loads or compiles the kernels of every instrument type and every method."""
    with announcing(on_compile):
        _exercise(_CONTRACTS, ("historical", "parametric", "monte-carlo", *_RESCALING))


def _exercise(contracts: Sequence[Instrument], methods: tuple[Method, ...]) -> None:
    """Runs a small engine through ticks, breaches, closes and a pre-trade check."""
    closes, waves = np.arange(1, 31) * DAY, np.cos(np.arange(30.0))[:, None]
    history = History(closes, ("A", "R", "EURUSD"), (100 + waves) * [1, 0.04, 0.01])
    risk = RiskSettings(window=20, confidence=(0.9,), simulations=100, methods=methods)
    limits = [
        Limit(book="*", confidence=0.9, method=method, unit=unit, amount=amount)
        for method in methods
        for unit, amount in _AMOUNTS.items()
    ]
    positions = (Position("a", "A", 1.0), *(Position("b", each.symbol, 1.0) for each in contracts))
    setup = Setup(Settings(risk=risk, limits=tuple(limits)), positions, tuple(contracts), history)
    engine = Engine(setup)
    for day in range(1, 4):
        prices = [("A", 100.0 + day), ("R", 4.0 + day / 100), ("A", 85.0 + day), ("option", 9.0), ("A", 100.0)]
        engine.apply(Ticks.of((int(closes[-1]) + day * DAY, *each) for each in prices))
    engine.view().snapshot()
    engine.judge_order(CheckRequest(orders=(Order(book="a", symbol="A", quantity=1.0),)), 0)


if __name__ == "__main__":
    warm()
