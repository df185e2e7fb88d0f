"""The inputs that a calculation or a monitor starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.settings import Settings


@dataclass(frozen=True)
class Setup:
    """`places` gives the file and line of settings, by paths such as "risk.window" and "limits.2.book"."""

    settings: Settings
    positions: tuple[Position, ...]
    instruments: tuple[Instrument, ...] = ()
    history: History = field(default_factory=History)
    places: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
