"""Every kind of tick source."""

from collections.abc import Callable, Iterable, Sequence

from streamrisk.model.settings import Settings
from streamrisk.service.sources.source import TickSource
from streamrisk.service.sources.stdin import stdin_sources

# Each function returns the sources of its kind that the settings or the environment ask for.
SOURCES: Sequence[Callable[[Settings], Iterable[TickSource]]] = (stdin_sources,)


def sources_of(settings: Settings) -> list[TickSource]:
    return [source for kind in SOURCES for source in kind(settings)]
