"""The inputs that a calculation or a monitor starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from streamrisk.model.calendar import Calendar
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.settings import Settings
from streamrisk.model.times import written_time


@dataclass(frozen=True)
class Setup:
    """`places` gives the file and line of settings, by paths such as "risk.window" and "limits.2.book"."""

    settings: Settings
    positions: tuple[Position, ...]
    instruments: tuple[Instrument, ...] = ()
    history: History = field(default_factory=History)
    places: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def positions_time(setup: Setup) -> int | None:
    """The time at which the positions file is the whole firm, or None if the settings give none."""
    written = setup.settings.positions_as_of
    if written == "close":
        return int(setup.history.closes[-1]) if len(setup.history) else None
    return Calendar(setup.settings.clock).instant_of(written_time(written, "positions_as_of")) if written else None
